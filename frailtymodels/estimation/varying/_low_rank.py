"""Writes a table of risk scores, by row and time, as a product of two thin matrices.

    exp(z_i' gamma_k) = sum_n by_row[i, n] by_time[k, n]

Row i has the covariates z_i, and gamma_k holds their effects at time k. The table is smooth in
both, so a few of its columns span the rest: ``by_row`` is the table at a few well-chosen times, and
``by_time`` interpolates between those. Pivoted QR on a sample of the table chooses them. It needs
one for each level of a factor or each period, and about ten for a number with a smooth effect.

The times are cut into panels, each with columns of its own, until the table's range in a panel is
moderate and a check over all the rows passes. So the error is small relative to every entry.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats, Ints

_SAMPLE = 48  # rows and times from which the interpolation is learnt
_TOLERANCE = 1e-12  # of the pivots, relative to the first
_CHECKED = 1e-8  # the largest relative error that any row may show
_WIDEST_PANEL = 5.0  # the most by which a log risk score may stray from a panel's middle
_ABSURD = 300.0  # a log risk score that strays further than this belongs to no sensible point


class Factors(NamedTuple):
    """The two matrices."""

    by_row: Floats  # (rows, rank)
    by_time: Floats  # (times, rank)


def factorise(constant: Floats, covariates: Floats, effects: Floats) -> Factors:
    """Factorise ``exp(constant[:, None] + covariates @ effects.T)``; NaN if it is out of range.

    ``constant`` is (rows,), ``covariates`` is (rows, q) and ``effects`` is (times, q).
    """
    middle, half_range = _middle_and_half_range(covariates)
    centred = covariates - middle
    if not half_range @ _middle_and_half_range(effects)[1] < _ABSURD:
        return Factors(np.full((len(constant), 1), np.nan), np.ones((len(effects), 1)))
    rows = _spanning(centred)
    pending, panels = [np.arange(len(effects))], []
    while pending:
        times = pending.pop()
        own = effects if len(times) == len(effects) else effects[times]
        centre, reach = _middle_and_half_range(own)
        panel = None
        if half_range @ reach <= _WIDEST_PANEL:
            panel = _interpolate(centred, rows, own - centre)
        if panel is None:
            widest = np.argmax(half_range * reach)
            lower = own[:, widest] < centre[widest]
            pending += [times[lower], times[~lower]]
            continue
        # The scores at the panel's middle go with the rows, and the rest with the times.
        by_row, by_time = panel
        by_row *= np.exp(constant + covariates @ centre)[:, None]
        by_time *= np.exp((own - centre) @ middle)[:, None]
        panels.append((times, by_row, by_time))
    if len(panels) == 1:
        return Factors(*panels[0][1:])
    by_row = np.hstack([panel[1] for panel in panels])
    by_time, first = np.zeros((len(effects), by_row.shape[1])), 0
    for times, _, weights in panels:
        by_time[times, first : first + weights.shape[1]] = weights
        first += weights.shape[1]
    return Factors(by_row, by_time)


def _middle_and_half_range(points: Floats) -> tuple[Floats, Floats]:
    """Describe the smallest box that holds the points, (points, q)."""
    low, high = np.array([[column.min(), column.max()] for column in points.T]).T
    return (low + high) / 2, (high - low) / 2


def _spanning(points: Floats) -> Ints:
    """Choose some points that cover the range of each coordinate, and are densest at its ends."""
    if len(points) <= _SAMPLE:
        return np.arange(len(points))
    chosen = [np.linspace(0, len(points) - 1, _SAMPLE // 2 * (points.shape[1] > 1)).astype(int)]
    for column in points.T:
        low, high = column.min(), column.max()
        share = (column - low) / (high - low or 1.0)
        one_of_bin = np.full(_SAMPLE + 1, -1)
        one_of_bin[(share * _SAMPLE).astype(np.intp)] = np.arange(len(column))
        chosen += [one_of_bin[one_of_bin >= 0], np.array([column.argmin(), column.argmax()])]
        # A skewed column has most of its values in a few bins, and these stand for them.
        chosen.append(np.linspace(0, len(points) - 1, _SAMPLE // 4).astype(int))
    return np.unique(np.concatenate(chosen))


def _interpolate(covariates: Floats, rows: Ints, effects: Floats) -> Factors | None:
    """Factorise ``exp(covariates @ effects.T)`` from a sample of ``rows``; None if that fails."""
    times = _spanning(effects)
    table = np.exp(covariates[rows] @ effects[times].T)
    triangle, order = linalg.qr(table, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(np.diag(triangle))
    chosen = order[: np.count_nonzero(pivots > _TOLERANCE * pivots[0])]
    row_order = linalg.qr(table[:, chosen].T, mode="r", pivoting=True, check_finite=False)[1]
    anchors = row_order[: len(chosen)]

    # Each time's weights reproduce the table exactly in the anchor rows.
    at_anchors = np.exp(effects @ covariates[rows[anchors]].T)
    factored = linalg.lu_factor(table[np.ix_(anchors, chosen)], check_finite=False)
    by_time = linalg.lu_solve(factored, at_anchors.T, overwrite_b=True, check_finite=False).T
    by_row = covariates @ effects[times[chosen]].T
    np.exp(by_row, out=by_row)

    # The errors are checked for every row at a few times, and at every time for a few rows.
    some_times = np.linspace(0, len(effects) - 1, 5).astype(int)[1:-1]
    some_rows = rows[row_order[len(chosen) :][:2]]
    for found, exponent in (
        (by_row @ by_time[some_times].T, covariates @ effects[some_times].T),
        (by_time @ by_row[some_rows].T, effects @ covariates[some_rows].T),
    ):
        if not np.abs(found * np.exp(-exponent) - 1).max(initial=0) < _CHECKED:
            return None
    return Factors(by_row, np.ascontiguousarray(by_time))
