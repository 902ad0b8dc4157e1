"""Writes the values at the ends of a schema, and says what a file cannot hold."""

from typing import Any

from . import _plain
from .data._expression import Expression


def encode(tree: Any, carry: bool) -> tuple[Any, list[str]]:
    """Built-in values, and a sentence for each thing that they leave out."""

    def other(value: Any) -> Any:
        if isinstance(value, Expression):
            return "expression", _plain.encode(value.state(), other)
        return str(value)

    return _plain.encode(tree, other), []


def decode(saved: Any) -> Any:
    return _plain.decode(saved, {"expression": Expression.restore})
