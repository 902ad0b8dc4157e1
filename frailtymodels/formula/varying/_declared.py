"""Finds the ``tv()`` terms of a formula, and reads their arguments."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from frailtymodels.formula._expression import Expression
from frailtymodels.formula._parse import Formula

_FORMS = "tv(x), tv(x, k=10), tv(x, np.log) or tv(x, cuts=[90, 180])"


class Declared(NamedTuple):
    """One ``tv()`` term as it was written. It has at most one of the last three."""

    term: str
    covariate: str  # the code of x
    function: Expression | None
    cuts: Any
    k: Any


def split_varying(parsed: Formula, caller: Mapping[str, Any]) -> tuple[Formula, list[Declared]]:
    """Return the formula with x in place of each ``tv(x)``, and those terms.

    A function of the user's own that is called ``tv`` is an ordinary function.
    """
    if callable(caller.get("tv")):
        return parsed, []
    terms, found = list[tuple[str, ...]](), dict[str, Declared]()
    for term in parsed.terms:
        if not any(map(_calls_tv, term)):
            terms.append(term)
            continue
        declared = _read(":".join(term), term, caller)
        if declared.covariate in found:
            raise ValueError(
                f"{found[declared.covariate].term} and {declared.term} both say how the effect of "
                f"{declared.covariate} changes with time. Keep one."
            )
        found[declared.covariate] = declared
        terms.append(())
    if not found:
        return parsed, []
    # The formula may spell x with other spaces or quotes than Python does.
    spelling = {_normal(code): code for term in terms for code in term}
    declared_terms = [
        each._replace(covariate=spelling.get(code, code)) for code, each in found.items()
    ]
    covariates = iter(declared_terms)
    terms = [term or (next(covariates).covariate,) for term in terms]
    return replace(parsed, terms=list(dict.fromkeys(terms))), declared_terms


def _normal(code: str) -> str:
    return ast.unparse(ast.parse(code, mode="eval"))


def _is_tv(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "tv"


def _calls_tv(code: str) -> bool:
    return "tv" in code and any(map(_is_tv, ast.walk(ast.parse(code, mode="eval"))))


def _read(name: str, codes: tuple[str, ...], caller: Mapping[str, Any]) -> Declared:
    """Read the arguments of a term that calls ``tv``."""
    call = ast.parse(codes[0], mode="eval").body
    if len(codes) > 1 or not _is_tv(call) or sum(map(_is_tv, ast.walk(call))) > 1:
        raise ValueError(
            f"In {name}, tv() must be a term of its own. For a product whose effect changes with "
            "time, put the product inside, as in tv(I(x * z))."
        )
    assert isinstance(call, ast.Call)
    options = {each.arg: each.value for each in call.keywords}
    if not call.args or len(call.args) + len(options) > 2 or set(options) - {"cuts", "k"}:
        raise ValueError(f"{name} is not possible. Write {_FORMS}.")

    def bound(node: ast.expr) -> Expression:
        try:  # in brackets, a name alone need not be a column
            return Expression.bind(f"({ast.unparse(node)})", names=[], caller=caller, rows=-1)
        except ValueError:
            raise ValueError(
                f"In {name}, {ast.unparse(node)} uses a name that is not defined. It cannot use "
                f"the data's columns. Write {_FORMS}."
            ) from None

    function = bound(call.args[1]) if len(call.args) > 1 else None
    if function is not None and not callable(function.evaluate({})):
        raise ValueError(f"In {name}, the second argument must be a function. Write {_FORMS}.")
    values = {option: bound(node).evaluate({}) for option, node in options.items()}
    return Declared(name, ast.unparse(call.args[0]), function, values.get("cuts"), values.get("k"))
