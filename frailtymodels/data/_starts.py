"""Recognises a column that holds the times at which the rows begin."""

import re
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Bools, Floats

from ._frames import Table, is_missing, plain

_CLOCK = "(t|time|days?|weeks?|months?|years?)?"
_START_NAME = re.compile(f"{_CLOCK}(start|begin|entry|enter|from){_CLOCK}|t0|time0")
_END_WORD = re.compile("stop|end|exit|out|to|[12]$")
_START_WORDS = ("start", "begin", "entry", "enter", "in", "from", "0", "1")
_NEARLY_ALL = 0.9


def likely_starts(table: Table, time: str, stop: Floats, taken: tuple[str, ...]) -> list[Any]:
    """Return the names of the columns that seem to hold the rows' starts.

    Such a column precedes ``stop``, the values of the column ``time``, and either is named like a
    start or continues other rows. The columns in ``taken`` have another use.
    """
    found = []
    for name in table.names:
        if name == time or name in taken or table.names.count(name) > 1:
            continue
        values = _as_numbers(table, name)
        after_zero = (values > 0) & ~np.isnan(stop)
        if not after_zero.any() or np.any(values < 0):
            continue
        precedes = values[after_zero] < stop[after_zero]
        named = _is_named_like_a_start(str(name), str(time)) and precedes.mean() >= _NEARLY_ALL
        if named or (precedes.all() and _continues_rows(values, after_zero, stop)):
            found.append(name)
    return found


def _as_numbers(table: Table, name: Any) -> Floats:
    """Return a column as floats, NaN where it has no number. A timedelta counts days."""
    column, out = table.column(name), np.full(len(table), np.nan)
    if column.dtype.kind in "iufm":
        present = ~is_missing(column)
        values = plain(column[present]).to_numpy()
        out[present] = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values
    return out


def _is_named_like_a_start(name: str, time: str) -> bool:
    """Return whether a name is like ``tstart``, or ``age_in`` beside ``age_out``."""
    name, time = (re.sub(r"[\W_]", "", text.lower()) for text in (name, time))
    counterparts = [
        time[: end.start()] + word + time[end.end() :]
        for end in _END_WORD.finditer(time)
        for word in _START_WORDS
    ]
    return bool(_START_NAME.fullmatch(name)) or name in counterparts


def _continues_rows(values: Floats, after_zero: Bools, stop: Floats) -> bool:
    """Return whether nearly every start after 0 is another row's stop, beyond chance."""
    starts = values[after_zero]
    if len(starts) >= 4 and np.mean(starts == np.roll(stop, 1)[after_zero]) >= _NEARLY_ALL:
        return True
    # The rows may be in any order. Pair each start with a stop of its own.
    begun, ended = pd.Series(starts).value_counts(), pd.Series(stop).value_counts()
    paired = np.minimum(begun, ended.reindex(begun.index, fill_value=0)).sum()
    return bool(len(begun) >= 10 and paired >= _NEARLY_ALL * len(starts))
