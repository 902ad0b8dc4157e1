"""What was learnt from the fitted data: names, labels, and how to read new rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._frames import Table, is_missing, plain, unmasked
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import as_groups, as_numbers

from ._design import Design
from ._expression import Expression
from ._factors import is_row_wise, level_codes, one_per_row, take
from ._random_terms import EffectTerm


@dataclass(frozen=True)
class Schema:
    formula: str | None  # None for a model made from arrays
    response: str
    time_name: str
    design: Design
    offset: list[Expression]
    strata: list[Expression]
    cluster: list[Expression]
    stratum_labels: pd.Index | None
    cluster_labels: pd.Index | None  # None once the data are removed, as is the index
    index: pd.Index | None
    notes: list[str]
    effects: list[EffectTerm] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)  # of the columns in use; see _kept.py

    @property
    def strata_title(self) -> str:
        return ", ".join(expression.code for expression in self.strata)

    def expressions(self, strata: bool, clusters: bool) -> list[Expression]:
        covariates = [factor.expression for factor in self.design.factors.values()]
        slopes = [slope for term in self.effects for slope in term.slopes]
        groups = self.cluster + [group for term in self.effects for group in term.groups]
        return covariates + self.offset + (self.strata + slopes) * strata + groups * clusters

    def read(self, data: Any, strata: bool = False, clusters: bool = False) -> NewRows:
        """Only the columns that the prediction needs have to be there."""
        if self.formula is None and isinstance(data, np.ndarray | list):
            data = self._name_columns(unmasked(data))
        table = Table(data)
        raw = read_columns(table, self.expressions(strata, False))
        complete = ~any_missing(raw, len(table))
        columns, index = keep_rows(raw, complete), table.index[complete]
        stratum, cluster = np.zeros(len(index), np.intp), np.full(len(table), -1)
        if not len(index):
            exog = np.empty((0, len(self.design.names)))
            none = [TermCells(stratum, np.empty((0, len(t.columns))), 0) for t in self.effects]
            return NewRows(table.index, complete, exog, np.empty(0), stratum, cluster[:0], none)
        if strata and self.stratum_labels is not None:
            codes, labels = evaluate_groups(self.strata, columns, index)
            name = f"strata({self.strata_title})"
            stratum = level_codes(
                labels.to_flat_index().to_series(), list(self.stratum_labels), name
            )[codes]
        if clusters and self.cluster:
            cluster = _find_groups(self.cluster, self.cluster_labels, table)
        exog, offset = (
            self.design.matrix(columns, index),
            evaluate_offset(self.offset, columns, index),
        )
        effects = []
        for term in self.effects * strata:
            level = np.full(len(index), -1)
            if clusters and self._is_named(term, table):
                level = _find_groups(term.groups, term.labels, table)[complete]
            z = term.z(term.design.matrix(columns, index))
            effects.append(TermCells(level, z, int(level.max()) + 1))
        return NewRows(table.index, complete, exog, offset, stratum, cluster[complete], effects)

    def _is_named(self, term: EffectTerm, table: Table) -> bool:
        """A group whose column is absent is new; but some group's must be there."""

        def named(each: EffectTerm) -> bool:
            return all(name in table.names for group in each.groups for name in group.columns)

        return named(term) or not any(map(named, self.effects))

    def _name_columns(self, exog: Floats) -> dict[str, Floats]:
        names = self.design.names
        if exog.ndim < 2:
            exog = exog.reshape(-1, 1) if len(names) == 1 else exog.reshape(1, -1)
        if exog.ndim != 2 or exog.shape[1] != len(names):
            raise ValueError(f"The fit has {len(names)} covariates; got shape {exog.shape}.")
        return dict(zip(names, exog.T, strict=True))


def _find_groups(groups: list[Expression], fitted: pd.Index, table: Table) -> Ints:
    """Each row's place among the fitted labels; -1 if its own is new or missing."""
    raw, out = read_columns(table, groups), np.full(len(table), -1)
    known = ~any_missing(raw, len(table))
    if known.any():
        codes, labels = evaluate_groups(groups, keep_rows(raw, known), table.index[known])
        found = fitted.get_indexer(labels)
        for level in range(labels.nlevels * bool(np.all(found < 0))):
            new, old = labels.get_level_values(level), fitted.get_level_values(level)
            if not new.isin(old).any() and new.astype(str).isin(old.astype(str)).any():
                raise ValueError(
                    f"The labels in {new.name} match the fit's only as text: they are "
                    f"{new.dtype} here and were {old.dtype}. Convert them."
                )
        out[known] = found[codes]
    return out


def read_columns(
    table: Table, expressions: Iterable[Expression], caller: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Each column in use, as a Series; a caller's matrix stays a matrix."""
    out = {}
    for name in dict.fromkeys(name for e in expressions for name in e.columns):
        if name in table.names:
            out[name] = table.column(name)
        elif caller is None:
            raise unknown_column(name, table.names)
        elif np.ndim(caller[name]) == 2 and len(caller[name]) == len(table):
            out[name] = np.asarray(unmasked(caller[name]), dtype=float)
        else:
            out[name] = table.aligned(caller[name], name)
    return out


def missing_by_column(columns: Mapping[str, Any]) -> dict[str, Bools]:
    return {
        name: is_missing(c) if isinstance(c, pd.Series) else np.isnan(c).any(axis=1)
        for name, c in columns.items()
    }


def any_missing(columns: Mapping[str, Any], rows: int) -> Bools:
    return np.any([np.zeros(rows, bool), *missing_by_column(columns).values()], axis=0)


def keep_rows(columns: Mapping[str, Any], keep: Bools) -> dict[str, Any]:
    if not keep.all():
        columns = {name: take(c, np.flatnonzero(keep)) for name, c in columns.items()}
    return {name: plain(c) if isinstance(c, pd.Series) else c for name, c in columns.items()}


def evaluate_column(
    expression: Expression, columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> pd.Series:
    column = one_per_row(expression.evaluate(columns, learn), expression.code, index)
    if learn:
        expression.row_wise = is_row_wise(expression, column, columns, index)
    return column


def evaluate_groups(
    expressions: list[Expression], columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> tuple[Ints, pd.Index]:
    values = [evaluate_column(e, columns, index, learn) for e in expressions]
    return as_groups(values, [e.title for e in expressions])


def evaluate_offset(
    expressions: list[Expression], columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> Floats:
    total = np.zeros(len(index))
    for e in expressions:
        total += as_numbers(evaluate_column(e, columns, index, learn), f"offset({e.code})", index)
    return total
