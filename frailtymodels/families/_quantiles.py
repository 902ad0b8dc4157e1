"""Quantiles of a frailty w given its cluster's history, from the family's density f.

After N events and the cumulative hazard H, the density of x = log w is proportional to

    w^(N + 1) exp(-H w) f(w).
"""

from collections.abc import Callable

import numpy as np

from frailtymodels._native.kernel import Kernel
from frailtymodels._utils._types import Floats, Ints

_POINTS = 400  # of the grid in log w
_KNOTS = 80  # of the spline in log H; fewer distinct hazards are solved one by one
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def quantiles_on_grid(
    log_pdf: Callable[[Floats, float], Floats],
    kernel: Kernel,
    levels: Floats,
    events: Ints,
    hazard: Floats,
    theta: float,
    support: Floats | None = None,
) -> Floats:
    """Return the quantiles, (clusters, levels), given ``events`` and ``hazard``, (clusters,).

    They are good to about eight digits, or to four where many clusters with one event count
    share a spline in log H. ``support`` is the range of log w, for a law that ends.
    """
    from scipy.interpolate import CubicSpline

    def solve(count: int, hazards: Floats) -> Floats:
        """Return the quantiles of log w for one event count, (hazards, levels)."""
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
    """Return one cluster's quantiles of log w, (levels,).

    The posterior ``mean`` and ``variance`` of w place a first grid. That is then moved to where
    the mass is, since the density may be a spike with a long tail.
    """
    finite = np.isfinite(mean) and variance > 0
    centre, scale = (np.log(mean), min(np.sqrt(variance) / mean, 1)) if finite else (0, 1)
    reach = np.arcsinh(200 / scale)
    x = centre + scale * np.sinh(np.linspace(-reach, reach, _POINTS))
    if support is not None:
        x = np.unique(np.clip(x, *support))

    def log_density(at: Floats) -> Floats:
        w = np.exp(at)
        return (events + 1) * at - hazard * w + log_pdf(w)

    # Each round spaces the grid evenly in the mass of a low power of the density, which leaves
    # points in the tails.
    for power in (0.1, 0.15, 0.15):
        at = x if support is None else (x[1:] + x[:-1]) / 2  # an end may be a jump or a pole
        height = log_density(at)
        density = np.exp(power * np.maximum(height - height.max(), -600))
        mean_height = density[1:] + density[:-1] if support is None else density
        mass = np.concatenate([[0], np.cumsum(np.diff(x) * mean_height)])
        x = np.interp(np.linspace(0, 1, _POINTS), mass / mass[-1], x)
    return _invert(lambda at: np.exp(np.maximum(log_density(at) - height.max(), -600)), x, levels)


def _invert(density: Callable[[Floats], Floats], edges: Floats, levels: Floats) -> Floats:
    """Return the quantiles of a density, not normalised, that is smooth between the edges."""

    def mass_between(low: Floats, high: Floats) -> Floats:
        nodes = low + np.outer(_NODES + 1, high - low) / 2
        return _WEIGHTS @ density(nodes.ravel()).reshape(nodes.shape) * (high - low) / 2

    mass = np.append(0, np.cumsum(mass_between(edges[:-1], edges[1:])))
    wanted = levels * mass[-1]
    panel = np.clip(np.searchsorted(mass, wanted) - 1, 0, len(edges) - 2)
    low, high, found = edges[panel], edges[panel + 1], np.interp(wanted, mass, edges)
    for _ in range(2):  # Newton's steps, which stay inside the panel
        step = (wanted - mass[panel] - mass_between(low, found)) / density(found)
        found = np.where((low < found + step) & (found + step < high), found + step, found)
    return found
