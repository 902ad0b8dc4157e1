"""Maximum likelihood for times on a coarse grid: the model of Prentice and Gloeckler (1978).

Given the frailty w, a row at risk at the grid's time k has its event by then with the chance

    1 - exp(-w exp(eta) jump_k),

which is a complementary log-log regression. Every event is an interval, so the likelihood is that
of ``_inputs.py``. A time without events has no jump. A time at which every row at risk has its
event has an infinite one, which is no parameter.
"""

import numpy as np

from frailtymodels._native.sums import accumulate, group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.data._response import response_of
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._estimator import CovarianceFactors, inverse_with_held, step_sample
from frailtymodels.estimation._objective import Objective
from frailtymodels.estimation._sample import Sample, Scaling, Spells

from ._inputs import MOST_CELLS, InputsPoint, LinearSlopes

#: What stands for an infinite jump: in the likelihood, and in the fitted curve.
_CERTAIN, _CERTAIN_IN_CURVE = 1e100, 1e8


class Grouped(Objective):
    """The likelihood of grouped times. Its x is the coefficients, then the finite log jumps."""

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        rows = len(data.time)
        turn = dense_rank(data.time) * rows + ~data.status * (rows - 1)
        self.sample, self.timeline = step_sample(data, scaling, turn)
        self.response = response_of(data)
        every_row = Spells(np.arange(rows), data.unit, None, data.time, data.status)
        self.rows = Sample.of(data, every_row, scaling)
        terms, steps = self.response.terms, self.timeline.steps
        if len(self.response.unit_of_input) * (steps + data.exog.shape[1]) > MOST_CELLS:
            raise ValueError(
                f"ties='grouped' would need {steps:,} increments, which is too many for "
                f"{rows:,} rows. Use a coarser grid, fewer strata, or ties='efron'."
            )
        self.slot = self.curve_of(np.ones(steps)).slots(data.stratum[terms.row], terms.time)

        units = len(data.unit_events)
        of_divisor = (terms.input >= data.n_units) & (terms.input < units)
        survives = np.sign(terms.share) * (terms.input < data.n_units) - of_divisor
        self.finite: Bools = self.at_steps(survives) > 0.5
        if not self.finite.any():
            raise ValueError(
                "With ties='grouped' some row must outlast a time at which another has its event."
            )
        ends_interval = (terms.input >= units) & (terms.share > 0)
        self.certain = np.flatnonzero(ends_interval & ~self.finite[self.slot - 1])

    def curve_of(self, jump: Floats) -> StepCurve:
        """Add up these jumps, (steps,)."""
        return StepCurve.of_jumps(self.timeline.step_time, jump, self.timeline.bounds)

    def at_steps(
        self, values: Floats, scale: Floats | None = None, row: Ints | None = None
    ) -> Floats:
        """Sum ``scale * values[row]`` over the terms that include each jump, (steps, ...)."""
        out = group_sum(self.slot, self.timeline.steps + 1, values, scale, row)[1:]
        accumulate(out, self.timeline.bounds, reverse=True)
        return out

    def start(self, beta: Floats, theta: Theta) -> Floats:
        sample, timeline = self.sample, self.timeline
        total = timeline.gather(np.exp(sample.linear(beta)), sample.row_weight)
        return np.append(
            beta, np.log(timeline.count_events(sample.event_weight) / total)[self.finite]
        )

    def resume(self, beta: Floats, curve: StepCurve) -> Floats:
        jump = np.diff(curve.cumhaz, prepend=0)
        firsts = curve.bounds[:-1][np.diff(curve.bounds) > 0]
        jump[firsts] = curve.cumhaz[firsts]
        return np.append(beta, np.log(np.maximum(jump, 1e-16 * curve.cumhaz))[self.finite])

    def evaluate(self, x: Floats, theta: Theta) -> "GroupedPoint":
        return GroupedPoint(self, x, theta)


class GroupedPoint(InputsPoint):
    """The log-likelihood of grouped times, and its derivatives, at one point."""

    def __init__(self, estimator: Grouped, x: Floats, theta: Theta) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        self._exog, self._row = estimator.rows.exog, estimator.response.terms.row
        beta, log_jump = np.split(x, [self._exog.shape[1]])
        self.jump = np.zeros(len(estimator.finite))
        self.jump[estimator.finite] = np.exp(log_jump)
        self._risk = np.exp(estimator.rows.linear(beta)).take(self._row)
        cumhaz = np.append(0, estimator.curve_of(self.jump).cumhaz)
        values = self._risk * cumhaz.take(estimator.slot)
        self.integrate(estimator.integrator, estimator.response, estimator.sample.weight, values, 0)
        self.penalize(estimator)

    def _sum_terms(self, values: Floats) -> Floats:
        inputs, estimator = super()._sum_terms(values), self.estimator
        inputs[estimator.response.terms.input[estimator.certain]] = _CERTAIN
        return inputs

    def _load(self) -> Floats:
        estimator, count = self.estimator, len(self.inputs)
        terms, slots = estimator.response.terms, len(self.jump) + 1
        by_beta = group_sum(terms.input, count, self._exog, terms.share * self._terms, self._row)
        cell = estimator.slot.astype(np.int64) * count + terms.input
        by_jump = np.bincount(cell, terms.share * self._risk, slots * count).reshape(slots, -1)[1:]
        accumulate(by_jump, estimator.timeline.bounds, reverse=True)
        return np.hstack([by_beta, by_jump[estimator.finite].T * self.jump[estimator.finite]])

    def linear_slopes(self) -> LinearSlopes:
        twice = group_sum(self._row, len(self._exog), self._terms, self.term_pull)
        return LinearSlopes(self.estimator.rows, self._row, self._terms, twice)

    def _gradient_in_x(self) -> Floats:
        by_linear = self.linear_slopes().twice  # a term is its own derivative
        by_jump = self.jump * self.estimator.at_steps(self._risk, self.term_pull)
        return np.append(by_linear @ self._exog, by_jump[self.estimator.finite])

    def _over_rows(self) -> Floats:
        estimator, exog = self.estimator, self._exog
        by_linear = self.linear_slopes().twice
        cross = estimator.at_steps(exog, self._risk * self.term_pull, self._row)
        cross = (self.jump[:, None] * cross)[estimator.finite]
        among_jumps = np.diag(self._gradient_in_x()[exog.shape[1] :])
        return np.block([[(exog.T * by_linear) @ exog, cross.T], [cross, among_jumps]])

    def curve(self) -> StepCurve:
        return self.estimator.curve_of(
            np.where(self.estimator.finite, self.jump, _CERTAIN_IN_CURVE)
        )

    def row_hazard(self) -> Floats:
        sample = self.estimator.sample
        risk = np.exp(sample.linear(self.x[: sample.exog.shape[1]]))
        return risk * self.estimator.timeline.expose(self.jump)

    def uncertainty(self, sandwich: bool, free: Bools) -> "_GroupedCovariance":
        return _GroupedCovariance(self, sandwich, free)


class _GroupedCovariance:
    """Covariances from the dense information, in the order of x and then theta."""

    def __init__(self, point: GroupedPoint, sandwich: bool, free: Bools) -> None:
        scores, hessian = point.derivatives()
        self._point, self._inverse = point, inverse_with_held(point.corrected(-hessian, free), free)
        self._scores = point.estimator.sample.weighted_by_cluster(scores) if sandwich else None
        self._jumps = slice(point.estimator.rows.exog.shape[1], len(point.x))

    def params(self) -> CovarianceFactors:
        return self._factors(np.delete(np.eye(len(self._inverse)), self._jumps, axis=1))

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        point, gradient = self._point, np.zeros((len(self._inverse), sums.columns))
        by_jumps = point.jump[:, None] * point.curve().seeds(sums)
        gradient[self._jumps] = by_jumps[point.estimator.finite]
        return self._factors(gradient)

    def _factors(self, gradient: Floats) -> CovarianceFactors:
        solved = self._inverse @ gradient
        if self._scores is None:
            return CovarianceFactors(gradient, solved)
        prior = self._point.penalty.prior_factors(solved, self._point.estimator.sample.mean_weight)
        influence = np.vstack([self._scores @ solved, prior])
        return CovarianceFactors(influence, influence)
