"""Explains columns that cannot be fitted because an interaction has a combination with no rows."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Bools, Ints

from ._design import Design
from ._factors import Factor
from ._parse import Formula


def explain_empty_cell(
    formula: Formula, design: Design, columns: Mapping[str, Any], index: pd.Index, faulty: Bools
) -> str | None:
    """Return the cause and its cures, if an empty cell lies behind the faulty columns.

    ``faulty`` marks the columns of the design that are constant or collinear.
    """
    spans = design.term_columns()
    for term in sorted(formula.terms, key=len):
        if len(term) < 2 or not faulty[spans.get(":".join(term), [])].any():
            continue
        coded = {code: _as_levels(design.factors[code], columns, index) for code in term}
        factors = {code: found for code, found in coded.items() if found is not None}
        if len(factors) < 2 or (cell := _first_empty_cell(list(factors.values()))) is None:
            continue
        described = " and ".join(
            f"{code} = {listing([level])}" for code, level in zip(factors, cell, strict=True)
        )
        cures = f"merge one of these levels with another, or leave out the term {':'.join(term)}"
        if any(set(term) < set(other) for other in formula.terms):
            cures += " and those that contain it"
        if _can_combine(set(factors), formula):
            cures = (
                f"write interaction({', '.join(factors)}) in place of {' * '.join(factors)}, for "
                f"one factor of the combinations that occur. Or {cures}"
            )
        return (
            f"No row in use has {described}, so the term {':'.join(term)} cannot be estimated. "
            f"To fit the model, {cures}."
        )
    return None


def _as_levels(
    factor: Factor, columns: Mapping[str, Any], index: pd.Index
) -> tuple[Ints, list[Any]] | None:
    """Return each row's code and the levels, or None if this is no factor.

    A number with only two values counts as a factor.
    """
    # These are the fitted rows, so even a term that depends on the other rows keeps its meaning.
    again = Factor(replace(factor.expression, row_wise=True), factor.levels)
    values: Any = again.apply(columns, index)
    if factor.levels is not None:
        return values, factor.levels
    levels, codes = np.unique(values[:, 0], return_inverse=True)
    return (codes, levels.tolist()) if values.shape[1] == 1 and len(levels) == 2 else None


def _first_empty_cell(factors: list[tuple[Ints, list[Any]]]) -> list[Any] | None:
    """Return the levels of the first combination that no row has, if there is one."""
    present = set(zip(*(codes.tolist() for codes, _ in factors), strict=True))
    for cell in itertools.product(*(range(len(levels)) for _, levels in factors)):
        if cell not in present:
            return [levels[k] for k, (_, levels) in zip(cell, factors, strict=True)]
    return None


def _can_combine(factors: set[str], formula: Formula) -> bool:
    """Return whether one factor of their combinations can replace these factors.

    It cannot if one of them is a stratum, or has an interaction of its own.
    """
    if any(code.startswith("strata(") for code in factors):
        return False
    if any({stratum, f"C({stratum})"} & factors for stratum in formula.strata):
        return False
    terms = [set(term) for term in formula.terms]
    return all(term | factors in terms for term in terms if term & factors)
