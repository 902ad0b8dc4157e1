"""The fitted rows' columns as they were before the formula, for questions that change them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.data._frames import factorize

from ._design import Design
from ._expression import Expression


def _in_matrix(design: Design) -> dict[str, int]:
    """Return the position of each source column that the covariate matrix holds unchanged."""
    places = np.cumsum([0] + [block.width for block in design.blocks])
    return {
        expression.columns[0]: int(place)
        for block, place in zip(design.blocks, places, strict=False)
        if len(block.factors) == block.width == 1 and not block.contrasts
        if (expression := design.factors[block.factors[0]].expression).is_column
    }


def keep(columns: Mapping[str, Any], used: list[Expression], design: Design) -> dict[str, Any]:
    """Return copies of the columns in use that the covariate matrix cannot give back.

    Text is kept as (codes, distinct values), which takes less memory.
    """
    readers, known = Counter(name for e in used for name in e.columns), _in_matrix(design)
    out = {}
    for name, count in readers.items():
        column = columns[name]
        if name in known and (count == 1 or column.dtype == np.float64):
            continue
        if column.dtype == object:
            codes, values = factorize(column)
            out[name] = codes.astype(np.min_scalar_type(len(values))), np.asarray(values, object)
        else:
            out[name] = column.copy()
    return out


def recall(name: str, kept: Mapping[str, Any], design: Design, exog: Floats) -> Any:
    """Return a source column of the fitted rows, from ``kept`` or from the matrix ``exog``.

    The answer is None if the results were saved by a release that kept only the matrix.
    """
    if isinstance(column := kept.get(name), tuple):
        codes, values = column
        return pd.Series(values[codes], dtype=object)
    if column is None and (place := _in_matrix(design).get(name)) is not None:
        return pd.Series(exog[:, place])
    return column


def as_fitted(name: str, values: list[Any], kept: Mapping[str, Any]) -> pd.Series:
    """Return chosen values of a column, with the categories that it had in the fit.

    A formula may rely on those categories, or on their order.
    """
    dtype = getattr(kept.get(name), "dtype", None)
    known = isinstance(dtype, pd.CategoricalDtype) and all(v in dtype.categories for v in values)
    return pd.Series(values, dtype=dtype if known else None)
