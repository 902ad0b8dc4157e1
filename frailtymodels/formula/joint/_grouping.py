"""Checks the user's dict of formulas, and finds the groups that they all name."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from frailtymodels._native.joint import MOST_KINDS
from frailtymodels.formula._parse_random import split_random

_EXAMPLE = (
    "{'recurrence': 'Surv(start, stop, event) ~ x + cluster(id)', "
    "'death': 'Surv(start, stop, death) ~ x + cluster(id)'}"
)


class Grouping(NamedTuple):
    """The groups that a formula names."""

    terms: list[tuple[str, ...]]  # the codes of the expressions that label each term's groups
    normal: bool  # whether they are written (1 | a), for a normal effect of each kind

    def __str__(self) -> str:
        if self.normal:
            return " + ".join(f"(1 | {':'.join(term)})" for term in self.terms)
        return f"cluster({', '.join(self.terms[0])})"


def read_grouping(formulas: Any) -> Grouping:
    """Return the groups of the formulas, which must be the same in all."""
    if not isinstance(formulas, Mapping) or not all(
        isinstance(text, str) and text for pair in formulas.items() for text in pair
    ):
        raise ValueError(f"formulas must be a dict of formulas by kind of event, as {_EXAMPLE}.")
    if not 2 <= len(formulas) <= MOST_KINDS:
        raise ValueError(
            f"A joint model has 2 to {MOST_KINDS} kinds of event; got {len(formulas)}. For one "
            "kind use SharedFrailty or MixedFrailty."
        )
    (first, grouping), *others = ((name, _grouping_of(name, own)) for name, own in formulas.items())
    for name, other in others:
        if other.normal != grouping.normal or set(other.terms) != set(grouping.terms):
            raise ValueError(
                f"Every formula must name the same clusters, but {first!r} has {grouping} and "
                f"{name!r} has {other}."
            )
    return grouping


def _grouping_of(name: str, formula: str) -> Grouping:
    """Return the groups of one kind's formula."""
    terms = split_random(formula)[1]
    clustered = bool(re.search(r"(?<![\w.])(cluster|frailty)\s*\(", formula))
    if not terms or (clustered and len(terms) > 1):
        raise ValueError(
            f"The formula for {name!r} needs either one cluster() term, as in 'Surv(time, status) "
            "~ x + cluster(id)', or terms such as (1 | id) and (1 | centre/id)."
        )
    if any(term.slopes or not term.intercept for term in terms):
        raise ValueError(
            f"The formula for {name!r} has a random slope, but a joint model takes only "
            "intercepts, such as (1 | id). Keep the variable as a covariate."
        )
    return Grouping([term.groups for term in terms], normal=not clustered)
