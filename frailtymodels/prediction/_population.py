"""The subjects over whom a prediction is averaged."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._frames import Table, factorize
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import (
    crossed,
    fitted_groups,
    has_families,
    innermost,
    like_gap_times,
)
from frailtymodels.fit._stacked_recipe import ADVICE, stacks_kinds
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._schema import any_missing, evaluate_groups, keep_rows, read_columns
from frailtymodels.formula._source_columns import recall

_ONE_EACH = "Pass data= with one row for each subject."


class Population(NamedTuple):
    """The rows to average over, with their weights and groups."""

    columns: dict[str, Any]  # as they were before the formula was applied
    weight: Floats  # of each row's subject
    cluster: Ints  # the fitted cluster to which each row belongs, or -1
    groups: list[Ints]  # each row's code in each grouping
    repeats: Ints | int = 1  # how many rows stand for each row's subject


def used_columns(fit: Fit) -> list[str]:
    """Return the names of the columns on which a marginal prediction depends."""
    expressions = fit.schema.expressions(True, False)
    return list(dict.fromkeys(name for e in expressions for name in e.columns))


def fitted_column(fit: Fit, name: str, purpose: str, advice: str = "Fit again.") -> Any:
    """Return a column of the fitted rows, as it was before the formula was applied."""
    exog = fit.rows(purpose).data.exog
    if (column := recall(name, fit.schema.kept, fit.schema.design, exog)) is None:
        raise ValueError(
            f"{purpose} needs the column {name!r}, which the release that saved these results "
            f"did not keep. {advice}"
        )
    return column


def population(fit: Fit, data: Any, fixed: Collection[str]) -> Population:
    """Return the rows of ``data``, or if that is None one fitted row for each subject.

    The columns named in ``fixed`` are left out, since the caller sets them.
    """
    own = fit.rows("standardize").data
    names = [name for name in used_columns(fit) if name not in fixed]
    if data is not None:
        return _given_population(fit, own, Table(data), names)
    if any(name not in fixed for e in fit.schema.strata for name in e.columns) and stacks_kinds(
        fit
    ):
        raise ValueError(
            f"standardize would average over the strata. {ADVICE} If the strata do hold different "
            "subjects, pass those as data=."
        )
    columns = {name: fitted_column(fit, name, "standardize", "Pass data=.") for name in names}
    weight, groups, inner = own.total_weights, fitted_groups(own), innermost(own)
    first, sure = _first_rows(own)
    if gaps := like_gap_times(own):
        warn(
            "The rows look like gap times, so each cluster counts as one subject. If the rows are "
            "the subjects, pass them as data=.",
            DataWarning,
        )
    elif first.all() and not sure:
        warn(
            "Rows start at different times and none continues another, so each counts as a "
            f"subject. If that is wrong: {_ONE_EACH.lower()}",
            DataWarning,
        )
    elif not sure:
        raise ValueError(
            "Some rows continue others, but a cluster holds several subjects and they cannot be "
            f"told apart. {_ONE_EACH}"
        )
    if changing := [
        name for name in names if _changes_within_subjects(columns[name], inner, first)
    ]:
        raise ValueError(
            f"{listing(changing)} changes from one of a subject's rows to the next, and "
            f"standardize holds covariates fixed over time. Set it in `at`. Or: {_ONE_EACH.lower()}"
        )
    groups = [code[first] for code in groups]
    repeats = np.bincount(inner[first])[inner[first]] if gaps else 1
    return Population(keep_rows(columns, first), weight[first], own.cluster[first], groups, repeats)


def _first_rows(data: SurvivalData) -> tuple[Bools, bool]:
    """Mark the row with which each subject begins, and say whether that is beyond doubt."""
    start = data.start
    if start is None or data.left_truncation or np.ptp(start) == 0:
        return np.ones(len(data.time), bool), True
    group = innermost(data)
    order = np.lexsort([start, group])
    same = np.diff(group[order]) == 0
    if np.all(start[order][1:][same] >= data.time[order][:-1][same]):  # one subject in each
        first = np.empty(len(group), bool)
        first[order] = np.append(True, ~same)
        return first, True
    # A row continues another if it starts when one of its group ends. Complex numbers hold pairs.
    first = ~np.isin(group + 1j * start, group + 1j * data.time)
    return first, bool(np.ptp(start[first]) == 0)


def _changes_within_subjects(column: Any, group: Ints, first: Bools) -> bool:
    """Say whether a later row has a value that no first row of its group has."""
    if first.all() or not isinstance(column, pd.Series):
        return False
    key = factorize(column)[0].astype(np.int64) * (int(group.max()) + 1) + group
    return not np.isin(key[~first], key[first]).all()


def _given_population(fit: Fit, own: SurvivalData, table: Table, names: list[str]) -> Population:
    """Read the user's rows, and find the fitted cluster to which each belongs."""
    if absent := [name for name in names if name not in table.names]:
        raise unknown_column(absent[0], table.names)
    columns = {name: table.column(name) for name in names}
    complete = ~any_missing(columns, len(table))
    if not complete.any():
        raise ValueError("data has no complete row to average over.")
    if not complete.all():
        warn(f"Dropped {np.sum(~complete)} of {len(table)} rows for missing values.", DataWarning)

    schema, terms = fit.schema, own.cells.by_row() if own.cells else []
    named = [(t.groups, t.labels) for t in schema.effects] or [
        (schema.cluster, schema.cluster_labels)
    ]
    levels = [_level_codes(groups, labels, table)[complete] for groups, labels in named]
    fitted = [term.level for term in terms] or [own.cluster]
    cluster, groups = np.full(complete.sum(), -1), list(levels)
    for k, (level, known) in enumerate(zip(levels, fitted, strict=True)):
        cluster_of_level = np.full(max(level.max(), known.max()) + 1, -1)
        cluster_of_level[known] = own.cluster
        cluster = np.maximum(cluster, cluster_of_level[level])
        if terms and terms[k].related and has_families(own):
            groups[k] = np.where(
                cluster_of_level[level] < 0, own.n_clusters + level, cluster_of_level[level]
            )
    if _repeats_subjects(own, fitted, levels):
        warn(
            "data seems to hold several rows for a subject, and each row counts once in the mean. "
            + _ONE_EACH,
            DataWarning,
        )
    return Population(keep_rows(columns, complete), np.ones(len(cluster)), cluster, groups)


def _level_codes(groups: list[Expression], fitted: Any, table: Table) -> Ints:
    """Code each row's level of one grouping.

    The fit's levels keep their codes. A row that names no level is a level by itself.
    """
    out = len(fitted) + len(table) + np.arange(len(table))
    if groups and all(name in table.names for e in groups for name in e.columns):
        raw = read_columns(table, groups)
        if (named := ~any_missing(raw, len(table))).any():
            codes, labels = evaluate_groups(groups, keep_rows(raw, named), table.index[named])
            found = fitted.get_indexer(labels)
            out[named] = np.where(found < 0, len(fitted) + np.arange(len(found)), found)[codes]
    new = out >= len(fitted)
    out[new] = len(fitted) + np.unique(out[new], return_inverse=True)[1]
    return out


def _repeats_subjects(own: SurvivalData, fitted: list[Ints], given: list[Ints]) -> bool:
    """Say whether the new rows outnumber the subjects of a group whose fitted rows did too."""
    group = crossed([np.append(*pair) for pair in zip(fitted, given, strict=True)])
    old, new, count = group[: len(own.time)], group[len(own.time) :], group.max() + 1
    subjects = 1 if like_gap_times(own) else np.bincount(old[_first_rows(own)[0]], minlength=count)
    rows = np.minimum(np.bincount(old, minlength=count), np.bincount(new, minlength=count))
    return bool(np.any(rows > subjects))
