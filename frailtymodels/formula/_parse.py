"""Splits a formula into its response, its special terms and its covariates."""

import ast
import copy
import functools
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import patsy
from patsy.parse_formula import parse_formula

from frailtymodels.data._limits import check_terms

from ._censoring import surv_arguments
from ._parse_random import RandomTerm, split_random
from ._spellings import refuse_foreign_syntax, refuse_repeated_intercepts

_EXAMPLE = "Surv(time, status) ~ x + cluster(id)"
_MIXED_EXAMPLE = "Surv(time, status) ~ x + (1 | hospital/ward)"
_SPECIALS = {"cluster": "cluster", "frailty": "cluster", "strata": "strata", "offset": "offset"}


@dataclass
class Formula:
    """A formula taken apart, before it meets any data.

    Each string is the code of a Python expression, and a term is a tuple of them to be multiplied.
    """

    response: list[str]  # [time, status] or [start, stop, status]
    terms: list[tuple[str, ...]] = field(default_factory=list)
    cluster: list[str] = field(default_factory=list)
    strata: list[str] = field(default_factory=list)
    offset: list[str] = field(default_factory=list)
    random: list[RandomTerm] = field(default_factory=list)  # in place of cluster, if mixed
    censoring: str = "right"  # otherwise the response is as ``_censoring.py`` reads it


def parse(formula: str, mixed: bool = False) -> Formula:
    """Return the parts of a formula, as a copy that the caller may change.

    ``mixed`` says that it is for MixedFrailty, and so has random terms in place of cluster().
    """
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string such as {_EXAMPLE!r}.")
    return copy.deepcopy(_parse_cached(formula, mixed))


@functools.lru_cache(maxsize=32)  # a study fits one formula many times
def _parse_cached(formula: str, mixed: bool) -> Formula:
    if re.search(r"`[^`]+`", re.sub(r"""("[^"]*"|'[^']*')""", "", formula)):
        quoted = re.sub(r"`([^`]+)`", r'Q("\1")', formula)
        raise ValueError(f"Quote names with Q(), not backticks: {quoted}")
    refuse_foreign_syntax(formula)
    rest, random = split_random(formula)
    if mixed:
        refuse_repeated_intercepts(random)
        formula = rest
    elif len(random) > 1 or any(term.slopes or not term.intercept for term in random):
        raise ValueError(_mixed_advice(formula, random))
    try:
        tree = parse_formula(formula)
        _refuse_powers(tree, formula)
        check_terms(tree)
        description = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None

    response, censoring = _response(description)
    out = Formula(response, censoring=censoring)
    for term in description.rhs_termlist:
        _add_term(out, tuple(factor.code for factor in term.factors), mixed)
    if mixed:
        if not random:
            raise ValueError(f"The formula needs a random term, as in {_MIXED_EXAMPLE!r}.")
        out.random = random
    return out


class _Special(NamedTuple):
    """A call of cluster(), strata() or offset() in a formula."""

    kind: str  # the field of Formula that takes it
    arguments: list[str]


def _add_term(formula: Formula, codes: tuple[str, ...], mixed: bool) -> None:
    """File one term of the right side under the covariates, cluster, strata or offset."""
    specials = [special for special in map(_as_special, codes) if special]
    if all(special.kind == "strata" for special in specials):
        # A term with any covariate is kept whole: in such a product, strata() is a factor too.
        if len(codes) > len(specials):
            formula.terms.append(codes)
        strata = [argument for special in specials for argument in special.arguments]
        formula.strata = list(dict.fromkeys(formula.strata + strata))
        return
    kind, arguments = next(special for special in specials if special.kind != "strata")
    if len(codes) > 1:
        raise ValueError(f"{':'.join(codes)} is not possible. {_interaction_advice(kind)}")
    if kind == "cluster" and (formula.cluster or mixed):
        raise ValueError(f"Write {codes[0]} as a term of its own, in brackets: + (1 | group).")
    getattr(formula, kind).extend(arguments)


def _mixed_advice(formula: str, random: list[RandomTerm]) -> str:
    """Return the message for random terms that only MixedFrailty can fit."""
    call = f"Write MixedFrailty.from_formula({formula!r}, data)"
    if any(term.slopes for term in random):
        return f"Random slopes need normal effects. {call}; or I(a | b) if you mean 'or'."
    groups = ", ".join(dict.fromkeys(group for term in random for group in term.groups))
    return (
        f"The formula has two cluster terms or more, but SharedFrailty has one frailty. {call}; or "
        f"cluster({groups}) for one frailty for each combination."
    )


def _refuse_powers(node: patsy.parse_formula.ParseNode, formula: str) -> None:
    """Refuse x**2 outside I(), which patsy would silently read as x."""
    pending = [node]
    while pending:
        node = pending.pop()
        if node.type == "**" and not node.args[0].args:
            text = formula[node.origin.start : node.origin.end]
            raise ValueError(f"In a formula {text} is not a power. Write I({text}).")
        pending += node.args


def _syntax_tree(code: str) -> ast.expr:
    """Parse one factor's code, explaining the usual slips of those who come from R."""
    if code == ".":
        raise ValueError(
            f"'.' for all other columns is not supported. Name them, as in {_EXAMPLE!r}."
        )
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"{code!r} in the formula is not a Python expression. Write C(x) for a factor, and "
            'Q("my column") for a name with spaces or symbols.'
        ) from None
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        power = re.sub(r"\s*\^\s*", "**", code)
        power = f"I({power})" if isinstance(tree, ast.BinOp) else power
        raise ValueError(f"^ is not a power in Python. For {code} write {power}.")
    return tree


def _called_function(tree: ast.expr) -> str | None:
    """Return the name of the function if the expression is a call, and otherwise None."""
    return ast.unparse(tree.func) if isinstance(tree, ast.Call) else None


def _response(description: patsy.ModelDesc) -> tuple[list[str], str]:
    """Return the codes of the arguments of Surv(), with any start first, and its type."""
    factors = [factor for term in description.lhs_termlist for factor in term.factors]
    tree = _syntax_tree(factors[0].code) if len(factors) == 1 else None
    if not (isinstance(tree, ast.Call) and _called_function(tree) == "Surv"):
        raise ValueError(f"The formula's left side must be Surv(), as in {_EXAMPLE!r}.")
    return surv_arguments(tree)


def _as_special(code: str) -> _Special | None:
    """Return the special call that this factor is, or None for an ordinary covariate."""
    tree = _syntax_tree(code)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        group = ast.unparse(tree.right)
        if ast.unparse(tree.left) != "1":
            raise ValueError(
                f"Random slopes, ({code}), must be a term of their own in a formula for "
                f"MixedFrailty.from_formula(). Write I({code}) if you mean 'or'."
            )
        return _Special("cluster", [group])
    name = _called_function(tree) or ""
    if isinstance(tree, ast.Call) and name.partition(".")[0] in _SPECIALS:
        if name not in _SPECIALS or tree.keywords or not tree.args:
            kind = _SPECIALS[name.partition(".")[0]]
            advice = " Choose the family with from_formula(..., frailty='lognormal')."
            raise ValueError(
                f"{code} is not supported: write {kind}(column).{advice * (kind == 'cluster')}"
            )
        if name == "offset" and len(tree.args) > 1:
            raise ValueError(f"{code} must have one argument.")
        return _Special(_SPECIALS[name], [ast.unparse(argument) for argument in tree.args])
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _called_function(node) in (
            "cluster",
            "frailty",
            "strata",
        ):
            raise ValueError(f"{ast.unparse(node)} must be a term of its own, not part of {code}.")
    return None


def _interaction_advice(kind: str) -> str:
    """Return what to write in place of a product with cluster() or offset()."""
    return {
        "cluster": "Random slopes and nested frailties are written (1 + x | a) and (1 | a/b), in "
        "MixedFrailty.from_formula(). cluster(a, b) is one frailty for each combination.",
        "offset": "Put the whole product inside, as in offset(a * b).",
    }[kind]
