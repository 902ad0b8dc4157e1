"""Means of a prediction over many rows, when effects change with time.

The rows' curves are then no multiples of one another, so each row is evaluated at each point.
"""

from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.prediction._areas import Points, check_follow_up
from frailtymodels.prediction._averages import Averager, Means

from ._curves import VaryingCurves

_CELLS = 1_000_000
_MOST_POINTS = 1000  # under a step curve; further steps are merged


class VaryingAverager(Averager):
    """The averaging of one kind of prediction over one population, at sorted times."""

    def means(self, setting: dict[str, Any]) -> Means:
        fit, times = self._fit, self._times
        curves = VaryingCurves(fit, self._frame(setting), "marginal", None, None)
        stratum, n_coefs = curves.rows.stratum, len(fit.parameters.coefficients)
        if self._which == "rmst":
            check_follow_up(fit, np.unique(stratum), times[-1])
        sources = curves.hazards.sources(self._joint, times)
        self._shared = [sources.factors]

        by_row = np.empty((len(stratum), len(times)))
        gradient = np.zeros((sources.factors.left.shape[1], len(times)))
        by_level = np.zeros((len(fit.parameters.center), len(times)))
        for s in np.unique(stratum):
            rows, (part, time, weight) = np.flatnonzero(stratum == s), self._sum_of(s)
            collect = (part == np.arange(len(times))[:, None]) * weight
            by_row[rows], by_theta, by_log_u, loads = self._sums(curves, rows, time, collect)
            loads *= weight[:, None]
            sums = BaselineSums(len(times), part, np.full(len(part), s), time, weight)
            gradient += curves.hazards.gradient_from_loads(
                sources,
                sums,
                lambda j, loads=loads: loads[-1 if j is None else j],  # type: ignore[misc]
            )
            gradient[n_coefs : fit.parameters.leading] += by_theta @ collect.T
            by_level[s] = collect @ by_log_u
        if self._which == "rmst":  # so far, each column is the area since the time before
            by_row, gradient, by_level = (x.cumsum(axis=1) for x in (by_row, gradient, by_level))
        value = by_row[0] + self._share @ (by_row - by_row[0])  # exact where all agree
        value = np.clip(value, 0, {"rmst": times, "events": None}.get(self._which, 1))
        direction = np.vstack([gradient[:n_coefs], by_level])
        return Means(value, gradient, [], self._by_cell @ (by_row - value), direction)

    def _sums(
        self, curves: VaryingCurves, rows: Ints, time: Floats, collect: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Evaluate rows of one stratum at some points, which ``collect`` adds up for each time.

        The results are each row's sums, (rows, times); the mean's slopes at each point in theta,
        (parameters, points), and in log u, (points,); and its loads for each coefficient and then
        for a covariate of 1, (coefficients + 1, points, rank).
        """
        hazards, values = curves.hazards, []
        by_theta, by_log_u = np.zeros((1, len(time))), np.zeros(len(time))
        loads = np.zeros((hazards.exog.shape[1] + 1, len(time), hazards.scores.by_row.shape[1]))
        for chunk in np.array_split(rows, min(1 + len(rows) * len(time) // _CELLS, len(rows))):
            u, share = hazards.table(chunk, time), self._share[chunk]
            slopes = self._slopes(curves, u, chunk)
            values.append((collect @ slopes.value).T)
            by_theta = by_theta + slopes.by_theta @ share
            by_log_u += slopes.by_log_u @ share
            by_u = np.divide(slopes.by_log_u, u, np.zeros(u.shape), where=u > 1e-280)
            for load, covariate in zip(loads, [*hazards.exog[chunk].T, 1.0], strict=True):
                load += by_u @ (hazards.scores.by_row[chunk] * (share * covariate)[:, None])
        return np.vstack(values), by_theta, by_log_u, loads

    def _sum_of(self, stratum: int) -> tuple[Ints, Floats, Floats]:
        """Return the part, time and weight of a stratum's points."""
        points = self._points_of(stratum)[0]
        if self._fit.parameters.curve.continuous or len(points.time) <= _MOST_POINTS:
            return points.part, points.time, points.weight
        return _merged(points)


def _merged(points: Points) -> tuple[Ints, Floats, Floats]:
    """Merge runs of steps into the one at which the baseline is nearest its mean over the run."""
    # Where the baseline rises in large steps, as at the end of follow-up, the runs are short.
    progress = np.arange(len(points.time)) / len(points.time) + points.cumhaz / points.cumhaz[-1]
    run = np.unique((progress * _MOST_POINTS / 2).astype(int) + points.part, return_inverse=True)[1]
    weight = np.bincount(run, points.weight)
    mean = np.bincount(run, points.weight * points.cumhaz) / weight
    order = np.lexsort([np.abs(points.cumhaz - mean[run]), run])
    chosen = order[np.searchsorted(run, np.arange(len(weight)))]
    return points.part[chosen], points.time[chosen], weight
