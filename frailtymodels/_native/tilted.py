"""Integrals of a cell's likelihood against a normal law. See csrc/frailty_effects.h."""

from functools import partial
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._threads import sharing, together
from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, integers, lib

_CHUNK = 1 << 14  # cells in one call; Python sees Ctrl-C between calls
_MANY = 500_000  # integrals at once get 9 digits in place of 14, in a third of the time


class Tilted(NamedTuple):
    log: Floats
    mean: Floats
    variance: Floats
    slope: Floats
    curvature: Floats


class Sites(NamedTuple):
    tau: Floats
    nu: Floats
    log: Floats
    mean: Floats
    centre: Floats
    lean: Floats
    residual: Floats


def tilt(events: Ints, hazard: Floats, mean: Floats, variance: Floats) -> Tilted:
    """The arguments are broadcast."""
    arrays = np.broadcast_arrays(events, hazard, mean, variance)
    counts, *rest = (array.ravel() for array in arrays)
    out = np.empty((lib.FM_TILTED, len(counts)))
    for first in range(0, len(counts), _CHUNK):
        part = slice(first, first + _CHUNK)
        found = np.empty((len(out), len(counts[part])))
        inputs = integers(counts[part]), *(doubles(array[part]) for array in rest)
        lib.fm_tilt(found.shape[1], len(counts) > _MANY, *inputs, doubles(found))
        out[:, part] = found
    return Tilted(*(row.reshape(arrays[0].shape) for row in out))


def update_sites(events: Ints, inputs: tuple[Floats, ...], threads: int = 1) -> Sites:
    """``inputs`` are the hazards, the marginal means and variances, and the old tau and nu."""
    count = len(events)
    out = np.empty((lib.FM_SITE, count))
    pointers = integers(events), *map(doubles, inputs), doubles(out)

    def work(first: int) -> None:
        lib.fm_update_sites(first, min(first + _CHUNK, count), count, *pointers)

    with sharing(threads, count):
        together(*(partial(work, first) for first in range(0, count, _CHUNK)))
    return Sites(*out)
