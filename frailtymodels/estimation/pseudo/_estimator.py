"""The pseudo-full likelihood estimator of Gorfine, Zucker and Hsu (2006).

Equation numbers are those of Monaco, Gorfine and Hsu (2018). The estimate solves
U = 0 (equations 23 and 24), with the baseline of equation 21 recomputed at each point.

``PseudoLikelihood`` holds the rows and runs the search. ``PseudoPoint`` runs the recursion at
one point, and differentiates U through the jumps that it gives:

    J = dU/d(parameters) at fixed jumps + dU/d(jumps) d(jumps)/d(parameters).

``_Influence`` turns J into the sandwich. In this folder a cell is a cluster's rows in one
stratum, and the multipliers are the covariates where they multiply the residuals in U.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from frailtymodels._native.kernel import Kernel, Quadrature
from frailtymodels._native.recursion import Recursion
from frailtymodels._native.sums import group_sum, scaled_rows, subtract_columns
from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._threads import (
    allow_threads,
    cached,
    in_chunks,
    run_concurrently,
    spare_thread,
)
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation._estimator import (
    CovarianceFactors,
    Estimator,
    Settings,
    Solution,
    inverse_with_held,
    step_sample,
)
from frailtymodels.estimation._newton import Controls, Newton, Search, dense_newton
from frailtymodels.estimation._sample import MAX_LINEAR, Scaling
from frailtymodels.estimation.search._one_theta import search_range, solve

from ._broyden import RecentJacobian, approach
from ._equations import Equations, WeightedCounts
from ._newton_gain import newton_gain
from ._schedule import Arrangement, arrange, is_nested

_SLOW = 500_000_000  # steps times rows
_BUILT_IN = Quadrature("builtin")


class PseudoLikelihood(Estimator):
    """The estimator that solves U = 0. Its x is the working coefficients alone."""

    #: How the C recursion does its work: "direct", by "windows", or the "cheapest" of the two.
    strategy = "cheapest"
    #: A rough Jacobian near the root, from a part of the data, for the next search alone.
    guide: Floats | None = None

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        sample, self.timeline = step_sample(data, scaling, turn)
        self.sample = replace(sample, max_linear=MAX_LINEAR / 2)  # the adjoint squares risks
        self._nested = is_nested(self.sample, self.timeline)
        if not self._nested and self.timeline.steps * len(turn) > _SLOW:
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

    @cached
    def arrangement(self) -> Arrangement:
        """The order of the rows and steps that the C recursion needs."""
        return arrange(self.sample, self.timeline, self._nested)

    @cached
    def weighed(self) -> WeightedCounts:
        """The sums that depend on the weights alone."""
        sample, order = self.sample, self.arrangement
        return WeightedCounts(
            self.timeline.count_events(sample.row_weight),
            sample.weight.take(order.cell_unit),
            sample.event_weight @ self.multipliers,
        )

    def get_ready(self) -> None:
        _ = self.weighed

    def reweighted(self, factor: Floats) -> "PseudoLikelihood":
        other = super().reweighted(factor)
        other.arrangement = self.arrangement
        vars(other).pop("weighed", None)
        return other

    def centred(self) -> "PseudoLikelihood":
        """Return a copy with the likelihood's own score, which depends on no origin."""
        other = copy.copy(self)
        other.multipliers = self.sample.exog
        vars(other).pop("weighed", None)
        return other

    def with_settings(self, settings: Settings) -> "PseudoLikelihood":
        """Return a copy, unless only the quadrature differs: ``search`` sees to that."""
        if replace(settings, quadrature=self.settings.quadrature) == self.settings:
            return self
        return super().with_settings(settings)

    def kernel(self, theta: float, how: Quadrature = _BUILT_IN) -> Kernel:
        """Return what integrates each cluster's frailty at this theta."""
        return self.law.kernel(theta, how, self.settings.center)

    def start(self, beta: Floats, theta: Theta) -> Floats:
        return beta

    def resume(self, beta: Floats, curve: StepCurve) -> Floats:
        return beta

    def evaluate(self, x: Floats, theta: Theta) -> "PseudoPoint":
        return PseudoPoint(self, x, cast(float, theta))  # one frailty has a single theta

    def search(
        self,
        x: Floats,
        theta: float,
        theta_free: bool,
        controls: Controls,
        report: Callable[[Any], None],
    ) -> Search[Solution]:
        """Search with the built-in rule of quadrature, and finish with the chosen rule."""
        with allow_threads(controls.threads, len(self.sample.unit)):
            return self._search(x, theta, self.law if theta_free else None, controls, report)

    def _search(
        self,
        x: Floats,
        theta: float,
        law: OneFrailty | None,
        controls: Controls,
        report: Callable[[Any], None],
    ) -> Search[Solution]:
        """Approach the root with any pilot's Jacobian, and then solve by Newton's method.

        Both use the built-in rule of quadrature. If the user chose another, a last solve with
        that rule starts from their root. Without a ``law``, theta is held.
        """
        guide, self.guide, how, steps = self.guide, None, self.settings.quadrature, 0
        ends = search_range(law) if law else (theta, theta)
        if guide is not None:
            value = partial(PseudoPoint, self, with_slopes=False)
            z, steps = approach(value, np.append(x, theta), guide, ends, controls, report)
            x, theta = z[:-1], float(z[-1])

        # After an approach, the next point is likely to be the root, whose gain will be wanted.
        jacobians, probably_last = RecentJacobian(self.law.upper), steps > 0

        def with_built_in_rule(x: Floats, theta: float) -> PseudoPoint:
            point = self.evaluate(x, theta)
            point.jacobians = jacobians
            dependent = np.isfinite(point.merit) and theta != self.law.independence
            if probably_last and dependent and spare_thread():
                # The backward pass has no use for a thread, so the gain is found beside it.
                _ = point.slopes
                run_concurrently(lambda: point.jacobian, lambda: point.try_gain(theta not in ends))
            return point

        rest = replace(controls, maxiter=controls.maxiter - steps)
        found = solve(with_built_in_rule, x, theta, law, rest, report)
        steps, last = steps + found.iterations, found.point
        if self.law.integrated and how.available_rule != "builtin":

            def with_chosen_rule(x: Floats, theta: float) -> PseudoPoint:
                return (last if x is last.x else self.evaluate(x, theta)).integrated(how)

            if found.failure:
                found = replace(found, point=last.integrated(how))
            elif found.boundary != "independence":
                found = solve(with_chosen_rule, last.x, last.theta, law, controls)
        return Search(found.point, steps, found.failure, found.boundary)


class _Derivatives(NamedTuple):
    """The derivatives of some weighted sums of the jumps, through the recursion."""

    params: Floats  # (sums, parameters)
    step: Floats  # (steps, sums)
    cell_weight: Floats  # (cells, sums)


class PseudoPoint(Solution):
    """The baseline of the recursion, and the equations U, at given coefficients and theta."""

    theta: float
    jacobians: RecentJacobian | None = None

    def __init__(
        self, estimator: PseudoLikelihood, x: Floats, theta: float, with_slopes: bool = True
    ) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        sample, order = estimator.sample, estimator.arrangement
        self.kernel = estimator.kernel(theta)
        self.events, cell_weight, _ = estimator.weighed
        risk = np.empty(len(sample.unit))

        def scores(rows: slice) -> Any:
            linear = sample.linear(x, rows)
            np.exp(linear, out=risk[rows])
            return sample.event_weight[rows] @ linear

        at_events = sum(in_chunks(scores, len(risk)))
        inputs = risk[order.rows], cell_weight, self.events[order.steps]
        self._recursion = Recursion(
            order.schedule, self.kernel, *inputs, estimator.strategy, with_slopes
        )
        self.jump = self._recursion.jump[order.steps_back]
        exposure = self._recursion.exposure[order.rows_back]
        self.equations, at_jumps = run_concurrently(
            lambda: Equations(estimator, self.kernel, risk, exposure),
            lambda: self.events @ np.log(self.jump),
        )
        # ``integrated`` replaces ``equations``; derivatives still come from ``_searched``.
        self._at_events, self._searched = at_events + at_jumps, self.equations
        self._gains: dict[bool, tuple[Floats, float]] = {}
        self._set_llf_and_merit()

    def _set_llf_and_merit(self) -> None:
        self.llf, self.inexact = self._at_events + self.equations.log_value, self.kernel.inexact
        score = self.equations.score[:-1]
        self.merit = score @ score if np.isfinite(self.llf) else np.nan

    def integrated(self, how: Quadrature) -> "PseudoPoint":
        """Return a copy integrated by this rule, with the same baseline and Jacobian."""
        other = copy.copy(self)
        other.kernel = self.estimator.kernel(self.theta, how).first_order()
        other.equations = self.equations.with_kernel(other.kernel)
        other._set_llf_and_merit()
        return other

    @cached
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of U in the parameters at fixed jumps, and in the jumps."""
        return self._searched.slopes(self.estimator.sample.exog)

    def newton_gain(self, theta_free: bool) -> tuple[Floats, float]:
        """Return a step up the likelihood, and the gain that it predicts."""
        if theta_free not in self._gains:
            equations, slopes = self._searched, self.slopes
            if not self.estimator.settings.center:
                rows = equations.risk, equations.exposure
                equations = Equations(self.estimator.centred(), self.kernel, *rows)
                slopes = equations.slopes(self.estimator.sample.exog)
            self._gains[theta_free] = newton_gain(equations, self.jump, *slopes, theta_free)
        return self._gains[theta_free]

    def try_gain(self, theta_free: bool) -> None:
        """Compute the gain ahead of need. A failure is left until it is asked for."""
        with suppress(np.linalg.LinAlgError):
            self.newton_gain(theta_free)

    def through_recursion(self, seeds: Floats) -> _Derivatives:
        """Differentiate ``seeds.T @ jump`` by one backward pass; seeds are (steps, sums)."""
        order = self.estimator.arrangement
        out = self._recursion.adjoint(seeds[order.steps])
        by_beta = out.log_risk[order.rows_back].T @ self.estimator.sample.exog
        params = np.concatenate([by_beta, out.theta[:, None]], axis=1)
        return _Derivatives(params, out.step[order.steps_back], out.cell_weight)

    def by_weight(self, derivatives: _Derivatives) -> Floats:
        """Return the sums' derivatives in each cluster's weight, (clusters, sums).

        A jump is weighted events over a weighted sum at risk, and a weight acts through both.
        """
        sample, timeline = self.estimator.sample, self.estimator.timeline
        units, rows = len(sample.weight), timeline.events
        steps = timeline.last.take(rows) - 1
        share = (self.jump / self.events).take(steps)
        out = group_sum(sample.unit.take(rows), units, derivatives.step, share, steps)
        out += group_sum(self.estimator.arrangement.cell_unit, units, derivatives.cell_weight)
        return out

    @cached
    def _linearised(self) -> tuple[Floats, _Derivatives]:
        fixed, by_jumps = self.slopes
        through = self.through_recursion(by_jumps.copy())
        return fixed + through.params, through

    @property
    def jacobian(self) -> Floats:
        """The derivative of U in the coefficients and theta, with the baseline following."""
        return self._linearised[0]

    def score_by_weight(self) -> Floats:
        """Return the derivatives of U in each cluster's weight, (clusters, equations)."""
        sample, equations = self.estimator.sample, self.equations
        observed = sample.by_unit(self.estimator.multipliers, sample.status)
        out = self.by_weight(self._linearised[1])
        subtract_columns(out, scaled_rows(equations.load, equations.at.mean) - observed)
        out[:, -1] += equations.at.dlog_phi
        return out

    def newton(self) -> Newton:
        jacobian = self.jacobians.near(self) if self.jacobians else self.jacobian
        return dense_newton(self.equations.score, jacobian)

    def log_mean(self) -> tuple[float, float]:
        """Return the log of what the equations divided the frailty by, and its slope."""
        centred = self.estimator.settings.center
        return self.estimator.law.log_mean(self.theta) if centred else (0.0, 0.0)

    def curve(self) -> StepCurve:
        timeline, jump = self.estimator.timeline, self.jump * np.exp(-self.log_mean()[0])
        return StepCurve.of_jumps(timeline.step_time, jump, timeline.bounds)

    def row_hazard(self) -> Floats:
        return self.equations.risk * self.equations.exposure * np.exp(-self.log_mean()[0])

    def posterior_means(self) -> Floats:
        return self.equations.at.mean * np.exp(self.log_mean()[0])

    def uncertainty(self, sandwich: bool, free: Bools) -> "_Influence":
        return _Influence(self, free)


class _Influence:
    """The exact sandwich: each factor is the change in an estimate per change in log weight."""

    def __init__(self, point: PseudoPoint, free: Bools) -> None:
        self._point = point
        inverse = inverse_with_held(point.jacobian, free)
        self._weight = point.estimator.sample.weight
        self._params = scaled_rows(point.score_by_weight() @ -inverse.T, self._weight)

    def params(self) -> CovarianceFactors:
        return CovarianceFactors(self._params, self._params)

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        point = self._point
        log_mean, slope = point.log_mean()
        seeds = point.curve().seeds(sums) * np.exp(-log_mean)
        value = point.jump @ seeds
        through = point.through_recursion(seeds)
        through.params[:, -1] -= slope * value
        influence = scaled_rows(point.by_weight(through), self._weight)
        influence += self._params @ through.params.T
        return CovarianceFactors(influence, influence)
