"""The names that a formula can use besides the data's columns."""

import builtins
import hashlib
import importlib
import sys
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from ._frames import as_series
from ._values import as_groups


class Categorical(NamedTuple):
    """What C() returns. Levels are found later, among the rows in use."""

    values: Any
    contrast: Any
    levels: Any


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> Categorical:
    if isinstance(data, Categorical):
        contrast = data.contrast if contrast is None else contrast
        return Categorical(data.values, contrast, data.levels if levels is None else levels)
    return Categorical(data, contrast, levels)


def _factor(data: Any, levels: Any = None) -> Categorical:
    return _categorical(data, levels=levels)


def _strata(*columns: Any) -> Categorical:
    """strata() as a factor in an interaction."""
    if len(columns) == 1:
        return _categorical(columns[0])
    values = [as_series(c.values if isinstance(c, Categorical) else c, "strata()") for c in columns]
    codes, labels = as_groups(values, [f"strata()[{k}]" for k in range(len(values))])
    return _categorical(pd.Categorical.from_codes(codes, labels.to_flat_index()))


#: Used where the caller has no name of the same spelling.
BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "np": np,
    "C": _categorical,
    "factor": _factor,
    "strata": _strata,
}


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The variables ``depth`` frames above the caller, or those that the user gave."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace


def freeze(value: Any) -> tuple[str, Any]:
    """Plain data from which ``thaw`` can find the value again, if it can be found."""
    if _is_plain(value):
        return "value", value
    if isinstance(value, types.ModuleType):
        return "module", value.__name__
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    name = getattr(value, "__name__", "")
    if getattr(sys.modules.get(module or ""), name, None) is value:
        return "attribute", (module, name, _fingerprint(value) if module == "__main__" else None)
    return "lost", None


def thaw(kind: str, state: Any) -> Any:
    """Raises LookupError if the value is gone."""
    if kind == "value":
        return state
    try:
        if kind == "module":
            return importlib.import_module(state)
        if kind == "attribute":
            module, name, fingerprint = state
            value = getattr(importlib.import_module(module), name)
            # Another script may have a different function of the same name.
            if fingerprint is None or fingerprint == _fingerprint(value):
                return value
    except (ImportError, AttributeError):
        pass
    raise LookupError


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple, set, frozenset):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind != "O" or _is_plain(value.tolist())
    if type(value).__module__.partition(".")[0] in ("datetime", "pandas"):
        return np.ndim(value) == 0 and not callable(value)  # dates and durations
    return value is None or type(value) in (bool, int, float, str, range)


def _fingerprint(function: Any) -> str:
    """Of a function's code and the plain global values that it reads."""
    code = getattr(function, "__code__", None)
    if code is None:
        return ""
    used = [function.__globals__.get(name) for name in code.co_names]
    values = [
        value for value in (*code.co_consts, *used, function.__defaults__) if _is_plain(value)
    ]
    return hashlib.sha256(repr((code.co_code, code.co_names, values)).encode()).hexdigest()
