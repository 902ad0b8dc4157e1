"""Builds ``SurvivalData`` and its ``Schema`` from a formula or from arrays.

Arrays are given a formula of their own, so that both are read and checked by the same code.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, check_choice, listing, warn
from frailtymodels._utils._types import Bools, Ints
from frailtymodels.data._cells import Cells, TermCells, independent_blocks
from frailtymodels.data._checks import check_columns, check_data
from frailtymodels.data._frames import Table, as_series, plain, unmasked
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import (
    as_numbers,
    stray_label_warning,
    warn_of_doubtful_text,
    where,
)

from . import _source_columns
from ._censoring import Censored, right_censored, surv_text
from ._design import Design
from ._empty_cells import explain_empty_cell
from ._expression import Expression
from ._factors import Factor
from ._parse import Formula, parse
from ._random_terms import EffectTerm, check_random_term, check_relatedness
from ._row_weights import row_weight_column, scale_warning, with_positive_weight
from ._schema import (
    Schema,
    evaluate_groups,
    evaluate_offset,
    keep_rows,
    missing_by_column,
    read_columns,
)
from ._smooth import refuse_penalties_in
from ._time_in_terms import outcome_warning
from ._weights import cluster_weights
from .varying._columns import with_varying
from .varying._declared import split_varying

_ROW_WEIGHTS = "the row weight"  # its name among the columns, and in messages


@dataclass(frozen=True)
class Reading:
    """The user's choices on how to read the rows. See ``SharedFrailty.from_formula``."""

    weights: Any  # a column's name, a value for each row, or a Series by cluster label
    missing: str  # "drop" or "raise"
    left_truncation: bool
    mixed: bool = False  # whether the formula has random terms in place of cluster()
    relatedness: Any = None  # a dict by group
    row_weights: Any = None  # a column's name, or a value for each row


@dataclass(frozen=True)
class _BoundFormula:
    """The parts of a formula, with their names resolved to columns and values."""

    response: list[Expression]  # the start, if any, the time and the status
    cluster: list[Expression]
    strata: list[Expression]
    offset: list[Expression]
    covariates: list[Expression]
    effects: list[EffectTerm]

    @classmethod
    def of(cls, parsed: Formula, table: Table, caller: Mapping[str, Any]) -> "_BoundFormula":
        def bind(codes: Iterable[str]) -> list[Expression]:
            return [Expression.bind(code, table.names, caller, len(table)) for code in codes]

        return cls(
            response=bind(parsed.response),
            cluster=bind(parsed.cluster),
            strata=bind(parsed.strata),
            offset=bind(parsed.offset),
            covariates=bind(dict.fromkeys(code for term in parsed.terms for code in term)),
            effects=[EffectTerm.bound(term, bind) for term in parsed.random],
        )

    @property
    def slopes(self) -> list[Expression]:
        return [slope for term in self.effects for slope in term.slopes]

    @property
    def grouping(self) -> list[Expression]:
        """The expressions that label clusters or the levels of random terms."""
        return [*self.cluster, *(group for term in self.effects for group in term.groups)]

    @property
    def predictors(self) -> list[Expression]:
        """The expressions that set a row's hazard, given its frailty."""
        return [*self.covariates, *self.slopes, *self.offset, *self.strata]

    @property
    def expressions(self) -> list[Expression]:
        """Every expression, in the order in which messages list their columns."""
        covariates = [*self.covariates, *self.slopes]
        return [*self.response, *covariates, *self.grouping, *self.strata, *self.offset]


def from_formula(
    formula: str, data: Any, caller: Mapping[str, Any], subset: Any, reading: Reading
) -> tuple[SurvivalData, Schema]:
    """Return the checked rows and the schema of a formula on the user's data.

    ``caller`` holds the variables that the formula may name besides the data's columns.
    """
    parsed, table = parse(formula, reading.mixed), Table(data)
    rows, schema = _build(parsed, table, caller, _subset(subset, table), reading)
    return rows, replace(schema, formula=formula)


def from_arrays(
    endog: Any, exog: Any, arrays: Mapping[str, Any], reading: Reading
) -> tuple[SurvivalData, Schema]:
    """Return the checked rows and the schema for times ``endog`` and covariates ``exog``.

    ``arrays`` holds status, groups, entry, strata and offset, with None for those not given.
    """
    if arrays["groups"] is None:
        raise ValueError("groups is required: the cluster of each row.")
    covariates = _named_columns(exog)
    columns = {"time": endog, **{k: v for k, v in arrays.items() if v is not None}}
    columns.setdefault("status", np.ones(len(as_series(endog, "endog")), bool))
    if clash := [name for name in covariates if name in columns or name == "theta"]:
        raise ValueError(f"A covariate cannot be named {clash[0]!r} here; rename it.")
    columns |= covariates
    lengths = {name: len(as_series(values, name)) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arrays differ in length: {lengths}.")

    def given(*names: str) -> list[str]:
        return [name for name in names if name in columns]

    terms: list[tuple[str, ...]] = [(f"Q({name!r})",) for name in covariates]
    parsed = Formula(
        response=given("entry", "time", "status"),
        terms=terms,
        cluster=["groups"],
        strata=given("strata"),
        offset=given("offset"),
    )
    table = Table(columns)
    every_row = np.ones(len(table), bool)
    return _build(
        parsed, table, caller={}, keep=every_row, reading=reading, array_names=list(covariates)
    )


def _named_columns(exog: Any) -> dict[str, Any]:
    """Return the covariates by name. Those without names are called x1, x2 and so on."""
    if exog is None:
        return {}
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, np.ndarray | list | tuple):
        matrix = unmasked(exog)
        if matrix.ndim not in (1, 2):
            raise ValueError(f"exog must have two dimensions; its shape is {matrix.shape}.")
        return {f"x{k + 1}": column for k, column in enumerate(np.atleast_2d(matrix.T))}
    table = Table(exog)
    columns = {str(name): table.column(name) for name in table.names}
    if isinstance(exog, pd.DataFrame):
        return {name: column.set_axis(table.index) for name, column in columns.items()}
    return {name: column.array for name, column in columns.items()}


def _subset(subset: Any, table: Table) -> Bools:
    """Return which rows to use, from a mask or, as in statsmodels, from labels of the index."""
    if subset is None:
        return np.ones(len(table), bool)
    if isinstance(subset, str) or not hasattr(subset, "__len__"):
        raise ValueError("subset must be a boolean mask, such as data.age > 50, or index labels.")
    values = as_series(subset.to_flat_index() if isinstance(subset, pd.Index) else subset, "subset")
    if plain(values.dropna()).dtype.kind == "b":
        return table.aligned(subset, "subset").astype("boolean").to_numpy(bool, na_value=False)
    if values.duplicated().any():
        raise ValueError(
            "subset repeats index labels. If it is a mask of 0 and 1, make it boolean."
        )
    if not (known := values.isin(table.index)).all():
        raise ValueError(f"subset has labels that are not in the index: {listing(values[~known])}.")
    return table.index.isin(values)


def _build(
    parsed: Formula,
    table: Table,
    caller: Mapping[str, Any],
    keep: Bools,
    reading: Reading,
    array_names: list[str] | None = None,
) -> tuple[SurvivalData, Schema]:
    """Return the checked rows and the schema, from the table's rows marked in ``keep``.

    ``array_names`` lists covariates that were given as arrays, which must be numbers.
    """
    check_choice("missing", reading.missing, ("drop", "raise"))
    parsed, changing = split_varying(parsed, caller)
    bound = _BoundFormula.of(parsed, table, caller)
    relatedness = check_relatedness(reading.relatedness, bound.effects)
    notes: list[str] = []

    # Read the columns, and keep the rows that are complete.
    weights = reading.weights
    raw, censored = read_columns(table, bound.expressions, caller), None
    if parsed.censoring != "right":
        censored = Censored(bound.response, parsed.censoring, raw, table.index)
        bound = replace(bound, response=[])
        raw = {"the response": censored.marker} | read_columns(table, bound.expressions, caller)
    if reading.row_weights is not None:
        raw[_ROW_WEIGHTS] = row_weight_column(reading.row_weights, table)
        keep = with_positive_weight(raw[_ROW_WEIGHTS], keep, table.index, notes)
    if isinstance(weights, str):
        if weights not in table.names:
            raise unknown_column(weights, table.names)
        raw[weights] = table.column(weights)
    used = _drop_missing(raw, keep, table.index, reading.missing, notes)
    columns = keep_rows(raw, used)
    index = table.index if used.all() else table.index[used]
    for name in array_names or ():
        columns[name] = pd.Series(as_numbers(columns[name], f"exog column {name!r}", index))

    # Evaluate the response, the strata and the covariates.
    if censored is None:
        start, time, status, intervals = right_censored(bound.response, columns, raw, index, notes)
    else:
        start, time, status, intervals = censored.outcome(used, notes)
    stratum, stratum_labels = np.zeros(len(index), np.intp), None
    if bound.strata:
        stratum, stratum_labels = evaluate_groups(bound.strata, columns, index, learn=True)
    factors = {expression.code: Factor(expression) for expression in bound.covariates}
    design, exog = Design.learn(parsed.terms, factors, columns, index, stratum)
    if absorbed := _terms_without_columns(parsed, design):
        notes.append(f"The strata absorb {listing(absorbed)}, which has no coefficient.")
    if array_names is not None:
        design = _renamed(design, array_names)
    if "theta" in design.names and not bound.effects:
        raise ValueError(
            "The frailty's parameter is called theta, so a covariate cannot be. "
            'Write Q("theta") in the formula, or rename the column.'
        )

    # Find the clusters. Doubts wait until the data are known to be fit for use.
    doubts: list[str] = []
    effects, effects_by_row, cells = [], [], None
    for written, unlearnt in zip(parsed.random, bound.effects, strict=True):
        levels = evaluate_groups(unlearnt.groups, columns, index, learn=True)
        term, by_row = unlearnt.learn(written, columns, index, levels, relatedness)
        doubts += check_random_term(term, by_row, stratum)
        effects.append(term)
        effects_by_row.append(by_row)
    if effects:
        cluster, cluster_labels = _blocks(effects, effects_by_row)
        cells = Cells.of(effects_by_row, cluster)
    elif bound.cluster:
        cluster, cluster_labels = evaluate_groups(bound.cluster, columns, index, learn=True)
    else:
        cluster = np.arange(len(index))
        cluster_labels = index if index.is_unique else pd.RangeIndex(len(index), name="row")
        notes.append("The formula has no cluster() term, so each row is a cluster by itself.")
    for name in dict.fromkeys(group.title for group in bound.grouping if group.is_column):
        if stray := stray_label_warning(columns[name], name):
            doubts.append(stray)

    if isinstance(weights, str):
        weights = as_numbers(columns[weights], f"The weight {weights!r}", index)
    elif weights is not None and not isinstance(weights, pd.Series | Mapping):
        weights = as_numbers(table.aligned(weights, "weights")[used], "weights", index)
    row_weights = None
    if reading.row_weights is not None:
        row_weights = as_numbers(columns[_ROW_WEIGHTS], "row_weights", index)
        doubts += filter(None, [scale_warning(row_weights)])

    data = SurvivalData(
        start=start,
        time=time,
        status=status,
        exog=exog,
        offset=evaluate_offset(bound.offset, columns, index, learn=True),
        cluster=cluster.astype(np.intc),
        stratum=stratum.astype(np.intc),
        weights=cluster_weights(weights, cluster, cluster_labels, table.index),
        n_strata=int(stratum.max()) + 1,
        left_truncation=bool(reading.left_truncation),
        cells=cells,
        intervals=intervals,
        row_weights=row_weights,
    )
    explain = partial(explain_empty_cell, parsed, design, columns, index)
    refuse_penalties_in([*bound.slopes, *bound.offset, *bound.strata])
    check_data(data, design.names, index, explain, design.penalties())
    if changing:
        data, design = with_varying(data, design, changing)
        check_columns(data, design.names, lambda columns: None, design.penalties())
    if weights is not None:
        data.require_blocks("Weighting", "Leave the weights out.")

    clocks = bound.response[:-1]
    outcome = clocks and outcome_warning(data, design.names, clocks, bound.predictors, columns)
    for message in filter(None, [outcome or None, *doubts]):
        notes.append(f"Warning: {message}")
        warn(message, DataWarning)
    # An expression that uses pandas' text methods is taken to clean its own labels.
    uncleaned = [expression for expression in bound.expressions if ".str." not in expression.code]
    for name in dict.fromkeys(name for expression in uncleaned for name in expression.columns):
        warn_of_doubtful_text(columns[name], repr(name))
    if stratum_labels is not None and len(data.strata_with_events) < data.n_strata:
        empty = listing(stratum_labels.delete(data.strata_with_events))
        notes.append(f"These strata have no events, so their baseline hazard is 0: {empty}.")
        warn(notes[-1], DataWarning)

    return data, Schema(
        formula=None,
        response=surv_text(parsed.response, parsed.censoring),
        time_name=clocks[-1].title if clocks else "time",
        design=design,
        offset=bound.offset,
        strata=bound.strata,
        cluster=bound.cluster,
        stratum_labels=stratum_labels,
        cluster_labels=cluster_labels,
        index=index,
        notes=notes,
        effects=effects,
        kept=_source_columns.keep(columns, bound.predictors, design),
    )


def _terms_without_columns(parsed: Formula, design: Design) -> list[str]:
    """Return the names of the formula's terms that the design left out."""
    present = [set(block.term.split(":")) for block in design.blocks]
    return [name for name in map(":".join, parsed.terms) if set(name.split(":")) not in present]


def _renamed(design: Design, names: list[str]) -> Design:
    """Return a design that has one column for each term, with these names for both."""
    blocks = [replace(block, term=name) for block, name in zip(design.blocks, names, strict=True)]
    return Design(design.factors, blocks, names)


def _blocks(effects: list[EffectTerm], rows: list[TermCells]) -> tuple[Ints, pd.Index]:
    """Return each row's independent block, and the blocks' labels.

    If the blocks are the levels of some term, they go by that term's labels.
    """
    block = independent_blocks(rows)
    count = int(block.max()) + 1
    for term, own in zip(effects, rows, strict=True):
        if own.related is None and own.n_levels == count:
            return own.level, term.labels
    return block, pd.RangeIndex(count, name="block")


def _drop_missing(
    columns: Mapping[str, Any], keep: Bools, index: pd.Index, missing: str, notes: list[str]
) -> Bools:
    """Return which rows of ``keep`` are complete. Note and warn of the others, or refuse."""
    if not keep.any():
        raise ValueError("There are no rows to fit.")
    gaps = {name: gap & keep for name, gap in missing_by_column(columns).items()}
    counts = ", ".join(f"{name}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
    if not counts:
        return keep
    dropped = np.any(list(gaps.values()), axis=0)
    if missing == "raise":
        raise ValueError(f"Values are missing ({counts}) in {where(index, dropped)}.")
    if dropped.sum() == keep.sum():
        raise ValueError(f"Every row has a missing value ({counts}).")
    notes.append(f"Dropped {dropped.sum()} of {keep.sum()} rows for missing values ({counts}).")
    warn(notes[-1], DataWarning)
    return keep & ~dropped
