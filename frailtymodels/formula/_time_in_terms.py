"""Notices terms that are made from the event time, which no model may know in advance."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats
from frailtymodels.data._survival import SurvivalData

from ._expression import Expression

_SAMPLE = 64  # rows that rule out nearly every column before any sorting
_LEAST_STEPS = 8  # fewer could follow the times by chance


def outcome_warning(
    data: SurvivalData,
    names: list[str],
    clocks: list[Expression],
    terms: Iterable[Expression],
    columns: Mapping[str, Any],
) -> str | None:
    """Return a warning if a term is made from the event time, and otherwise None.

    ``names`` are those of the covariate columns. ``clocks`` are the expressions of the start, if
    any, and of the time.
    """
    named = _time_columns(clocks, columns, data.time)
    found = [
        term.title
        for term in terms
        if any(
            name in named or _is_outcome(_as_floats(columns[name]), data) for name in term.columns
        )
    ]
    if not found:
        found = [name for name, x in zip(names, data.exog.T, strict=True) if _is_outcome(x, data)]
    if not found or _split_at_every_event(data):
        return None
    return (
        f"{listing(dict.fromkeys(found))} is computed from the event time, or equals it. That puts "
        "the outcome among the covariates, so the estimates are wrong. For an effect that changes "
        "with time, write tv(x). For a covariate that changes, split the rows with fm.split."
    )


def _time_columns(clocks: list[Expression], columns: Mapping[str, Any], time: Floats) -> set[str]:
    """Return the column that says when a row ends, as a set of at most one name.

    It is neither the start nor an origin that is subtracted. If several remain, it is the one
    whose ranks follow the time most closely.
    """
    *start, stop = clocks
    known = {name for clock in start for name in clock.columns}
    for node in ast.walk(ast.parse(stop.code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            known |= stop.columns_in(node.right) - stop.columns_in(node.left)
    left = [name for name in stop.columns if name not in known]
    if len(left) < 2:
        return set(left)

    def rank_correlation(name: str) -> float:
        values = _as_floats(columns[name])
        if values is None or not np.ptp(values) or not np.ptp(time):
            return 0.0
        return abs(pd.Series(values).rank().corr(pd.Series(time).rank()))

    return {max(left, key=rank_correlation)}


def _as_floats(column: Any) -> Floats | None:
    """Return a column of numbers, dates or durations as floats, and None for any other."""
    values = np.asarray(column) if isinstance(column.dtype, np.dtype) else None
    if values is None or values.ndim > 1 or values.dtype.kind not in "iufmM":
        return None
    return values.astype(float, copy=False)


def _is_outcome(values: Floats | None, data: SurvivalData) -> bool:
    """Return whether the values follow the rows' ends or lengths, and not their starts."""
    if values is None:
        return False
    if data.start is None:
        return _follows(values, data.time)
    ends = _follows(values, data.time) or _follows(values, data.time - data.start)
    return ends and not _follows(values, data.start)


def _follows(values: Floats, time: Floats) -> bool:
    """Return whether the values are the times, in any unit or on any monotone scale."""
    sample, everything = slice(None, None, max(len(time) // _SAMPLE, 1)), slice(None)
    for rows in (sample, everything):
        order = np.argsort(time[rows])
        with np.errstate(invalid="ignore"):
            step = np.diff(values[rows][order])
            step[np.abs(step) <= 1e-10 * np.abs(values[rows][order][1:])] = 0
        differs_at_ties = step[np.diff(time[rows][order]) == 0].any()
        if differs_at_ties or (np.any(step > 0) and np.any(step < 0)):
            return False
    return bool(np.count_nonzero(step) >= _LEAST_STEPS or np.array_equal(values, time))


def _split_at_every_event(data: SurvivalData) -> bool:
    """Return whether no row has an event time of its stratum strictly inside it.

    All the rows at risk for an event then stop at its time, so the stop gives nothing away.
    """
    if data.start is None:
        return False
    # Complex numbers sort by their real part first: here by stratum, and then by time.
    events = np.unique((data.stratum + 1j * data.time)[data.status])
    first = np.searchsorted(events, data.stratum + 1j * data.start, side="right")
    return bool(np.all(np.searchsorted(events, data.stratum + 1j * data.time) == first))
