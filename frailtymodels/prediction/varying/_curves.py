"""Curves of rows, or of paths, whose effects change with time.

Such a row is a path with one endless spell, whose hazard ``ChangingHazards`` adds up. All that
follows from a path's cumulative hazard at frailty 1 then holds here too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._curves import read_rows
from frailtymodels.prediction._paths import PathCurves, PathErrors
from frailtymodels.prediction._spells import Spells
from frailtymodels.uncertainty._changing_hazards import ChangingHazards
from frailtymodels.uncertainty._delta import hazard_factors, side_by_side

_ENTRIES = 2_000_000  # values times sources, of the gradients that are held at once


class VaryingCurves(PathCurves):
    """The cumulative hazards of some rows, or of the paths that the column ``path`` labels."""

    follows_effects = True
    #: The times that were asked for, at which the baseline's errors are then exact.
    _asked: Floats | None = None

    def _read(self, fit: Fit, data: Any, path: Any, kind: str) -> Spells:
        if path is not None:
            return super()._read(fit, data, path, kind)
        rows = read_rows(fit, data, strata=True, clusters=kind == "cluster")
        count = len(rows.stratum)
        start, stop = np.zeros(count), np.full(count, np.inf)
        return Spells(rows, np.arange(count), start, stop, np.arange(count + 1), subjects=rows)

    def _prepare_spells(self) -> None:
        spells, rows = self.spells, self.spells.rows
        self.hazards = ChangingHazards(self.fit, rows.exog, rows.offset, rows.stratum)
        self.exog = self.hazards.mean_covariates()[spells.bounds[:-1]]
        at_entry = self.hazards.at(np.arange(len(spells.start)), spells.start)
        self.spell_entry = np.where(spells.start > 0, at_entry, 0)

    def spell_at(self, time: Floats, columns: Any = slice(None)) -> Ints:
        if len(self.spells.path) > len(self.end):
            return super().spell_at(time, columns)
        return np.broadcast_to(self.spells.path[columns], time.shape)

    def _rise(self, spell: Ints, time: Floats) -> Floats:
        return np.maximum(self.hazards.at(spell, time) - self.spell_entry[spell], 0)

    def _time_of_rise(self, spell: Ints, rise: Floats) -> Floats:
        needed = np.nextafter(self.spell_entry[spell] + rise, np.inf)
        return self.hazards.inverse(spell.ravel(), needed.ravel())

    def linear_at(self, spell: Ints, time: Floats) -> Floats:
        return self.hazards.linear(spell.ravel(), time.ravel()).reshape(time.shape)

    def query_times(self, times: Any) -> Floats:
        checked = super().query_times(times)
        self._asked = np.unique(np.concatenate([checked, self.spells.start, [self.start]]))
        return checked

    def batches(self) -> Iterator["VaryingErrors"]:
        size = self.joint.batch if self.kind == "cluster" else max(len(self.end), 1)
        for first in range(0, len(self.end), size):
            columns = np.arange(first, min(first + size, len(self.end)))
            yield VaryingErrors(self, columns, self._asked)


class VaryingErrors(PathErrors):
    """The standard errors for a run of those curves.

    The sources are those of ``ChangingHazards``, and then the rows' histories.
    """

    _curves: VaryingCurves

    def __init__(self, curves: VaryingCurves, columns: Ints, times: Floats | None) -> None:
        self.columns, self._curves = columns, curves
        self._sources = curves.hazards.sources(curves.joint, times)
        histories, self._history = np.unique(curves.frailty.history[columns], return_inverse=True)
        sums = curves.frailty.sums(histories) if histories[-1] >= 0 else []
        first = self._sources.factors.left.shape[1]
        self._history_places = [first + k * len(histories) for k in range(len(sums))]
        of_histories = (hazard_factors(curves.fit, curves.joint, each) for each in sums)
        self.factors = side_by_side([self._sources.factors, *of_histories])
        self._cov = self.factors.left.T @ self.factors.right

    def expect_many_calls(self) -> None:
        """Do nothing, as the sources serve every call."""

    def _by_spell(self, sums: BaselineSums) -> BaselineSums:
        """Write sums of the paths' U as sums of their spells'. Each "stratum" here is a path."""
        spells, path = self._curves.spells, sums.stratum
        counts = self._curves.spell_at(sums.time, path) - spells.bounds[path] + 1
        entry = np.repeat(np.arange(len(path)), counts)
        spell = (
            spells.bounds[path][entry] + np.arange(len(entry)) - (counts.cumsum() - counts)[entry]
        )
        start, late = spells.start[spell], np.flatnonzero(spells.start[spell] > 0)
        time = np.append(np.clip(sums.time[entry], start, spells.stop[spell]), start[late])
        weight = np.append(sums.weight[entry], -sums.weight[entry[late]])
        column = sums.column[np.append(entry, entry[late])]
        return BaselineSums(sums.columns, column, np.append(spell, spell[late]), time, weight)

    def _gradient(
        self, time: Floats, slopes: ValueWithDerivatives, columns: Ints, weight: Floats
    ) -> Floats:
        """Return the slopes of the sums that ``of_weighted_sums`` takes, (sources, sums)."""
        curves, count = self._curves, len(columns)
        u, own = curves.baseline(time, columns), np.arange(count)
        by_total = weight * np.divide(slopes.by_log_u, u, np.zeros(u.shape), where=u > 1e-280)
        if curves.start:
            before = np.maximum(curves.before[columns], 1e-280)
            by_before = weight * slopes.by_history[-1] / before - by_total
            by_total = np.vstack([by_total, by_before.sum(axis=0)])
            time = np.vstack([time, np.full(count, curves.start)])
        column = np.tile(own, len(time))
        sums = BaselineSums(count, column, columns[column], time.ravel(), by_total.ravel())
        found = curves.hazards.gradient(self._sources, self._by_spell(sums))
        gradient = np.pad(found, ((0, len(self._cov) - len(found)), (0, 0)))
        theta = slice(curves.exog.shape[1], curves.fit.parameters.leading)
        gradient[theta] = np.sum(slopes.by_theta * weight, axis=1)
        history = self._history[columns - self.columns[0]]
        for slope, first in zip(slopes.by_history, self._history_places, strict=False):
            gradient[first + history, own] = np.sum(slope * weight, axis=0)
        return gradient

    def at(self, time: Floats, slopes: ValueWithDerivatives) -> Floats:
        flat = [
            np.broadcast_to(each, each.shape[:-2] + time.shape).reshape(
                *each.shape[:-2], 1, time.size
            )
            for each in slopes
        ]
        times, columns = time.reshape(1, -1), np.tile(self.columns, len(time))
        variance, size = np.empty(time.size), 1 + _ENTRIES // len(self._cov)
        for first in range(0, time.size, size):
            part = slice(first, first + size)
            own = ValueWithDerivatives(*(each[..., part] for each in flat))
            gradient = self._gradient(times[:, part], own, columns[part], np.ones((1, 1)))
            variance[part] = np.einsum("ij,ij->j", self._cov @ gradient, gradient)
        return np.sqrt(np.maximum(variance, 0)).reshape(time.shape)

    def of_weighted_sums(
        self, time: Floats, slopes: ValueWithDerivatives, columns: Ints, weight: Floats
    ) -> CovarianceFactors:
        gradient = self._gradient(time, slopes, columns, weight)
        return CovarianceFactors(*(side @ gradient for side in self.factors))

    def of_linear(self, spell: Ints, time: Floats) -> CovarianceFactors:
        return self._of_coefficients(self._curves.hazards.covariates(spell, time))
