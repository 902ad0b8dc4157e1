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

from ._factors import Factor


@dataclass(frozen=True)
class Block:
    """Adjacent columns: products of factors, the first varying fastest."""

    term: str
    factors: tuple[str, ...]
    contrasts: dict[str, Floats]  # (levels, columns) for each categorical factor
    width: int


class _StandIn:
    """A patsy factor that has one row, of the right kind and width."""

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
    factors: dict[str, Factor]
    blocks: list[Block]
    names: list[str]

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
        """What an interaction implies and the strata absorb gets no column."""
        least = {code: factor.expression.least_width for code, factor in factors.items()}
        check_width(sum(math.prod(least[code] for code in term) for term in terms), len(index))
        values, stand_ins, widths = {}, {}, {}
        for code, factor in factors.items():
            values[code], contrast = factor.learn(columns, index)
            if factor.levels is None:
                widths[code] = values[code].shape[1]
                stand_ins[code] = _StandIn(code, np.zeros((1, widths[code])))
            else:
                widths[code] = len(factor.levels) - 1
                example = patsy.builtins.C(
                    pd.Series(factor.levels[:1], dtype=object), contrast, factor.levels
                )
                stand_ins[code] = _StandIn(code, example)
            check_width(sum(widths.values()), len(index))
        check_width(sum(math.prod(widths[code] for code in term) for term in terms), len(index))
        for term in terms:
            # patsy lists every subset of a term's categories. Most cells need a column somewhere.
            cells = math.prod(widths[code] + (factors[code].levels is not None) for code in term)
            if cells > 4 * MAX_COLUMNS:
                check_width(cells - 1, len(index))

        numbers = all(factors[code].levels is None and widths[code] == 1 for code in factors)
        if numbers and all(len(term) == 1 for term in terms):  # nothing for patsy to choose
            names = [code for (code,) in dict.fromkeys(terms)]
            design = cls(factors, [Block(code, (code,), {}, 1) for code in names], names)
            return design, design.assemble(values, len(index))

        # The baselines take the place of these terms, so they are coded for and then left out.
        left_out = [*[()] * intercept, *_absorbed(terms, values, stratum)]
        coded = [patsy.Term([stand_ins[code] for code in term]) for term in [*left_out, *terms]]
        unwanted, with_intercept = set(coded[: len(left_out)]), list(dict.fromkeys(coded))
        try:
            (info,) = patsy.design_matrix_builders([with_intercept], lambda: iter([{}]), _NO_NAMES)
        except (patsy.PatsyError, ValueError, IndexError, TypeError) as error:
            raise ValueError(f"The formula's categories cannot be coded: {error}") from None
        blocks = [
            Block(
                term.name(),
                tuple(factor.name() for factor in part.factors),
                {factor.name(): c.matrix for factor, c in part.contrast_matrices.items()},
                part.num_columns,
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
        design = cls(factors, blocks, names)
        check_width(len(design.names), len(index))
        return design, design.assemble(values, len(index))

    def matrix(self, columns: Mapping[str, Any], index: pd.Index) -> Floats:
        values = {code: factor.apply(columns, index) for code, factor in self.factors.items()}
        return self.assemble(values, len(index))

    def assemble(self, values: Mapping[str, Floats], rows: int) -> Floats:
        out, at = np.empty((rows, len(self.names))), 0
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

    def term_columns(self) -> dict[str, list[int]]:
        out: dict[str, list[int]] = {}
        at = 0
        for block in self.blocks:
            out.setdefault(block.term, []).extend(range(at, at + block.width))
            at += block.width
        return out


_NO_NAMES = patsy.EvalEnvironment([])


def _absorbed(
    terms: list[tuple[str, ...]], values: Mapping[str, Any], stratum: Ints | None
) -> list[tuple[str, ...]]:
    """The parts of interactions that are constant within strata, and the terms within those."""
    if stratum is None or not stratum.any() or all(len(term) < 2 for term in terms):
        return []
    member = np.empty(stratum.max() + 1, np.intp)
    member[stratum] = np.arange(len(stratum))
    fixed = {code for code, x in values.items() if np.allclose(x, x[member[stratum]], 1e-12, 0)}
    mixed = [term for term in terms if not fixed.issuperset(term)]
    parts = [part for term in mixed if (part := tuple(code for code in term if code in fixed))]
    written = [term for term in terms if any(set(term) <= set(part) for part in parts)]
    return written + parts
