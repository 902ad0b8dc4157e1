"""Sorting, ranking and searching, made quick for large arrays."""

import numpy as np

from ._types import Floats, Ints


def sorted_order(values: Floats) -> Ints:
    """A stable argsort. NumPy sorts numbers several times as fast as it orders them, so the
    position rides in the low bits of each key."""
    count = len(values)
    if count < 2000 or values.dtype not in (np.int64, np.float64) or not values.min() >= 0:
        return np.argsort(values, kind="stable")
    keys = (values + 0).view(np.int64)  # such doubles sort as their bits do, and -0 + 0 is 0
    room = (count - 1).bit_length()
    lost = max(int(keys.max()).bit_length() + room - 63, 0)
    keys >>= lost
    keys <<= room
    keys |= np.arange(count)
    keys.sort()
    keys &= (1 << room) - 1
    if lost:
        ordered = values.take(keys)
        if np.any(ordered[1:] < ordered[:-1]):  # quick, as they are all but sorted
            return keys.take(np.argsort(ordered, kind="stable"))
    return keys


def dense_rank(values: Floats) -> Ints:
    order, rank = sorted_order(values), np.empty(len(values), np.intp)
    ordered, rises = values.take(order), np.zeros(len(values), np.intp)
    rises[1:] = ordered[1:] != ordered[:-1]
    rank[order] = np.cumsum(rises, out=rises)
    return rank


def find_slots(step_time: Floats, bounds: Ints, stratum: Ints, time: Floats) -> Ints:
    """The slot of the last step at or before each time, in its stratum."""
    if len(bounds) == 2:
        return np.searchsorted(step_time, time, side="right")
    # Complex numbers sort by their real part first.
    steps, wanted = np.empty(len(step_time), complex), np.empty(time.shape, complex)
    steps.real, steps.imag = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), step_time
    wanted.real, wanted.imag = stratum, time
    slot = np.searchsorted(steps, wanted, side="right")
    return np.where(slot > bounds[stratum], slot, 0)
