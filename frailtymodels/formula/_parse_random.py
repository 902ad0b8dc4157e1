"""Takes the terms in lme4's notation, such as (1 + x | a/b), out of a formula."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

import patsy

# A token is a quoted string, a double bar, or any one character.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\|\||.""", re.DOTALL)


class RandomTerm(NamedTuple):
    """One random term as it was written, such as (1 + x | a)."""

    groups: tuple[str, ...]  # a level is a combination of these expressions' values
    intercept: bool
    slopes: tuple[tuple[str, ...], ...]  # each is a product of expressions
    correlated: bool  # False if written with ||


def split_random(formula: str) -> tuple[str, list[RandomTerm]]:
    """Return the formula without its random terms, and those terms."""
    left, *right = _split_outside_brackets(formula, "~")
    if len(right) != 1:
        return formula, []
    kept, terms = [], []
    for piece in _split_outside_brackets(right[0], "+"):
        term, *removed = _split_outside_brackets(piece, "-")
        found = list(_read_random_terms(term.strip()))
        terms += found
        kept.append("-".join(["1", *removed]) if found else piece)
    return f"{left}~{'+'.join(kept)}", list(dict.fromkeys(terms))


def _split_outside_brackets(text: str, *marks: str) -> list[str]:
    """Split the text at the marks that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token in marks and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _read_random_terms(text: str) -> Iterator[RandomTerm]:
    """Yield the random terms that one term of the formula stands for.

    An ordinary term yields none, cluster(a) yields one, and (1 | a/b) yields two.
    """
    if re.match(r"(cluster|frailty)\s*\(", text):
        try:
            call = ast.parse(text, mode="eval").body
        except SyntaxError:
            return
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return
        if call.args and not call.keywords:
            yield RandomTerm(
                tuple(map(ast.unparse, call.args)), intercept=True, slopes=(), correlated=True
            )
        return
    inner = text[1:-1] if text.startswith("(") and text.endswith(")") else ""
    if len(sides := _split_outside_brackets(inner, "|", "||")) == 1:
        return
    if len(sides) > 2 or not all(side.strip() for side in sides):
        raise ValueError(f"{text} cannot be read. Write such as (1 | a) or (1 + x | a).")
    effects = _expand_side(sides[0], text)
    groups = [term for term in _expand_side(sides[1], text) if term]
    if not effects or not groups:
        raise ValueError(f"{text} has no effect or no group. Write such as (1 | a) or (0 + x | a).")
    slopes = tuple(filter(None, effects))
    correlated = len(_split_outside_brackets(inner, "||")) == 1
    for group in groups:
        yield RandomTerm(group, intercept=() in effects, slopes=slopes, correlated=correlated)


def _expand_side(side: str, text: str) -> list[tuple[str, ...]]:
    """Return the terms on one side of the bar in ``text``. The intercept is an empty tuple."""
    try:
        found = patsy.ModelDesc.from_formula(f"~ {side}").rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"{text} cannot be read: {error}") from None
    return [tuple(factor.code for factor in term.factors) for term in found]
