"""The steps that plots of curves share: where to evaluate them, and how to draw and frame them.

A curve is a table with the columns time and estimate, and with lower and upper if it has a band.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._baseline_table import event_times
from frailtymodels.prediction._curves import Prediction

from ._canvas import MOST_POINTS, curve, reach

_MOST_BANDS = 6  # more would hide each other
_HELD = "frailtymodels_held"  # the lowest and highest of a line's values that the axis holds


def is_steps(fit: Fit) -> bool:
    """Say whether the fit's curves are step functions."""
    return not fit.parameters.curve.continuous


def usual_end(times: Floats) -> float:
    """Return the last time, unless the last 1% of times would take more than half the axis."""
    most = np.quantile(times, 0.99, method="higher")
    return float(most if 0 < most < times.max() / 2 else times.max())


def checked_end(fit: Fit, end: float | None) -> float:
    """Return the right end of the time axis: the user's, once checked, or the usual one."""
    if end is None:
        end = fit.counts.last_time if fit.data is None else usual_end(fit.data.time)
    if not (isinstance(end, int | float | np.number) and 0 < end < np.inf):
        raise ValueError(f"end must be a time above 0; got {end!r}.")
    return float(end)


def curve_ends(fit: Fit, end: float) -> Floats:
    """Return where each stratum's curve stops: with its follow-up, unless it extrapolates."""
    fitted, last = fit.parameters.curve, np.full(len(fit.parameters.center), fit.counts.last_time)
    if end > fit.counts.last_time and fitted.extrapolates:
        last[:] = end
    elif fit.data is not None:
        last[:] = 0
        np.maximum.at(last, fit.data.stratum, fit.data.time)
    elif not fitted.continuous and len(last) > 1:  # only the last events are known
        last = np.array([fitted.breaks(stratum).max(initial=0) for stratum in range(len(last))])
    return np.minimum(last, end)


def time_grid(fit: Fit, ends: Floats, most: int = MOST_POINTS) -> Floats:
    """Return the times at which to evaluate curves that stop at these ``ends``.

    A smooth curve gets a grid that is finest near 0. A step function gets about ``most`` of the
    event times, at most.
    """
    if not is_steps(fit):
        return np.union1d(ends.max() * np.linspace(0, 1, 200) ** 2, ends)
    times = event_times(fit)
    times = times[times < ends.max()]
    return np.unique([0, *times[:: len(times) // most + 1], *times[-1:], *ends])


def band_starts(fit: Fit) -> Floats:
    """Return the time at which each stratum's band begins, (strata,).

    Before the first event nothing holds a spline in place, and its band can spike.
    """
    first = np.full(len(fit.parameters.center), np.inf)
    if fit.data is not None and fit.settings.baseline.loose_before_events:
        events = fit.data.status
        np.minimum.at(first, fit.data.stratum[events], fit.data.time[events])
    return np.where(np.isfinite(first), first, 0)


def banded_from(tables: list[pd.DataFrame], starts: Floats) -> list[pd.DataFrame]:
    """Return the tables with no band before these times, of which each table has one."""
    return [
        t.assign(**{k: t[k].where(t["time"] >= start) for k in ("lower", "upper") if k in t})
        for t, start in zip(tables, starts, strict=True)
    ]


def draw_curves(ax: Any, tables: list[pd.DataFrame], steps: bool, x: str = "time") -> list[Any]:
    """Draw each table's estimate against its column ``x``, and return the lines."""
    banded = len(tables) <= _MOST_BANDS and "lower" in tables[0]
    lines = []
    for table in tables:
        band = [table["lower"], table["upper"]] if banded else None
        lines.append(curve(ax, table[x].to_numpy(), table["estimate"].to_numpy(), band, steps))
    return lines


def stack(tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """Join the tables into one long frame, whose column ``curve`` has their names."""
    out = pd.concat(tables, ignore_index=True)
    out.insert(0, "curve", np.repeat(names, [len(table) for table in tables]))
    return out


def hold_in_view(lines: Sequence[Any], held: pd.DataFrame) -> pd.DataFrame:
    """Record that the y axis need hold only these rows of the lines, for later plots too.

    The rows are returned for ``y_limits``, without their bands if those were too many to draw.
    """
    for line in lines:
        setattr(line, _HELD, (held["estimate"].min(), held["estimate"].max()))
    return held if len(lines) <= _MOST_BANDS else held[["estimate"]]


def y_limits(ax: Any, drawn: pd.DataFrame, null: float, log: bool = False) -> tuple[float, float]:
    """Return limits that the estimates in ``drawn`` fill, whatever their bands do.

    The limits also hold the value ``null``, and the lines of earlier plots on these axes.
    """
    others = [np.asarray(getattr(x, _HELD, x.get_ydata()), float) for x in ax.lines]
    bands = drawn.filter(["lower", "upper"])
    values = np.concatenate([[null], drawn["estimate"], *others]), bands
    if not log:
        return reach(*values)
    with np.errstate(all="ignore"):
        estimate, ends = (np.log(np.asarray(each, float)) for each in values)
    # A flat curve must not cut its band short.
    spread = np.clip(ends[np.isfinite(ends)], -0.7, 0.7)
    low, high = np.exp(reach(np.append(estimate, spread), ends, 0.5))
    return low, high


def cut_at_ends(times: Floats, columns: dict[str, Floats], ends: Floats) -> list[pd.DataFrame]:
    """Return a table for each curve, up to its end. Each column is (curves, times)."""
    return [
        pd.DataFrame({"time": times} | {name: v[k] for name, v in columns.items()})[times <= end]
        for k, end in enumerate(ends)
    ]


def prediction_frames(found: pd.DataFrame | Prediction) -> dict[str, Any]:
    """Return a prediction's estimate and any lower and upper ends by name, each (times, rows)."""
    if isinstance(found, Prediction):
        return {"estimate": found.estimate, "lower": found.lower, "upper": found.upper}
    return {"estimate": found}
