"""Builds the C core. setup.py runs this file from the project's root."""

import sys
from pathlib import Path

from cffi import FFI

_SOURCES = Path("csrc")
_INTERFACE = sorted(_SOURCES.glob("frailty*.h"), key=lambda path: path.stem)
_WINDOWS = sys.platform == "win32"
_FLAGS = ["-std=c11", "-O3", "-fno-math-errno", "-ffp-contract=fast"]
# Straight-line vectorisation would turn the broadcasts of vector.h into slow shuffles. The warning
# about passing vectors does not apply, as every function that takes one is inlined.
_FLAGS += ["-fno-tree-slp-vectorize", "-Wno-psabi"]

# The interface headers, without their preprocessor lines, are cffi's declarations.
builder = FFI()
builder.cdef(
    "\n".join(
        line
        for header in _INTERFACE
        for line in header.read_text(encoding="utf-8").splitlines()
        if not line.startswith("#")
    )
)
builder.set_source(
    "frailtymodels._native._core",
    "\n".join(f'#include "{header.name}"' for header in _INTERFACE),
    sources=sorted(path.as_posix() for path in _SOURCES.glob("*.c")),
    depends=sorted(path.as_posix() for path in _SOURCES.glob("*.h")),
    include_dirs=[str(_SOURCES)],
    py_limited_api=True,
    define_macros=[("Py_LIMITED_API", "0x030A0000")],
    libraries=[] if _WINDOWS else ["m"],
    extra_compile_args=["/std:c11", "/O2"] if _WINDOWS else _FLAGS,
)
