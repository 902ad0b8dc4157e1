"""Integrals of a cell's likelihood against a normal law. See csrc/tilted.c.

    Z = integral of exp(N eta - H exp(eta)) normal(eta; mean, variance) d eta

Here eta is the cell's log frailty, N its event count and H its cumulative hazard. The integrand
over Z is the tilted law of eta, and w = exp(eta) is the frailty.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._threads import allow_threads, run_concurrently
from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, integers, lib

_CHUNK = 1 << 14  # cells in one call; Python sees Ctrl-C between calls
# More integrals than this at once get 9 digits in place of 14, in a third of the time.
_QUICK_FROM = 500_000


class Tilted(NamedTuple):
    """The integral Z and the tilted law's moments, each in the shape of the inputs."""

    log: Floats  # log Z
    mean: Floats  # the tilted mean of w
    variance: Floats  # the tilted variance of w
    slope: Floats  # the derivative of log Z in the normal's mean
    curvature: Floats  # minus its second derivative


class Sites(NamedTuple):
    """Each cell's Gaussian stand-in, exp(nu eta - tau eta^2 / 2), and its moments; all (cells,)."""

    tau: Floats
    nu: Floats
    log: Floats  # the cell's term of the log integral, at the old site
    mean: Floats  # the tilted mean of w
    centre: Floats  # the tilted mean of eta
    lean: Floats  # the slope of w's regression on eta
    residual: Floats  # the variance of w about that line


def tilt(events: Ints, hazard: Floats, mean: Floats, variance: Floats) -> Tilted:
    """Integrate each cell against its normal law. The arguments are broadcast together."""
    arrays = np.broadcast_arrays(events, hazard, mean, variance)
    counts, *rest = (array.ravel() for array in arrays)
    out = np.empty((lib.FM_TILTED, len(counts)))
    for first in range(0, len(counts), _CHUNK):
        part = slice(first, first + _CHUNK)
        found = np.empty((len(out), len(counts[part])))
        inputs = integers(counts[part]), *(doubles(array[part]) for array in rest)
        lib.fm_tilt(found.shape[1], len(counts) > _QUICK_FROM, *inputs, doubles(found))
        out[:, part] = found
    return Tilted(*(row.reshape(arrays[0].shape) for row in out))


def update_sites(events: Ints, inputs: tuple[Floats, ...], threads: int = 1) -> Sites:
    """Return the sites after one parallel update of expectation propagation.

    ``inputs`` are the hazards, the marginal means and variances of eta, and the old tau and nu.
    Each is (cells,), as ``events`` is.
    """
    count = len(events)
    out = np.empty((lib.FM_SITE, count))
    pointers = integers(events), *map(doubles, inputs), doubles(out)

    def update_chunk(first: int) -> None:
        lib.fm_update_sites(first, min(first + _CHUNK, count), count, *pointers)

    with allow_threads(threads, count):
        run_concurrently(*(partial(update_chunk, first) for first in range(0, count, _CHUNK)))
    return Sites(*out)
