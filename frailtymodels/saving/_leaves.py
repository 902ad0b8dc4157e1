"""Writes the values at the ends of a schema, and says what a file cannot hold."""

from typing import Any

import pandas as pd

from frailtymodels._utils import _plain
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._freezing import freeze, thaw

_BUILT_IN_BASES: tuple[Any, ...] = tuple, list, dict, int, float


def encode(tree: Any, carry: bool) -> tuple[Any, list[str]]:
    """Return the tree in built-in values, and a sentence for each thing that they leave out.

    ``carry`` takes the user's own objects along, for another process of the same Python.
    """
    losses: list[str] = []

    def encode_other(value: Any) -> Any:
        if isinstance(value, Expression):
            state, lost = value.state(carry)
            losses.extend(lost)
            return "expression", _plain.encode(state)
        if isinstance(value, pd.Timestamp | pd.DatetimeIndex):  # in a zone that has no name
            return _plain.encode(value.tz_convert("UTC"))
        for base in _BUILT_IN_BASES:  # as a named tuple, which equals a plain one
            if isinstance(value, base):
                return _plain.encode(base(value), encode_other)
        if isinstance(value, str):
            return str.__str__(value)
        if carry and (frozen := freeze(value, carry))[0] == "carried":
            return "label", _plain.encode(frozen), str(value)
        losses.append(
            f"Labels of the class {type(value).__name__} are saved as text, so new data must have "
            "that text in their place."
        )
        return str(value)

    return _plain.encode(tree, encode_other), list(dict.fromkeys(losses))


def _decode_label(frozen: Any, text: str) -> Any:
    """Return a label of the user's own class, or its text if the class is gone."""
    try:
        return thaw(*frozen)
    except LookupError:
        return text


def decode(saved: Any) -> Any:
    """Return the tree that ``encode`` wrote."""
    return _plain.decode(saved, {"expression": Expression.restore, "label": _decode_label})
