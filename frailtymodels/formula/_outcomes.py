"""Reads the outcomes and the groups of rows that a fit has not seen, as its formula names them."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._frames import Table
from frailtymodels.data._values import as_status, as_time, snap_times, where

from ._expression import Expression
from ._schema import Schema, any_missing, evaluate_column, evaluate_groups, keep_rows, read_columns


class Outcomes(NamedTuple):
    """Right-censored outcomes. The other arrays hold only the complete rows."""

    complete: Bools  # (all rows,)
    start: Floats | None
    time: Floats
    status: Bools


def response_codes(schema: Schema) -> list[str] | None:
    """Return the code of the start, if any, the time and the status; None for other censoring."""
    call = ast.parse(schema.response, mode="eval").body
    assert isinstance(call, ast.Call)
    return None if call.keywords else [ast.unparse(argument) for argument in call.args]


def read_outcomes(schema: Schema, table: Table, wanted: Bools, purpose: str) -> Outcomes:
    """Evaluate the formula's response in those ``wanted`` rows that have all its columns."""
    codes = response_codes(schema)
    if codes is None:
        raise ValueError(
            f"{purpose} needs exact or right-censored times, but the response is {schema.response}."
        )
    response = [Expression.bind(code, table.names, {}, len(table)) for code in codes]
    raw = read_columns(table, response)
    complete = wanted & ~any_missing(raw, len(table))
    if not complete.any():
        raise ValueError(f"{purpose} has no row without missing values.")
    columns, index = keep_rows(raw, complete), table.index[complete]
    *clocks, event = (evaluate_column(each, columns, index, learn=True) for each in response)
    if relative := [each.code for each in response if not each.row_wise]:
        raise ValueError(
            f"{relative[0]} depends on the other rows, so on new data it would not mean what it "
            "meant in the fit. Compute the column first, and fit again."
        )
    times = [as_time(v, f"The time {c!r}", index) for v, c in zip(clocks, codes, strict=False)]
    *starts, time = np.split(snap_times(np.concatenate(times)), len(times))
    if starts and np.any(empty := starts[0] >= time):
        raise ValueError(
            f"A start must come before its stop; it does not in {where(index, empty)}."
        )
    # A few rows that all hold 1 are censored if the fit's status was coded 1/2.
    coded_one_two = any("is coded 1/2" in note for note in schema.notes)
    status, _ = as_status(event, codes[-1], pd.Series([2]) if coded_one_two else None)
    return Outcomes(complete, starts[0] if starts else None, time, status)


def read_groups(groups: list[Expression], table: Table, rows: Bools) -> tuple[Ints, pd.Index]:
    """Return the code of each of these ``rows`` among their own groups, and the groups' labels."""
    raw = read_columns(table, groups)
    return evaluate_groups(groups, keep_rows(raw, rows), table.index[rows])


def has_groups(groups: list[Expression], table: Table) -> Bools:
    """Mark the rows that have a value in every column that these groupings read."""
    return ~any_missing(read_columns(table, groups), len(table))


def has_columns(expressions: list[Expression], table: Table) -> bool:
    """Say whether the table has every column that the expressions read."""
    return all(name in table.names for each in expressions for name in each.columns)
