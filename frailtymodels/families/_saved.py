"""A family as the values that a saved fit holds."""

from typing import Any

from . import get_family
from ._base import Family


def family_state(family: Family) -> Any:
    return family.name


def family_from_state(state: Any) -> Family:
    return get_family(state)
