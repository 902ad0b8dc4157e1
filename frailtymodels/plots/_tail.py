"""The end of follow-up, where one event among the last few rows can double a curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit

_LAST_ROWS = 5  # or a tenth of them, if that is fewer
_LEAP = 1.5  # a tail is wild if it stretches the y axis this many times
_MOMENT = 0.03  # within this share of the time axis


def tail_start(times: Floats) -> float:
    """Return the time after which only the last few of these rows are left."""
    few = min(_LAST_ROWS, len(times) // 10)
    return float(np.partition(times, -1 - few)[-1 - few]) if few else np.inf


def tail_starts(fit: Fit, end: float) -> Floats:
    """Return where each stratum's tail begins. A curve that is extrapolated has no tail."""
    data, strata = fit.data, len(fit.parameters.center)
    if data is None or (end > fit.counts.last_time and fit.parameters.curve.extrapolates):
        return np.full(strata, np.inf)
    return np.array([tail_start(data.time[data.stratum == s]) for s in range(strata)])


def without_wild_tails(
    tables: Sequence[pd.DataFrame],
    starts: Floats | Sequence[float],
    null: float,
    columns: Sequence[str] = ("estimate",),
    log: bool = False,
) -> pd.DataFrame:
    """Return the rows that the y axis must hold: all, unless a tail's leap flattens the rest.

    ``starts`` has the time at which each table's tail begins. The axis holds ``null`` in any
    case.
    """
    whole = pd.concat(tables)
    time = whole["time"].to_numpy()
    in_tail = time > np.repeat(starts, [len(table) for table in tables])
    if not in_tail.any():
        return whole
    values = np.column_stack([whole[list(columns)].to_numpy(float), np.full(len(time), null)])
    if log:
        values = np.log(np.where(values > 0, values, null))
    values = np.where(np.isfinite(values), values, values[:, -1:])

    # The height that the axis needs up to each time, and a moment before.
    order, moment = np.argsort(time), _MOMENT * time.max()
    highest = np.maximum.accumulate(values.max(axis=1)[order])
    height = highest - np.minimum.accumulate(values.min(axis=1)[order])
    before = np.append(0, height)[time[order].searchsorted(time[order] - moment, "right")]
    leaps = in_tail[order] & (before > 0) & (height > _LEAP * before)
    if not leaps.any():
        return whole
    kept = ~in_tail | (time <= time[order][leaps][0] - moment)
    return whole[kept] if _LEAP * np.ptp(values[kept]) < height[-1] else whole
