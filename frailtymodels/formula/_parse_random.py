"""Takes the terms in lme4's notation, such as (1 + x | a/b), out of a formula."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

import patsy

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\|\||.""", re.DOTALL)


class RandomTerm(NamedTuple):
    groups: tuple[str, ...]  # a level is a combination of these expressions' values
    intercept: bool
    slopes: tuple[tuple[str, ...], ...]
    correlated: bool


def split_random(formula: str) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those terms."""
    left, *right = _split(formula, "~")
    if len(right) != 1:
        return formula, []
    kept, terms = [], []
    for piece in _split(right[0], "+"):
        term, *removed = _split(piece, "-")
        found = list(_read(term.strip()))
        terms += found
        kept.append("-".join(["1", *removed]) if found else piece)
    return f"{left}~{'+'.join(kept)}", list(dict.fromkeys(terms))


def _split(text: str, *marks: str) -> list[str]:
    """At the marks that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token in marks and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _read(text: str) -> Iterator[RandomTerm]:
    if re.match(r"(cluster|frailty)\s*\(", text):
        try:
            call = ast.parse(text, mode="eval").body
        except SyntaxError:
            return
        plain = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
        if plain and isinstance(call, ast.Call) and call.args and not call.keywords:
            yield RandomTerm(tuple(map(ast.unparse, call.args)), True, (), True)
        return
    inner = text[1:-1] if text.startswith("(") and text.endswith(")") else ""
    if len(sides := _split(inner, "|", "||")) == 1:
        return
    if len(sides) > 2 or not all(side.strip() for side in sides):
        raise ValueError(f"{text} cannot be read. Write such as (1 | a) or (1 + x | a).")
    effects, groups = _terms(sides[0], text), [term for term in _terms(sides[1], text) if term]
    if not effects or not groups:
        raise ValueError(f"{text} has no effect or no group. Write such as (1 | a) or (0 + x | a).")
    slopes, correlated = tuple(filter(None, effects)), len(_split(inner, "||")) == 1
    for group in groups:
        yield RandomTerm(group, () in effects, slopes, correlated)


def _terms(side: str, text: str) -> list[tuple[str, ...]]:
    try:
        found = patsy.ModelDesc.from_formula(f"~ {side}").rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"{text} cannot be read: {error}") from None
    return [tuple(factor.code for factor in term.factors) for term in found]
