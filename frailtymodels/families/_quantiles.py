"""Quantiles of a frailty given its cluster's history, from the family's density."""

from collections.abc import Callable

import numpy as np

from .._native.kernel import Kernel
from .._types import Floats, Ints

_POINTS = 500
_KNOTS = 80


def quantiles_on_grid(
    log_pdf: Callable[[Floats, float], Floats],
    kernel: Kernel,
    levels: Floats,
    events: Ints,
    hazard: Floats,
    theta: float,
    support: Floats | None = None,
) -> Floats:
    """Good to about four digits. Many clusters with one event count share a spline in log H.

    ``support`` is the range of log w, for a law that ends.
    """
    from scipy.interpolate import CubicSpline

    def solve(count: int, hazards: Floats) -> Floats:
        at = kernel.posterior(np.full(len(hazards), count), hazards)
        return np.array(
            [
                _log_quantiles(lambda w: log_pdf(w, theta), levels, support, count, *moments)
                for moments in zip(hazards, at.mean, at.variance, strict=True)
            ]
        )

    out = np.empty((len(events), len(levels)))
    for count in np.unique(events):
        members = np.flatnonzero(events == count)
        distinct, which = np.unique(hazard[members], return_inverse=True)
        if len(distinct) <= _KNOTS:
            out[members] = solve(count, distinct)[which]
            continue
        logs = np.log(distinct[1:])  # the first may be 0
        knots = np.linspace(logs[0], logs[-1], _KNOTS)
        curve = CubicSpline(knots, solve(count, np.exp(knots)))
        out[members] = np.vstack([solve(count, distinct[:1]), curve(logs)])[which]
    return np.exp(out)


def _log_quantiles(
    log_pdf: Callable[[Floats], Floats],
    levels: Floats,
    support: Floats | None,
    events: int,
    hazard: float,
    mean: float,
    variance: float,
) -> Floats:
    """Move the grid in log w to where the mass is: it may be a spike with a long tail."""
    finite = np.isfinite(mean) and variance > 0
    centre, scale = (np.log(mean), min(np.sqrt(variance) / mean, 1)) if finite else (0, 1)
    reach = np.arcsinh(200 / scale)
    x = centre + scale * np.sinh(np.linspace(-reach, reach, _POINTS))
    if support is not None:
        x = np.unique(np.clip(x, *support))
    for power in (0.1, 0.25, 0.3, 1):
        at = x if support is None else (x[1:] + x[:-1]) / 2  # an end may be a jump or a pole
        w = np.exp(at)
        height = (events + 1) * at - hazard * w + log_pdf(w)
        density = np.exp(power * np.maximum(height - height.max(), -600))
        mean_height = density[1:] + density[:-1] if support is None else density
        mass = np.concatenate([[0], np.cumsum(np.diff(x) * mean_height)])
        x = np.interp(levels if power == 1 else np.linspace(0, 1, _POINTS), mass / mass[-1], x)
    return x
