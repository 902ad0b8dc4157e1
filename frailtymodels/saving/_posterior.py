"""The format of a saved posterior: a saved fit, with the draws beside it."""

import pickle
from collections.abc import Callable
from typing import Any

from frailtymodels._utils import _plain
from frailtymodels._utils._files import write_whole
from frailtymodels.estimation.posterior._draws import Draws
from frailtymodels.fit._sampled import Sampled

from . import _format

_KEYS = (
    *("names", "params", "baseline", "chains", "tune", "target_accept"),
    *("prior_only", "priors", "statistics", "mixing"),
)


def to_state(sampled: Sampled, carry: bool = True) -> dict[str, Any]:
    """Return a posterior as built-in values. See ``_format.to_state`` for ``carry``."""
    draws = {key: getattr(sampled.draws, key) for key in _KEYS}
    return _format.to_state(sampled.fit, carry) | {"draws": _plain.encode(draws)}


def from_state(state: dict[str, Any]) -> Sampled:
    """Return the posterior that a state holds."""
    return Sampled(_format.from_state(state), Draws(**_plain.decode(state["draws"])))


def write(restore: Callable[..., Any], sampled: Sampled, path: Any) -> None:
    """Save a posterior, so that loading it calls ``restore(state)``."""
    call = _format._CallOnLoading(restore, to_state(sampled, carry=False))
    write_whole(path, pickle.dumps(call, protocol=4))
