"""How large a model may be."""

from typing import Any

MAX_COLUMNS = 1000
_MAX_ENTRIES = 500_000_000


class TooWideError(ValueError):
    """The error for a model with more coefficients than the limits allow."""


def check_width(columns: int, rows: int) -> None:
    """Refuse a covariate matrix of this size if it is beyond the limits."""
    if columns > MAX_COLUMNS or columns * rows > _MAX_ENTRIES:
        raise TooWideError(
            f"The model would have {columns:,} coefficients on {rows:,} rows. The limits are "
            f"{MAX_COLUMNS:,} coefficients, and {_MAX_ENTRIES:,} for coefficients times rows."
        )


def check_terms(tree: Any) -> None:
    """Refuse a formula that expands to too many terms, given patsy's parse tree.

    The tree is expanded here, only as far as the limit allows, because patsy would not stop.
    """
    parents_first, pending = [], [tree]
    while pending:
        parents_first.append(pending.pop())
        pending += parents_first[-1].args
    found: dict[int, _Terms] = {}
    for node in reversed(parents_first):
        parts = [found.pop(id(child)) for child in node.args]
        terms = found[id(node)] = _expand(node, parts)
        _check_count(terms)


#: A set of terms, each of which is the set of its factors.
_Terms = set[frozenset[str]]


def _expand(node: Any, parts: list[_Terms]) -> _Terms:
    """Return the terms of one node of the tree, given those of its operands."""
    if not parts:
        return {frozenset([node.token.extra])} if node.type == "PYTHON_EXPR" else set()
    if len(parts) == 1 or node.type == "~":
        return parts[-1]
    left, right = parts
    if node.type == "**":
        exponent = node.args[1].token and node.args[1].token.extra
        order = min(int(exponent), len(left)) if str(exponent).isdigit() else 1
        out = left
        for _ in range(order - 1):
            out = out | _products(out, left)
        return out
    if node.type == "/":
        return left | _products({frozenset().union(*left)}, right)
    if node.type == ":":
        return _products(left, right)
    if node.type == "*":
        return left | right | _products(left, right)
    return left - right if node.type == "-" else left | right


def _products(left: _Terms, right: _Terms) -> _Terms:
    """Return the interaction of every term on the left with every term on the right."""
    out: _Terms = set()
    for term in left:
        out |= {term | other for other in right}
        _check_count(out)
    return out


def _check_count(terms: _Terms) -> None:
    # Terms may yet be subtracted, so the exact limit is left to check_width.
    if len(terms) > 2 * MAX_COLUMNS:
        raise TooWideError(
            f"The formula expands to over {2 * MAX_COLUMNS:,} terms. The limit is "
            f"{MAX_COLUMNS:,} coefficients."
        )
