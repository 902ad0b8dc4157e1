"""Kanter's representation of the positive stable law, which the PVF shares.

With U uniform on (0, pi) and E exponential, (A(U) / E)^((1 - a) / a) has the
Laplace transform exp(-s^a). Here a is the law's index, between 0 and 1, and

    A(u) = (sin(a u)^a sin((1 - a) u)^(1 - a) / sin(u))^(1 / (1 - a)).
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats


def log_zeta(u: Floats, index: float, sin_u: Floats | None = None) -> Floats:
    """Return (1 - a) log(A(u) / A(0)), which rises from 0.

    Near pi, the caller can give a more accurate ``sin_u`` than u itself allows.
    """
    rest = 1 - index
    log_sin = np.log(np.sin(u) if sin_u is None else sin_u)
    return index * (np.log(np.sin(index * u) / index) - log_sin) + rest * (
        np.log(np.sin(rest * u) / rest) - log_sin
    )


def draw_angle(size: int, rng: np.random.Generator) -> Floats:
    """Return uniform draws of U, which are never 0."""
    return np.pi * (1 - rng.random(size))


def draw_log(index: float, size: int, rng: np.random.Generator) -> Floats:
    """Return the logs of stable draws, (size,)."""
    rest = 1 - index
    angle = log_zeta(draw_angle(size, rng), index)
    return np.log(index) + (angle + rest * (np.log(rest) + rng.gumbel(size=size))) / index


def log_density_of_log(log_w: Floats, index: float) -> Floats:
    """Return the log density of the log of a stable variable."""
    rest = 1 - index
    t = np.log(rest) + index / rest * (np.log(index) - log_w)  # log(A(0) w^(-a / (1 - a)))
    return np.log(index / rest) - np.exp(np.minimum(t, 600)) + _remainder(index)(t)


@functools.lru_cache(maxsize=8)
def _remainder(index: float) -> Callable[[Floats], Floats]:
    """Return the smooth part of the log density, as a function of t that reads a spline.

    It is the log of the mean over u of z exp(e^t - z), where z = e^t A(u) / A(0). Beyond the
    spline's knots it goes on as a straight line.
    """
    from scipy.interpolate import CubicSpline

    rest = 1 - index
    low, high = -30 / rest, 12.0
    knots = np.linspace(np.arcsinh(low), np.arcsinh(high), 500)
    t = np.sinh(knots)[:, None, None]

    def rise(v: Floats) -> Floats:  # u = pi expit(v) resolves both ends
        sin_u = np.sin(np.pi * special.expit(-np.abs(v)))
        return np.maximum(log_zeta(np.pi * special.expit(v), index, sin_u) / rest, 0)

    # Cut the range of v where log(z - e^t) passes these values, so that no peak is missed.
    cuts = np.array([-120, -60, -30, -20, -12, -8, -5, -3, -1.5, 0, 1, 2, 3, 3.8])[:, None]
    target = np.logaddexp(0, cuts - t)
    # Bisection finds every cut at every knot at once, (knots, cuts, 1).
    edge, step = np.full(target.shape, 20.0), 25.0
    for _ in range(55):
        edge += np.where(rise(edge) < target, step, -step)
        step /= 2
    # Gauss's rule between the cuts; the two log_expit terms are the Jacobian of u / pi in v.
    width = np.diff(edge, axis=1, prepend=-30.0)
    nodes, weights = special.roots_legendre(24)
    v = edge - width * (1 - nodes) / 2
    log_z = t + rise(v)
    terms = log_z + np.exp(t) - np.exp(log_z) + special.log_expit(v) + special.log_expit(-v)
    values = special.logsumexp(terms, axis=(1, 2), b=np.abs(width) * weights / 2)
    spline = CubicSpline(knots, values)

    def remainder(t: Floats) -> Floats:
        inside = np.clip(t, low, high)
        return spline(np.arcsinh(inside)) + (t - inside) * np.where(t < low, rest, 0.5)

    return remainder
