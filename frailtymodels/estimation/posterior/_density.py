"""The log posterior density, with the frailties integrated out.

There are three scales. The sampler moves free numbers u. Each gives one *quantity*, and the
quantities' priors are independent. The quantities give the objective's x and working theta:

    log density(u) = llf(x, theta) + sum of the log densities of the u,

so no Jacobian is needed beyond each quantity's own. The quantities are in the order of x, then of
theta, and then come the standard deviations of the smooth terms.

A step baseline's quantities are its log jumps. Each jump has a gamma prior with the rate c and the
mean m, which is its size without covariates. That is worth c rows at risk.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._base import ParametricBaseline
from frailtymodels.data._penalties import Penalty
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation._sample import standard_scaling

from ._baseline import NamedBaseline, named_baseline
from ._likelihood import likelihood_of
from ._priors import Prior, normal
from ._smooth import SmoothPrior
from ._theta import ThetaMap, theta_map

MOST_JUMPS = 1000
#: The default priors' standard deviations: of the effect of one standard deviation of a covariate,
#: of the log of a hazard's level, and of the baseline's other working parameters.
_EFFECT_SD, _LEVEL_SD, _SHAPE_SD = 2.5, 4.0, 1.5
_JUMP_RATE = 0.01


class Model(NamedTuple):
    """All that defines a posterior, in a form that can be sent to another process."""

    data: SurvivalData
    dependence: Dependence
    settings: Settings
    names: list[str]  # of the coefficients, theta and the baseline
    priors: dict[str, Any]  # the user's


def sd_name(penalty: Penalty) -> str:
    """Return the name of the standard deviation of a penalised term's curved part."""
    return f"sd({penalty.term})"


def unpenalized_problem(data: SurvivalData, dependence: Dependence, settings: Settings) -> Problem:
    """Return the problem whose objective is the plain likelihood, with no coefficient held.

    A problem holds any coefficient that runs away, unless a penalty keeps it finite. Here a prior
    does, so a ridge stands in for that while the problem is set up.
    """
    spread = 1 / np.diag(standard_scaling(data).basis)
    ridge = [Penalty("", np.arange(len(spread)), np.diag(spread**2), 1.0)] if len(spread) else []
    of_baseline = [each for each in settings.penalties if each.on_baseline]
    problem = Problem(data, dependence, replace(settings, penalties=(*ridge, *of_baseline)))
    problem.estimator.penalty = None
    if problem.cox.runaway.any():
        raise ValueError("Some covariates are too nearly collinear to sample. Leave one out.")
    return problem


class Density:
    """The log posterior of a model, as a function of the free numbers u."""

    def __init__(self, model: Model) -> None:
        self.model, held = model, model.settings.theta
        self.problem = problem = unpenalized_problem(model.data, model.dependence, model.settings)
        self._likelihood = likelihood_of(problem.objective, exact=True)
        self._start_x, self._start_theta = problem.working_start()
        self._spread = 1 / np.diag(problem.scaling.basis)
        self._p, self._size_of_x = len(self._spread), len(self._start_x)
        with np.errstate(all="ignore"):  # the baseline without covariates centres its priors
            self._crude = problem.objective.start(np.zeros(self._p), self._start_theta)
        self.theta = (
            theta_map(model.dependence, model.priors)
            if held is None
            else ThetaMap((held, self._start_theta))
        )
        self._of_theta = slice(self._size_of_x, self._size_of_x + len(self.theta.priors))
        self.size = self._of_theta.stop + len(model.settings.penalties)

        #: Each quantity's prior by its place, apart from the jumps and the smooths' curved parts.
        self._priors = dict(enumerate(self.theta.priors, self._size_of_x))
        self._texts: dict[int, tuple[str, str]] = {}  # for the places that their prior cannot name
        self._named: list[tuple[slice, NamedBaseline, Floats, float]] = []
        self._smooths: list[SmoothPrior] = []
        self._jumps: slice | None = None
        self._to_x = np.ones(self._size_of_x)
        self._add_coefficients()
        if isinstance(model.settings.baseline, ParametricBaseline):
            self._add_baseline(model.settings.baseline)
        else:
            self._add_jumps()
        for place, penalty in enumerate(model.settings.penalties, self._of_theta.stop):
            self._add_smooth(penalty, place)

        #: The priors of theta's variances, by their places.
        self.variances = {
            k: prior
            for k, prior in enumerate(self.theta.priors, self._size_of_x)
            if math.isfinite(prior.low) and prior.high == math.inf
        }
        # Normal priors are evaluated together, and the others one at a time.
        self._unit, self._mean, self._precision = np.ones(self.size), *np.zeros((2, self.size))
        self._others = [(k, prior) for k, prior in self._priors.items() if not prior.is_normal]
        for k, prior in self._priors.items():
            if prior.is_normal:
                self._unit[k] = unit = prior.at(0.0)[1]
                self._mean[k], self._precision[k] = prior.loc / unit, (unit / prior.scale) ** 2

    def _add_coefficients(self) -> None:
        self._to_x[: self._p] = self._spread
        for k, (name, spread) in enumerate(zip(self.model.names, self._spread, strict=False)):
            law = self.model.priors.get(name) or normal(0, _EFFECT_SD / spread)
            self._priors[k] = Prior(name, law, unit=1 / spread)

    def _add_baseline(self, baseline: ParametricBaseline) -> None:
        count, given, scaling = len(baseline.names), self.model.priors, self.problem.scaling
        names = self.model.names[self._p + len(self.model.dependence.parameters) :]
        time_unit = baseline.time_unit(self.model.data.time)
        for block, stratum in enumerate(self.model.data.strata_with_events):
            first, own = self._p + block * count, names[block * count : (block + 1) * count]
            for j, name in enumerate(own):
                if name in given:
                    low = 0 if baseline.positive[j] else -math.inf
                    unit = 1 / time_unit if name.startswith("gompertz") else 1.0
                    prior = Prior(name, given[name], low, unit=unit, logarithmic=True)
                else:
                    sd = _LEVEL_SD if baseline.level[j] else _SHAPE_SD
                    prior = Prior(name, normal(self._crude[first + j], sd))
                    prior.text += ", on the working scale"
                self._priors[first + j] = prior
            if (has_prior := np.isin(own, list(given))).any():
                center = scaling.center[stratum] / self._spread, scaling.offset_center[stratum]
                solver = named_baseline(baseline, time_unit, has_prior)
                self._named.append((slice(first, first + count), solver, *center))

    def _add_jumps(self) -> None:
        if (count := self._size_of_x - self._p) > MOST_JUMPS:
            raise ValueError(
                f"The nonparametric baseline has {count:,} jumps, and sample() takes up to "
                f"{MOST_JUMPS:,}. Use baseline='spline', which is flexible and far faster."
            )
        self._jumps = slice(self._p, self._size_of_x)
        self._jump_shape = _JUMP_RATE * np.exp(self._crude[self._jumps])
        text = f"gamma, with the crude jump as mean, and worth {_JUMP_RATE:g} of a row at risk"
        self._texts[self._p] = "baseline jumps", text

    def _add_smooth(self, penalty: Penalty, sd_place: int) -> None:
        places, name = penalty.columns + self._p * penalty.on_baseline, sd_name(penalty)
        for k in places:
            if (own := self._priors.pop(k).name) in self.model.priors:
                raise ValueError(
                    f"{own!r} belongs to {penalty.term}, whose penalty is its prior. To make that "
                    f"smoother or rougher, give a prior for {name!r}."
                )
        x, theta = self._start_x, self._start_theta
        with np.errstate(all="ignore"):
            ahead = [x + 1e-5 * (np.arange(len(x)) == k) for k in places]
            slopes = np.array([self._likelihood(each, theta)[1][places] for each in (x, *ahead)])
        information = np.nan_to_num(slopes[0] - slopes[1:]) / 1e-5
        size = SmoothPrior.size_of(len(places), penalty.on_baseline)
        root = penalty.root / self._to_x[places]
        smooth = SmoothPrior(places, root, (information + information.T) / 2, size, sd_place)
        self._smooths.append(smooth)
        self._to_x[places] = 1
        sd = size * (_LEVEL_SD if penalty.on_baseline else _EFFECT_SD)
        for k, mean in zip(places, self._crude[places] @ smooth.flat, strict=False):
            self._priors[k] = Prior("", normal(mean, sd))
        text = f"its penalty; the unpenalised part is normal with sd {sd:.3g} on the working scale"
        self._texts[places[0]] = penalty.term, text
        self._priors[sd_place] = Prior(name, self.model.priors.get(name) or stats.halfnorm(0, 2), 0)

    def descriptions(self) -> dict[str, str]:
        """Return every prior in words, by the name of what it is for."""
        named = {k: (each.name, each.text) for k, each in self._priors.items() if each.name}
        return dict(pair for _, pair in sorted((named | self._texts).items()))

    def for_chain(self) -> "Density":
        """Return a copy for one chain, whose integrals may start from those of its last point."""
        other = copy.copy(self)
        other._likelihood = likelihood_of(self.problem.objective)
        return other

    def start(self) -> Floats:
        """Return the free numbers of a point that fits the data roughly."""
        values, scale = np.ones(self.size), self.problem.scale
        values[: self._size_of_x] = self._start_x / self._to_x
        if self.theta.priors:
            values[self._of_theta] = self.model.dependence.start
        for smooth in self._smooths:
            own = self._start_x[smooth.places] @ smooth.flat
            values[smooth.places] = np.pad(own, (0, len(smooth.curved_places)))
        if self._named:
            with np.errstate(all="ignore"):
                point = self.problem.objective.evaluate(self._start_x, self._start_theta)
            named = np.append(np.zeros(self._p), scale.parameters(point).baseline)
            for k in range(self._p, self._size_of_x):
                if k in self._priors and self._priors[k].name in self.model.priors:
                    values[k] = named[k]
        for k, prior in self._priors.items():
            values[k] = prior.free(values[k])
        return values

    def quantities(self, free: Floats) -> Floats:
        """Return the quantities at these free numbers."""
        values = self._unit * free
        for k, prior in self._others:
            values[k] = prior.at(free.item(k))[0]
        for smooth in self._smooths:
            own = smooth.curved_places
            values[own] = smooth.deviations(free[own], values[smooth.sd_place])[0]
        return values

    def prior_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Return independent draws of the quantities from their priors, (count, quantities)."""
        values = np.empty((count, self.size))
        for k, prior in self._priors.items():
            values[:, k] = prior.quantile(rng.uniform(size=count))
        for smooth in self._smooths:
            standard = rng.normal(size=(count, len(smooth.curved_places)))
            values[:, smooth.curved_places] = values[:, [smooth.sd_place]] * standard
        if self._jumps is not None:
            jumps = rng.gamma(self._jump_shape, 1 / _JUMP_RATE, values[:, self._jumps].shape)
            values[:, self._jumps] = np.log(np.maximum(jumps, 1e-300))
        return values

    def _x_at(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """Return x, and the derivatives of each stratum's baseline that has named quantities."""
        x, slopes = values[: self._size_of_x] * self._to_x, []
        for smooth in self._smooths:
            x[smooth.places] = smooth.basis @ x[smooth.places]
        for own, solver, center, offset in self._named:
            x[own], found = solver.working(x[own], center.dot(x[: self._p]) + offset)
            slopes.append(found)
        return x, slopes

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return x, the named theta and the smooths' sds, for values (draws, quantities)."""
        x = np.array([self._x_at(each)[0] for each in values])
        return x, self.theta.named(values[:, self._of_theta]), values[:, self._of_theta.stop :]

    def working(self, free: Floats) -> tuple[Floats, Theta]:
        """Return x and the working theta at these free numbers."""
        values = self.quantities(free)
        with np.errstate(invalid="ignore"):
            return self._x_at(values)[0], self.theta.working(values[self._of_theta])[0]

    def __call__(self, free: Floats) -> tuple[float, Floats]:
        """Return the log density and its gradient; minus infinity where it cannot be found."""
        try:
            with np.errstate(all="ignore"):
                log, gradient = self._evaluate(free)
                if math.isfinite(log + gradient.dot(gradient)):
                    return log, gradient
        except (ArithmeticError, ValueError):  # a wild step, which overflows or leaves a range
            pass
        return -math.inf, np.zeros(self.size)

    def _evaluate(self, free: Floats) -> tuple[float, Floats]:
        values, by_free, distance = self._unit * free, self._unit.copy(), self._mean - free
        gradient = self._precision * distance
        log = -gradient.dot(distance) / 2
        for k, prior in self._others:
            values[k], by_free[k], own_log, gradient[k] = prior.at(free.item(k))
            log += own_log
        if self._jumps is not None:
            pull = _JUMP_RATE * np.exp(free[self._jumps])
            log += self._jump_shape.dot(free[self._jumps]) - pull.sum()
            gradient[self._jumps] = self._jump_shape - pull
        shares = []
        for smooth in self._smooths:
            own = smooth.curved_places
            values[own], left, own_log = smooth.deviations(free[own], values[smooth.sd_place])
            log += own_log
            shares.append(left)

        x, baseline_slopes = self._x_at(values)
        theta, theta_slopes = self.theta.working(values[self._of_theta])
        llf, by_x, by_theta = self._likelihood(x, theta)

        # The chain rule, back through the same steps.
        for k, (block, _, center, _) in enumerate(self._named):
            pulled = by_x[block].dot(baseline_slopes[k])
            by_x[block] = pulled[:-1]
            by_x[: self._p] += pulled[-1] * center
        by_values = np.zeros(self.size)
        by_values[: self._size_of_x] = by_x * self._to_x
        by_values[self._of_theta] = by_theta.dot(theta_slopes)
        for k, smooth in enumerate(self._smooths):
            own, sd = smooth.curved_places, values[smooth.sd_place]
            by_values[smooth.places] = by_x[smooth.places] @ smooth.basis
            slopes = smooth.slopes(free[own], sd, shares[k], by_values[own])
            by_values[own], by_values[smooth.sd_place] = slopes
        return float(log + llf), gradient + by_values * by_free
