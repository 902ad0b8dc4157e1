"""Passes arrays to C, and turns its failures into exceptions.

cffi's pointers have no static types, so they are annotated as ``Any`` throughout this folder.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints

try:
    from ._core import ffi, lib
except ImportError as error:
    raise ImportError(
        "The C core of frailtymodels is not built in this directory. In a checkout, run "
        "`pip install -e .`, or start Python elsewhere to use the installed package."
    ) from error

__all__ = ["doubles", "ffi", "integers", "lib", "owned", "run"]

_NO_MEMORY = "The C core of frailtymodels ran out of memory."
_DOUBLES, _INTS = ffi.typeof("double[]"), ffi.typeof("int[]")
_DOUBLE, _INT = np.dtype(np.float64), np.dtype(np.intc)


def doubles(values: Floats) -> Any:
    """Return a ``double *`` that keeps its array alive.

    An array that is not contiguous float64 is copied, so an output must be of that kind
    already.
    """
    return ffi.from_buffer(_DOUBLES, np.ascontiguousarray(values, _DOUBLE))


def integers(values: Ints) -> Any:
    """Return an ``int *`` that keeps its array alive. Anything but contiguous C ints is copied."""
    return ffi.from_buffer(_INTS, np.ascontiguousarray(values, _INT))


def owned(pointer: Any, free: Callable[[Any], None]) -> Any:
    """Return a newly allocated pointer that calls ``free`` when it is collected."""
    if pointer == ffi.NULL:
        raise MemoryError(_NO_MEMORY)
    return ffi.gc(pointer, free)


def run(function: Callable[..., int], *arguments: Any) -> None:
    """Call a resumable C function until it is done. Python sees Ctrl-C between the calls."""
    while (status := function(*arguments)) == lib.FM_PAUSED:
        pass
    if status == lib.FM_NO_MEMORY:
        raise MemoryError(_NO_MEMORY)
