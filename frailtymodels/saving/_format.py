"""The format of saved results.

A saved result is a pickle of one call, the model class's ``_restore(state)``, whose state is
built-in values only. That name and every released version of the state must keep loading.
The module ``_fits`` is the schema.
"""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from frailtymodels._utils._files import write_whole
from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels.fit._fit import Fit

from . import _format_1, _leaves
from ._fits import FIT

FORMAT_VERSION = 3

#: For each older version, the function that turns its decoded fit into the next version's.
#: Format 3 only adds keys. Its number makes an older release refuse a file that it would misread,
#: as by taking time ratios for hazard ratios.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _format_1.migrate, 2: lambda saved: saved}


def to_state(fit: Fit, carry: bool = True) -> dict[str, Any]:
    """Return a fit as built-in values, and warn of anything that they leave out.

    ``carry`` takes the user's own functions along, for another process of the same Python.
    """
    saved, losses = _leaves.encode(FIT.write(fit), carry)
    if losses:
        warn(" ".join(losses), FrailtyWarning)
    return {"format_version": FORMAT_VERSION, "fit": saved}


class NewerFormatError(ValueError):
    """The error for results that a later release saved in a format unknown to this one."""


def from_state(state: dict[str, Any]) -> Fit:
    """Return the fit that a state holds, after bringing an older format up to date."""
    version = state["format_version"]
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"These results were saved by a newer frailtymodels, in format {version}; this one "
            f"reads up to format {FORMAT_VERSION}. Upgrade frailtymodels."
        )
    saved = _leaves.decode(state["fit"])
    for older in range(version, FORMAT_VERSION):
        saved = _MIGRATIONS[older](saved)
    return FIT.read(saved)


class _CallOnLoading:
    """An object that is unpickled as the result of ``function(*arguments)``."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> Any:
        return self._call


def write(restore: Callable[..., Any], fit: Fit, path: Any) -> None:
    """Save a fit to a path or a binary file, so that loading it calls ``restore(state)``.

    A file that is already there is replaced whole, or not at all.
    """
    payload = pickle.dumps(_CallOnLoading(restore, to_state(fit, carry=False)), protocol=4)
    write_whole(path, payload)


def read(path: Any) -> Any:
    """Return the results that were saved to a path or a binary file."""
    payload = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    try:
        return pickle.loads(payload)
    except NewerFormatError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged, or does not hold saved results ({error})."
        ) from error
