"""Sums by group and running sums by segment, over the first axis."""

import math

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib

_FEW_COLUMNS = 5  # NumPy is slow along rows this short, so they are taken a column at a time


def group_sum(
    group: Ints,
    groups: int,
    values: Floats,
    scale: Floats | None = None,
    source: Ints | None = None,
) -> Floats:
    """Return the sums of ``scale * values[source]`` by group, (groups, ...).

    ``group``, ``scale`` and ``source`` are (rows,), in any order. By default the scale is 1 and
    each row is its own source. C does not check that the codes are in range.
    """
    out = np.zeros((groups, *values.shape[1:]))
    factor = ffi.NULL if scale is None else doubles(scale)
    lines = ffi.NULL if source is None else integers(source)
    shape = len(group), math.prod(values.shape[1:])
    lib.fm_group_sum(*shape, integers(group), lines, factor, doubles(values), doubles(out))
    return out


def accumulate(values: Floats, bounds: Ints, reverse: bool = False) -> None:
    """Replace contiguous float64 values, (rows, ...), by running sums within each segment.

    ``bounds``, (segments + 1,), ascend. With ``reverse`` each sum runs from its segment's end.
    """
    columns = math.prod(values.shape[1:])
    lib.fm_segment_cumsum(len(bounds) - 1, integers(bounds), columns, reverse, doubles(values))


def scaled_rows(values: Floats, scale: Floats, out: Floats | None = None) -> Floats:
    """Return ``values * scale[:, None]``, (rows, columns), in ``out`` if that is given."""
    out = np.empty_like(values) if out is None else out
    if values.shape[1] > _FEW_COLUMNS or len(values) < 500:
        return np.multiply(values, scale[:, None], out=out)
    for k in range(values.shape[1]):
        np.multiply(values[:, k], scale, out=out[:, k])
    return out


def subtract_columns(out: Floats, values: Floats) -> None:
    """Subtract ``values``, (rows, columns), from the first columns of ``out``, in place."""
    if values.shape[1] > _FEW_COLUMNS:
        out[:, : values.shape[1]] -= values
        return
    for k in range(values.shape[1]):
        out[:, k] -= values[:, k]
