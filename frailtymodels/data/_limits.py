"""How large a model may be."""

from typing import Any

MAX_COLUMNS = 1000
_MAX_CELLS = 500_000_000


class TooWideError(ValueError):
    pass


def check_width(columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS or columns * rows > _MAX_CELLS:
        raise TooWideError(
            f"The model would have {columns:,} coefficients on {rows:,} rows. The limits are "
            f"{MAX_COLUMNS:,} coefficients, and {_MAX_CELLS:,} for coefficients times rows."
        )


def check_terms(tree: Any) -> None:
    """Expand patsy's parse tree as far as the limit allows; patsy itself would not stop."""
    order, pending = [], [tree]
    while pending:
        order.append(pending.pop())
        pending += order[-1].args
    found: dict[int, _Terms] = {}
    for node in reversed(order):
        parts = [found.pop(id(child)) for child in node.args]
        terms = found[id(node)] = _expand(node, parts)
        _check_count(terms)


_Terms = set[frozenset[str]]


def _expand(node: Any, parts: list[_Terms]) -> _Terms:
    if not parts:
        return {frozenset([node.token.extra])} if node.type == "PYTHON_EXPR" else set()
    if len(parts) == 1 or node.type == "~":
        return parts[-1]
    left, right = parts
    if node.type == "**":
        power, out = node.args[1].token and node.args[1].token.extra, left
        for _ in range(min(int(power), len(left)) - 1 if str(power).isdigit() else 0):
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
