"""Reads a statement about the parameters, such as "exp(treated) < 0.8", and judges it in each draw.

Names such as ``var(1 | site)`` are no Python, so each is first replaced by a plain one. Nothing is
passed to ``eval``.
"""

import ast
import re
from functools import reduce
from typing import Any

import numpy as np

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Bools, Floats

_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}


def holds(statement: str, names: list[str], params: Floats) -> Bools:
    """Return whether the statement is true in each draw of ``params``, (draws, names)."""
    advice = ValueError(
        f"Cannot read {statement!r}. Write inequalities in the parameters' names, as "
        f"'{names[0]} < 0', with arithmetic, exp, log, sqrt, abs, 'and', 'or' and 'not'. The "
        f"parameters are {listing(names, 15)}."
    )
    if not isinstance(statement, str):
        raise advice
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(
        rf"(?<![\w.])({longest_first})(?![\w(\[])", lambda m: f"_{names.index(m[1])}", statement
    )
    columns = {f"_{k}": column for k, column in enumerate(params.T)}

    def number(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=name) if name in columns:
                return columns[name]
            case ast.Name(id=name):
                raise ValueError(
                    f"{name!r} is no parameter of the model.{suggestion(name, names)} The "
                    f"parameters are {listing(names, 15)}."
                )
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](number(left), number(right))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](number(operand))
            case ast.Call(func=ast.Name(id=name), args=[value], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](number(value))
        raise advice

    def truth(node: ast.expr) -> Any:
        match node:
            case ast.BoolOp(op=op, values=values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, map(truth, values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return np.logical_not(truth(operand))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                sides = [number(side) for side in (node.left, *node.comparators)]
                if any(np.isnan(side).any() for side in sides):
                    raise ValueError(f"{statement!r} has no value in some of the draws.")
                links = zip(ops, sides, sides[1:], strict=False)
                return reduce(np.logical_and, (_COMPARISONS[type(op)](a, b) for op, a, b in links))
        raise advice

    try:
        tree = ast.parse(plain.strip(), mode="eval")
    except SyntaxError:
        raise advice from None
    with np.errstate(all="ignore"):
        return np.broadcast_to(truth(tree.body), len(params))
