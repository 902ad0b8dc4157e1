"""Writes the values at the ends of a schema, and says what a file cannot hold."""

from typing import Any

import pandas as pd

from frailtymodels._utils import _plain
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._freezing import freeze, thaw

_BASES: tuple[Any, ...] = tuple, list, dict, int, float


def encode(tree: Any, carry: bool) -> tuple[Any, list[str]]:
    """Built-in values, and a sentence for each thing that they leave out."""
    losses: list[str] = []

    def other(value: Any) -> Any:
        if isinstance(value, Expression):
            state, lost = value.state(carry)
            losses.extend(lost)
            return "expression", _plain.encode(state)
        if isinstance(value, pd.Timestamp | pd.DatetimeIndex):  # in a zone that has no name
            return _plain.encode(value.tz_convert("UTC"))
        for base in _BASES:  # as a named tuple, which equals a plain one
            if isinstance(value, base):
                return _plain.encode(base(value), other)
        if isinstance(value, str):
            return str.__str__(value)
        if carry and (frozen := freeze(value, carry))[0] == "carried":
            return "label", _plain.encode(frozen), str(value)
        losses.append(
            f"Labels of the class {type(value).__name__} are saved as text, so new data must have "
            "that text in their place."
        )
        return str(value)

    return _plain.encode(tree, other), list(dict.fromkeys(losses))


def _label(frozen: Any, text: str) -> Any:
    try:
        return thaw(*frozen)
    except LookupError:
        return text


def decode(saved: Any) -> Any:
    return _plain.decode(saved, {"expression": Expression.restore, "label": _label})
