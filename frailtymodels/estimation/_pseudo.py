"""The pseudo-full likelihood estimator of Gorfine, Zucker and Hsu (2006).

Equation numbers are those of Monaco, Gorfine and Hsu (2018). The estimate solves
U = 0 (equations 23 and 24), with the baseline of equation 21 recomputed at each point.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._messages import FrailtyWarning, warn
from .._native.kernel import Kernel
from .._native.recursion import Recursion
from .._native.sums import group_sum
from .._types import Bools, Floats, Ints
from ..data._survival import SurvivalData
from ..families._one_frailty import unit_posterior
from ._curves import StepCurve, Sums
from ._estimator import Estimator, Factors, Solution, inverse_with_held, step_sample
from ._sample import MAX_LINEAR, Scaling
from ._schedule import arrange
from ._solver import Newton, dense_newton

_SLOW = 500_000_000  # steps times rows


class PseudoLikelihood(Estimator):
    strategy = "cheapest"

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

    def kernel(self, theta: float) -> Kernel:
        return self.law.kernel(theta, self.settings.quadrature, self.settings.center)

    def start(self, beta: Floats, theta: float) -> Floats:
        return beta

    def resume(self, beta: Floats, curve: StepCurve) -> Floats:
        return beta

    def evaluate(self, x: Floats, theta: float) -> "PseudoPoint":
        return PseudoPoint(self, x, theta)


class Equations:
    """U at a given baseline, whose value at each row's exit is ``exposure``."""

    def __init__(
        self, estimator: PseudoLikelihood, kernel: Kernel, linear: Floats, exposure: Floats
    ) -> None:
        self.estimator, self.exposure = estimator, exposure
        sample = estimator.sample
        self.risk = np.exp(linear)
        hazard = self.risk * exposure
        self.at = unit_posterior(kernel, sample.unit_events, sample.by_unit(hazard))
        self.load = sample.by_unit(estimator.multipliers, hazard)
        self.llf = sample.event_weight @ linear + sample.weight @ self.at.log_phi
        observed = sample.event_weight @ estimator.multipliers
        expected = (sample.weight * self.at.mean) @ self.load
        self.score = np.append(observed - expected, sample.weight @ self.at.dlog_phi)

    def by_exposure(self) -> Floats:
        """dU / d(each row's exposure), (rows, equations)."""
        sample, at = self.estimator.sample, self.at
        by_unit = np.column_stack([at.variance[:, None] * self.load, -at.dmean])
        out = by_unit.take(sample.unit, axis=0)
        out[:, :-1] -= at.mean.take(sample.unit)[:, None] * self.estimator.multipliers
        out *= (sample.row_weight * self.risk)[:, None]
        return out

    def jacobian(self, by_exposure: Floats, exog: Floats) -> Floats:
        """dU / d(coefficients, theta) at this baseline."""
        weight = self.estimator.sample.weight
        by_theta = np.append(-(weight * self.at.dmean) @ self.load, weight @ self.at.d2log_phi)
        return np.column_stack([by_exposure.T @ (exog * self.exposure[:, None]), by_theta])


class _Derivatives(NamedTuple):
    """Of sums of jumps, through the recursion."""

    params: Floats  # (sums, parameters)
    step: Floats
    cell_weight: Floats


class PseudoPoint(Solution):
    def __init__(self, estimator: PseudoLikelihood, x: Floats, theta: float) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        sample, timeline, order = estimator.sample, estimator.timeline, estimator.arrangement
        self.kernel = estimator.kernel(theta)
        linear = sample.linear(x)
        risk = np.exp(linear)
        self.events = timeline.count_events(sample.row_weight)
        inputs = risk[order.rows], sample.weight[order.cell_unit], self.events[order.steps]
        self._recursion = Recursion(order.schedule, self.kernel, *inputs, estimator.strategy)
        self.jump = self._recursion.jump[order.steps_back]
        self.equations = Equations(estimator, self.kernel, linear, timeline.expose(self.jump))
        self.llf = self.equations.llf + self.events @ np.log(self.jump)
        self.inexact = self.kernel.inexact
        score = self.equations.score[:-1]
        self.merit = score @ score if np.isfinite(self.llf) else np.nan

    def through_recursion(self, seeds: Floats) -> _Derivatives:
        order = self.estimator.arrangement
        out = self._recursion.adjoint(seeds[order.steps])
        by_beta = out.log_risk[order.rows_back].T @ self.estimator.sample.exog
        params = np.column_stack([by_beta, out.theta])
        return _Derivatives(params, out.step[order.steps_back], out.cell_weight)

    def by_weight(self, derivatives: _Derivatives) -> Floats:
        """d sums / d(each cluster's weight), (clusters, sums)."""
        sample, timeline = self.estimator.sample, self.estimator.timeline
        units = len(sample.weight)
        own = timeline.at_events(derivatives.step * (self.jump / self.events)[:, None])
        out = group_sum(sample.unit[timeline.events], units, own)
        out += group_sum(self.estimator.arrangement.cell_unit, units, derivatives.cell_weight)
        return out

    @cached_property
    def _linearised(self) -> tuple[Floats, _Derivatives]:
        by_exposure = self.equations.by_exposure()
        fixed = self.equations.jacobian(by_exposure, self.estimator.sample.exog)
        seeds = self.estimator.timeline.gather(by_exposure)
        del by_exposure
        through = self.through_recursion(seeds)
        return fixed + through.params, through

    @property
    def jacobian(self) -> Floats:
        return self._linearised[0]

    def score_by_weight(self) -> Floats:
        """dU / d(each cluster's weight), (clusters, equations)."""
        sample, equations = self.estimator.sample, self.equations
        observed = sample.by_unit(self.estimator.multipliers, sample.status)
        own = [observed - equations.at.mean[:, None] * equations.load, equations.at.dlog_phi]
        return np.column_stack(own) + self.by_weight(self._linearised[1])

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
        self._weight = point.estimator.sample.weight[:, None]
        self._params = -self._weight * (point.score_by_weight() @ inverse.T)

    def params(self) -> Factors:
        return Factors(self._params, self._params)

    def curve(self, sums: Sums) -> Factors:
        point = self._point
        log_mean, slope = point.log_mean()
        seeds = point.curve().seeds(sums) * np.exp(-log_mean)
        value = point.jump @ seeds
        through = point.through_recursion(seeds)
        through.params[:, -1] -= slope * value
        influence = self._weight * point.by_weight(through) + self._params @ through.params.T
        return Factors(influence, influence)
