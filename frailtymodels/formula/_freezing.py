"""Keeps the objects that a formula names: by value, by where to import them, or not at all.

A frozen object is a pair (kind, state) of plain values. The kinds and their states are:

- "value": the plain value itself.
- "contrast": the name of a patsy contrast, and its arguments.
- "module": the module's name.
- "attribute": the name of a module, and of the object in it.
- "script": the name of a function in ``__main__``, and fingerprints by which to recognise it.
- "carried": a pickle for the same version of Python, and a frozen object to fall back on.
- "lost": None.
"""

import contextlib
import dis
import hashlib
import importlib
import importlib.util
import inspect
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

import patsy

from frailtymodels._utils._plain import encode, is_plain

Frozen = tuple[str, Any]
LOST: Frozen = "lost", None

#: Pythons with the same value here can run each other's compiled functions.
_BYTECODE = importlib.util.MAGIC_NUMBER.hex()
#: patsy's contrasts, and the attributes that hold their arguments.
_CONTRASTS = {
    "Treatment": ["reference"],
    "Sum": ["omit"],
    "Poly": ["scores"],
    "Helmert": [],
    "Diff": [],
    "ContrastMatrix": ["matrix", "column_suffixes"],
}
_UFUNC_HOMES = ("numpy", "scipy.special")  # a ufunc does not say where it is from


def freeze(value: Any, carry: bool = False) -> Frozen:
    """Return the value as a frozen object.

    With ``carry``, a value that no other program could find is pickled whole, if it can be.
    """
    frozen = _by_value_or_name(value)
    if carry and not is_portable(frozen):
        from joblib import wrap_non_picklable_objects

        with contextlib.suppress(Exception):  # pickling runs the object's own code
            whole = pickle.dumps(wrap_non_picklable_objects([value], keep_wrapper=False))
            return "carried", (_BYTECODE, whole, frozen)
    return frozen


def is_portable(frozen: Frozen) -> bool:
    """Return whether another program can thaw the object without the user's script."""
    return frozen[0] not in ("lost", "script")


def thaw(kind: str, state: Any) -> Any:
    """Return the value of a frozen object. Raise LookupError if it is gone."""
    if kind == "value":
        return state
    if kind == "contrast":
        return getattr(patsy, state[0])(*state[1])
    if kind == "carried":
        bytecode, whole, otherwise = state
        with contextlib.suppress(Exception):
            if bytecode == _BYTECODE:
                return pickle.loads(whole)[0]
        return thaw(*otherwise)
    with contextlib.suppress(ImportError, AttributeError):
        if kind == "module":
            return importlib.import_module(state)
        if kind == "attribute":
            return getattr(importlib.import_module(state[0]), state[1])
        if kind == "script":
            # Another script may have a different function of the same name.
            name, bytecode, compiled, source = state
            value = getattr(sys.modules["__main__"], name)
            same_python = bytecode == _BYTECODE
            expected = compiled if same_python else source
            if expected and expected == _fingerprint(value, same_python):
                return value
    raise LookupError


def _by_value_or_name(value: Any) -> Frozen:
    """Freeze the value by the first means that works, short of pickling it."""
    if is_plain(value):
        return "value", value
    kind = type(value).__name__
    if type(value) is getattr(patsy, kind, None) and kind in _CONTRASTS:
        arguments = [getattr(value, name) for name in _CONTRASTS[kind]]
        return ("contrast", (kind, arguments)) if is_plain(arguments) else LOST
    if found := _importable(value):
        return found
    for name, candidate in list(vars(sys.modules["__main__"]).items()):
        if candidate is not value or name[0] == "_":
            continue
        if compiled := _fingerprint(value, compiled=True):
            return "script", (name, _BYTECODE, compiled, _fingerprint(value, compiled=False))
    return LOST


def _importable(value: Any) -> Frozen | None:
    """Return the value frozen as a module or a module's attribute, or None if it is neither."""
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__) if _importable_module(value.__name__) is value else None
    parts = str(getattr(value, "__module__", None) or "").split(".")
    # The shortest path is the public one, which outlives a library's rearranging.
    for home in (*(".".join(parts[: k + 1]) for k in range(len(parts))), *_UFUNC_HOMES):
        module = _importable_module(home)
        names = (
            [name for name, item in list(vars(module).items()) if item is value] if module else []
        )
        if names:
            own = getattr(value, "__name__", None)
            return "attribute", (home, own if own in names else names[0])
    return None


def _importable_module(name: str) -> Any:
    """Return the loaded module of this name, if another program could import it."""
    module = sys.modules.get(name)
    script = module is sys.modules["__main__"]
    return None if script or getattr(module, "__spec__", None) is None else module


def _fingerprint(function: Any, compiled: bool) -> str | None:
    """Return a hash of a function and all that it reads, or None if some part is opaque.

    The hash covers the bytecode if ``compiled``, and otherwise the source.
    """
    try:
        return hashlib.sha256(repr(_describe(function, compiled, [])).encode()).hexdigest()
    except (TypeError, ValueError, OSError):
        return None


def _describe(value: Any, compiled: bool, within: list[Any]) -> Any:
    """Return the plain values that a fingerprint hashes. Raise TypeError for an opaque value.

    ``within`` lists the functions being described, so that a recursive one comes to an end.
    """
    if is_plain(value):
        return encode(value)
    if found := _importable(value):
        return found
    if not isinstance(value, types.FunctionType):
        raise TypeError
    if value in within:
        return within.index(value)
    codes = list(_nested_code(value.__code__))
    steps = [step for code in codes for step in dis.get_instructions(code)]
    used = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    inputs = [
        *(value.__globals__[name] for name in used if name in value.__globals__),
        *(cell.cell_contents for cell in value.__closure__ or ()),
        *(value.__defaults__ or ()),
        *(value.__kwdefaults__ or {}).values(),
    ]
    text: Any = (
        [(c.co_code, c.co_names, [encode(k) for k in c.co_consts if is_plain(k)]) for c in codes]
        if compiled
        else inspect.getsource(value.__code__).rstrip().splitlines()
    )
    return text, [_describe(item, compiled, [*within, value]) for item in inputs]


def _nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a function's code, and that of every function defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_code(constant)
