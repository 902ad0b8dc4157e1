"""Reads the response, as R's Surv() writes it. Besides right-censored times, it may hold these:

    Surv(lower, upper, type="interval2")          the event fell in (lower, upper]
    Surv(time, time2, status, type="interval")    status 0 right, 1 exact, 2 left, 3 an interval
    Surv(time, status, type="left")               status 0: the event came before the time

Each may have ``entry=``. All three are first put in the form of "interval2".
"""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._frames import plain
from frailtymodels.data._values import as_status, as_time, describe_text, snap_times, where

from ._expression import Expression
from ._schema import evaluate_column

#: The numbers of arguments that each type takes, apart from ``entry``.
_ARGUMENTS = {"right": (2, 3), "counting": (3,), "left": (2,), "interval2": (2,), "interval": (3,)}
_ORDER = ["start", "time", "time2", "stop", "event", "status"]
_NOT_GIVEN = {"", "na", "nan", "<na>", "none", "."}


class Outcome(NamedTuple):
    """The rows' outcomes. An event in an interval has that interval's midpoint as its ``time``."""

    start: Floats | None
    time: Floats
    status: Bools
    intervals: Floats | None = None  # as in ``SurvivalData``


def surv_arguments(call: ast.Call) -> tuple[list[str], str]:
    """Return the codes of Surv()'s arguments, with any entry first, and its type of censoring."""
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    given, entry = named.pop("type", ast.Constant("right")), named.pop("entry", None)
    kind = given.value if isinstance(given, ast.Constant) else None
    if not isinstance(kind, str) or kind not in _ARGUMENTS:
        raise ValueError(
            f"In Surv(), type must be one of {listing(_ARGUMENTS)}; got {ast.unparse(given)}."
        )
    arguments = call.args + [named[name] for name in _ORDER if name in named]
    on_right = kind in ("right", "counting")
    two_starts = on_right and entry is not None and len(arguments) == 3
    if len(arguments) not in _ARGUMENTS[kind] or two_starts or not set(named) <= set(_ORDER):
        raise ValueError(
            f"{ast.unparse(call)} is not supported. Write Surv(time, status), "
            "Surv(start, stop, status), Surv(lower, upper, type='interval2'), "
            "Surv(time, time2, status, type='interval') or Surv(time, status, type='left')."
        )
    arguments = arguments if entry is None else [entry, *arguments]
    return [ast.unparse(argument) for argument in arguments], "right" if on_right else kind


def surv_text(codes: list[str], kind: str) -> str:
    """Return the response as a summary shows it."""
    if kind == "right":
        return f"Surv({', '.join(codes)})"
    entries, own = _split(codes, kind)
    return f"Surv({', '.join([*own, f'type={kind!r}', *(f'entry={e}' for e in entries)])})"


def _split(response: list, kind: str) -> tuple[list, list]:
    """Return the entry, in a list that may be empty, and the other arguments."""
    first = len(response) - _ARGUMENTS[kind][0]
    return response[:first], response[first:]


def _as_end(column: pd.Series, what: str) -> Floats:
    """Return an interval's end as floats, with NaN where it is missing. A timedelta counts days."""
    if column.dtype == np.float64:
        return column.to_numpy(copy=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    out, given = np.full(len(column), np.nan), ~column.isna().to_numpy()
    values = plain(column[given])
    if not len(values):
        return out
    if values.dtype.kind == "O":  # a CSV file from R holds "Inf" and "NA"
        text = values.astype(str).str.strip()
        values = pd.to_numeric(text.where(~text.str.casefold().isin(_NOT_GIVEN)), errors="coerce")
        if (unread := values.isna() & ~text.str.casefold().isin(_NOT_GIVEN)).any():
            raise ValueError(f"{what} must be numbers, but holds {describe_text(text[unread])}.")
    if values.dtype.kind == "M":
        raise ValueError(
            f"{what} holds dates. Subtract the date of origin, as in `end - start`, to get days."
        )
    if values.dtype.kind == "b":
        raise ValueError(f"{what} is True or False, but must be a time.")
    raw = values.to_numpy()
    out[given] = raw / np.timedelta64(1, "D") if raw.dtype.kind == "m" else raw.astype(float)
    return out


class Censored:
    """The response of every row of a frame, read before any row is dropped.

    An end may be missing, so it is this class and not the columns that says which rows lack their
    response. ``marker`` is missing in just those rows.
    """

    def __init__(
        self, response: list[Expression], kind: str, raw: Mapping[str, Any], index: pd.Index
    ) -> None:
        entries, own = _split(response, kind)
        self._index, self._codes = index, [expression.code for expression in own]
        columns = [self._evaluate(e, raw, index) for e in [*entries, *own]]
        self._in_days = any(column.dtype.kind == "m" for column in columns)
        self._status = columns[-1] if kind != "interval2" else None
        clocks = zip(
            [*entries, *own], columns[: len(columns) - (kind != "interval2")], strict=False
        )
        times = [_as_end(column, f"The time {e.code!r}") for e, column in clocks]
        self._entry = times.pop(0) if entries else None
        self._kind, self._times = kind, times

        if self._status is None:
            absent = ~np.isfinite(times[0]) & ~np.isfinite(times[1]) & ~(times[0] == np.inf)
        else:
            absent = np.isnan(times[0]) | self._status.isna().to_numpy()
        if self._entry is not None:
            absent |= np.isnan(self._entry)
        self.marker = pd.Series(np.where(absent, np.nan, 0.0))

    @staticmethod
    def _evaluate(expression: Expression, raw: Mapping[str, Any], index: pd.Index) -> pd.Series:
        """Return an argument's value in every row, missing values included."""
        if expression.is_column:
            return raw[expression.columns[0]]
        columns = {name: _with_gaps(raw[name]) for name in expression.columns}
        values = expression.evaluate(columns, True)
        if np.shape(values) != (len(index),):
            return evaluate_column(expression, columns, index, learn=True)
        return pd.Series(values).reset_index(drop=True)  # a missing value is no fault here

    def _ends(self, used: Bools, notes: list[str]) -> tuple[Floats, Floats]:
        """Return the ends as type="interval2" has them."""
        first, second = self._times[0][used], self._times[-1][used]
        if self._status is None:
            return first, second
        status, name = self._status[used], self._codes[-1]
        if self._kind == "left":
            exact, one_two = as_status(status, name, self._status)
            if one_two:
                notes.append(f"{name} is coded 1/2: 2 is an exact time and 1 is left-censored.")
            return np.where(exact, first, np.nan), first
        code = pd.to_numeric(plain(status.astype(object)), errors="coerce").to_numpy(float)
        if np.any(unknown := ~np.isin(code, (0, 1, 2, 3))):
            raise ValueError(
                f"With type='interval' the status {name!r} must be 0 (right-censored), 1 (exact), "
                "2 (left-censored) or 3 (an interval); it is not in "
                f"{where(self._index[used], unknown)}."
            )
        if np.any(open_ended := (code == 3) & np.isnan(second)):
            raise ValueError(
                f"The status is 3, an interval, but {self._codes[1]!r} is missing in "
                f"{where(self._index[used], open_ended)}. A right-censored row has the status 0."
            )
        upper = np.select([code == 0, code == 3], [np.inf, second], first)
        return np.where(code == 2, np.nan, first), upper

    def outcome(self, used: Bools, notes: list[str]) -> Outcome:
        """Check the rows in use, and return their outcomes."""
        index, (lower, upper) = self._index[used], self._ends(used, notes)
        entry = np.zeros(len(index)) if self._entry is None else self._entry[used]
        left_open = np.isnan(lower) | (lower == -np.inf)
        lower, upper = np.where(left_open, 0, lower), np.where(np.isnan(upper), np.inf, upper)

        def refuse(bad: Bools, fault: str, advice: str) -> None:
            if bad.any():
                raise ValueError(f"{fault} in {where(index, bad)}. {advice}")

        origin = "Count time from an origin that comes before every visit."
        refuse((lower < 0) | (upper < 0) | (entry < 0), "An end or an entry is negative", origin)
        never = "For a row without an event, give its last visit and an infinite upper end."
        refuse(np.isinf(lower), "The lower end is infinite", never)
        refuse(left_open & (upper == 0), "The event is said to come before time 0", origin)
        status = np.isfinite(upper)
        times = np.concatenate([lower, np.where(status, upper, lower), np.minimum(entry, 1e300)])
        lower, upper, entry = np.split(snap_times(times), 3)
        refuse(upper < lower, "The upper end is below the lower", "Check the order of the two.")
        if self._entry is not None:
            advice = "A row must enter before its last visit; correct such rows or leave them out."
            refuse(
                (entry >= upper) & (entry > 0), "The entry is not before the interval's end", advice
            )
            lower = np.maximum(lower, entry)  # a row that entered had had no event

        wide = lower < upper
        left = wide & (lower == entry)
        if self._in_days:
            notes.append("Time is in days.")
        notes.append(
            f"Of the events, {np.sum(status & ~wide)} are exact, {left.sum()} left-censored and "
            f"{np.sum(wide & ~left)} interval-censored."
        )
        return Outcome(
            start=entry if entry.any() else None,
            time=np.where(wide, (lower + upper) / 2, lower),
            status=status,
            intervals=np.array([lower, upper]) if wide.any() else None,
        )


def _with_gaps(column: Any) -> Any:
    """Return a column in a plain dtype that can hold its missing values, as NaN or NaT."""
    if not isinstance(column, pd.Series):
        return column
    given = ~column.isna()
    return plain(column[given]).reindex(column.index) if given.any() else column.astype(float)


def right_censored(
    response: list[Expression],
    columns: Mapping[str, Any],
    raw: Mapping[str, Any],
    index: pd.Index,
    notes: list[str],
) -> Outcome:
    """Return the start (or None), the time and the status, and note how they were read.

    ``raw`` holds the columns before any row was left out, which settles the status's coding.
    """
    *clocks, event = response
    values = [evaluate_column(e, columns, index, learn=True) for e in response]
    times = [
        as_time(v, f"The time {e.code!r}", index) for e, v in zip(clocks, values, strict=False)
    ]
    if values[-2].dtype.kind == "m":
        notes.append("Time is in days.")
    whole = raw[event.columns[0]] if event.is_column else None
    status, one_two = as_status(values[-1], event.code, whole)
    if one_two:
        notes.append(f"{event.code} is coded 1/2: 2 is the event and 1 is censored.")
    # Starts and stops are snapped together, so that a row begins exactly where another ended.
    *start, time = np.split(snap_times(np.concatenate(times)), len(times))
    return Outcome(start[0] if start else None, time, status)
