"""Cuts each row's follow-up into pieces at given times."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn

from ._frames import Table, is_missing, plain, unmasked
from ._starts import likely_starts
from ._survival import TIME_NOISE
from ._unknown_column import unknown_column
from ._values import as_time, where

_MAX_ADDED_VALUES = 250_000_000  # new rows times columns: 2 GB of numbers


def split(
    data: Any, time: str, status: str, cuts: Any, *, start: str = "start", episode: str = "episode"
) -> pd.DataFrame:
    """Cut each row's follow-up at the given times, as R's ``survSplit`` does.

    Parameters
    ----------
    data : DataFrame, Arrow table or dict
        The rows to cut, from pandas or polars. They are not changed.
    time, status : str
        Column names. ``time`` becomes the stop, in days if it was a timedelta. Only a row's last
        piece keeps its event.
    cuts : array_like
        The times at which to cut, in any order.
    start : str
        The column for each piece's start. If the data have it, the rows begin there; else at 0,
        with a warning if another column, such as ``tstart``, seems to hold their starts.
    episode : str
        The column for each piece's interval: 1 up to and including the first cut, then 2, ...

    Returns
    -------
    DataFrame
        The pieces, ready for ``Surv(start, time, status)``. A row that lacks a time or a status
        stays whole. A named index is repeated, and any other is renumbered.

    Examples
    --------
    >>> split({"time": [5, 30], "status": [1, 1]}, "time", "status", [12])
       time  status  start  episode
    0   5.0       1    0.0        1
    1  12.0       0    0.0        1
    2  30.0       1   12.0        2
    """
    table = Table(data)
    for name in (time, status):
        if name not in table.names:
            raise unknown_column(str(name), table.names)
    if len({time, status, start, episode}) < 4:
        raise ValueError("time, status, start and episode must be four different names.")
    if episode in table.names:
        raise ValueError(f"The data have a column {episode!r} already; pass another as episode=.")
    cuts = _distinct_cuts(cuts)

    stop, event = _times(table, time), table.column(status)
    if start in table.names:
        entry = _times(table, start)
    else:
        entry = np.zeros(len(table))
        _warn_of_unused_start(table, time, stop, status=status, start=start)
    if np.any(empty := entry >= stop):
        raise ValueError(f"{time!r} is not after the start in {where(table.index, empty)}.")
    # A cut within rounding of a row's end would leave a piece of no length.
    first = np.searchsorted(cuts, np.nan_to_num(entry) * (1 + TIME_NOISE), side="right")
    pieces = np.maximum(np.searchsorted(cuts, stop * (1 - TIME_NOISE)) - first, 0) + 1
    pieces[np.isnan(entry + stop) | is_missing(event)] = 1
    _check_size(table, rows=int(pieces.sum()), columns=len({*table.names, start, episode}))

    # These arrays have an entry for each piece.
    row = np.repeat(np.arange(len(table)), pieces)
    place_in_row = np.arange(len(row)) - (np.cumsum(pieces) - pieces)[row]
    interval = first[row] + place_in_row
    last = place_in_row == pieces[row] - 1
    edges = np.r_[0, cuts, np.inf]

    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: table.column(name) for name in table.names})
    out = data.take(row).reset_index(drop=True)
    out[time] = np.where(last, stop[row], edges[interval + 1])
    out[status] = _censored(out[status], ~last)
    out[start] = np.where(place_in_row == 0, entry[row], edges[interval])
    out[episode] = interval + 1
    return out.set_axis(table.index[row]) if any(table.index.names) else out


def _distinct_cuts(cuts: Any) -> np.ndarray:
    """Return the cuts in order, without any that differs from the one before only by rounding."""
    given = pd.Series(np.ravel(unmasked(cuts)))
    ordered = np.unique(as_time(plain(given), "cuts", given.index))
    return ordered[np.diff(ordered, prepend=-np.inf) > TIME_NOISE * ordered]


def _warn_of_unused_start(
    table: Table, time: str, stop: np.ndarray, *, status: str, start: str
) -> None:
    """Warn if the rows are taken to begin at 0 though a column looks like a start."""
    if found := likely_starts(table, time, stop, taken=(status,)):
        warn(
            f"The data have no column {start!r}, so every row is taken to begin at 0, but "
            f"{listing(found)} seems to hold the rows' starts. If so, pass start={found[0]!r}. "
            f"If they do begin at 0, add a column {start!r} of zeros.",
            DataWarning,
        )


def _check_size(table: Table, *, rows: int, columns: int) -> None:
    """Refuse a result of this size if it would add too much to the table."""
    if (rows - len(table)) * columns > _MAX_ADDED_VALUES:
        raise ValueError(
            f"These cuts would make {rows:,} rows of {columns:,} columns. The limit is "
            f"{_MAX_ADDED_VALUES:,} for added rows times columns. Use fewer cuts, or pass only "
            "the columns that the model needs."
        )


def _times(table: Table, name: str) -> np.ndarray:
    """Return a column of times as floats, with NaN where it is missing."""
    column, out = table.column(name), np.full(len(table), np.nan)
    present = ~is_missing(column)
    out[present] = as_time(plain(column[present]), f"The time {name!r}", table.index[present])
    return out


def _censored(status: pd.Series, rows: np.ndarray) -> pd.Series:
    """Return the status with these rows censored, in the column's own coding.

    The other rows keep their values, since other numbers may stand for other kinds of event.
    """
    values = plain(pd.Series(status[~is_missing(status)].unique()).astype(object))
    code: Any = 1 if set(values) in ({1, 2}, {2}) else 0
    if values.dtype.kind == "b":
        code = False
    elif len(values) and values.dtype.kind not in "iuf":
        raise ValueError(
            f"The status {status.name!r} holds {listing(values)}. It must be False/True, numbers "
            "with 0 for censoring, or 1/2 with 2 as the event."
        )
    if isinstance(status.dtype, pd.CategoricalDtype) and code not in status.cat.categories:
        status = status.cat.add_categories([code])
    return status.mask(rows, code)
