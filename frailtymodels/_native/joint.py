"""The C behind models with several kinds of event. See csrc/powers.c and csrc/states.c."""

from functools import partial
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._threads import allow_threads, run_concurrently
from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib

MOST_KINDS: int = lib.FM_MOST_KINDS
#: The C code's number for each family whose powers it can integrate.
POWERED_LAWS: dict[str, int] = {
    "gamma": lib.FM_POWERED_GAMMA,
    "lognormal": lib.FM_POWERED_LOGNORMAL,
    "invgauss": lib.FM_POWERED_INVGAUSS,
}
_CHUNK = 1 << 14  # clusters in one call; Python sees Ctrl-C between calls


class PoweredMoments(NamedTuple):
    """Each cluster's integral, and the posterior moments of its kinds' multipliers."""

    log: Floats  # (clusters,), without the constant of the density
    mean: Floats  # (clusters, kinds)
    score: Floats  # (clusters, kinds), of the log in the loadings
    covariance: Floats  # (clusters, kinds, kinds)
    mean_slope: Floats  # (clusters, kinds, kinds), of the means in the loadings
    hessian: Floats  # (clusters, kinds, kinds), of the log in the loadings


def integrate_powers(
    law: str, loading: Floats, events: Ints, hazard: Floats, threads: int = 1
) -> tuple[PoweredMoments, bool]:
    """Return the moments, given (clusters, kinds) data, and whether any missed the tolerance."""
    clusters, kinds = hazard.shape
    out = PoweredMoments(*(np.empty((clusters, *[kinds] * axes)) for axes in (0, 1, 1, 2, 2, 2)))

    def integrate_chunk(first: int) -> int:
        part = slice(first, first + _CHUNK)
        data = len(hazard[part]), integers(events[part]), doubles(hazard[part])
        outputs = (doubles(each[part]) for each in out)
        return lib.fm_integrate_powers(POWERED_LAWS[law], kinds, doubles(loading), *data, *outputs)

    with allow_threads(threads, hazard.size):
        missed = run_concurrently(
            *(partial(integrate_chunk, k) for k in range(0, clusters, _CHUNK))
        )
    return out, any(missed)


def multiply_blocks(blocks: Floats, change: Floats) -> Floats:
    """Multiply a block diagonal, (clusters, kinds, kinds), into (clusters * kinds, ...)."""
    out, columns = np.empty(change.shape), change.size // len(change)
    lib.fm_multiply_blocks(*blocks.shape[:2], columns, *map(doubles, (blocks, change, out)))
    return out


class Process(NamedTuple):
    """A progressive process, and the quantity to read from it."""

    origin: Ints  # (kinds,) the state that an event leaves, or -1 if it recurs
    destination: Ints  # (kinds,) the state that it enters
    alive: Floats  # (states,) 1 where recurrent events go on
    of_state: Floats  # (states,) the weight of each state's chance in the quantity
    of_kind: Floats  # (kinds,) the weight of each kind's mean count in it
    first_state: int = 0


def follow_states(
    process: Process, rise: Floats, multiplier: Floats, taken: Ints, weight: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the quantity after each sorted number of steps ``taken``, (nodes, times).

    ``rise`` is (steps, kinds) and ``multiplier`` is (nodes, kinds). Given the nodes' ``weight``,
    the second result holds their sum's derivatives in the rises, (times, steps, kinds).
    """
    (steps, kinds), states = rise.shape, len(process.alive)
    arrays = [*map(integers, process[:2]), *map(doubles, process[2:5])]
    described = ffi.new("fm_process *", [kinds, states, process.first_state, *arrays])
    value, work = np.empty((len(multiplier), len(taken))), np.empty(steps * (2 * states + kinds))
    by_rise = np.zeros((0 if weight is None else len(taken), steps, kinds))
    size = max(2**24 // (steps * (1 + len(by_rise)) + 1), 1)  # nodes in one call
    for first in range(0, len(value), size):
        part = slice(first, first + size)
        lib.fm_follow_states(
            described,
            steps,
            doubles(rise),
            len(value[part]),
            doubles(multiplier[part]),
            ffi.NULL if weight is None else doubles(weight[part]),
            len(taken),
            integers(taken),
            doubles(value[part]),
            doubles(by_rise) if by_rise.size else ffi.NULL,
            doubles(work),
        )
    return value, by_rise
