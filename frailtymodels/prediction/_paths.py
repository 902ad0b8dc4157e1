"""Curves that follow a subject whose covariates and stratum change at known times.

A path is a run of spells (a_k, b_k], each with a risk score r_k = exp(eta_k) and a stratum's
cumulative baseline H_k. At a time t in spell k, the cumulative hazard at frailty 1 is

    U(t) = sum over earlier spells j of r_j (H_j(b_j) - H_j(a_j)) + r_k (H_k(t) - H_k(a_k))
         = C_k + r_k H_k(t).

The subject keeps one frailty, so everything that follows from U is as for a row with fixed
covariates. The constant C_k is a sum of values of the baseline, and is one more source of error.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._native.sums import accumulate, group_sum
from frailtymodels._utils._sorting import find_slots
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._delta import hazard_factors, side_by_side

from ._curves import Curves, Prediction, scaled_hazard
from ._errors import Errors, _baseline_errors, _tabulated
from ._spells import Spells, read_spells

_MOST_SPELLS = 400  # whose errors are worked on at once


class PathCurves(Curves):
    """The cumulative hazards of some paths. Arrays have a column for each complete path.

    A path's "baseline" is its own U since the start, and so its ``linear`` is 0. The arrays whose
    names begin with ``spell_`` have an entry for each spell.
    """

    def __init__(self, fit: Fit, data: Any, kind: str, start: Any, path: Any) -> None:
        self.spells = spells = self._read(fit, data, path, kind)
        super().__init__(fit, spells.subjects, kind, start)
        self._prepare_spells()
        #: U(a_k), the sum of the rises over the earlier spells.
        self.spell_before = np.zeros(len(spells.path))
        later = np.flatnonzero(spells.path[1:] == spells.path[:-1]) + 1
        self.spell_before[later] = self._rise(later - 1, spells.start[later])
        accumulate(self.spell_before, spells.bounds.astype(np.intc))

        self.end = spells.stop[spells.bounds[1:] - 1]
        self.linear = np.zeros(len(self.end))
        if self.start:
            self._at_start = self.before = self._total(np.full(len(self.end), self.start))

    def _read(self, fit: Fit, data: Any, path: Any, kind: str) -> Spells:
        return read_spells(fit, data, path, kind)

    def _prepare_spells(self) -> None:
        """Find what ``_rise`` needs of each spell."""
        rows, start, fitted = self.spells.rows, self.spells.start, self.fit.parameters
        self.spell_exog, self.spell_linear = fitted.centred(rows.exog, rows.offset, rows.stratum)
        #: H_k(a_k). A spell from 0 includes any step at 0.
        self.spell_entry = np.where(start > 0, fitted.curve.at(rows.stratum, start), 0)

    def linear_at(self, spell: Ints, time: Floats) -> Floats:
        """Return the linear predictor of these spells at these times."""
        return self.spell_linear[spell]

    def spell_at(self, time: Floats, columns: Any = slice(None)) -> Ints:
        """Return the spell in force at each time; outside a path, its nearest."""
        spells = self.spells
        path = np.broadcast_to(np.arange(len(self.end))[columns], time.shape)
        slot = find_slots(spells.start, spells.bounds, path, time * (1 - TIME_NOISE))
        return np.maximum(slot - 1, spells.bounds[path])

    def _rise(self, spell: Ints, time: Floats) -> Floats:
        """Return the rise of U from the start of these spells to these times."""
        stratum = self.spells.rows.stratum[spell]
        cumhaz = self.fit.parameters.curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        since_entry = np.maximum(cumhaz - self.spell_entry[spell], 0)
        return scaled_hazard(since_entry, self.spell_linear[spell])

    def _total(self, time: Floats, columns: Any = slice(None)) -> Floats:
        """Return U at these times."""
        spell = self.spell_at(time, columns)
        return self.spell_before[spell] + self._rise(spell, time)

    def baseline(self, time: Floats, columns: Any = slice(None)) -> Floats:
        return np.maximum(self._total(time, columns) - self._at_start[columns], 0)

    def time_at_baseline(self, baseline: Floats) -> Floats:
        spells, total = self.spells, baseline
        path = np.broadcast_to(np.arange(len(self.end)), total.shape)
        slot = find_slots(self.spell_before, spells.bounds, path, np.nextafter(total, -np.inf))
        spell = np.maximum(slot - 1, spells.bounds[path])
        time = self._time_of_rise(spell, total - self.spell_before[spell])
        return np.maximum(time.reshape(total.shape), spells.start[spell])

    def _time_of_rise(self, spell: Ints, rise: Floats) -> Floats:
        """Return when U has risen so far since the start of these spells, as a flat array."""
        needed = self.spell_entry[spell] + rise / np.exp(self.spell_linear[spell])
        stratum = self.spells.rows.stratum[spell].ravel()
        return self.fit.parameters.curve.inverse(stratum, np.nextafter(needed, np.inf).ravel())

    def batches(self) -> Iterator["PathErrors"]:
        batch = self.spells.bounds[:-1] // min(self.joint.batch, _MOST_SPELLS)
        for number in np.unique(batch):
            yield PathErrors(self, np.flatnonzero(batch == number))

    def frames(self, values: tuple[Floats, ...], index: pd.Index) -> pd.DataFrame | Prediction:
        """Label the values. Nothing is known after a path ends, so no quantile is reached there."""
        end = self.end * (1 + TIME_NOISE)
        if index.name == "time":
            past = index.to_numpy()[:, None] > end
            return super().frames(tuple(np.where(past, np.nan, each) for each in values), index)
        times = [np.where(each > end, np.inf, each) for each in values]
        if len(values) > 1:  # the second is a standard error, and no time
            times[1] = np.where(values[0] > end, np.nan, values[1])
        return super().frames(tuple(times), index)


class PathErrors(Errors):
    """The standard errors of predictions for a run of consecutive paths.

    The sources are the coefficients, theta, the paths' histories, and for each spell its linear
    predictor and its constant C. With a start, each path's U at that time comes last.
    """

    def __init__(self, curves: PathCurves, columns: Ints) -> None:
        fit, joint, bounds = curves.fit, curves.joint, curves.spells.bounds
        self.columns, self._curves, self._curve = columns, curves, fit.parameters.curve
        histories, self._history = np.unique(curves.frailty.history[columns], return_inverse=True)
        sums = curves.frailty.sums(histories) if histories[-1] >= 0 else []
        parts = [joint.params, *(hazard_factors(fit, joint, each) for each in sums)]
        leading = fit.parameters.leading
        self._history_places = [leading + k * len(histories) for k in range(len(sums))]

        spells = np.arange(bounds[columns[0]], bounds[columns[-1] + 1])
        #: Added to a spell's number, these give the places of its two sources.
        self._linear_place = leading + len(sums) * len(histories) - spells[0]
        self._constant_place = self._linear_place + len(spells)
        parts += [self._of_coefficients(curves.spell_exog[spells]), self._of_sums(spells)]
        if curves.start:
            at_start = np.full(len(columns), curves.start)
            parts.append(self._of_sums(curves.spell_at(at_start, columns), at_start))
        self.factors = side_by_side(parts)
        self._cov = self.factors.left.T @ self.factors.right
        self._baseline_errors = lambda stratum, time: _baseline_errors(
            joint, self.factors.left, 0, stratum, time
        )

    def expect_many_calls(self) -> None:
        self._baseline_errors = _tabulated(self._curve, self._baseline_errors)

    def _of_coefficients(self, gradient: Floats) -> CovarianceFactors:
        """Return the factors of ``gradient @ coefficients``; it is (columns, coefficients)."""
        n_coefs, params = gradient.shape[1], self._curves.joint.params
        return CovarianceFactors(*(side[:, :n_coefs] @ gradient.T for side in params))

    def _of_sums(self, spells: Ints, until: Floats | None = None) -> CovarianceFactors:
        """Return the factors of each spell's C, or of U at a time ``until`` in that spell."""
        curves, given = self._curves, self._curves.spells
        # An entry for each of these spells, and for each spell before it in its path.
        counts = spells - given.bounds[given.path[spells]] + 1
        column = np.repeat(np.arange(len(spells)), counts)
        steps_back = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
        spell, is_own = spells[column] - steps_back, steps_back == 0
        own_exit = given.start[spells] if until is None else np.maximum(until, given.start[spells])
        leaving = np.where(is_own, own_exit[column], given.stop[spell])
        risk = np.exp(curves.spell_linear[spell])
        at_exit = risk * ~is_own if until is None else risk
        weight = np.append(at_exit, -risk * (given.start[spell] > 0))

        column, spell = np.tile(column, 2), np.tile(spell, 2)
        stratum, time = (
            given.rows.stratum[spell],
            np.append(leaving, given.start[spell[: len(risk)]]),
        )
        by_curve = curves.joint.factors(BaselineSums(len(spells), column, stratum, time, weight))
        value = weight * self._curve.at(stratum, time)
        gradient = group_sum(column, len(spells), curves.spell_exog, value, spell)
        return CovarianceFactors(*map(np.add, by_curve, self._of_coefficients(gradient)))

    def _derivatives(
        self, time: Floats, slopes: ValueWithDerivatives, columns: Ints
    ) -> tuple[Ints, Floats, list[tuple[Floats, Any]]]:
        """Turn the slopes of some values into derivatives in the sources.

        The results are the spell at each time, the derivative in that spell's log baseline, and
        each other derivative with its places among the sources.
        """
        curves, in_batch = self._curves, columns - self.columns[0]
        spell, u = curves.spell_at(time, columns), curves.baseline(time, columns)
        by_total = np.divide(slopes.by_log_u, u, np.zeros(u.shape), where=u > 1e-280)
        stratum = curves.spells.rows.stratum[spell]
        cumhaz = self._curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        by_curve = by_total * scaled_hazard(cumhaz, curves.spell_linear[spell])
        terms = [(by_curve, self._linear_place + spell), (by_total, self._constant_place + spell)]
        n_coefs = curves.spell_exog.shape[1]
        terms += [(slope, n_coefs + k) for k, slope in enumerate(slopes.by_theta)]
        for slope, first in zip(slopes.by_history, self._history_places, strict=False):
            terms.append((slope, first + self._history[in_batch]))
        if curves.start:
            by_before = slopes.by_history[-1] / np.maximum(curves.before[columns], 1e-280)
            terms.append((by_before - by_total, len(self._cov) - len(self.columns) + in_batch))
        return spell, by_curve, terms

    def at(self, time: Floats, slopes: ValueWithDerivatives) -> Floats:
        spell, by_curve, terms = self._derivatives(time, slopes, self.columns)
        stratum = self._curves.spells.rows.stratum[spell]
        point, curve_variance, curve_cov = self._baseline_errors(stratum.ravel(), time.ravel())
        point = point.reshape(time.shape)
        variance = by_curve**2 * curve_variance[point]
        for slope, place in terms:
            variance += 2 * slope * by_curve * curve_cov[point, place]
            for other, other_place in terms:
                variance += slope * other * self._cov[place, other_place]
        return np.sqrt(np.maximum(variance, 0))

    def of_weighted_sums(
        self, time: Floats, slopes: ValueWithDerivatives, columns: Ints, weight: Floats
    ) -> CovarianceFactors:
        """Return the factors of sums of some values over their times, a sum for each column.

        ``time`` and ``weight`` are (points, columns), and ``columns`` may repeat a path.
        """
        spell, by_curve, terms = self._derivatives(time, slopes, columns)
        column = np.broadcast_to(np.arange(len(columns)), time.shape)
        gradient = np.zeros((len(self._cov), len(columns)))
        for slope, place in terms:
            np.add.at(gradient, (np.broadcast_to(place, time.shape), column), slope * weight)
        stratum = self._curves.spells.rows.stratum[spell].ravel()
        cumhaz = self._curve.at(stratum, time.ravel())
        per_cumhaz = np.divide(
            (by_curve * weight).ravel(), cumhaz, np.zeros(time.size), where=cumhaz > 1e-280
        )
        sums = BaselineSums(len(columns), column.ravel(), stratum, time.ravel(), per_cumhaz)
        of_curve = self._curves.joint.factors(sums)
        return CovarianceFactors(
            *(a @ gradient + b for a, b in zip(self.factors, of_curve, strict=True))
        )

    def of_linear(self, spell: Ints, time: Floats) -> CovarianceFactors:
        """Return the factors of these spells' linear predictors at these times."""
        return self._of_coefficients(self._curves.spell_exog[spell])
