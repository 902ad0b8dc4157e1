"""The names that a formula can use besides the data's columns."""

import builtins
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from frailtymodels.data._frames import as_series
from frailtymodels.data._values import as_groups

from ._smooth import s


class Categorical(NamedTuple):
    """What C() returns. Levels are found later, among the rows in use."""

    values: Any
    contrast: Any
    levels: Any


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> Categorical:
    """Mark the data as categorical. This is the formula's C(), which may be nested."""
    if isinstance(data, Categorical):
        contrast = data.contrast if contrast is None else contrast
        return Categorical(data.values, contrast, data.levels if levels is None else levels)
    return Categorical(data, contrast, levels)


def _factor(data: Any, levels: Any = None) -> Categorical:
    """Mark the data as categorical, as R's factor() does."""
    return _categorical(data, levels=levels)


def _combinations(*columns: Any) -> Categorical:
    """Return one factor of the combinations that occur.

    This is the formula's interaction(), and its strata() within a product.
    """
    if len(columns) == 1:
        return _categorical(columns[0])
    values = [as_series(c.values if isinstance(c, Categorical) else c, "A factor") for c in columns]
    codes, labels = as_groups(values, [f"factor {k + 1}" for k in range(len(values))])
    return _categorical(pd.Categorical.from_codes(codes, labels.to_flat_index()))


#: Used where the caller has no name of the same spelling.
BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "np": np,
    "C": _categorical,
    "factor": _factor,
    "interaction": _combinations,
    "strata": _combinations,
    "s": s,
}


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables ``depth`` frames above the caller, or those that the user gave."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace
