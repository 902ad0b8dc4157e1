"""Reads start-stop rows as paths: each subject's spells, one after another with no gap."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._frames import Table, is_missing, plain
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import as_time, where
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_hazard_along_path
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._outcomes import has_columns, read_groups, response_codes
from frailtymodels.formula._schema import evaluate_column, keep_rows, read_columns

_NEEDS_FRAME = "path needs data: a frame of start-stop rows, with a column of labels."


class Spells(NamedTuple):
    """The spells of the paths that have no missing value, sorted by path and then by time."""

    rows: NewRows  # a row for each spell
    path: Ints  # (spells,)
    start: Floats  # (spells,)
    stop: Floats  # (spells,), infinite for a path that never ends
    bounds: Ints  # (paths + 1,): path k has the spells from bounds[k] up to bounds[k + 1]
    subjects: NewRows  # each path's first row, under the path's label


def read_spells(fit: Fit, data: Any, path: Any, kind: str) -> Spells:
    """Read the rows of ``data`` as paths, which the column ``path`` tells apart."""
    require_hazard_along_path(fit)
    if data is None:
        raise ValueError(_NEEDS_FRAME)
    if kind == "cluster":
        fit.rows("kind='cluster'")
    rows = fit.schema.read(data, strata=True, clusters=kind == "cluster")
    return arrange_spells(fit, data, path, kind, [rows])[0]


def arrange_spells(
    fit: Fit, data: Any, path: Any, kind: str, readings: list[NewRows]
) -> list[Spells]:
    """Put the rows of ``data`` into paths, once for each formula's reading of them."""
    if isinstance(data, list) or (isinstance(data, np.ndarray) and not data.dtype.names):
        raise ValueError(_NEEDS_FRAME)
    table = Table(data)
    if not pd.api.types.is_hashable(path):
        raise ValueError("path must be the name of the column that says whose each row is.")
    if path not in table.names:
        raise unknown_column(path, table.names)
    if np.any(unnamed := is_missing(table.column(path))):
        raise ValueError(f"The path {path!r} is missing in {where(table.index, unnamed)}.")
    code, values = pd.factorize(plain(table.column(path)))
    labels = pd.Index(values, name=path)
    start, stop = _read_clock(fit, table)
    order = np.lexsort([start, code])
    _check_succession(code[order], start[order], stop[order], labels)
    if fit.counts.left_truncation and kind != "conditional":
        _check_begins_at_zero(code, start, labels)

    complete = np.all([rows.complete for rows in readings], axis=0)
    whole = np.bincount(code[~complete], minlength=len(labels)) == 0
    order = order[whole[code[order]]]
    of_spell = (np.cumsum(whole) - 1)[code[order]]
    bounds, out = np.searchsorted(of_spell, np.arange(whole.sum() + 1)), []
    for rows in readings:
        rows = rows.take((np.cumsum(rows.complete) - 1)[order])
        if kind != "conditional":
            _check_one_frailty(rows, of_spell, labels[whole])
        subjects = rows.take(bounds[:-1])._replace(index=labels, complete=whole)
        out.append(Spells(rows, of_spell, start[order], stop[order], bounds, subjects))
    return out


def _read_clock(fit: Fit, table: Table) -> tuple[Floats, Floats]:
    """Return each row's start and stop: the formula's own, or else the columns so named."""
    codes = response_codes(fit.schema) or []
    codes = codes[:2] if len(codes) == 3 else ["start", "stop"]
    try:
        clocks = [Expression.bind(code, table.names, {}, len(table)) for code in codes]
    except ValueError as error:
        raise ValueError(f"A path's rows need {codes[0]} and {codes[1]}. {error}") from None
    columns = keep_rows(read_columns(table, clocks), np.ones(len(table), bool))
    start, stop = (evaluate_column(each, columns, table.index, learn=True) for each in clocks)
    endless = np.zeros(len(stop), bool) if stop.dtype.kind != "f" else np.isposinf(stop.to_numpy())
    finite_stop = as_time(stop.mask(endless, 0.0), f"The time {codes[1]!r}", table.index)
    starts = as_time(start, f"The time {codes[0]!r}", table.index)
    stops = np.where(endless, np.inf, finite_stop)
    if np.any(empty := starts >= stops):
        raise ValueError(
            f"A start must come before its stop; it does not in {where(table.index, empty)}."
        )
    return starts, stops


def _check_succession(path: Ints, start: Floats, stop: Floats, labels: pd.Index) -> None:
    """Refuse sorted spells unless each begins where the one before it in its path ends."""
    follows, gap = path[1:] == path[:-1], start[1:] - stop[:-1]
    broken = np.flatnonzero(follows & (np.abs(gap) > TIME_NOISE * start[1:]))
    if len(broken):
        k, count = broken[0], len(np.unique(path[broken]))
        fault = "a gap" if gap[k] > 0 else "an overlap"
        raise ValueError(
            f"The path {listing([labels[path[k]]])} has {fault}: one row stops at {stop[k]:g} and "
            f"the next starts at {start[k + 1]:g}. Each row must start where the one before it "
            "stops." + (f" {count} paths have such faults." if count > 1 else "")
        )


def _check_begins_at_zero(path: Ints, start: Floats, labels: pd.Index) -> None:
    """Refuse a late beginning, where survival until then would tell of the frailty."""
    if np.any(late := np.bincount(path[start == 0], minlength=len(labels)) == 0):
        raise ValueError(
            f"With left_truncation=True a path must begin at 0; {listing(labels[late])} does not. "
            "Begin it there, and pass start= to condition on survival until entry."
        )


def _check_one_frailty(rows: NewRows, path: Ints, labels: pd.Index) -> None:
    """Refuse a path whose frailty would change along the way."""
    follows = path[1:] == path[:-1]

    def changing(columns: list[Any]) -> pd.Index:
        values = np.column_stack(columns)
        return labels[np.unique(path[1:][follows & np.any(values[1:] != values[:-1], axis=1)])]

    if len(movers := changing([rows.cluster, *(term.level for term in rows.effects)])):
        raise ValueError(
            f"The path {listing(movers)} moves between clusters, but a curve has one frailty. "
            "Use kind='marginal' or 'conditional', or keep each path in one cluster."
        )
    if rows.effects and len(movers := changing([term.z for term in rows.effects])):
        raise ValueError(
            f"A covariate with a random slope changes along the path {listing(movers)}, but a "
            "curve has one frailty. Use kind='conditional', or hold that covariate fixed."
        )


def warn_of_spells(fit: Fit, data: Any) -> None:
    """Warn if rows that will each get a curve are plainly the successive spells of subjects."""
    if data is None or isinstance(data, np.ndarray | list | NewRows) or not fit.counts.start_stop:
        return
    table, successive = Table(data), False
    with contextlib.suppress(ValueError):  # rows without a usable clock are no spells
        successive = len(table) > 1 and _are_successive(fit, table)
    if successive:
        warn(
            "The rows look like successive spells of a subject, but each gets a curve of its own, "
            "from time 0 with fixed covariates. For one curve that follows the changes, pass "
            "path='id', naming the column that says whose each row is. For a curve for each row, "
            "leave out the column of start times.",
            DataWarning,
        )


def _are_successive(fit: Fit, table: Table) -> bool:
    """Say whether most rows that start late do so where the row before them stops."""
    start, stop = _read_clock(fit, table)
    group = np.zeros(len(table), int)
    if fit.schema.cluster and has_columns(fit.schema.cluster, table):
        group = read_groups(fit.schema.cluster, table, np.ones(len(table), bool))[0]

    def continued(order: Ints) -> Bools:
        return (start[order][1:] == stop[order][:-1]) & (np.diff(group[order]) == 0)

    orders = np.arange(len(table)), np.lexsort([start, group])
    late = np.count_nonzero(start > start.min())
    return any(2 * np.count_nonzero(continued(order)) > late for order in orders)
