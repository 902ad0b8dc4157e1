"""Builds SurvivalData. Arrays take the same road as a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, check_choice, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._cells import Cells, TermCells, independent_blocks
from frailtymodels.data._checks import check_data
from frailtymodels.data._frames import Table, as_series, is_missing, plain, unmasked
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import (
    as_numbers,
    as_status,
    as_time,
    snap_times,
    stray_label_warning,
    warn_of_doubtful_text,
    where,
)

from . import _source_columns
from ._design import Design
from ._empty_cells import explain_empty_cell
from ._expression import Expression
from ._factors import Factor
from ._parse import Formula, parse
from ._random_terms import EffectTerm, check_relatedness, doubts
from ._schema import (
    Schema,
    evaluate_column,
    evaluate_groups,
    evaluate_offset,
    keep_rows,
    missing_by_column,
    read_columns,
)
from ._time_in_terms import outcome_warning


@dataclass(frozen=True)
class Reading:
    """How to read the rows. See ``SharedFrailty.from_formula``."""

    weights: Any
    missing: str
    left_truncation: bool
    mixed: bool = False
    relatedness: Any = None


def from_formula(
    formula: str, data: Any, caller: Mapping[str, Any], subset: Any, reading: Reading
) -> tuple[SurvivalData, Schema]:
    parsed, table = parse(formula, reading.mixed), Table(data)
    rows, schema = _build(parsed, table, caller, _subset(subset, table), reading)
    return rows, replace(schema, formula=formula)


def from_arrays(
    endog: Any, exog: Any, arrays: Mapping[str, Any], reading: Reading
) -> tuple[SurvivalData, Schema]:
    """``arrays`` holds status, groups, entry, strata and offset; None where not given."""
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
        given("entry", "time", "status"), terms, ["groups"], given("strata"), given("offset")
    )
    table = Table(columns)
    return _build(parsed, table, {}, np.ones(len(table), bool), reading, list(covariates))


def _named_columns(exog: Any) -> dict[str, Any]:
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
    """From a mask, or from labels of the index as in statsmodels."""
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
    names: list[str] | None = None,
) -> tuple[SurvivalData, Schema]:
    """``names`` marks covariates given as arrays, which must be numbers."""
    weights, missing = reading.weights, reading.missing
    check_choice("missing", missing, ("drop", "raise"))

    def bind(codes: Any) -> list[Expression]:
        return [Expression.bind(code, table.names, caller, len(table)) for code in codes]

    response, cluster, strata, offset = map(
        bind, (parsed.response, parsed.cluster, parsed.strata, parsed.offset)
    )
    covariates = bind(dict.fromkeys(code for term in parsed.terms for code in term))
    effects = [EffectTerm.bound(term, bind) for term in parsed.random]
    relatedness = check_relatedness(reading.relatedness, effects)
    slopes = [slope for term in effects for slope in term.slopes]
    grouping = [*cluster, *(group for term in effects for group in term.groups)]
    expressions = [*response, *covariates, *slopes, *grouping, *strata, *offset]
    raw = read_columns(table, expressions, caller)
    if isinstance(weights, str):
        if weights not in table.names:
            raise unknown_column(weights, table.names)
        raw[weights] = table.column(weights)

    notes: list[str] = []
    used = _drop_missing(raw, keep, table.index, missing, notes)
    columns, index = keep_rows(raw, used), table.index if used.all() else table.index[used]
    for name in names or ():
        columns[name] = pd.Series(as_numbers(columns[name], f"exog column {name!r}", index))

    start, time, status = _response(response, columns, raw, index, notes)
    factors = {e.code: Factor(e) for e in covariates}
    stratum, stratum_labels = np.zeros(len(index), np.intp), None
    if strata:
        stratum, stratum_labels = evaluate_groups(strata, columns, index, learn=True)
    design, exog = Design.learn(parsed.terms, factors, columns, index, stratum)
    kept = [set(block.term.split(":")) for block in design.blocks]
    if absorbed := [t for t in map(":".join, parsed.terms) if set(t.split(":")) not in kept]:
        notes.append(f"The strata absorb {listing(absorbed)}, which has no coefficient.")
    if names is not None:
        blocks = [
            replace(block, term=name) for block, name in zip(design.blocks, names, strict=True)
        ]
        design = Design(factors, blocks, names)
    if "theta" in design.names and not effects:
        raise ValueError(
            "The frailty's parameter is called theta, so a covariate cannot be. "
            'Write Q("theta") in the formula, or rename the column.'
        )

    cells = None
    found: list[str] = []
    if effects:
        by_row = []
        for k, term in enumerate(parsed.random):
            levels = evaluate_groups(effects[k].groups, columns, index, learn=True)
            effects[k], rows = effects[k].learn(term, columns, index, levels, relatedness)
            found += doubts(effects[k], rows, stratum)
            by_row.append(rows)
        codes, cluster_labels = _blocks(effects, by_row)
        cells = Cells.of(by_row, codes)
    else:
        codes, cluster_labels = evaluate_groups(cluster, columns, index, learn=True)
    for name in dict.fromkeys(group.title for group in grouping if group.is_column):
        found += filter(None, [stray_label_warning(columns[name], name)])
    if isinstance(weights, str):
        weights = as_numbers(columns[weights], f"The weight {weights!r}", index)
    elif weights is not None and not isinstance(weights, pd.Series | Mapping):
        weights = as_numbers(table.aligned(weights, "weights")[used], "weights", index)
    data = SurvivalData(
        *(start, time, status, exog, evaluate_offset(offset, columns, index, learn=True)),
        codes.astype(np.intc),
        stratum.astype(np.intc),
        _cluster_weights(weights, codes, cluster_labels, table.index),
        int(stratum.max()) + 1,
        bool(reading.left_truncation),
        cells,
    )
    check_data(
        data, design.names, index, partial(explain_empty_cell, parsed, design, columns, index)
    )
    if weights is not None:
        data.need_blocks("Weighting", "Leave the weights out.")
    terms = [*covariates, *slopes, *offset, *strata]
    outcome = outcome_warning(data, design.names, response[:-1], terms, columns)
    for message in filter(None, [outcome, *found]):
        notes.append(f"Warning: {message}")
        warn(message, DataWarning)
    for name in dict.fromkeys(n for e in expressions if ".str." not in e.code for n in e.columns):
        warn_of_doubtful_text(columns[name], repr(name))
    if stratum_labels is not None and len(data.strata_with_events) < data.n_strata:
        empty = listing(stratum_labels.delete(data.strata_with_events))
        notes.append(f"These strata have no events, so their baseline hazard is 0: {empty}.")
        warn(notes[-1], DataWarning)
    title = f"Surv({', '.join(parsed.response)})"
    time_name = response[-2].title
    groups = offset, strata, cluster, stratum_labels, cluster_labels
    source = _source_columns.keep(columns, terms, design)
    return data, Schema(None, title, time_name, design, *groups, index, notes, effects, source)


def _blocks(effects: list[EffectTerm], rows: list[TermCells]) -> tuple[Ints, pd.Index]:
    """The independent blocks go by a group's labels if they are that group's levels."""
    block = independent_blocks(rows)
    count = int(block.max()) + 1
    for term, own in zip(effects, rows, strict=True):
        if own.related is None and own.n_levels == count:
            return own.level, term.labels
    return block, pd.RangeIndex(count, name="block")


def _drop_missing(
    columns: Mapping[str, Any], keep: Bools, index: pd.Index, missing: str, notes: list[str]
) -> Bools:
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


def _response(
    response: list[Expression],
    columns: Mapping[str, Any],
    raw: Mapping[str, Any],
    index: pd.Index,
    notes: list[str],
) -> tuple[Floats | None, Floats, Bools]:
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
    *start, time = np.split(snap_times(np.concatenate(times)), len(times))
    return start[0] if start else None, time, status


def _cluster_weights(weights: Any, codes: Ints, labels: pd.Index, rows: pd.Index) -> Floats:
    """From a value for each row, or from a Series by cluster label."""
    if weights is None:
        return np.ones(len(labels))
    if isinstance(weights, np.ndarray):
        out = np.empty(len(labels))
        out[codes] = weights
        if np.any(varies := np.abs(out[codes] - weights) > 1e-12 * np.abs(weights)):
            raise ValueError(
                "Weights belong to clusters, the independent blocks of rows, and must be constant "
                "within each; they vary in "
                f"{listing(labels[np.unique(codes[varies])])}."
            )
    else:
        series = pd.Series(weights)
        if len(series) != len(labels) and series.index.equals(rows):
            raise ValueError(
                "A Series of weights is matched by cluster label, but this one has the rows' "
                "index. Pass the column's name instead."
            )
        if not series.index.is_unique:
            raise ValueError("The index of weights must name each cluster once.")
        place = series.index.get_indexer(labels)
        if np.any(absent := np.append(is_missing(series), True)[place]):
            raise ValueError(f"weights has no value for the clusters {listing(labels[absent])}.")
        out = as_numbers(series.iloc[place], "weights", labels)
    if np.any(out <= 0):
        raise ValueError(
            f"Weights must be above 0; they are not in the clusters {listing(labels[out <= 0])}. "
            "Leave clusters out with subset=."
        )
    return out
