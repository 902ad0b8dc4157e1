"""Reads evaluated columns as numbers, times, statuses and labels.

Throughout, ``what`` names the column in an error, and ``index`` holds the user's labels of the
rows.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints

from ._frames import factorize, plain, unmasked
from ._survival import TIME_NOISE

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_LOCAL_NUMBER = re.compile(r"\s*[-+\u2212<>]?[$€£]?\s?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%€]?\s*")
# Colour codes, HTML tags, Markdown's bold, spaces, invisible characters, a final full stop.
_CLUTTER = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|\*\*|[\s\x00-\x1f\u200b-\u200f\ufeff]|\.\s*$")
_PLACEHOLDERS = {".", "?", "n/a", "#n/a", "nan", "<na>", "null"}


def where(index: pd.Index, bad: Bools) -> str:
    """Return a phrase that counts the ``bad`` rows and names the first few by their labels."""
    count = int(np.sum(bad))
    return f"{count} row{'s' * (count != 1)} (index {listing(index[np.flatnonzero(bad)[:6]])})"


def number_share(values: Sequence[Any], counts: Ints) -> float:
    """Return the share of rows whose text looks like a number, however it is punctuated.

    ``values`` are the distinct texts, and ``counts`` says how many rows have each.
    """
    looks = [bool(_NUMBER.fullmatch(str(v)) or _LOCAL_NUMBER.fullmatch(str(v))) for v in values]
    return float(counts[looks].sum() / max(counts.sum(), 1))


def describe_text(column: pd.Series) -> str:
    """Return a phrase on which values kept a column from being numbers, and the cure."""
    values = factorize(column)[1]
    odd = [value for value in values if not _NUMBER.fullmatch(str(value))]
    if not odd:
        return f"numbers stored as text, such as {listing(values, 3)}; use pandas.to_numeric"
    if re.match(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}", str(odd[0])):
        return f"dates stored as text, such as {listing(odd, 3)}; use pandas.to_datetime"
    if any(re.fullmatch(r"\s*-?[\d.]+,\d+\s*", str(value)) for value in odd):
        return f"text such as {listing(odd)}; read the file with decimal=',' or thousands=','"
    return f"text such as {listing(odd)}; correct such values, or read them as missing (na_values=)"


def _without_categories(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return plain(column)


def as_numbers(column: pd.Series, what: str, index: pd.Index) -> Floats:
    """Return a column as finite floats, or refuse it. A timedelta counts days."""
    column = _without_categories(column)
    kind = column.dtype.kind
    if kind == "M":
        raise ValueError(
            f"{what} holds dates. Subtract the date of origin, as in `end - start`, to get days."
        )
    if kind not in "iufbm":
        raise ValueError(f"{what} must be numbers, but holds {describe_text(column)}.")
    raw = column.to_numpy()
    values = raw / np.timedelta64(1, "D") if kind == "m" else raw.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is infinite or NaN in {where(index, ~np.isfinite(values))}.")
    return values


def as_time(column: pd.Series, what: str, index: pd.Index) -> Floats:
    """Return a column as finite times that are not negative, or refuse it."""
    if column.dtype.kind == "b":
        raise ValueError(f"{what} is True or False. The order is Surv(time, status).")
    values = as_numbers(column, what, index)
    if np.any(values < 0):
        raise ValueError(f"{what} is negative in {where(index, values < 0)}.")
    return values


def as_query_times(times: Any) -> Floats:
    """Return the times at which a user asks for a curve, checked and in one dimension."""
    column = pd.Series(np.ravel(unmasked(times)))
    return as_time(column, "times", column.index)


def snap_times(values: Floats) -> Floats:
    """Make times that differ only by rounding equal to the smallest of them."""
    ordered = np.sort(values)
    gap = np.diff(ordered)
    apart = gap > TIME_NOISE * ordered[1:]
    noisy = np.flatnonzero(~apart & (gap > 0)) + 1
    if not len(noisy):
        return values
    firsts = ordered[np.append(True, apart)]
    moved = np.flatnonzero(pd.Series(values).isin(ordered[noisy]))
    out = values.copy()
    out[moved] = firsts[np.searchsorted(firsts, values[moved], side="right") - 1]
    return out


def as_status(column: pd.Series, name: str, whole: pd.Series | None) -> tuple[Bools, bool]:
    """Return which rows are events, and whether the column is coded 1/2.

    ``whole`` is the column before any row was left out: a subset holding only 1s must not turn the
    censored rows of a 1/2 coding into events.
    """
    column = _without_categories(column)
    if column.dtype.kind == "b":
        return column.to_numpy(copy=True), False
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy()
        events = numbers == 1
        n_zeros = np.count_nonzero(numbers == 0)
        if n_zeros > 0 and n_zeros + np.count_nonzero(events) == len(numbers):  # the usual 0/1
            return events, False
    values = pd.unique(column)
    if column.dtype.kind in "iuf":
        seen = set(values.tolist())
        if 0 not in seen and whole is not None:
            seen |= {code for code in (0, 2) if whole.isin([code]).any()}
        if seen <= {0, 1} or seen <= {1, 2}:
            return column.to_numpy() == (2 if 2 in seen else 1), 2 in seen
        values = np.array(sorted(seen))
    example = listing([1] if column.dtype.kind in "iuf" else values[:1])
    raise ValueError(
        f"The status {name!r} holds {listing(values)}. It must be 0/1, False/True, or 1/2 with 2 "
        f"as the event. Otherwise say which value is the event: Surv(time, {name} == {example})."
    )


def sorted_levels(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each row's code, and the values that occur: sorted, or in a categorical's order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return used.cat.codes.to_numpy().astype(np.intp), used.cat.categories
    if column.dtype == np.int64 and len(ids := column.to_numpy()):
        low = int(ids.min())
        if int(ids.max()) - low < 2 * len(ids):  # counting is quicker than hashing
            present = np.bincount(ids := ids - low) > 0
            labels = pd.Index(present.nonzero()[0] + low, np.int64, copy=False)
            return (present.cumsum() - 1).take(ids), labels
    codes, values = factorize(column)
    try:
        order = values.argsort()
    except TypeError:
        order = np.array(
            sorted(range(len(values)), key=lambda k: (str(type(values[k])), str(values[k])))
        )
    place = np.empty(len(order), np.intp)
    place[order] = np.arange(len(order))
    return place[codes], values[order]


def as_groups(columns: Sequence[pd.Series], names: Sequence[str]) -> tuple[Ints, pd.Index]:
    """Return each row's code among the combinations that occur, and their labels."""
    parts = [sorted_levels(column) for column in columns]
    for name, (_, labels) in zip(names, parts, strict=True):
        if labels.dtype.kind == "f" and np.any(np.abs(labels) >= 2**53):
            warn(
                f"The labels in {name} are floats too long to be exact, so different ones may have "
                "merged. Read them as text.",
                DataWarning,
            )
    if len(parts) == 1:
        return parts[0][0], parts[0][1].rename(names[0])
    codes = np.zeros(len(columns[0]), np.int64)
    for part, labels in parts:
        _, first, codes = np.unique(
            codes * len(labels) + part, return_index=True, return_inverse=True
        )
    levels = [labels for _, labels in parts]
    codes_by_column = [part[first] for part, _ in parts]
    return codes, pd.MultiIndex(levels=levels, codes=codes_by_column, names=names)


def stray_label_warning(column: pd.Series, name: str) -> str | None:
    """Return a warning if a few labels of groups are text and the rest are numbers."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    labels = factorize(column)[1].tolist()
    most = min(max(3, len(labels) // 10), len(labels) // 3)
    text = (label for label in labels if not _NUMBER.fullmatch(str(label)))
    odd = list(islice(text, most + 1))
    # Placeholders have a warning of their own.
    stray = [label for label in odd if str(label).strip().casefold() not in _PLACEHOLDERS]
    if len(odd) > most or not stray:
        return None
    return (
        f"The labels in {name!r} are numbers except for {listing(stray)}. Rows with such a label "
        "are taken as one group. If it is a typing error, correct it; if it means that the group "
        "is unknown, read the file with na_values=. If it is a group, make the column categorical."
    )


def warn_of_doubtful_text(column: pd.Series, name: str) -> None:
    """Warn of a label that looks like a missing value, or like another label.

    Labels such as 'A' and 'a ', or 1 and '1', are more often typing errors than not.
    """
    if column.dtype.kind != "O":
        return
    seen: dict[str, Any] = {}
    for value in factorize(column)[1].tolist():
        text = unicodedata.normalize("NFKC", str(value)).casefold()
        if text.strip() in _PLACEHOLDERS:
            warn(
                f"{name} holds {value!r}, which is taken as a label like any other. If it means "
                "that the value is missing, read the file with na_values=.",
                DataWarning,
            )
            return
        key = _CLUTTER.sub("", text) or text
        if key in seen:
            warn(
                f"{name} has values that differ only by case, spaces, markup or type, such as "
                f"{seen[key]!a} and {value!a}. They are taken as different; if they are the "
                "same, clean them first, as with .str.strip().str.lower().",
                DataWarning,
            )
            return
        seen[key] = value
