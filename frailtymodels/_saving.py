"""The format of saved results.

A saved result is a pickle of one call, ``SharedFrailty._restore(state)``, whose state is
built-in values only. That name and every released version of the state must keep loading.
The state mirrors the dataclasses' fields: a change to one needs a new FORMAT_VERSION and
an entry in _MIGRATIONS.
"""

import os
import pickle
import uuid
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from ._native.kernel import Quadrature
from ._plain import decode, encode
from .data._design import Block, Design
from .data._expression import Expression
from .data._factors import Factor
from .data._schema import Schema
from .data._survival import SurvivalData
from .estimation._curves import ParametricCurve, StepCurve
from .estimation._estimate import Diagnostics, Estimate, Parameters, RowFit
from .estimation._estimator import Settings
from .estimation._solver import Controls
from .families import Family, get_family
from .inference._fit import Counts, Fit, Replicates

FORMAT_VERSION = 1

#: For each older version, the function that turns its state into the next version's.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_RECORDS: dict[str, Any] = {
    "block": Block,
    "controls": Controls,
    "counts": Counts,
    "data": SurvivalData,
    "design": Design,
    "diagnostics": Diagnostics,
    "estimate": Estimate,
    "factor": Factor,
    "fit": Fit,
    "parameters": Parameters,
    "parametric curve": ParametricCurve,
    "quadrature": Quadrature,
    "replicates": Replicates,
    "rows": RowFit,
    "schema": Schema,
    "settings": Settings,
    "step curve": StepCurve,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_KEY = "@record"


def _flatten(value: Any) -> Any:
    if isinstance(value, Expression):
        return {_KEY: "expression", "state": value.state()}
    if isinstance(value, Family):
        return {_KEY: "family", "name": value.name}
    if is_dataclass(value):
        return {
            _KEY: _TAGS[type(value)],
            **{f.name: _flatten(getattr(value, f.name)) for f in fields(value)},
        }
    if isinstance(value, dict):
        return {key: _flatten(item) for key, item in value.items()}
    return [_flatten(item) for item in value] if isinstance(value, list) else value


def _rebuild(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_rebuild(item) for item in value] if isinstance(value, list) else value
    tag = value.get(_KEY)
    if tag == "expression":
        return Expression.restore(value["state"])
    if tag == "family":
        return get_family(value["name"])
    parts = {key: _rebuild(item) for key, item in value.items() if key != _KEY}
    return parts if tag is None else _RECORDS[tag](**parts)


def to_state(fit: Fit) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "fit": encode(_flatten(fit))}


class NewerFormatError(ValueError):
    pass


def from_state(state: dict[str, Any]) -> Fit:
    version = state["format_version"]
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"These results were saved by a newer frailtymodels, in format {version}; this one "
            f"reads up to format {FORMAT_VERSION}. Upgrade frailtymodels."
        )
    for older in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[older](state)
    return _rebuild(decode(state["fit"]))


def write(results: Any, path: Any) -> None:
    """A file that is already there is replaced whole, or not at all."""
    payload = pickle.dumps(results, protocol=4)
    if hasattr(path, "write"):
        path.write(payload)
        return
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Any) -> Any:
    payload = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    try:
        return pickle.loads(payload)
    except NewerFormatError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged, or does not hold saved results ({error})."
        ) from error
