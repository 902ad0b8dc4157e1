"""Finds the cubature C library, an optional adaptive integrator that is loaded at run time."""

import functools
import importlib.machinery
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .calls import ffi


def _candidates() -> Iterator[str]:
    """Yield the files that may hold the library: the Python package's, then the system's."""
    package = importlib.util.find_spec("cubature")
    for folder in (package and package.submodule_search_locations) or ():
        for suffix in importlib.machinery.EXTENSION_SUFFIXES:
            yield from map(str, Path(folder).glob(f"_cubature{suffix}"))
    yield "libcubature.so.0"


@functools.cache
def _library() -> tuple[Any, Any] | None:
    """Return the loaded library, which must stay alive, and its integrator; or None."""
    import ctypes

    for name in _candidates():
        try:
            library = ctypes.CDLL(name)
            address = ctypes.cast(library.hcubature_v, ctypes.c_void_p).value
        except (OSError, AttributeError):
            continue
        return library, ffi.cast("void (*)(void)", address)
    return None


def hcubature_v() -> Any | None:
    """Return a pointer to the library's integrator, or None where it cannot be loaded."""
    found = _library()
    return None if found is None else found[1]
