"""A covariate expression, as numbers or as levels, learnt once and applied to new rows."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._frames import as_series, is_missing, plain, unmasked
from frailtymodels.data._limits import MAX_COLUMNS, check_width
from frailtymodels.data._values import as_numbers, describe_text, number_share, sorted_levels, where

from ._expression import Expression
from ._scope import Categorical


def one_per_row(value: Any, code: str, index: pd.Index) -> pd.Series:
    """Return an expression's value as a column, refusing a wrong length or a NaN."""
    value = value.values if isinstance(value, Categorical) else value
    if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != len(index):
        raise ValueError(f"{code} must give one value for each of the {len(index)} rows.")
    column = as_series(value, code)
    if isinstance(value, pd.Series) and not column.index.is_monotonic_increasing:
        column = column.sort_index()  # a function reordered the rows; their index is position
    missing = is_missing(column)
    if missing.any():
        raise ValueError(
            f"{code} is NaN in {where(index, missing)}, though the data are not missing there. "
            "Correct the expression, or leave the rows out with subset=."
        )
    return plain(column)


@dataclass
class Factor:
    """One expression among the covariates: a numeric one, or a categorical with its levels.

    The word is patsy's: a term is a product of factors, and a factor need not be categorical.
    """

    expression: Expression
    levels: list[Any] | None = None  # None for numbers

    def learn(self, columns: Mapping[str, Any], index: pd.Index) -> tuple[Floats | Ints, Any]:
        """Learn the levels and transforms from the fitted rows.

        Return the numbers, (rows, width), or the level codes, (rows,), and any contrast asked for.
        """
        code = self.expression.code
        value = self.expression.evaluate(columns, learn=True)
        declared = isinstance(value, Categorical)  # written with C() or the like
        contrast = None
        if declared or np.ndim(value) < 2 or np.shape(value)[1] == 1:
            column = one_per_row(value, code, index)
            if declared or column.dtype.kind in "Ob":
                self.levels = _levels_present(column, value.levels if declared else None)
                _check_levels(column, self.levels, code, declared)
            if declared:
                contrast = _checked_contrast(value, column, self.levels or [], code)
        else:
            check_width(np.shape(value)[1], len(index))
        out = self._encode(value, index)
        self.expression.row_wise = is_row_wise(self.expression, value, columns, index)
        return out, contrast

    def apply(self, columns: Mapping[str, Any], index: pd.Index) -> Floats | Ints:
        """Return the numbers, (rows, width), or the level codes, (rows,), of new rows."""
        return self._encode(self.expression.evaluate(columns), index)

    def _encode(self, value: Any, index: pd.Index) -> Floats | Ints:
        code = self.expression.code
        if self.levels is not None:
            return level_codes(one_per_row(value, code, index), self.levels, code)
        if _is_sound_matrix(value, index):
            return np.array(value, order="C")
        return np.column_stack(
            [as_numbers(c, code, index) for c in _columns_of(value, code, index)]
        )


def _is_sound_matrix(value: Any, index: pd.Index) -> bool:
    """Say whether a value is a plain matrix of finite floats, whose columns need no checks."""
    if type(value) is not np.ndarray or value.dtype != np.float64 or value.ndim != 2:
        return False
    return len(value) == len(index) and value.size > 0 and bool(np.isfinite(value).all())


def _as_matrix(value: Any, code: str, index: pd.Index) -> Any:
    """Return an expression's checked value as an array, (rows, width)."""
    if _is_sound_matrix(value, index):
        return value
    return np.column_stack(_columns_of(value, code, index))


def _columns_of(value: Any, code: str, index: pd.Index) -> list[pd.Series]:
    """Return an expression's value, a column or a matrix, as a list of checked columns."""
    single = isinstance(value, Categorical) or np.ndim(value) < 2
    return [one_per_row(part, code, index) for part in ([value] if single else unmasked(value).T)]


def is_row_wise(
    expression: Expression, value: Any, columns: Mapping[str, Any], index: pd.Index
) -> bool:
    """Return whether each row's value seems not to depend on the other rows.

    The two most extreme rows are evaluated alone and compared with ``value``, which came from all
    the rows. That exposes an expression such as ``x - x.mean()``.
    """
    if expression.is_column:
        return True
    whole = _as_matrix(value, expression.code, index)
    numeric = whole.dtype.kind in "iuf"
    first = whole[:, 0] if numeric else pd.factorize(whole[:, 0])[0]
    for row in (first.argmin(), first.argmax()):
        alone = {name: take(columns[name], np.array([row])) for name in expression.columns}
        try:
            (found,) = _as_matrix(expression.evaluate(alone), expression.code, index[:1])
        except ValueError:
            return False
        if numeric and found.dtype.kind in "iuf" and found.shape == whole[row].shape:
            same = np.allclose(found, whole[row], rtol=1e-9, atol=1e-12 * np.abs(first).max())
        else:
            same = found.tolist() == whole[row].tolist()
        if not same:
            return False
    return True


def take(column: Any, rows: Ints) -> Any:
    """Return the rows at these positions from a Series or a matrix, numbered afresh."""
    return (
        column.take(rows).reset_index(drop=True) if isinstance(column, pd.Series) else column[rows]
    )


def level_codes(column: pd.Series, levels: list[Any], code: str) -> Ints:
    """Return each row's position in ``levels``, refusing a value that is not among them."""
    codes, values = sorted_levels(column)
    place = {level: k for k, level in enumerate(levels)}
    unseen = [value for value in values if value not in place]
    if unseen:
        raise ValueError(
            f"{code} has the level {listing(unseen)}, which is not one of the fit's: "
            f"{listing(levels, 10)}."
        )
    return np.array([place[value] for value in values], dtype=np.intp)[codes]


def _levels_present(column: pd.Series, given: Any) -> list[Any]:
    """Return the levels that occur, in the order given or else in their natural one."""
    found = sorted_levels(column)[1].tolist()
    if given is not None:
        present = set(found)
        return [level for level in given if level in present]
    return found


def _checked_contrast(value: Categorical, column: pd.Series, levels: list[Any], code: str) -> Any:
    """Return the contrast that C() asked for, with its reference given as a level.

    Levels without rows are dropped. That is refused if it would move the reference level, or
    change the spacing of a polynomial contrast.
    """
    contrast = value.contrast() if isinstance(value.contrast, type) else value.contrast
    listed = levels if value.levels is None else list(value.levels)

    def refuse(role: str, level: Any) -> ValueError:
        return ValueError(
            f"{code} cannot be coded: no row in use has {role} {listing([level])}. The levels "
            f"present are {listing(levels, 10)}; name only those."
        )

    if isinstance(contrast, patsy.Poly) and len(listed) > len(levels):
        raise refuse("the level", next(level for level in listed if level not in levels))
    if isinstance(contrast, patsy.Sum):
        chosen, default = contrast.omit, listed[-1]
    elif contrast is None or isinstance(contrast, patsy.Treatment):
        chosen, default = getattr(contrast, "reference", None), listed[0]
    else:
        return value.contrast
    if value.levels is None and isinstance(column.dtype, pd.CategoricalDtype):
        listed = list(column.cat.categories)
    reference = default if chosen is None else chosen
    # patsy takes a whole number that is not a level for a position. Among numbers that is a trap.
    numeric = any(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in listed)
    if isinstance(chosen, int) and not numeric and -len(listed) <= chosen < len(listed):
        reference = chosen if chosen in listed else listed[chosen]
    if reference not in levels:
        raise refuse("the reference level", reference)
    return contrast if chosen is None else type(contrast)(reference)


def _check_levels(column: pd.Series, levels: list[Any], code: str, declared: bool) -> None:
    """Catch numbers read as text, and labels of individuals, before they become dummies."""
    count = len(levels)
    if not declared and column.dtype == object:
        codes, values = sorted_levels(column)
        if number_share(values, np.bincount(codes)) > 0.5:
            message = (
                f"{code} looks like numbers, but holds {describe_text(column)}. "
                f"If it is a category, write C({code})."
            )
            if count > 10:
                raise ValueError(message)
            warn(f"{message} It is taken as one, with {count} levels.", DataWarning)
    if count < 2:
        raise ValueError(f"{code} is constant ({listing(levels)}) in the rows used; remove it.")
    sparse = count > 20 and len(column) < 5 * count
    if sparse or (count > 100 and not declared) or count > MAX_COLUMNS:
        message = (
            f"{code} has {count:,} levels ({listing(levels, 3)}) in {len(column):,} rows, and each "
            "would get a coefficient. If it labels individuals or groups, put it in cluster()."
        )
        if count > MAX_COLUMNS:
            raise ValueError(f"{message} The limit is {MAX_COLUMNS:,} coefficients.")
        if sparse and not declared:
            raise ValueError(f"{message} To insist, write C({code}).")
        warn(message, DataWarning)
