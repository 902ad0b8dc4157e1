"""Sorting, ranking and searching, made quick for large arrays."""

import numpy as np

from ._types import Floats, Ints

_STEPS_IN_CACHE = 100_000  # among more steps, it pays to sort the times that are sought


def sorted_order(values: Floats) -> Ints:
    """Return the indices that sort the values, as a stable ``np.argsort`` does.

    NumPy sorts numbers several times as fast as it finds their order. So each value and its
    position are packed into one integer, with the position in the low bits. The integers are
    sorted, and the positions are read back from them.
    """
    count = len(values)
    if count < 2000 or values.dtype not in (np.int64, np.float64) or not values.min() >= 0:
        return np.argsort(values, kind="stable")
    keys = (values + 0).view(np.int64)  # such doubles sort as their bits do, and -0 + 0 is 0
    # The value gives up as many of its own low bits as the position needs to fit.
    position_bits = (count - 1).bit_length()
    dropped_bits = max(int(keys.max()).bit_length() + position_bits - 63, 0)
    keys >>= dropped_bits
    keys <<= position_bits
    keys |= np.arange(count)
    keys.sort()
    keys &= (1 << position_bits) - 1
    if dropped_bits:
        ordered = values.take(keys)
        if np.any(ordered[1:] < ordered[:-1]):
            # Some values differed only in the dropped bits. Nearly sorted ones sort quickly.
            return keys.take(np.argsort(ordered, kind="stable"))
    return keys


def dense_rank(values: Floats) -> Ints:
    """Return each value's rank from 0, where ties share a rank and no rank is skipped."""
    order, rank = sorted_order(values), np.empty(len(values), np.intp)
    ordered, rises = values.take(order), np.zeros(len(values), np.intp)
    rises[1:] = ordered[1:] != ordered[:-1]
    rank[order] = np.cumsum(rises, out=rises)
    return rank


def find_slots(step_time: Floats, bounds: Ints, stratum: Ints, time: Floats) -> Ints:
    """Return the slot of the last step at or before each time, within that time's stratum.

    ``step_time`` (steps,) is sorted within strata, and stratum s has the steps from ``bounds[s]``
    up to ``bounds[s + 1]``. Slot k + 1 stands for step k, and slot 0 for a time before the first
    step of its stratum.
    """
    if len(step_time) > _STEPS_IN_CACHE and time.ndim == 1 and len(time) > len(step_time):
        order, slot = sorted_order(time), np.empty(len(time), np.intp)
        in_order = np.broadcast_to(stratum, time.shape).take(order), time.take(order)
        slot[order] = _search_steps(step_time, bounds, *in_order)
        return slot
    return _search_steps(step_time, bounds, stratum, time)


def _search_steps(step_time: Floats, bounds: Ints, stratum: Ints, time: Floats) -> Ints:
    if len(bounds) == 2:
        return np.searchsorted(step_time, time, side="right")
    # Complex numbers sort by their real part first.
    steps, wanted = np.empty(len(step_time), complex), np.empty(time.shape, complex)
    steps.real, steps.imag = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), step_time
    wanted.real, wanted.imag = stratum, time
    slot = np.searchsorted(steps, wanted, side="right")
    return np.where(slot > bounds[stratum], slot, 0)
