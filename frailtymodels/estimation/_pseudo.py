"""The pseudo-full likelihood estimator of Gorfine, Zucker and Hsu (2006).

Equation numbers are those of Monaco, Gorfine and Hsu (2018). The estimate solves
U = 0 (equations 23 and 24), with the baseline of equation 21 recomputed at each point.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._messages import FrailtyWarning, warn
from .._native.kernel import Kernel, Quadrature
from .._native.recursion import Recursion
from .._native.score import RowSums
from .._native.sums import accumulate, group_sum, scaled_rows, subtract_columns
from .._types import Bools, Floats, Ints
from ..data._survival import SurvivalData
from ..families._one_frailty import unit_posterior
from ._approach import approach
from ._curves import StepCurve, Sums
from ._estimator import Estimator, Factors, Settings, Solution, inverse_with_held, step_sample
from ._sample import MAX_LINEAR, Scaling
from ._schedule import arrange
from ._solver import Controls, Newton, Search, dense_newton, search_range, solve

_SLOW = 500_000_000  # steps times rows
_BUILT_IN = Quadrature("builtin")


class PseudoLikelihood(Estimator):
    strategy = "cheapest"
    #: A rough Jacobian near the root, from a part of the data, for the next search alone.
    guide: Floats | None = None

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        sample, self.timeline = step_sample(data, scaling, turn)
        self.sample = replace(sample, max_linear=MAX_LINEAR / 2)  # the adjoint squares risks
        self.arrangement = arrange(self.sample, self.timeline)
        if not self.arrangement.schedule.nested and self.timeline.steps * len(turn) > _SLOW:
            warn(
                "Clusters span strata, so the pseudo-likelihood takes quadratic time: minutes or "
                "more at this size. method='mle' takes linear time.",
                FrailtyWarning,
            )
        # A shift of the covariates only rescales the baseline in the risk scores, so those
        # are always centred. It is as multipliers in equation 23 that the origin matters.
        self.multipliers = self.sample.exog
        if not self.settings.center:
            self.multipliers = (
                self.sample.exog + (scaling.center @ scaling.basis)[self.sample.stratum]
            )
        self._weigh()

    def _weigh(self) -> None:
        self.events = self.timeline.count_events(self.sample.row_weight)
        self.cell_weight = self.sample.weight[self.arrangement.cell_unit]

    def reweighted(self, factor: Floats) -> "PseudoLikelihood":
        other = super().reweighted(factor)
        other._weigh()
        return other

    def with_settings(self, settings: Settings) -> "PseudoLikelihood":
        """A search needs no copy with the built-in rule, since ``search`` changes rules itself."""
        if replace(settings, quadrature=self.settings.quadrature) == self.settings:
            return self
        return super().with_settings(settings)

    def kernel(self, theta: float, how: Quadrature = _BUILT_IN) -> Kernel:
        return self.law.kernel(theta, how, self.settings.center)

    def start(self, beta: Floats, theta: float) -> Floats:
        return beta

    def resume(self, beta: Floats, curve: StepCurve) -> Floats:
        return beta

    def evaluate(self, x: Floats, theta: float) -> "PseudoPoint":
        return PseudoPoint(self, x, theta)

    def search(
        self,
        x: Floats,
        theta: float,
        theta_free: bool,
        controls: Controls,
        report: Callable[[Any], None],
    ) -> Search[Solution]:
        """By the built-in rule. Then the chosen rule integrates each cluster, and has the say."""
        law, how, steps = self.law if theta_free else None, self.settings.quadrature, 0
        guide, self.guide = self.guide, None
        if guide is not None:
            ends = search_range(law) if law else (theta, theta)
            value = partial(PseudoPoint, self, with_slopes=False)
            z, steps = approach(value, np.append(x, theta), guide, ends, controls, report)
            x, theta = z[:-1], float(z[-1])
        rest = replace(controls, maxiter=controls.maxiter - steps)
        found = solve(self.evaluate, x, theta, law, rest, report)
        steps, last = steps + found.iterations, found.point
        if self.law.integrated and how.available_rule != "builtin":

            def evaluate(x: Floats, theta: float) -> PseudoPoint:
                return (last if x is last.x else self.evaluate(x, theta)).integrated(how)

            if found.failure:
                found = replace(found, point=last.integrated(how))
            elif found.boundary != "independence":
                found = solve(evaluate, last.x, last.theta, law, controls)
        return Search(found.point, steps, found.failure, found.boundary)


class Equations:
    """U at a given baseline, whose value at each row's exit is ``exposure``."""

    def __init__(
        self, estimator: PseudoLikelihood, kernel: Kernel, risk: Floats, exposure: Floats
    ) -> None:
        self.estimator, self.risk, self.exposure = estimator, risk, exposure
        sample = estimator.sample
        self._sums = RowSums(sample.unit, len(sample.weight), risk, exposure, estimator.multipliers)
        self.at = unit_posterior(kernel, sample.unit_events, self._sums.hazard.copy())
        self.load = self._sums.load
        self.log_value = sample.weight @ self.at.log_phi
        observed = sample.event_weight @ estimator.multipliers
        expected = (sample.weight * self.at.mean) @ self.load
        self.score = np.append(observed - expected, sample.weight @ self.at.dlog_phi)

    def slopes(self, exog: Floats) -> tuple[Floats, Floats]:
        """dU / d(coefficients, theta) at this baseline; and dU / d jump, (steps, equations)."""
        weight, timeline, p = self.estimator.sample.weight, self.estimator.timeline, exog.shape[1]
        by_slot, by_log_risk = self._sums.pulls(weight, self.at, timeline.last, timeline.steps + 1)
        fixed = np.empty((p + 1, p + 1))
        fixed[:, :p] = by_log_risk.T @ exog
        fixed[:p, p] = -((weight * self.at.dmean) @ self.load)
        fixed[p, p] = weight @ self.at.d2log_phi
        accumulate(by_slot[1:], timeline.bounds, reverse=True)
        return fixed, by_slot[1:]


class _Derivatives(NamedTuple):
    """Of sums of jumps, through the recursion."""

    params: Floats  # (sums, parameters)
    step: Floats
    cell_weight: Floats


class PseudoPoint(Solution):
    def __init__(
        self, estimator: PseudoLikelihood, x: Floats, theta: float, with_slopes: bool = True
    ) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        sample, order = estimator.sample, estimator.arrangement
        self.kernel = estimator.kernel(theta)
        linear = sample.linear(x)
        risk = np.exp(linear)
        self.events = estimator.events
        inputs = risk[order.rows], estimator.cell_weight, self.events[order.steps]
        self._recursion = Recursion(
            order.schedule, self.kernel, *inputs, estimator.strategy, with_slopes
        )
        self.jump = self._recursion.jump[order.steps_back]
        self._at_events = sample.event_weight @ linear + self.events @ np.log(self.jump)
        self._integrate(risk, self._recursion.exposure[order.rows_back])

    def _integrate(self, risk: Floats, exposure: Floats) -> None:
        self.equations = Equations(self.estimator, self.kernel, risk, exposure)
        self.llf, self.inexact = self._at_events + self.equations.log_value, self.kernel.inexact
        score = self.equations.score[:-1]
        self.merit = score @ score if np.isfinite(self.llf) else np.nan

    def integrated(self, how: Quadrature) -> "PseudoPoint":
        """With each cluster's integrals by this rule. The baseline and the Jacobian stay."""
        other = copy.copy(self)
        other.kernel = self.estimator.kernel(self.theta, how).first_order()
        other._integrate(self.equations.risk, self.equations.exposure)
        return other

    def through_recursion(self, seeds: Floats) -> _Derivatives:
        order = self.estimator.arrangement
        out = self._recursion.adjoint(seeds[order.steps])
        by_beta = out.log_risk[order.rows_back].T @ self.estimator.sample.exog
        params = np.column_stack([by_beta, out.theta])
        return _Derivatives(params, out.step[order.steps_back], out.cell_weight)

    def by_weight(self, derivatives: _Derivatives) -> Floats:
        """d sums / d(each cluster's weight), (clusters, sums)."""
        sample, timeline = self.estimator.sample, self.estimator.timeline
        units, rows = len(sample.weight), timeline.events
        steps = timeline.last.take(rows) - 1
        share = (self.jump / self.events).take(steps)
        out = group_sum(sample.unit.take(rows), units, derivatives.step, share, steps)
        out += group_sum(self.estimator.arrangement.cell_unit, units, derivatives.cell_weight)
        return out

    @cached_property
    def _linearised(self) -> tuple[Floats, _Derivatives]:
        fixed, seeds = self.equations.slopes(self.estimator.sample.exog)
        through = self.through_recursion(seeds)
        return fixed + through.params, through

    @property
    def jacobian(self) -> Floats:
        return self._linearised[0]

    def score_by_weight(self) -> Floats:
        """dU / d(each cluster's weight), (clusters, equations)."""
        sample, equations = self.estimator.sample, self.equations
        observed = sample.by_unit(self.estimator.multipliers, sample.status)
        out = self.by_weight(self._linearised[1])
        subtract_columns(out, scaled_rows(equations.load, equations.at.mean) - observed)
        out[:, -1] += equations.at.dlog_phi
        return out

    def newton(self) -> Newton:
        return dense_newton(self.equations.score, self.jacobian)

    def log_mean(self) -> tuple[float, float]:
        """The log of what the equations divided the frailty by, and its derivative."""
        centred = self.estimator.settings.center
        return self.estimator.law.log_mean(self.theta) if centred else (0.0, 0.0)

    def curve(self) -> StepCurve:
        return StepCurve.of(self.estimator.timeline, self.jump * np.exp(-self.log_mean()[0]))

    def row_hazard(self) -> Floats:
        return self.equations.risk * self.equations.exposure * np.exp(-self.log_mean()[0])

    def uncertainty(self, sandwich: bool, free: Bools) -> "_Influence":
        return _Influence(self, free)


class _Influence:
    """The exact sandwich: each factor is the change in an estimate per change in log weight."""

    def __init__(self, point: PseudoPoint, free: Bools) -> None:
        self._point = point
        inverse = inverse_with_held(point.jacobian, free)
        self._weight = point.estimator.sample.weight
        self._params = scaled_rows(point.score_by_weight() @ -inverse.T, self._weight)

    def params(self) -> Factors:
        return Factors(self._params, self._params)

    def curve(self, sums: Sums) -> Factors:
        point = self._point
        log_mean, slope = point.log_mean()
        seeds = point.curve().seeds(sums) * np.exp(-log_mean)
        value = point.jump @ seeds
        through = point.through_recursion(seeds)
        through.params[:, -1] -= slope * value
        influence = scaled_rows(point.by_weight(through), self._weight)
        influence += self._params @ through.params.T
        return Factors(influence, influence)
