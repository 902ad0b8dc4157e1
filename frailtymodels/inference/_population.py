"""The subjects over whom a prediction is averaged."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import DataWarning, listing, warn
from .._types import Bools, Floats, Ints
from ..data._expression import unknown_column
from ..data._frames import Table, factorize
from ..data._schema import any_missing, evaluate_groups, keep_rows, read_columns
from ..data._survival import SurvivalData
from ._fit import Fit

_ONE_EACH = "Pass data= with one row for each subject."


class Population(NamedTuple):
    columns: dict[str, Any]
    weight: Floats  # of each row
    cluster: Ints  # of each row. The fit's keep their codes, and others follow


def used_columns(fit: Fit) -> list[str]:
    """Those on which a marginal prediction depends."""
    expressions = fit.schema.expressions(True, False)
    return list(dict.fromkeys(name for e in expressions for name in e.columns))


def kept_columns(fit: Fit, purpose: str) -> dict[str, Any]:
    """The fitted rows, as they were before the formula was applied."""
    fit.rows(f"{purpose} without data=")
    raise ValueError(f"{purpose} needs the fit's columns, which these results lack. Pass data=.")


def population(fit: Fit, data: Any, fixed: Collection[str]) -> Population:
    """The columns ``fixed`` are left out."""
    own = fit.rows("standardize").data
    names = [name for name in used_columns(fit) if name not in fixed]
    if data is not None:
        return _given(fit, own, Table(data), names)
    kept = kept_columns(fit, "standardize") if names else {}
    columns, weight = {name: kept[name] for name in names}, own.weights[own.cluster]
    if fit.counts.gap_times:
        warn(
            "The rows look like gap times, so each cluster counts as one subject. If the rows are "
            "the subjects, pass them as data=.",
            DataWarning,
        )
        return Population(columns, weight / np.bincount(own.cluster)[own.cluster], own.cluster)
    first, sure = _first_rows(own)
    if first.all() and not sure:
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
    if changing := [name for name in names if _changes(columns[name], own.cluster, first)]:
        raise ValueError(
            f"{listing(changing)} changes from one of a subject's rows to the next, and "
            f"standardize holds covariates fixed over time. Set it in `at`. Or: {_ONE_EACH.lower()}"
        )
    return Population(keep_rows(columns, first), weight[first], own.cluster[first])


def _first_rows(data: SurvivalData) -> tuple[Bools, bool]:
    """The row with which each subject begins, and whether that is beyond doubt."""
    start, group = data.start, data.cluster
    if start is None or data.left_truncation or np.ptp(start) == 0:
        return np.ones(len(group), bool), True
    order = np.lexsort([start, group])
    same = np.diff(group[order]) == 0
    if np.all(start[order][1:][same] >= data.time[order][:-1][same]):  # one subject in each
        first = np.empty(len(group), bool)
        first[order] = np.append(True, ~same)
        return first, True
    first = ~np.isin(group + 1j * start, group + 1j * data.time)
    return first, bool(np.ptp(start[first]) == 0)


def _changes(column: Any, group: Ints, first: Bools) -> bool:
    if first.all() or not isinstance(column, pd.Series):
        return False
    key = factorize(column)[0].astype(np.int64) * (int(group.max()) + 1) + group
    return not np.isin(key[~first], key[first]).all()


def _given(fit: Fit, own: SurvivalData, table: Table, names: list[str]) -> Population:
    if absent := [name for name in names if name not in table.names]:
        raise unknown_column(absent[0], table.names)
    columns = {name: table.column(name) for name in names}
    complete = ~any_missing(columns, len(table))
    if not complete.any():
        raise ValueError("data has no complete row to average over.")
    if not complete.all():
        warn(f"Dropped {np.sum(~complete)} of {len(table)} rows for missing values.", DataWarning)
    cluster = _clusters(fit, own, table)[complete]
    first, _ = _first_rows(own)
    subjects = np.bincount(own.cluster[first], minlength=own.n_clusters)
    if fit.counts.gap_times:
        subjects[:] = 1
    rows = np.bincount(cluster, minlength=own.n_clusters)[: own.n_clusters]
    if np.any((rows > subjects) & (np.bincount(own.cluster) > subjects)):
        warn(
            "data seems to hold several rows for a subject, and each row counts once in the mean. "
            + _ONE_EACH,
            DataWarning,
        )
    return Population(keep_rows(columns, complete), np.ones(len(cluster)), cluster)


def _clusters(fit: Fit, own: SurvivalData, table: Table) -> Ints:
    """A row that names no cluster is one by itself."""
    expressions, out = fit.schema.cluster, own.n_clusters + len(table) + np.arange(len(table))
    if all(name in table.names for e in expressions for name in e.columns):
        raw = read_columns(table, expressions)
        if (named := ~any_missing(raw, len(table))).any():
            codes, labels = evaluate_groups(expressions, keep_rows(raw, named), table.index[named])
            found = fit.rows("standardize").cluster_labels.get_indexer(labels)
            out[named] = np.where(found < 0, own.n_clusters + np.arange(len(found)), found)[codes]
    new = out >= own.n_clusters
    out[new] = own.n_clusters + np.unique(out[new], return_inverse=True)[1]
    return out
