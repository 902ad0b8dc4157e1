"""The covariate matrix. patsy chooses names and contrasts; the state kept here is plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._limits import MAX_COLUMNS, check_width
from frailtymodels.data._penalties import Penalty
from frailtymodels.data._varying import Varying

from ._factors import Factor
from ._smooth import penalties_of_block


@dataclass(frozen=True)
class Block:
    """Adjacent columns of the matrix that belong to one term.

    They are the products of the factors' columns, with the first factor varying fastest.
    """

    term: str  # such as "a:b"
    factors: tuple[str, ...]  # their codes, which are keys of Design.factors
    contrasts: dict[str, Floats]  # (levels, columns) for each categorical factor
    width: int  # the number of columns


class _StandIn:
    """A factor in patsy's protocol that has one row, of the right kind and width.

    It lets patsy choose names and contrasts without seeing the data.
    """

    origin = None

    def __init__(self, code: str, value: Any) -> None:
        self._code, self._value = code, value

    def name(self) -> str:
        return self._code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._value


@dataclass
class Design:
    """The recipe that turns a table's columns into the covariate matrix."""

    factors: dict[str, Factor]  # by the code of each one's expression
    blocks: list[Block]  # in the order of the columns
    names: list[str]  # of the columns
    varying: Varying | None = None  # the functions of time that the columns are to be multiplied by

    @classmethod
    def learn(
        cls,
        terms: list[tuple[str, ...]],
        factors: dict[str, Factor],
        columns: Mapping[str, Any],
        index: pd.Index,
        stratum: Ints | None = None,
        intercept: bool = True,
    ) -> tuple["Design", Floats]:
        """Return the design learnt from these rows, and its matrix, (rows, columns).

        ``factors`` learn their levels and transforms in place. ``intercept`` says whether
        something else, such as the baseline, stands for a constant. That constant gets no column,
        and nor does a part of an interaction that the strata absorb.
        """
        values, stand_ins, widths = _learn_factors(terms, factors, columns, index)

        numbers = all(factors[code].levels is None and widths[code] == 1 for code in factors)
        if numbers and all(len(term) == 1 for term in terms):  # nothing for patsy to choose
            names = [code for (code,) in dict.fromkeys(terms)]
            design = cls(factors, [Block(code, (code,), {}, 1) for code in names], names)
            return design, design.assemble(values, len(index))

        # The baselines take the place of these terms, so they are coded for and then left out.
        constant: list[tuple[str, ...]] = [()] if intercept else []
        left_out = [*constant, *_absorbed(terms, values, stratum)]
        blocks, names = _code_with_patsy(terms, left_out, stand_ins)
        design = cls(factors, blocks, names)
        check_width(len(design.names), len(index))
        return design, design.assemble(values, len(index))

    def matrix(self, columns: Mapping[str, Any], index: pd.Index) -> Floats:
        """Return the covariate matrix of new rows, (rows, columns)."""
        values = {code: factor.apply(columns, index) for code, factor in self.factors.items()}
        return self.assemble(values, len(index))

    def assemble(self, values: Mapping[str, Floats], rows: int) -> Floats:
        """Return the matrix from each factor's numbers, (rows, width), or level codes."""
        out = np.empty((rows, len(self.names)))
        at = 0
        for block in self.blocks:
            product, *others = (
                block.contrasts[code][values[code]] if code in block.contrasts else values[code]
                for code in block.factors
            )
            for part in others:
                product = (part[:, :, None] * product[:, None, :]).reshape(rows, -1)
            if product.shape[1] != block.width:
                raise ValueError(f"{block.term} must have {block.width} columns, as in the fit.")
            out[:, at : at + block.width] = product
            at += block.width
        return out

    def penalties(self) -> list[Penalty]:
        """Return the penalties that the terms declare, in the order of their columns."""
        out, at = [], 0
        for block in self.blocks:
            states = [self.factors[code].expression.transforms or [] for code in block.factors]
            out += penalties_of_block(block.term, states, first=at)
            at += block.width
        if self.varying is not None:
            out = sorted(out + self.varying.penalties(self.names), key=lambda one: one.columns[0])
        return out

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's columns, by the term's name."""
        out: dict[str, list[int]] = {}
        at = 0
        for block in self.blocks:
            out.setdefault(block.term, []).extend(range(at, at + block.width))
            at += block.width
        return out


_NO_NAMES = patsy.EvalEnvironment([])


def _learn_factors(
    terms: list[tuple[str, ...]],
    factors: dict[str, Factor],
    columns: Mapping[str, Any],
    index: pd.Index,
) -> tuple[dict[str, Floats | Ints], dict[str, _StandIn], dict[str, int]]:
    """Return each factor's values, its stand-in for patsy, and its number of columns.

    The width is checked at every stage, so that a model far too wide is refused before it
    fills the memory.
    """
    rows = len(index)
    least = {code: factor.expression.least_width for code, factor in factors.items()}
    check_width(sum(math.prod(least[code] for code in term) for term in terms), rows)
    values, stand_ins, widths = {}, {}, {}
    for code, factor in factors.items():
        values[code], contrast = factor.learn(columns, index)
        if factor.levels is None:
            widths[code] = values[code].shape[1]
            stand_ins[code] = _StandIn(code, np.zeros((1, widths[code])))
        else:
            widths[code] = len(factor.levels) - 1
            one_row = pd.Series(factor.levels[:1], dtype=object)
            stand_ins[code] = _StandIn(code, patsy.builtins.C(one_row, contrast, factor.levels))
        check_width(sum(widths.values()), rows)
    check_width(sum(math.prod(widths[code] for code in term) for term in terms), rows)
    for term in terms:
        # patsy lists every subset of a term's categories. Most cells need a column somewhere.
        cells = math.prod(widths[code] + (factors[code].levels is not None) for code in term)
        if cells > 4 * MAX_COLUMNS:
            check_width(cells - 1, rows)
    return values, stand_ins, widths


def _code_with_patsy(
    terms: list[tuple[str, ...]],
    left_out: list[tuple[str, ...]],
    stand_ins: Mapping[str, _StandIn],
) -> tuple[list[Block], list[str]]:
    """Return the terms' blocks and column names, coded as if ``left_out`` were in the model."""
    coded = [patsy.Term([stand_ins[code] for code in term]) for term in [*left_out, *terms]]
    unwanted = set(coded[: len(left_out)])
    distinct_terms = list(dict.fromkeys(coded))
    try:
        (info,) = patsy.design_matrix_builders([distinct_terms], lambda: iter([{}]), _NO_NAMES)
    except (patsy.PatsyError, ValueError, IndexError, TypeError) as error:
        raise ValueError(f"The formula's categories cannot be coded: {error}") from None
    blocks = [
        Block(
            term=term.name(),
            factors=tuple(factor.name() for factor in part.factors),
            contrasts={factor.name(): c.matrix for factor, c in part.contrast_matrices.items()},
            width=part.num_columns,
        )
        for term, parts in info.term_codings.items()
        if term not in unwanted
        for part in parts
    ]
    names = [
        name
        for term, span in info.term_slices.items()
        if term not in unwanted
        for name in info.column_names[span]
    ]
    return blocks, names


def _absorbed(
    terms: list[tuple[str, ...]], values: Mapping[str, Any], stratum: Ints | None
) -> list[tuple[str, ...]]:
    """Return the parts of interactions that are constant within strata, and their terms."""
    if stratum is None or not stratum.any() or all(len(term) < 2 for term in terms):
        return []
    row_of_stratum = np.empty(stratum.max() + 1, np.intp)
    row_of_stratum[stratum] = np.arange(len(stratum))
    fixed = {
        code
        for code, x in values.items()
        if np.allclose(x, x[row_of_stratum[stratum]], rtol=1e-12, atol=0)
    }
    varying = [term for term in terms if not fixed.issuperset(term)]
    parts = [part for term in varying if (part := tuple(code for code in term if code in fixed))]
    written = [term for term in terms if any(set(term) <= set(part) for part in parts)]
    return written + parts
