"""Turns format 1, which mirrored the dataclasses and patsy's transforms, into format 2."""

import hashlib
import sys
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._plain import is_plain
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._freezing import LOST

_KINDS = {"fit": "shared", "step curve": "step", "parametric curve": "parametric"}


def migrate(value: Any) -> Any:
    """Return a decoded value of format 1, and all that it contains, in format 2."""
    if not isinstance(value, dict):
        return [migrate(item) for item in value] if isinstance(value, list) else value
    tag = value.get("@record")
    if tag == "family":
        return value["name"]
    if tag == "expression":
        state = value["state"]
        scope = {name: _migrate_scope_value(*frozen) for name, frozen in state["scope"].items()}
        transforms = "value", [_migrate_transform(old) for old in state["transforms"]]
        return Expression.restore(state | {"scope": scope, "transforms": transforms})
    parts = {key: migrate(item) for key, item in value.items() if key != "@record"}
    return parts | {"kind": _KINDS[tag]} if tag in _KINDS else parts


def _migrate_scope_value(kind: str, state: Any) -> tuple[str, Any]:
    """Return a frozen value that a formula names, or LOST if it cannot be trusted."""
    if kind == "value" and isinstance(state, str) and state == "category":
        return LOST  # all that was kept of a CategoricalDtype
    if kind == "attribute" and state[2] is not None:
        function = getattr(sys.modules["__main__"], state[1], None)
        return (kind, state) if state[2] == _fingerprint(function) else LOST
    return kind, state


def _fingerprint(function: Any) -> str:
    """Return the hash by which format 1 recognised a script's function."""
    code = getattr(function, "__code__", None)
    if code is None:
        return ""
    used = [function.__globals__.get(name) for name in code.co_names]
    values = [
        value
        for value in (*code.co_consts, *used, function.__defaults__)
        if is_plain(value) and not isinstance(value, bytes | pd.Series | pd.DataFrame | pd.Index)
    ]
    return hashlib.sha256(repr((code.co_code, code.co_names, values)).encode()).hexdigest()


def _migrate_transform(old: dict[str, Any]) -> dict[str, Any]:
    """Return our state for a patsy transform, which is known by its attributes."""
    keys = set(old)
    if keys == {"_sum", "_count"}:  # center()
        return {"mean": np.asarray(old["_sum"] / old["_count"], float)}
    if keys == {"current_n", "current_mean", "current_M2"}:  # standardize()
        count = old["current_n"]
        variance = np.asarray(old["current_M2"] / count, float)
        return {
            "mean": np.asarray(old["current_mean"], float),
            "variance": variance,
            "count": count,
        }
    if keys == {"_degree", "_all_knots"}:  # bs()
        return _inner_knots_and_bounds(old["_all_knots"], int(old["_degree"]) + 1)
    if keys == {"_name", "_cyclic", "_all_knots", "_constraints"}:  # cr() and cc()
        return _inner_knots_and_bounds(old["_all_knots"], 1) | {"constraints": old["_constraints"]}
    if keys == {"_constraints"}:  # te()
        return {"constraints": old["_constraints"]}
    return {"attributes": old}


def _inner_knots_and_bounds(knots: Any, repeats: int) -> dict[str, Any]:
    """Split patsy's knots, in which each bound stands ``repeats`` times."""
    knots = np.asarray(knots, float)
    return {"knots": knots[repeats:-repeats], "lower": float(knots[0]), "upper": float(knots[-1])}
