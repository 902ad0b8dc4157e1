"""The cumulative hazards of rows whose effects change with time, and their sampling errors.

    U_i(t) = sum over the cells k up to t of   R[i, k] rise_k

R holds the risk scores, in the low-rank form of ``estimation/varying/``. A cell is a step of the
baseline, or a short stretch of a continuous one, and rise_k is the baseline's rise over it.

The errors come from a few *sources*: the coefficients, theta, and the log of the baseline's rise
over each of some intervals, within which its shape is held. With up to 400 steps every step is an
interval, which is exact. The slope of U in such a source is the part of U that the interval adds.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.sums import accumulate, group_sum, scaled_rows
from frailtymodels._utils._sorting import find_slots
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.data._response import response_of
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.estimation.varying._low_rank import Factors
from frailtymodels.estimation.varying._risk_sets import Covariates
from frailtymodels.fit._fit import Fit

from ._sampling_covariance import SamplingCovariance
from ._step_grid import choose_knots

_MOST_INTERVALS = 400
_FINE_GRID, _COARSE_GRID = 120, 30  # intervals on large data; each costs a sweep over the rows
_FEW_TIMES = 100  # up to so many times that are asked for become ends of intervals
_CELLS_PER_INTERVAL = 6  # of a continuous baseline
_BEYOND = np.geomspace(1, 100, 234)[1:]  # cells after the follow-up, as multiples of its end

#: Given a coefficient's number, or None for a covariate of 1, it returns the weighted sum of
#: ``by_row`` times that covariate for each entry, (entries, rank).
Loads = Callable[[int | None], Floats]


class Sources(NamedTuple):
    """The quantities from which the errors come."""

    closes: Bools  # (cells,) whether the cell is the last of its interval
    factors: CovarianceFactors  # of the coefficients, theta and then the intervals


_known_sources: "weakref.WeakKeyDictionary[SamplingCovariance, dict[bytes, Sources]]"
_known_sources = weakref.WeakKeyDictionary()


class _Places(NamedTuple):
    """Where some times fall among the cells."""

    slot: Ints  # one more than the last whole cell before it, or 0 if there is none
    cell: Ints  # the next cell of its stratum, or else the last
    part: Floats  # the baseline's rise so far within that cell


class ChangingHazards:
    """The cumulative hazards at frailty 1 of some rows. An *entry* is one of them at one time."""

    def __init__(self, fit: Fit, exog: Floats, offset: Floats, stratum: Ints) -> None:
        varying, fitted = fit.varying, fit.parameters
        assert varying is not None
        self._fit, self._varying, self._curve, self.stratum = fit, varying, fitted.curve, stratum
        self.exog = exog - fitted.center[stratum]
        self._offset = offset - fitted.offset_center[stratum]
        curve, strata = fitted.curve, np.arange(len(fitted.center))
        if isinstance(curve, StepCurve):
            self._ends, self._bounds, self._cumhaz = curve.time, curve.bounds, curve.cumhaz
            self._of_cell, middles = strata.repeat(np.diff(curve.bounds)), curve.time
        else:
            ends = np.append(varying.cell_ends(), varying.end * _BEYOND)
            self._ends, self._of_cell = np.tile(ends, len(strata)), strata.repeat(len(ends))
            self._bounds = np.arange(len(strata) + 1) * len(ends)
            self._cumhaz = np.clip(curve.at(self._of_cell, self._ends), -1e100, 1e100)
            middles = np.tile(ends - np.diff(ends, prepend=0) / 2, len(strata))
        self._opens = np.diff(self._of_cell, prepend=-1) > 0
        self._rise = np.where(self._opens, self._cumhaz, np.diff(self._cumhaz, prepend=0))
        self._by_cell = varying.finite_at(middles)
        self.scores = Factors(np.empty((0, 1)), np.ones((len(middles), 1)))
        if len(exog):
            parts = self.exog, self._offset, self._by_cell, varying.changes, varying.covariate
            with np.errstate(over="ignore"):
                self.scores = Covariates(*parts).scores(fitted.coefficients)
        self._totals = self._running(self._rise)

    def _running(self, rise: Floats) -> Floats:
        """Return the running sums of ``by_time * rise`` within strata, (slots, rank)."""
        out = np.zeros((len(rise) + 1, self.scores.by_time.shape[1]))
        accumulate(scaled_rows(self.scores.by_time, rise, out[1:]), self._bounds)
        return out

    def _places(self, stratum: Ints, time: Floats) -> _Places:
        late = time if self._curve.continuous else time * (1 + TIME_NOISE)
        slot = find_slots(self._ends, self._bounds, stratum, late)
        cell = np.minimum(np.maximum(slot, self._bounds[stratum]), self._bounds[stratum + 1] - 1)
        part = np.zeros(len(time))
        if self._curve.continuous:
            cumhaz = np.clip(self._curve.at(stratum, np.maximum(time, 0)), -1e100, 1e100)
            part = cumhaz - np.append(0, self._cumhaz)[slot]
        return _Places(slot, np.maximum(cell, 0), part)

    def _profiles(self, places: _Places, weight: Floats | None = None) -> Floats:
        """Sum ``by_time * rise``, times any weight for each cell, up to each place."""
        totals = self._totals if weight is None else self._running(self._rise * weight)
        out = totals.take(places.slot, axis=0)
        if self._curve.continuous:
            part = places.part if weight is None else places.part * weight[places.cell]
            out += self.scores.by_time.take(places.cell, axis=0) * part[:, None]
        return out

    def at(self, row: Ints, time: Floats) -> Floats:
        """Return U for each entry. The two arrays have one shape."""
        own = row.ravel()
        profiles = self._profiles(self._places(self.stratum[own], time.ravel()))
        total = np.einsum("ij,ij->i", profiles, self.scores.by_row.take(own, axis=0))
        return np.clip(total, 0, 1e130).reshape(time.shape)

    def table(self, rows: Ints, times: Floats) -> Floats:
        """Return U for these rows of one stratum, (times, rows)."""
        profiles = self._profiles(self._places(np.full(len(times), self.stratum[rows[0]]), times))
        return np.clip(profiles @ self.scores.by_row[rows].T, 0, 1e130)

    def covariates(self, row: Ints, time: Floats) -> Floats:
        """Return the slopes of each entry's linear predictor, (entries, coefficients)."""
        earliest = self._ends[0] / 2 if self._curve.continuous else 0  # where a logarithm is held
        at = self._varying.at(time)
        if len(undefined := np.flatnonzero(~np.isfinite(at).all(axis=1))):
            at[undefined] = self._varying.finite_at(np.maximum(time[undefined], earliest))
        return self.exog[row] * at

    def linear(self, row: Ints, time: Floats) -> Floats:
        """Return each entry's linear predictor."""
        return self.covariates(row, time) @ self._fit.parameters.coefficients + self._offset[row]

    def mean_covariates(self) -> Floats:
        """Return the rows' covariates averaged over the follow-up, (rows, coefficients)."""
        weight = (self._ends <= self._varying.end) * np.abs(self._rise)
        return self.exog * np.average(self._by_cell, axis=0, weights=weight)

    def inverse(self, row: Ints, value: Floats) -> Floats:
        """Return the first time at which each row's U reaches its value, or infinity."""
        stratum, by_row = self.stratum[row], self.scores.by_row[row]
        first, end = self._bounds[stratum], self._bounds[stratum + 1]
        low, high = first, end  # the first cell that reaches it is between these, or is none
        while np.any(open_ := low < high):
            middle = np.minimum((low + high) // 2, len(self._ends) - 1)
            short = np.einsum("ij,ij->i", self._totals[middle + 1], by_row) < value
            low = np.where(open_ & short, middle + 1, low)
            high = np.where(open_ & ~short, middle, high)
        if not self._curve.continuous:
            return np.where(low < end, np.append(self._ends, 0)[low], np.inf)
        slot, cell = np.where(low > first, low, 0), np.minimum(low, end - 1)
        left = value - np.einsum("ij,ij->i", self._totals[slot], by_row)
        risk = np.einsum("ij,ij->i", self.scores.by_time[cell], by_row)
        return self._curve.inverse(stratum, np.append(0, self._cumhaz)[slot] + left / risk)

    def _interval_ends(self, joint: SamplingCovariance, times: Floats | None) -> Bools:
        """Mark the cells that end an interval. A few ``times`` get intervals that end there."""
        count, curve = len(self._ends), self._curve
        closes = np.append(self._opens[1:], True)
        if not isinstance(curve, StepCurve):
            closes[:: max(_CELLS_PER_INTERVAL, count // (2 * _MOST_INTERVALS))] = True
            return closes
        steps = np.flatnonzero(closes | (np.diff(self._ends, append=np.inf) > 0))
        few = times is not None and len(times) * np.count_nonzero(self._opens) <= _FEW_TIMES
        size = np.clip(joint.batch, _COARSE_GRID if few else _FINE_GRID, _MOST_INTERVALS)
        closes[choose_knots(curve, steps, int(size))] = True
        if few and times is not None:
            stratum, time = np.meshgrid(np.unique(self._of_cell), times)
            slots = curve.slots(stratum.ravel(), time.ravel())
            closes[slots[slots > 0] - 1] = True
        return closes

    def sources(self, joint: SamplingCovariance, times: Floats | None = None) -> Sources:
        """Return the sources of error that suit predictions at these times, or at any."""
        closes, known = self._interval_ends(joint, times), _known_sources.setdefault(joint, {})
        if (key := closes.tobytes()) not in known:
            last = np.flatnonzero(closes)
            parts, size = [joint.params], max(joint.batch, 8)
            first = np.append(0, last[:-1] + 1)
            for k in range(0, len(last), size):
                parts.append(self._log_rises(joint, first[k : k + size], last[k : k + size]))
            sides = (np.hstack(side) for side in zip(*parts, strict=True))
            known[key] = Sources(closes, CovarianceFactors(*sides))
        return known[key]

    def _log_rises(self, joint: SamplingCovariance, first: Ints, last: Ints) -> CovarianceFactors:
        """Return the factors of the log of the baseline's rise over some runs of cells."""
        column, late = np.arange(len(last)), np.flatnonzero(~self._opens[first])
        rise = self._cumhaz[last] - np.where(self._opens[first], 0, self._cumhaz[first - 1])
        usable = (rise != 0) & (np.abs(self._cumhaz[last]) < 1e100)
        weight = np.divide(1, rise, np.zeros(len(rise)), where=usable)
        cell, weight = np.append(last, first[late] - 1), np.append(weight, -weight[late])
        column = np.append(column, late)
        sums = BaselineSums(len(last), column, self._of_cell[cell], self._ends[cell], weight)
        return CovarianceFactors(*(np.where(usable, side, 0) for side in joint.factors(sums)))

    def gradient(self, sources: Sources, sums: BaselineSums) -> Floats:
        """Return the slopes of weighted sums of U, (sources, sums).

        In ``sums`` the place of the stratum is taken by the row.
        """
        row = sums.stratum
        weighted = self.scores.by_row.take(row, axis=0) * sums.weight[:, None]

        def loads(j: int | None) -> Floats:
            return weighted if j is None else weighted * self.exog[row, j, None]

        return self.gradient_from_loads(sources, sums._replace(stratum=self.stratum[row]), loads)

    def gradient_from_loads(self, sources: Sources, sums: BaselineSums, loads: Loads) -> Floats:
        """Return ``gradient`` for entries that each mix rows of one stratum, as ``loads`` says."""
        places, count, closes = self._places(sums.stratum, sums.time), sums.columns, sources.closes
        whole, leading = self._profiles(places), self._fit.parameters.leading
        out = np.zeros((leading + np.count_nonzero(closes), count))
        for j, changes in enumerate(self._varying.changes):
            profiles = self._profiles(places, self._by_cell[:, j]) if changes else whole
            out[j] = np.bincount(sums.column, np.einsum("ij,ij->i", profiles, loads(j)), count)

        # An entry has all of the earlier intervals of its stratum, and a part of its own.
        interval, last, load = np.cumsum(closes) - closes, np.flatnonzero(closes), loads(None)
        own, first = interval[places.cell], np.append(0, last[:-1] + 1)
        before = self._totals[np.where(self._opens[first], 0, first)]
        has_cells = np.diff(self._bounds)[sums.stratum] > 0
        within = np.einsum("ij,ij->i", whole - before[own], load) * has_cells
        np.add.at(out, (leading + own, sums.column), within)
        stratum, rank = self._of_cell[last], load.shape[1]
        earlier = np.tri(len(last), k=-1, dtype=bool) & (stratum[:, None] == stratum)
        added, key = self._totals[last + 1] - before, sums.column * np.int64(len(last)) + own
        pairs, pair = np.unique(key, return_inverse=True)
        totals = group_sum(pair, len(pairs), load, has_cells * 1.0).reshape(-1, rank)
        size = 1 + 2_000_000 // len(last)
        for k in range(0, len(pairs), size):
            column, place = np.divmod(pairs[k : k + size], len(last))
            shares = totals[k : k + size] @ added.T * earlier[place]
            span = column[-1] - column[0] + 1
            out[leading:, column[0] : column[-1] + 1] += group_sum(
                column - column[0], span, shares
            ).T
        return out

    def directions(self, row: Ints, time: Floats, weights: Floats) -> Floats:
        """Return the slopes of sums of U in the coefficients and the strata's log levels.

        ``weights`` are (sums, entries), and the slopes are (sums, coefficients + strata).
        """
        places, by_row = self._places(self.stratum[row], time), self.scores.by_row[row]
        totals = [np.einsum("ij,ij->i", self._profiles(places, g), by_row) for g in self._by_cell.T]
        levels = self.stratum[row, None] == np.arange(len(self._bounds) - 1)
        by_level = levels * self.at(row, time)[:, None]
        return weights @ np.hstack([np.transpose(totals) * self.exog[row], by_level])

    def factors(self, sources: Sources, sums: BaselineSums) -> CovarianceFactors:
        """Return the covariance factors of the sums that ``gradient`` takes."""
        gradient = self.gradient(sources, sums)
        return CovarianceFactors(*(side @ gradient for side in sources.factors))


def input_gradient(
    fit: Fit, joint: SamplingCovariance, weights: sparse.csr_array, purpose: str
) -> tuple[Floats, CovarianceFactors]:
    """Return the slopes of sums of the fitted units' hazards, and the factors of their sources.

    ``weights`` are (units, sums), with a further row for any other input of the integral.
    """
    data = fit.rows(purpose).data
    hazards, terms = (
        ChangingHazards(fit, data.exog, data.offset, data.stratum),
        response_of(data).terms,
    )
    row, time, target, share = (each[terms.input < weights.shape[0]] for each in terms)
    entries, sources = weights[target].tocoo(), hazards.sources(joint, np.empty(0))
    term, weight = entries.row, entries.data * share[entries.row]
    sums = BaselineSums(weights.shape[1], entries.col, row[term], time[term], weight)
    return hazards.gradient(sources, sums), sources.factors
