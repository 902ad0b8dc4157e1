"""Quantiles of the survival time: the first t at which H(t) >= -log(1 - q).

H is a row's predicted cumulative hazard. The limits are the times at which its bands get there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.uncertainty._intervals import critical_value

from ._baseline_table import event_times
from ._curves import Bands, Curves, Prediction
from ._errors import Errors

_SCANNED_CELLS = 1_000_000
_MOST_VALUES = 10_000_000  # each is found by bisection


def quantiles(curves: Curves, q: Any, alpha: float | None) -> pd.DataFrame | Prediction:
    """Predict the time by which a share ``q`` of the rows like each one have had the event."""
    levels, curve = np.ravel(q).astype(float), curves.fit.parameters.curve
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median; got {q!r}.")
    curves.check_size(len(levels), "quantiles", _MOST_VALUES)
    target, index = -np.log1p(-levels), pd.Index(levels, name="quantile")

    def time_at_log_u(log_u: Floats) -> Floats:
        return curves.time_at_baseline(np.exp(np.clip(log_u - curves.linear, -700, 700)))

    with np.errstate(all="ignore"):
        log_u = _log_u_at(curves, target[:, None])
        time = time_at_log_u(log_u)
        if alpha is None:
            return curves.frames((time,), index)
        limits = np.empty((2, *time.shape))
        near = np.where(np.isinf(time), curves.fit.counts.last_time, time)
        bands, cumhaz_se = Bands(curves, alpha), np.empty(time.shape)
        for errors in curves.batches():
            columns = errors.columns
            errors.expect_many_calls()
            for k, level in enumerate(target):
                limits[:, k, columns] = _crossings(curves, bands, errors, level, near[k, columns])
                cumhaz_se[k, columns] = bands.at(Curves.cumhaz, near[[k]][:, columns], errors)[1]
        if not curve.continuous:  # it has no slope, so the interval's width stands in
            df = curves.degrees_of_freedom(target[:, None], cumhaz_se)
            se = (limits[1] - limits[0]) / (2 * critical_value(alpha, df))
        else:  # the delta method, with a central difference for the slope of time in log u
            step = 1e-4 * cumhaz_se / curves.frailty.cumhaz(np.exp(log_u)).by_log_u
            se = (time_at_log_u(log_u + step) - time_at_log_u(log_u - step)) / 2e-4
    return curves.frames((time, se, *limits), index)


def _log_u_at(curves: Curves, target: Floats) -> Floats:
    """Find by bisection the log u at which each row's cumulative hazard reaches each target.

    Rows with one law share the answer, unless they are conditional on survival to a start.
    """
    _, first, which = np.unique(curves.frailty.law, return_index=True, return_inverse=True)
    if curves.start:
        first = which = np.arange(len(which))
        target = target + curves.frailty.cumhaz(curves.before[None]).value
    log_u, step = np.zeros((len(target), len(first))), 150.0
    for _ in range(56):
        log_u += np.where(curves.frailty.cumhaz(np.exp(log_u), first).value < target, step, -step)
        step /= 2
    return log_u[:, which]


def _crossings(curves: Curves, bands: Bands, errors: Errors, level: float, near: Floats) -> Floats:
    """Return when the cumulative hazard's upper and lower bands first reach a level, (2, rows).

    A band need not rise steadily, so a scan finds the first crossing and bisection refines it. The
    scan covers the steps of a step baseline, and otherwise multiples of the times ``near``.
    """
    count = max(_SCANNED_CELLS // len(near), 17)
    time_at: Callable[[Floats], Floats]
    if not curves.fit.parameters.curve.continuous:
        times = event_times(curves.fit)
        grid = np.linspace(0, len(times) - 1, min(count, len(times))).round()
        halvings = int(np.ceil(np.log2(np.diff(grid).max(initial=1))))
        time_at, earliest = lambda place: times[place.astype(int)], times[0]
    else:
        grid, halvings = 0.1 * np.sinh(np.linspace(-7, 7, min(count, 201))), 40
        time_at, earliest = lambda place: near * np.exp(place), 0.0

    def reached(place: Floats) -> Floats:
        time = np.broadcast_to(time_at(place), (len(place), len(near)))
        *_, lower, upper = bands.at(Curves.cumhaz, time, errors)
        return np.array([upper, lower]) >= level

    scanned = reached(grid[:, None])
    first = scanned.argmax(axis=1)
    low, high = grid[np.maximum(first - 1, 0)], grid[first]
    for _ in range(halvings):
        middle = (low + high) / 2
        there = reached(middle)[[0, 1], [0, 1]]  # each band at its own midpoint
        low, high = np.where(there, low, middle), np.where(there, middle, high)
    return np.where(scanned.any(axis=1), np.where(first == 0, earliest, time_at(high)), np.inf)
