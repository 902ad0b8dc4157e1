"""The restricted mean survival time: the area under a row's survival curve S.

E[min(T, t) | T > start] = start + integral from start to t of S(s) / S(start) ds.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.uncertainty._delta import variances
from frailtymodels.uncertainty._intervals import log_interval

from ._areas import Points, check_follow_up, points_under
from ._curves import Bands, Curves, Prediction
from ._errors import Errors
from ._path_areas import check_spells_follow_up, path_area_errors, path_areas
from ._paths import PathCurves

_CELLS = 1_000_000
_MOST_INTERVALS = 10_000_000  # each takes an integral over time


def survival_slopes(cumhaz: ValueWithDerivatives) -> ValueWithDerivatives:
    """Turn a cumulative hazard and its derivatives into the survival and its derivatives."""
    survival = np.exp(-cumhaz.value)
    return ValueWithDerivatives(survival, *(-survival * slope for slope in cumhaz[1:]))


def share_interval(
    value: Floats, se: Floats, whole: Any, alpha: float, df: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return limits between 0 and ``whole``, symmetric in log(-log(value / whole))."""
    with np.errstate(all="ignore"):
        cumhaz = _as_cumhaz(value, whole)
        return _share_limits(value, whole, cumhaz, *log_interval(cumhaz, se / value, alpha, df))


def _as_cumhaz(value: Floats, whole: Any) -> Floats:
    """Return the cumulative hazard at which survival would be the value's share of the whole."""
    return np.maximum(-np.log(value / whole), 0)


def _share_limits(
    value: Floats, whole: Any, cumhaz: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Turn the limits of ``_as_cumhaz`` into those of the value."""
    sure = (lower == upper) | (value == 0) | ((cumhaz == 0) & (lower == 0))
    value_lower = np.where(sure, value, np.exp(-upper) * whole)
    value_upper = np.where(sure, value, np.exp(-lower) * whole)
    return value_lower, value_upper


def restricted_means(curves: Curves, times: Any, alpha: float | None) -> pd.DataFrame | Prediction:
    """Predict each row's mean of min(T, time), with intervals if there is an ``alpha``."""
    times, start = curves.query_times(times), curves.start
    ends, which = np.unique(np.maximum(times, start), return_inverse=True)
    if isinstance(curves, PathCurves):
        check_spells_follow_up(curves, ends.max(initial=0))
    else:
        check_follow_up(curves.fit, np.unique(curves.rows.stratum), ends.max(initial=0))
    if alpha is not None:
        curves.check_size(len(ends), "times with intervals", _MOST_INTERVALS)
    area, lived = _areas(curves, ends), np.minimum(times, start)[:, None]
    index = pd.Index(times, name="time")
    if alpha is None:
        return curves.frames((area[which] + lived,), index)

    bands, whole = Bands(curves, alpha), (ends - start)[:, None]
    with np.errstate(all="ignore"):
        se = _standard_errors(curves, ends)
        cumhaz, relative_se, *limits = bands.around(
            estimate=_as_cumhaz(area, whole),
            se=np.where(se == 0, 0, se / area),
            columns=slice(None),
            value_of=lambda given: _as_cumhaz(_areas(given, ends), whole),
        )
        lower, upper = _share_limits(area, whole, cumhaz, *limits)
    se = relative_se * area
    values = area[which] + lived, se[which], lower[which] + lived, upper[which] + lived
    return curves.frames(values, index)


def _areas(curves: Curves, ends: Floats) -> Floats:
    """Return the area under each row's curve from the start to each sorted end, (ends, rows)."""
    if isinstance(curves, PathCurves):
        return path_areas(curves, ends)
    stratum = curves.rows.stratum
    area = np.zeros((len(ends), len(stratum)))
    for members in _by_stratum(stratum, np.arange(len(stratum))):
        points = points_under(curves.fit, stratum[members[0]], ends, curves.start)
        weights = points.collect(len(ends))
        for columns in _chunks(members, points):
            survival = np.exp(-curves.cumhaz_at_baseline(points.nodes[:, None], columns).value)
            area[:, columns] = np.cumsum(weights @ survival, axis=0)
    return area


def _standard_errors(curves: Curves, ends: Floats) -> Floats:
    """Return the errors that the estimates give to ``_areas``."""
    if isinstance(curves, PathCurves):
        return path_area_errors(curves, ends)
    stratum, start = curves.rows.stratum, curves.start
    se = np.zeros((len(ends), len(stratum)))
    for errors in curves.batches():
        for members in _by_stratum(stratum, errors.columns):
            for k in np.flatnonzero(ends > start):
                points = points_under(curves.fit, stratum[members[0]], ends[k : k + 1], start)
                for columns in _chunks(members, points):
                    se[k, columns] = _area_errors(curves, errors, points, columns)
    return se


def _by_stratum(stratum: Ints, columns: Ints) -> Iterator[Ints]:
    """Split these rows into one set for each stratum."""
    order = columns[np.argsort(stratum[columns], kind="stable")]
    return filter(len, np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1))


def _chunks(columns: Ints, points: Points) -> list[Ints]:
    """Split the rows into sets small enough to evaluate at all the nodes at once."""
    return np.array_split(
        columns, min(1 + len(columns) * len(points.nodes) // _CELLS, len(columns))
    )


def _area_errors(curves: Curves, errors: Errors, points: Points, columns: Ints) -> Floats:
    """Return the standard error of the one area that ``points`` gives, for rows of one stratum."""
    slopes = survival_slopes(curves.cumhaz_at_baseline(points.nodes[:, None], columns))
    weights = points.weight @ points.spread
    by_sources = errors.gradient(
        ValueWithDerivatives(*(weights @ slope for slope in slopes)), columns
    )

    # Each sum of the baseline costs a sweep over the data, and a few span all rows' gradients.
    size = np.linalg.norm(slopes.by_log_u, axis=0)
    basis, singular_values, _ = np.linalg.svd(
        slopes.by_log_u / (size + 1e-300), full_matrices=False
    )
    basis = basis[:, : max(1, np.sum(singular_values > 1e-9))]
    count, weight = basis.shape[1], points.per_cumhaz()[:, None] * (points.spread @ basis)
    time = points.time
    if curves.start:
        time, weight = np.append(time, curves.start), np.vstack([weight, -weight.sum(axis=0)])
    stratum = np.full(weight.size, curves.rows.stratum[columns[0]])
    column = np.tile(np.arange(count), len(time))
    sums = BaselineSums(count, column, stratum, time.repeat(count), weight.ravel())
    gradient = np.vstack([by_sources, basis.T @ slopes.by_log_u])
    return np.sqrt(variances([errors.factors, curves.joint.factors(sums)], gradient))
