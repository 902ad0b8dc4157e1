"""A true baseline, given as its hazard, its cumulative hazard, or the inverse of that.

Simulation needs the time t at which the cumulative hazard reaches a target:

    H0(t) = target,   where H0(t) is the integral of the hazard h0 from 0 to t.

A given inverse answers that at once. A given H0 is inverted numerically, and a given h0 is first
integrated by Chebyshev polynomials on panels of time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from frailtymodels._utils._types import Floats

Function = Callable[[Any], Any]

# Tables run over all these octaves at once, so the unit of time does not matter. What a
# function does beyond the times that the draws need is ignored.
_OCTAVES = 330
_DEGREE = 12  # of the polynomial that stands for the hazard on one panel
_MOST_PANELS = 200_000
# A panel's row holds its start, end, whether the hazard is invalid there, its error, and a series.
_INVALID, _SERIES = 2, slice(4, None)


def default_inverse_cumhaz(cumhaz: Floats) -> Floats:
    """Return the times at which the default cumulative hazard, (0.01 t)^4.6, has these values."""
    return 100 * cumhaz ** (1 / 4.6)


def _vectorised(function: Function) -> Callable[[Floats], Floats]:
    """Make a user's function take arrays of any shape, even if it was written for one number."""

    def one(x: float) -> float:
        try:
            return function(x)
        except (OverflowError, ZeroDivisionError):
            return math.inf

    def call(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            try:
                values = function(x.ravel())
            except (TypeError, ValueError):  # written for one number at a time
                values = [one(value) for value in x.ravel().tolist()]
        return np.broadcast_to(np.asarray(values, dtype=float), x.size).reshape(x.shape)

    return call


def _geometric_grid(per_octave: int) -> Floats:
    """Return a grid of times from 2^-_OCTAVES to 2^_OCTAVES, evenly spaced in their logs."""
    return np.exp2(np.arange(-_OCTAVES * per_octave, _OCTAVES * per_octave + 1) / per_octave)


class TrueBaseline:
    """The baseline from which data are drawn, in whichever form the user gave it."""

    def __init__(
        self, inverse_cumhaz: Function | None, cumhaz: Function | None, hazard: Function | None
    ) -> None:
        options = {"inverse_cumhaz": inverse_cumhaz, "cumhaz": cumhaz, "hazard": hazard}
        given = {name: function for name, function in options.items() if function is not None}
        if len(given) > 1 or not all(map(callable, given.values())):
            raise ValueError(
                "Give at most one of inverse_cumhaz, cumhaz and hazard, as a function."
            )
        self.description = "cumhaz(t) = (0.01 t)^4.6"
        self._kind, function = next(iter(given.items()), ("inverse_cumhaz", default_inverse_cumhaz))
        if given:
            self.description = f"{self._kind}={getattr(function, '__name__', 'function')}"
        self._function = _vectorised(function)

    def times(self, targets: Floats, horizon: float) -> tuple[Floats, float]:
        """Return when the cumulative hazard reaches each target, and up to what time it is known.

        Times beyond what is known are infinite. Nothing past ``horizon`` is needed.
        """
        if self._kind == "inverse_cumhaz":
            times = self._function(targets)
            if not np.all(times >= 0):
                raise ValueError(
                    f"inverse_cumhaz is negative or NaN at {targets[~(times >= 0)].min():.6g}. "
                    "Where the cumulative hazard never gets that far, return numpy.inf."
                )
            return times, math.inf
        cumhaz, known = self._function, math.inf
        if self._kind == "hazard":
            cumhaz, known = _integrate(self._function, targets.max(), horizon)
        return _invert(cumhaz, targets, min(horizon, known), self._kind), known

    def cumhaz(self, times: Floats) -> Floats:
        """Return the cumulative hazard at these times."""
        if self._kind == "inverse_cumhaz":
            return _invert(self._function, times, math.inf, self._kind)
        if self._kind == "hazard":
            return _integrate(self._function, math.inf, times.max(initial=0))[0](times)
        return self._function(times)


def _invert(
    function: Callable[[Floats], Floats], targets: Floats, horizon: float, name: str
) -> Floats:
    """Return where a rising function reaches each target, or infinity if not by ``horizon``.

    Each root is bracketed in a table, and then all the brackets are closed together. ``name`` is
    what errors call the function.
    """
    grid = _geometric_grid(64)
    grid = np.append(grid[grid < horizon], min(horizon, 2 * grid[-1]))
    table = np.append(0, function(grid))
    grid = np.append(0, grid)
    needed = np.append(True, np.fmax.accumulate(table)[:-1] < targets.max(initial=0))
    grid, table = grid[needed], table[needed]
    peak = np.fmax.accumulate(table)
    # Forms such as 1 - exp(-t) are noisy near 0, so the slack is absolute as well.
    if np.any(bad := ~(table >= peak * (1 - 1e-9) - 1e-12)):
        raise ValueError(f"{name} must be a number and never fall; see near {grid[bad][0]:.6g}.")
    if name == "cumhaz" and table[1:2].sum() > 1e-3:
        raise ValueError(f"cumhaz must start from 0, but starts from {table[1]:.6g}.")

    out = np.full(len(targets), np.inf)
    order = np.argsort(targets)  # sorted targets read the tables in sequence
    order = order[targets[order] <= peak[-1]]
    for part in np.array_split(order, len(order) // 50_000 + 1):
        above = np.maximum(np.searchsorted(peak, targets[part]), 1)
        ends = grid[above - 1], grid[above], peak[above - 1], peak[above]
        with np.errstate(all="ignore"):
            out[part] = _close_brackets(function, targets[part], *ends)
    return out


def _close_brackets(
    function: Callable[[Floats], Floats],
    target: Floats,
    low: Floats,
    high: Floats,
    at_low: Floats,
    at_high: Floats,
) -> Floats:
    """Solve ``function(x) = target`` for each target, between its ``low`` and ``high``.

    All arrays are (targets,), and ``at_low`` and ``at_high`` are the function's values at the ends.
    It takes secant steps, and bisects where those leave the bracket or are slow.
    """
    out, rows = high.copy(), np.arange(len(target))
    old, new, at_old, at_new = low, high, at_low - target, at_high - target
    for iteration in range(80):
        secant = new - at_new * (new - old) / (at_new - at_old)
        trust_secant = (secant >= low) & (secant <= high) & (iteration < 12)
        x = np.where(trust_secant, secant, (low + high) / 2)
        out[rows], error = x, function(x) - target
        off_target, moving = np.abs(error) > 1e-14 * target, np.abs(x - new) > 1e-14 * x
        going = (off_target & moving) | np.isinf(at_new)
        if not going.any():
            break
        low, high = np.where(error < 0, x, low), np.where(error < 0, high, x)
        # Only the roots that are still open go on to the next step.
        state = rows, target, low, high, new, x, at_new, error
        rows, target, low, high, old, new, at_old, at_new = (a[going] for a in state)
    return out


def _integrate(
    hazard: Callable[[Floats], Floats], most: float, horizon: float
) -> tuple[Callable[[Floats], Floats], float]:
    """Return the cumulative hazard as a function, and the time up to which it is known.

    It is a polynomial on each panel of time. Panels are halved until they are accurate, as far as
    the time ``horizon`` or the cumulative hazard ``most``.
    """
    nodes = chebyshev.chebpts2(_DEGREE + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE)).T
    to_integral = to_series @ chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1).T

    def sample(start: Floats, end: Floats) -> Floats:
        """Return a row for each panel: start, end, whether invalid, error, integral's series."""
        half = (end - start)[:, None] / 2
        values = hazard(start[:, None] + half * (1 + nodes))
        invalid = ~np.all((values >= 0) & (values < 1e200), axis=1)
        values = np.where(invalid[:, None], 0, values) * half
        error = np.abs(values @ to_series[:, -2:]).sum(axis=1)
        return np.column_stack([start, end, invalid, error, values @ to_integral])

    edges = _geometric_grid(4)
    edges = np.append(edges[edges < horizon], min(max(horizon, edges[0]), 2 * edges[-1]))
    panels = sample(np.append(edges[0], edges[:-1]), edges)
    # Formulas such as f(t) / t can fail far below any time that matters.
    first_that_matters = np.argmax((panels[:, _INVALID] == 0) | (edges > 1e-30))
    panels[:first_that_matters, _INVALID] = 0
    while True:
        start, end, invalid, error = panels[:, :4].T
        total = np.cumsum(panels[:, _SERIES].sum(axis=1))
        before = np.append(0, total[:-1])
        valid_so_far = np.cumsum(invalid) - invalid == 0
        needed = (before < most) & valid_so_far
        rough = needed & ((invalid > 0) | (error > 1e-13 * total + 1e-22))
        split = np.flatnonzero(rough & (end - start > 1e-14 * end))[:10_000]
        if not len(split) or len(panels) > _MOST_PANELS:
            break
        middle = (start[split] + end[split]) / 2
        left, right = sample(start[split], middle), sample(middle, end[split])
        panels[split] = left
        panels = np.insert(panels, split + 1, right, axis=0)

    known = start[split[0]] if len(split) else math.inf
    if np.any(failed := needed & (invalid > 0) & (start < known)):
        raise ValueError(f"hazard is negative or not finite at time {start[failed][0]:.6g}.")
    if total[min(4, len(total) - 1)] > 1e-6:
        raise ValueError("hazard has no finite integral near time 0.")
    start, end, series = start[needed], end[needed], panels[needed, _SERIES].T.copy()

    def cumhaz(time: Floats) -> Floats:
        k = np.maximum(np.searchsorted(start, time, side="right") - 1, 0)
        x = np.clip(2 * (time - start[k]) / (end[k] - start[k] + 1e-300) - 1, -1, 1)
        return before[k] + chebyshev.chebval(x, series[:, k], tensor=False)

    return cumhaz, known
