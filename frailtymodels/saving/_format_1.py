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
    if not isinstance(value, dict):
        return [migrate(item) for item in value] if isinstance(value, list) else value
    tag = value.get("@record")
    if tag == "family":
        return value["name"]
    if tag == "expression":
        state = value["state"]
        scope = {name: _name(*frozen) for name, frozen in state["scope"].items()}
        transforms = "value", [_transform(old) for old in state["transforms"]]
        return Expression.restore(state | {"scope": scope, "transforms": transforms})
    parts = {key: migrate(item) for key, item in value.items() if key != "@record"}
    return parts | {"kind": _KINDS[tag]} if tag in _KINDS else parts


def _name(kind: str, state: Any) -> tuple[str, Any]:
    if kind == "value" and isinstance(state, str) and state == "category":
        return LOST  # all that was kept of a CategoricalDtype
    if kind == "attribute" and state[2] is not None:
        function = getattr(sys.modules["__main__"], state[1], None)
        return (kind, state) if state[2] == _fingerprint(function) else LOST
    return kind, state


def _fingerprint(function: Any) -> str:
    """How format 1 recognised a script's function."""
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


def _transform(old: dict[str, Any]) -> dict[str, Any]:
    keys = set(old)
    if keys == {"_sum", "_count"}:
        return {"mean": np.asarray(old["_sum"] / old["_count"], float)}
    if keys == {"current_n", "current_mean", "current_M2"}:
        count = old["current_n"]
        variance = np.asarray(old["current_M2"] / count, float)
        return {
            "mean": np.asarray(old["current_mean"], float),
            "variance": variance,
            "count": count,
        }
    if keys == {"_degree", "_all_knots"}:
        return _knots(old["_all_knots"], int(old["_degree"]) + 1)
    if keys == {"_name", "_cyclic", "_all_knots", "_constraints"}:
        return _knots(old["_all_knots"], 1) | {"constraints": old["_constraints"]}
    if keys == {"_constraints"}:
        return {"constraints": old["_constraints"]}
    return {"attributes": old}


def _knots(knots: Any, repeats: int) -> dict[str, Any]:
    knots = np.asarray(knots, float)
    return {"knots": knots[repeats:-repeats], "lower": float(knots[0]), "upper": float(knots[-1])}
