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
    """The names and labels of a model, and the recipe for reading new rows as it read its own."""

    formula: str | None  # None for a model made from arrays
    response: str  # such as "Surv(time, status)"
    time_name: str
    design: Design
    offset: list[Expression]  # to be summed
    strata: list[Expression]  # a stratum is a combination of their values
    cluster: list[Expression]  # likewise; empty if there are random terms
    stratum_labels: pd.Index | None  # None if there are no strata
    cluster_labels: pd.Index | None  # None once the data are removed, as is the index
    index: pd.Index | None  # the user's labels of the fitted rows
    notes: list[str]  # sentences for the summary on how the data were read
    effects: list[EffectTerm] = field(default_factory=list)  # the random terms
    kept: dict[str, Any] = field(default_factory=dict)  # source columns; see _source_columns.py

    @property
    def strata_title(self) -> str:
        """The arguments of strata(), as they were written."""
        return ", ".join(expression.code for expression in self.strata)

    def expressions(self, strata: bool, clusters: bool) -> list[Expression]:
        """Return the expressions of the covariates and the offset, and others on request.

        ``strata`` adds the strata and the random slopes, and ``clusters`` adds the groupings.
        """
        covariates = [factor.expression for factor in self.design.factors.values()]
        slopes = [slope for term in self.effects for slope in term.slopes]
        groups = self.cluster + [group for term in self.effects for group in term.groups]
        return covariates + self.offset + (self.strata + slopes) * strata + groups * clusters

    def read(self, data: Any, strata: bool = False, clusters: bool = False) -> NewRows:
        """Return new rows, coded as the fitted ones were.

        The covariates and the offset are always read. ``strata`` adds the strata and the random
        terms' slopes, and ``clusters`` looks the rows' groups up among the fitted ones. Only the
        columns that are read have to be there.
        """
        if self.formula is None and isinstance(data, np.ndarray | list):
            data = self._name_columns(unmasked(data))
        table = Table(data)
        raw = read_columns(table, self.expressions(strata, clusters=False))
        complete = ~any_missing(raw, len(table))
        columns, index = keep_rows(raw, complete), table.index[complete]
        stratum, cluster = np.zeros(len(index), np.intp), np.full(len(table), -1)
        if not len(index):
            no_effects = [
                TermCells(level=stratum, z=np.empty((0, len(term.columns))), n_levels=0)
                for term in self.effects
            ]
            return NewRows(
                index=table.index,
                complete=complete,
                exog=np.empty((0, len(self.design.names))),
                offset=np.empty(0),
                stratum=stratum,
                cluster=cluster[:0],
                effects=no_effects,
            )
        if strata and self.stratum_labels is not None:
            codes, labels = evaluate_groups(self.strata, columns, index)
            name = f"strata({self.strata_title})"
            new_labels = labels.to_flat_index().to_series()
            stratum = level_codes(new_labels, list(self.stratum_labels), name)[codes]
        if clusters and self.cluster:
            cluster = _find_groups(self.cluster, self.cluster_labels, table)
        exog = self.design.matrix(columns, index)
        offset = evaluate_offset(self.offset, columns, index)
        effects = []
        for term in self.effects if strata else []:
            level = np.full(len(index), -1)
            if clusters and self._should_look_up(term, table):
                level = _find_groups(term.groups, term.labels, table)[complete]
            z = term.z(term.design.matrix(columns, index))
            effects.append(TermCells(level=level, z=z, n_levels=int(level.max()) + 1))
        return NewRows(
            index=table.index,
            complete=complete,
            exog=exog,
            offset=offset,
            stratum=stratum,
            cluster=cluster[complete],
            effects=effects,
        )

    def _should_look_up(self, term: EffectTerm, table: Table) -> bool:
        """Return whether to look for this term's groups in the table.

        A grouping whose column is absent is taken as new. If all are absent, each is looked up all
        the same, so that the user is told which column is lacking.
        """

        def has_columns(each: EffectTerm) -> bool:
            return all(name in table.names for group in each.groups for name in group.columns)

        return has_columns(term) or not any(map(has_columns, self.effects))

    def _name_columns(self, exog: Floats) -> dict[str, Floats]:
        """Return a bare array of covariates as a dict by the fitted names."""
        names = self.design.names
        if exog.ndim < 2:
            exog = exog.reshape(-1, 1) if len(names) == 1 else exog.reshape(1, -1)
        if exog.ndim != 2 or exog.shape[1] != len(names):
            raise ValueError(f"The fit has {len(names)} covariates; got shape {exog.shape}.")
        return dict(zip(names, exog.T, strict=True))


def _find_groups(groups: list[Expression], fitted: pd.Index, table: Table) -> Ints:
    """Return each row's place among the fitted labels, or -1 if its own is new or missing."""
    raw, out = read_columns(table, groups), np.full(len(table), -1)
    known = ~any_missing(raw, len(table))
    if known.any():
        codes, labels = evaluate_groups(groups, keep_rows(raw, known), table.index[known])
        found = fitted.get_indexer(labels)
        if np.all(found < 0):
            _refuse_match_only_as_text(labels, fitted)
        out[known] = found[codes]
    return out


def _refuse_match_only_as_text(labels: pd.Index, fitted: pd.Index) -> None:
    """Refuse labels such as "1" for the fit's 1, which would silently count as new groups."""
    for level in range(labels.nlevels):
        new, old = labels.get_level_values(level), fitted.get_level_values(level)
        if not new.isin(old).any() and new.astype(str).isin(old.astype(str)).any():
            raise ValueError(
                f"The labels in {new.name} match the fit's only as text: they are "
                f"{new.dtype} here and were {old.dtype}. Convert them."
            )


def read_columns(
    table: Table, expressions: Iterable[Expression], caller: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return, by name, each column that the expressions read.

    A name that the table lacks is taken from the variables of ``caller``. Each column is a Series
    indexed by position, except that a caller's matrix stays a matrix.
    """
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
    """Return, for each column, which rows lack a value."""
    return {
        name: is_missing(c) if isinstance(c, pd.Series) else np.isnan(c).any(axis=1)
        for name, c in columns.items()
    }


def any_missing(columns: Mapping[str, Any], rows: int) -> Bools:
    """Return which rows lack a value in any of the columns."""
    return np.any([np.zeros(rows, bool), *missing_by_column(columns).values()], axis=0)


def keep_rows(columns: Mapping[str, Any], keep: Bools) -> dict[str, Any]:
    """Return the columns at the rows marked in ``keep``, in plain dtypes."""
    if not keep.all():
        columns = {name: take(c, np.flatnonzero(keep)) for name, c in columns.items()}
    return {name: plain(c) if isinstance(c, pd.Series) else c for name, c in columns.items()}


def evaluate_column(
    expression: Expression, columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> pd.Series:
    """Return an expression's value for each row. ``learn`` marks the fitted rows."""
    column = one_per_row(expression.evaluate(columns, learn), expression.code, index)
    if learn:
        expression.row_wise = is_row_wise(expression, column, columns, index)
    return column


def evaluate_groups(
    expressions: list[Expression], columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> tuple[Ints, pd.Index]:
    """Return each row's code among the expressions' combinations, and their labels."""
    values = [evaluate_column(e, columns, index, learn) for e in expressions]
    return as_groups(values, [e.title for e in expressions])


def evaluate_offset(
    expressions: list[Expression], columns: Mapping[str, Any], index: pd.Index, learn: bool = False
) -> Floats:
    """Return the sum of the offsets in each row, which is 0 if there are none."""
    total = np.zeros(len(index))
    for e in expressions:
        total += as_numbers(evaluate_column(e, columns, index, learn), f"offset({e.code})", index)
    return total
