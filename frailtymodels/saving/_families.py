"""A family as the values that a saved fit holds."""

import copyreg
from typing import Any

from frailtymodels.families import get_family
from frailtymodels.families._base import Family
from frailtymodels.families._density import FromDensity, Range
from frailtymodels.families._logt import LogT
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._freezing import is_portable

_KEY = "distribution"


class _FamilyFunction(Expression):
    """A user's function that defines a family, wrapped so that it can be saved.

    It is kept as a formula's functions are: by name, or whole for another process.
    """

    def state(self, carry: bool) -> tuple[dict[str, Any], list[str]]:
        state = super().state(carry)[0]
        loss = (
            "The frailty family's function cannot be imported, so it is not saved. The results "
            "will print; for more in another program, use res.model.family.supply(function)."
        )
        return state, [] if is_portable(state["scope"][_KEY]) else [loss]


def family_state(family: Family) -> Any:
    """Return what is saved of a family: its name, or a dict if it has settings."""
    if isinstance(family, LogT):
        return {"kind": "logt", "df": family.df}
    if isinstance(family, FromDensity):
        scope = {} if family._distribution is None else {_KEY: family._distribution}
        function = _FamilyFunction(_KEY, [], scope, lost=[] if scope else [_KEY])
        found = family._found._asdict()
        return {"kind": "density", "name": family.name, "function": function, "range": found}
    return family.name


def family_from_state(state: Any) -> Family:
    """Return the family that ``family_state`` described."""
    if isinstance(state, str):
        return get_family(state)
    if state["kind"] == "logt":
        return LogT(state["df"])
    return FromDensity(state["function"].scope.get(_KEY), state["name"], Range(**state["range"]))


def _reduce(family: FromDensity) -> Any:
    """Pickle and copy such a family by its state, since it holds closures and C tables."""
    return family_from_state, (family_state(family),)


copyreg.pickle(FromDensity, _reduce)
