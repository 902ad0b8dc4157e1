"""Maximum likelihood with a parametric baseline, for any response and any form of the hazard.

``data/_response.py`` lists the terms that make up the integral's inputs, the ``HazardForm``
evaluates them, and ``_inputs.py`` turns those values into the likelihood. Exact or right-censored
times with proportional hazards have the quicker ``_parametric.py``.
"""

from typing import Any, NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines import _forms
from frailtymodels.baselines._curves import ParametricCurve
from frailtymodels.baselines._forms import AtTimes, RowExpansion
from frailtymodels.baselines._monotone import Monotone
from frailtymodels.data._response import response_of, row_weights
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._newton import Newton
from frailtymodels.estimation._sample import Scaling

from ._inputs import InputsPoint, LinearSlopes
from ._parametric import Parametric, _DeltaMethod


class _Readings(NamedTuple):
    """A function of the parameters, read for some rows at some times."""

    spell: Ints  # each reading's place in the sample
    block: Ints
    expand: AtTimes


class Rowwise(Parametric):
    """The likelihood of intervals, weighted rows or accelerated times. See ``Parametric`` for x."""

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        super().prepare(data, scaling, turn)
        del self.at_exit, self.at_entry, self.at_events
        self.form, self.response = _forms.form_of(self.baseline), response_of(data)
        spell_of = np.empty(len(data.time), np.intc)
        spell_of[self.sample.row] = np.arange(len(self.sample.row))
        terms, exact = self.response.terms, self.response.exact
        term_time, event_time = terms.time / self.time_unit, data.time[exact] / self.time_unit
        if data.effects_on_log_time:
            of_terms = _forms.standardised_log_time(term_time)
            of_events = _forms.log_slope_of_log_time(event_time)
        else:
            of_terms = self.form.cumhaz(self.baseline, term_time)
            of_events = self.form.log_hazard(self.baseline, event_time)
        self.terms = _Readings(spell_of[terms.row], self.block[spell_of[terms.row]], of_terms)
        self.exact = _Readings(spell_of[exact], self.block[spell_of[exact]], of_events)
        self.exact_unit, self.exact_weight = data.unit[exact], row_weights(data)[exact]
        self.monotone = None
        smoothed = any(each.on_baseline for each in self.settings.penalties)
        if smoothed or (data.intervals is not None and self.baseline.constrained):
            self.monotone = Monotone(self.baseline, int(data.status.sum()))

    def start(self, beta: Floats, theta: Theta) -> Floats:
        if not self.baseline.accelerated:
            return super().start(beta, theta)
        sample, blocks = self.sample, len(self.fitted)
        exposure = sample.row_weight * np.exp(-sample.linear(beta)) * self.duration
        events = group_sum(self.block, blocks, sample.event_weight)
        rate = events / group_sum(self.block, blocks, exposure)
        return np.append(beta, np.column_stack(self.baseline.start(rate)))

    def evaluate(self, x: Floats, theta: Theta) -> Any:
        return RowwisePoint(self, x, theta)

    def read(self, readings: _Readings, x: Floats, linear: Floats) -> RowExpansion:
        """Evaluate the readings at x, given each spell's linear predictor."""
        return readings.expand(self.by_row(x, readings.spell), linear.take(readings.spell))


class RowwisePoint(InputsPoint):
    """The log-likelihood of such rows, and its derivatives, at one point."""

    def __init__(self, estimator: Rowwise, x: Floats, theta: Theta) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        sample = estimator.sample
        beta, working = np.split(x, [sample.exog.shape[1]])
        self.working, self._linear = working.reshape(len(estimator.fitted), -1), sample.linear(beta)
        self._at_terms = estimator.read(estimator.terms, x, self._linear)
        self._at_events = estimator.read(estimator.exact, x, self._linear)
        self._event_pull = sample.weight[estimator.exact_unit] * estimator.exact_weight
        direct = self._event_pull @ (self._at_events.value - np.log(estimator.time_unit))
        self._wall = None
        if estimator.monotone is not None:
            self._wall = estimator.monotone.at(self.working, float(sample.cluster_weight.mean()))
            direct += self._wall.value
        values = self._at_terms.value
        self.integrate(estimator.integrator, estimator.response, sample.weight, values, direct)
        self.penalize(estimator)

    def _parts(self) -> list[tuple[_Readings, RowExpansion, Floats]]:
        """Return the terms and any exact events, each with the log-likelihood's slopes in it."""
        parts = [(self.estimator.terms, self._at_terms, self.term_pull)]
        if len(self._event_pull):
            parts.append((self.estimator.exact, self._at_events, self._event_pull))
        return parts

    def _slopes(
        self, readings: _Readings, at: RowExpansion, group: Ints, groups: int, share: Floats
    ) -> Floats:
        """Sum the readings' derivatives in x by group, (groups, entries of x)."""
        estimator = self.estimator
        exog = estimator.sample.exog
        by_coefficients = group_sum(group, groups, exog, share * at.by_linear, readings.spell)
        by_baseline = estimator.by_block(group, groups, readings.block, at.first, share)
        return np.hstack([by_coefficients, by_baseline])

    def _load(self) -> Floats:
        terms, readings = self.estimator.response.terms, self.estimator.terms
        return self._slopes(readings, self._at_terms, terms.input, len(self.inputs), terms.share)

    def _direct_scores(self) -> Floats:
        estimator, units = self.estimator, len(self.estimator.sample.weight)
        unit, weight = estimator.exact_unit, estimator.exact_weight
        return self._slopes(estimator.exact, self._at_events, unit, units, weight)

    def _gradient_in_x(self) -> Floats:
        exog, blocks = self.estimator.sample.exog, len(self.working)
        by_linear, by_baseline = np.zeros(len(exog)), np.zeros(self.working.shape)
        for readings, at, pull in self._parts():
            by_linear += group_sum(readings.spell, len(exog), at.by_linear, pull)
            for k, first in enumerate(at.first):
                by_baseline[:, k] += group_sum(readings.block, blocks, first, pull)
        if self._wall is not None:
            by_baseline += self._wall.gradient
        return np.append(by_linear @ exog, by_baseline)

    def _over_rows(self) -> Floats:
        exog, (blocks, per_block) = self.estimator.sample.exog, self.working.shape
        p, twice = exog.shape[1], self.linear_slopes().twice
        out = np.zeros((len(self.x),) * 2)
        own = p + np.arange(blocks * per_block).reshape(blocks, per_block)
        within = np.zeros((blocks, per_block, per_block))
        for readings, at, pull in self._parts():
            for k, mixed in enumerate(at.mixed):
                sums = group_sum(readings.block, blocks, exog, pull * mixed, readings.spell)
                out[p + k :: per_block, :p] += sums
            within += at.curvature(readings.block, blocks, pull)
        if self._wall is not None:
            within += self._wall.hessian
        out[:p, :p], out[:p, p:] = (exog.T * twice) @ exog, out[p:, :p].T
        out[own[:, :, None], own[:, None]] = within
        return out

    def linear_slopes(self) -> LinearSlopes:
        sample = self.estimator.sample
        twice = np.zeros(len(sample.exog))
        for readings, at, pull in self._parts():
            twice += group_sum(readings.spell, len(twice), at.by_linear_twice, pull)
        return LinearSlopes(sample, self.estimator.terms.spell, self._at_terms.by_linear, twice)

    def newton(self) -> Newton:
        newton, estimator = super().newton(), self.estimator
        if not estimator.baseline.constrained or newton.decrement <= 1e-6:
            return newton
        # A step to a negative hazard must be shortened, and theta must wait for that.
        ahead = self.x + newton.step
        if estimator.monotone is not None:
            working = ahead[-self.working.size :].reshape(self.working.shape)
            allowed = estimator.monotone.rises(working)
        else:
            log_hazard = estimator.read(estimator.exact, ahead, self._linear).value
            allowed = bool(np.isfinite(log_hazard).all())
        return newton._replace(damped=newton.damped or not allowed)

    def curve(self) -> ParametricCurve:
        estimator = self.estimator
        working = np.full((len(estimator.block_of), self.working.shape[1]), np.nan)
        working[estimator.fitted] = self.working
        return ParametricCurve(estimator.baseline, working, estimator.time_unit)

    def row_hazard(self) -> Floats:
        estimator = self.estimator

        def until(time: Floats) -> Floats:
            cumhaz = estimator.form.cumhaz(estimator.baseline, time)
            return cumhaz(estimator.by_row(self.x), self._linear).value

        return until(estimator.time) - (0 if estimator.entry is None else until(estimator.entry))

    def uncertainty(self, sandwich: bool, free: Bools) -> _DeltaMethod:
        point: Any = self  # it has all that is read of a ``ParametricPoint``
        return _DeltaMethod(point, sandwich, free)
