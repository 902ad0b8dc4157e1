"""Maximum likelihood over the coefficients, theta and the logs of the baseline's jumps.

    llf = sum_k e_k log(jump_k) + sum_i w_i d_i eta_i + log E[prod_u W_u^N_u exp(-W_u H_u)]

Step k has e_k weighted events; row i has weight w_i, status d_i and linear predictor eta_i. Unit
u has frailty W_u, N_u events and cumulative hazard H_u at frailty 1. The ``Integrator`` gives
the last term, with its weights.

The information among the jumps is never formed. Multiplying by it takes one sweep over the rows,
so conjugate gradients solve with it in linear time. With few units it is solved with directly.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum, scaled_rows, subtract_columns
from frailtymodels._utils._threads import allow_threads, cached, run_concurrently
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._conjugate_gradients import solve_in_place, solve_together
from frailtymodels.estimation._estimator import (
    CovarianceFactors,
    inverse_with_held,
    step_sample,
)
from frailtymodels.estimation._newton import Newton, dense_newton
from frailtymodels.estimation._objective import Objective, ObjectivePoint
from frailtymodels.estimation._sample import Scaling

from ._curvature import Approximate, missing_covariance
from ._few_units import are_few, solve_directly

#: So many vectors are solved for together, if they times the rows are no more than ``_IN_CACHE``.
_MANY_VECTORS, _IN_CACHE = 6, 40_000


class MaximumLikelihood(Objective):
    """The likelihood with a step baseline. Its x is the coefficients, then the log jumps."""

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        self.sample, self.timeline = step_sample(data, scaling, turn, self.settings.ties == "efron")

    def start(self, beta: Floats, theta: Theta) -> Floats:
        """Start from Breslow's jumps, improved by a few EM steps."""
        sample, timeline = self.sample, self.timeline
        risk, events = np.exp(sample.linear(beta)), timeline.count_events(sample.event_weight)
        jump = events / timeline.gather(risk, sample.row_weight)
        for _ in range(3):
            hazard = timeline.expose_groups(jump, risk, sample.unit, len(sample.weight))
            mean = self.integrator(theta, hazard, sample.weight).mean
            total = timeline.gather(sample.weight * mean, risk, sample.unit)
            if not np.all(total > 0):  # possible under left truncation
                break
            jump = events / total
        return np.append(beta, np.log(jump))

    def resume(self, beta: Floats, curve: StepCurve) -> Floats:
        jump = np.diff(curve.cumhaz, prepend=0)
        firsts = curve.bounds[:-1][np.diff(curve.bounds) > 0]
        jump[firsts] = curve.cumhaz[firsts]
        return np.append(beta, np.log(np.maximum(jump, 1e-16 * curve.cumhaz)))

    def evaluate(self, x: Floats, theta: Theta) -> "LikelihoodPoint":
        return LikelihoodPoint(self, x, theta)


class Effects(NamedTuple):
    """The derivatives in some parameters other than the jumps, with a column for each."""

    score: Floats
    information: Floats  # among themselves, at fixed jumps
    cross: Floats  # with the log jumps, (steps, parameters)
    unit_score: Floats  # (units, parameters)


class LikelihoodPoint(ObjectivePoint):
    """The log-likelihood with a step baseline, and its derivatives, at one point."""

    def __init__(self, estimator: MaximumLikelihood, x: Floats, theta: Theta) -> None:
        self.x, self.theta, self._threads = x, theta, estimator.settings.controls.threads
        self._response: Floats | None = None  # as the last Newton step found it
        self.sample, self.timeline = sample, timeline = estimator.sample, estimator.timeline
        beta, log_jump = np.split(x, [sample.exog.shape[1]])
        linear = sample.linear(beta)
        self.sample = sample.flattened(linear)

        def at_events() -> tuple[Floats, float]:
            events = timeline.count_events(sample.event_weight)
            own = linear if sample.case_weight is None else linear - np.log(sample.case_weight)
            return events, events @ log_jump + sample.event_weight @ own

        with allow_threads(self._threads, len(linear)):
            self.risk, self.jump = run_concurrently(
                partial(np.exp, linear), partial(np.exp, log_jump)
            )
            hazard, (self.events, observed) = run_concurrently(
                partial(self._hazard_change, self.jump), at_events
            )
        self.at = estimator.integrator(theta, hazard, sample.weight)
        self.llf = observed + self.at.log_value
        self.merit, self.inexact = -self.llf, self.at.inexact
        self.penalize(estimator)

    def _hazard_change(self, jump_change: Floats) -> Floats:
        """Return the change in each unit's H that this change in the jumps makes."""
        unit, units = self.sample.unit, len(self.sample.weight)
        return self.timeline.expose_groups(jump_change, self.risk, unit, units)

    @cached
    def _intensity(self) -> Floats:
        """Each row's weighted risk score, times its posterior mean frailty."""
        return (self.sample.weight * self.at.mean).take(self.sample.unit) * self.risk

    @cached
    def _expected(self) -> Floats:
        """The expected number of events at each step."""
        return self.jump * self.timeline.gather(self._intensity)

    def gradient(self) -> Floats:
        sample = self.sample
        expected = self._intensity * self.timeline.expose(self.jump)
        by_coefficients = (sample.event_weight - expected) @ sample.exog
        self.penalty.on_gradient(by_coefficients)
        by_theta = sample.weight @ self.at.unit_score
        return np.concatenate([by_coefficients, self.events - self._expected, by_theta])

    @cached
    def _exact_effects(self) -> "Effects":
        return self.effects()

    def information_times(self, direction: Floats) -> Floats:
        sample, effects, p = self.sample, self._exact_effects, self.sample.exog.shape[1]
        beta, log_jump, theta = np.split(direction, [p, len(self.x)])
        others = np.append(beta, theta)
        change = self.at.covary(self._hazard_change(self.jump * log_jump))
        through_frailty = self.timeline.gather(change, sample.row_weight * self.risk, sample.unit)
        of_jumps = self._expected * log_jump - self.jump * through_frailty + effects.cross @ others
        of_others = effects.information @ others + log_jump @ effects.cross
        return np.concatenate([of_others[:p], of_jumps, of_others[p:]])

    def effects(self, trends: Sequence[Floats] = (), rough: bool = False) -> Effects:
        """Differentiate in the coefficients, then in any trends' effects at 0, then theta.

        Each trend, (steps,), adds the covariates ``exog * trend[step]``, as a test of
        proportional hazards needs. ``rough`` allows second derivatives that are only good enough
        to search with.
        """
        sample, timeline, at, exog = self.sample, self.timeline, self.at, self.sample.exog
        paths, by_theta = [None, *trends], at.by_theta(rough)
        exposures = [timeline.expose(_times(self.jump, path)) for path in paths]
        n = len(paths) * exog.shape[1]

        def through_frailty() -> Effects:
            load = _side_by_side([sample.by_unit(exog, self.risk * each) for each in exposures])
            observed = [sample.observed]
            for trend in trends:
                at_event = np.zeros(len(exog))
                at_event[timeline.events] = timeline.at_events(trend)
                observed.append(sample.by_unit(exog, at_event * sample.event_count))
            unit_score = _side_by_side([*observed, by_theta.unit_score])
            subtract_columns(unit_score, scaled_rows(load, at.mean))
            pull = _side_by_side([-at.covary(load), by_theta.mean])
            scaled_rows(pull, sample.weight, pull)
            information = np.empty((unit_score.shape[1],) * 2)
            information[:n] = load.T @ pull
            information[n:] = np.hstack([information[:n, n:].T, -by_theta.hessian])
            cross = timeline.gather(pull, self.risk, sample.unit)
            return Effects(sample.weight @ unit_score, information, cross, unit_score)

        def gram(g: Floats | None, h: Floats | None, exposure: Floats) -> Floats:
            exposure = exposure if h is None else timeline.expose(_times(self.jump, g) * h)
            return scaled_rows(exog, self._intensity * exposure).T @ exog

        def at_mean_frailty() -> tuple[Floats, Floats]:
            blocks = [[gram(g, h, e) for g, e in zip(paths, exposures, strict=True)] for h in paths]
            direct = -timeline.gather(exog, self._intensity)
            crosses = [direct, *(direct * trend[:, None] for trend in trends)]
            return np.block(blocks), _side_by_side(crosses)

        with allow_threads(self._threads, len(exog)):
            out, (information, less_cross) = run_concurrently(through_frailty, at_mean_frailty)
        out.information[:n, :n] += self.penalty.on_information(information, to_search=rough)
        self.penalty.on_gradient(out.score)
        subtract_columns(out.cross, less_cross)
        scaled_rows(out.cross, self.jump, out.cross)
        return out

    def jump_scores(self, directions: Floats) -> Floats:
        """Return each unit's score along these directions of the log jumps."""
        sample, timeline = self.sample, self.timeline
        own = timeline.at_events(directions)
        count = None if sample.case_weight is None else sample.case_weight[timeline.events]
        observed = group_sum(sample.unit[timeline.events], len(sample.weight), own, count)
        change = self._hazard_change(self.jump[:, None] * directions)
        return observed - self.at.mean[:, None] * change

    def solve_jumps(
        self,
        right: Sequence[Floats] | Floats,
        tolerance: float,
        ridge: float = 0.0,
        guess: Floats | None = None,
    ) -> Floats:
        """Divide each of these vectors by the information among the log jumps; a row for each.

        Raises LinAlgError if that is not positive definite.
        """
        # These are the events at the maximum; far from it the floor keeps the steps short.
        root = np.sqrt(np.maximum(self._expected, 0.7 * self.events) * (1 + ridge))
        sample, timeline, scale = self.sample, self.timeline, self.jump / root
        if are_few(len(sample.weight), len(self.risk)):
            each = np.eye(len(sample.weight))
            slopes = timeline.gather(each, self.risk, sample.unit) * scale[:, None]
            covariance = sample.weight[:, None] * self.at.covary(each)
            return solve_directly(slopes, covariance, np.asarray(right) / root) / root
        weighted = sample.row_weight * self.risk
        together = len(right) >= _MANY_VECTORS and len(right) * len(self.risk) <= _IN_CACHE
        scale = scale[:, None] if together else scale

        def multiply(direction: Floats) -> Floats:  # by the information, scaled by the root
            change = self.at.covary(self._hazard_change(scale * direction))
            out = timeline.gather(change, weighted, sample.unit)
            out *= scale
            return np.subtract(direction, out, out=out)

        if together:
            start = np.zeros((len(right), len(root))) if guess is None else guess * root
            scaled = (np.asarray(right) / root).T.copy()
            return solve_together(multiply, scaled, start.T.copy(), tolerance).T / root
        solved = np.empty((len(right), timeline.steps))

        def solve(k: int) -> None:
            solved[k] = 0 if guess is None else guess[k] * root
            solve_in_place(multiply, right[k] / root, solved[k], tolerance)
            solved[k] /= root

        # One at a time keeps the arrays small enough to stay in the cache for longer.
        with allow_threads(self._threads, len(self.risk)):
            run_concurrently(*(partial(solve, k) for k in range(len(right))))
        return solved

    def newton(self) -> Newton:
        """Solve out the jumps, with a ridge if need be, and step in what is left."""
        effects, jump_score = self.effects(rough=True), self.events - self._expected
        right = [*effects.cross.T, jump_score]
        # Far from the maximum a rough step does as well.
        tolerance = np.clip(np.abs(jump_score).sum() / self.events.sum(), 1e-4, 0.01)
        for ridge in (0.0, 0.01, 0.1, 1.0, 10.0, 1e3, 1e6):
            try:
                solved = self.solve_jumps(right, tolerance, ridge)
                break
            except np.linalg.LinAlgError:
                continue
        else:
            raise np.linalg.LinAlgError("The information is not finite.")
        response, jump_step = solved[:-1].T, solved[-1]
        self._response = None if ridge else solved[:-1]
        profile = effects.information - effects.cross.T @ response
        shift = -(jump_step @ effects.cross)
        p, k = self.sample.exog.shape[1], np.size(self.theta)
        outer = dense_newton(effects.score + shift, -(profile + profile.T) / 2, True, k)
        drift_of_jumps = np.hstack([-outer.drift.T, -np.eye(k)]) @ solved[:-1]
        newton = Newton(
            step=np.append(outer.step, jump_step - outer.step @ solved[:p]),
            drift=np.hstack([outer.drift.T, drift_of_jumps]).T,
            theta_score=effects.score[p:],
            correction=shift[p:] + outer.correction,
            slope=outer.slope,
            decrement=outer.decrement + abs(jump_score @ jump_step),
            largest_score=max(np.abs(effects.score[:p]).max(initial=0), np.abs(jump_score).max()),
            damped=outer.damped or ridge > 0,
            length=self._length,
            inverse=outer.inverse,
        )
        return self.noted(newton)

    def _length(self, step: Floats) -> float:
        """Measure a step, leaving out what only offsets a change in the risk scores."""
        length, p = np.abs(step).max(), self.sample.exog.shape[1]
        if length < 1:
            return length
        pull = self.timeline.gather(self.sample.exog @ step[:p], self._intensity)
        net = np.append(step[:p], step[p:] + self.jump * pull / self._expected)
        return np.fmin(length, np.abs(net).max())

    def profiled(self, effects: Effects) -> tuple[Floats, Floats]:
        """Return how the best log jumps fall with the effects, and the information left."""
        guess, self._response = self._response, None
        known = guess is not None and len(guess) == len(effects.score)
        response = self.solve_exactly(effects.cross, guess if known else None)
        information = effects.information - effects.cross.T @ response
        return response, (information + information.T) / 2

    def corrected(
        self, response: Floats, information: Floats, free: Bools
    ) -> tuple[Floats, Floats]:
        """Correct the result of ``profiled`` for the frailties' approximate covariance."""
        sample = self.sample
        if not isinstance(self.at, Approximate) or not np.isfinite(response).all():
            return response, information
        # How the units' hazards move with each parameter, when the jumps follow it.
        load = -self._hazard_change(self.jump[:, None] * response)
        load[:, : sample.exog.shape[1]] += self.unit_slopes()
        missing = missing_covariance(self.at, sample.weight, load, information, free)
        if missing is None:
            return response, information
        # The jumps' response was approximate too. One step of refinement mends it.
        residual = -self.jump[:, None] * self.timeline.gather(missing, self.risk, sample.unit)
        refinement = self.solve_exactly(residual)
        information = information - load.T @ missing - residual.T @ refinement
        return response + refinement, (information + information.T) / 2

    def unit_slopes(self) -> Floats:
        """Return the slopes of the units' hazards, (units, working coefficients)."""
        return self.sample.by_unit(self.sample.exog, self.row_hazard())

    def solve_exactly(self, right: Floats, guess: Floats | None = None) -> Floats:
        """Divide ``right``, (steps, columns), by the jumps' information; NaN on failure."""
        try:
            return self.solve_jumps(right.T, 1e-9, guess=guess).T
        except np.linalg.LinAlgError:
            return np.full_like(right, np.nan)

    def curve(self) -> StepCurve:
        return StepCurve.of_jumps(self.timeline.step_time, self.jump, self.timeline.bounds)

    def row_hazard(self) -> Floats:
        return self.risk * self.timeline.expose(self.jump)

    def uncertainty(self, sandwich: bool, free: Bools) -> "_Information":
        return _Information(self, self.effects(), sandwich, free)


def _times(jump: Floats, path: Floats | None) -> Floats:
    return jump if path is None else jump * path


def _side_by_side(blocks: Sequence[Floats]) -> Floats:
    """Join columns faster than ``np.hstack`` does. A single block is not copied."""
    columns = sum(block.shape[1] for block in blocks)
    if len(blocks) == 1 or not 0 < columns <= 5:
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return np.stack([column for block in blocks for column in block.T], axis=1)


class _Information:
    """Covariances from the inverse of the whole information, by block elimination."""

    def __init__(
        self, point: LikelihoodPoint, effects: Effects, sandwich: bool, free: Bools
    ) -> None:
        self._point, self._unit_score, self._sandwich = point, effects.unit_score, sandwich
        self._response, information = point.corrected(*point.profiled(effects), free)
        self._inverse = inverse_with_held(information, free)

    def params(self) -> CovarianceFactors:
        count = len(self._inverse)
        return self._factors(np.eye(count), np.zeros_like(self._response), 0.0)

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        by_jumps = self._point.jump[:, None] * self._point.curve().seeds(sums)
        by_params = np.zeros((len(self._inverse), sums.columns))
        return self._factors(by_params, by_jumps, self._point.solve_exactly(by_jumps))

    def _factors(
        self, by_params: Floats, by_jumps: Floats, solved: Floats | float
    ) -> CovarianceFactors:
        params = self._inverse @ (by_params - self._response.T @ by_jumps)
        jumps = solved - self._response @ params
        if not self._sandwich:
            return CovarianceFactors(np.vstack([by_params, by_jumps]), np.vstack([params, jumps]))
        scores = self._unit_score @ params + self._point.jump_scores(jumps)
        point = self._point
        influence = point.sample.weighted_by_cluster(scores)
        if len(prior := point.penalty.prior_factors(params, point.sample.mean_weight)):
            influence = np.vstack([influence, prior])
        return CovarianceFactors(influence, influence)
