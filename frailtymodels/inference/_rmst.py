"""The restricted mean survival time: the area under a row's survival curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._dependence import Slopes
from .._types import Floats, Ints
from ..estimation._curves import Sums
from ._areas import Points, check_follow_up, points_under
from ._baseline import as_survival
from ._delta import variances
from ._prediction import Curves, Errors, Prediction
from ._wald import log_interval

_CELLS = 1_000_000


def survival_slopes(cumhaz: Slopes) -> Slopes:
    survival = np.exp(-cumhaz.value)
    return Slopes(survival, *(-survival * slope for slope in cumhaz[1:]))


def share_interval(value: Floats, se: Floats, whole: Any, alpha: float) -> tuple[Floats, Floats]:
    """Between 0 and ``whole``: symmetric in log(-log(share)), as a survival curve's is."""
    with np.errstate(all="ignore"):
        cumhaz = np.maximum(-np.log(value / whole), 0)
        lower, upper = as_survival(cumhaz, se, *log_interval(cumhaz, se / value, alpha))[2:]
    sure = (se == 0) | ((cumhaz == 0) & (se > 0))
    return np.where(sure, value, lower * whole), np.where(sure, value, upper * whole)


def restricted_means(curves: Curves, times: Any, alpha: float | None) -> pd.DataFrame | Prediction:
    times, start, stratum = curves.query_times(times), curves.start, curves.rows.stratum
    ends, which = np.unique(np.maximum(times, start), return_inverse=True)
    check_follow_up(curves.fit, np.unique(stratum), ends.max(initial=0))
    area, se = np.zeros((2, len(ends), len(stratum)))
    for members in _by_stratum(stratum, np.arange(len(stratum))):
        points = points_under(curves.fit, stratum[members[0]], ends, start)
        weights = points.collect(len(ends))
        for columns in _chunks(members, points):
            survival = np.exp(-curves.after(points.nodes[:, None], columns).value)
            area[:, columns] = np.cumsum(weights @ survival, axis=0)
    values: tuple[Floats, ...] = (area,)
    if alpha is not None:
        for errors in curves.batches():
            for members in _by_stratum(stratum, errors.columns):
                for k in np.flatnonzero(ends > start):
                    points = points_under(curves.fit, stratum[members[0]], ends[k : k + 1], start)
                    for columns in _chunks(members, points):
                        se[k, columns] = _errors(curves, errors, points, columns)
        values = area, se, *share_interval(area, se, (ends - start)[:, None], alpha)
    lived = np.minimum(times, start)[:, None]
    values = tuple(v[which] + (0 if v is se else lived) for v in values)
    return curves.frames(values, pd.Index(times, name="time"))


def _by_stratum(stratum: Ints, columns: Ints) -> Iterator[Ints]:
    order = columns[np.argsort(stratum[columns], kind="stable")]
    return filter(len, np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1))


def _chunks(columns: Ints, points: Points) -> list[Ints]:
    return np.array_split(
        columns, min(1 + len(columns) * len(points.nodes) // _CELLS, len(columns))
    )


def _errors(curves: Curves, errors: Errors, points: Points, columns: Ints) -> Floats:
    """Of one area, for rows of one stratum."""
    slopes = survival_slopes(curves.after(points.nodes[:, None], columns))
    weights = points.weight @ points.spread
    known = errors.gradient(Slopes(*(weights @ slope for slope in slopes)), columns)

    # Each sum of the baseline costs a sweep over the data, and a few span all rows' gradients.
    size = np.linalg.norm(slopes.by_log_u, axis=0)
    basis, strength, _ = np.linalg.svd(slopes.by_log_u / (size + 1e-300), full_matrices=False)
    basis = basis[:, : max(1, np.sum(strength > 1e-9))]
    count, weight = basis.shape[1], points.per_cumhaz()[:, None] * (points.spread @ basis)
    time = points.time
    if curves.start:
        time, weight = np.append(time, curves.start), np.vstack([weight, -weight.sum(axis=0)])
    stratum = np.full(weight.size, curves.rows.stratum[columns[0]])
    column = np.tile(np.arange(count), len(time))
    sums = Sums(count, column, stratum, time.repeat(count), weight.ravel())
    gradient = np.vstack([known, basis.T @ slopes.by_log_u])
    return np.sqrt(variances([errors.factors, curves.joint.factors(sums)], gradient))
