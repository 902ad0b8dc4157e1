"""Tabulates g, the log density of u = log w, as polynomials on panels.

``outline`` finds where the mass lies, ``panels`` halves intervals until a polynomial fits g on
each, and ``with_derivatives`` adds the derivatives in theta, by differences with the step h:

    g'  = (g(-2h) - 8 g(-h) + 8 g(h) - g(2h)) / (12 h),
    g'' = (-g(-2h) + 16 g(-h) - 30 g(0) + 16 g(h) - g(2h)) / (12 h^2).

The density is always called on whole vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtymodels._native.density import NODES, WEIGHTS, DensityTable, nodes_of
from frailtymodels._utils._types import Floats

LogDensity = Callable[[Floats], Floats]

_LARGEST_U = 700.0  # beyond it w is not a float
ROUNDING = 3e-15  # the error in the integrals' theta derivatives, per unit of the law's information
_DEEPEST = 20_000.0  # how far below its peak the log density is followed
_MOST_PANELS = 1500
# The first search for mass uses these offsets, which are dense near 0 and sparse far from it.
_SCAN = 1e-5 * np.sinh(np.linspace(-1, 1, 401) * np.arcsinh(2 * _LARGEST_U / 1e-5))
_RIMS = np.array([1e-7, 1 - 1e-7])  # where a kink could hide from the nodes
# These take a panel's values at its nodes to its Legendre coefficients, and to its rims' values.
_TO_SERIES = np.linalg.inv(np.polynomial.legendre.legvander(NODES, len(NODES) - 1)).T
_TO_RIMS = _TO_SERIES @ np.polynomial.legendre.legvander(2 * _RIMS - 1, len(NODES) - 1).T


class DensityFaultError(ValueError):
    """A fault of a density. Its text completes a sentence that begins with the family's name."""


class OutOfReachError(DensityFaultError):
    """The density may be right, but floats cannot follow it."""


class Outline(NamedTuple):
    """Where the mass of u = log w lies."""

    mode: float
    spread: float  # the interquartile range over 1.35, roughly
    ends: Floats  # (2,): the range of u that is worth tabulating
    hard: tuple[bool, bool]  # whether each is an end of the support


def outline(log_density: LogDensity, guess: float = 0.0) -> Outline | None:
    """Scan for the density's mass, starting about ``guess``. Return None if none is found."""
    for _ in range(4):
        u = np.unique(np.clip(guess + _SCAN, -_LARGEST_U, _LARGEST_U))
        g = log_density(u)
        finite = np.isfinite(g)
        if not finite.any():
            if np.isnan(g).any():
                raise DensityFaultError("returns NaN")
            return None
        peak = g[finite].max()
        guess, mass = u[np.argmax(g == peak)], np.exp(np.where(finite, g - peak, -np.inf))
        mass *= np.gradient(u)
        # The scan has resolved the peak once no single point holds much of the mass.
        if mass.max() < 0.1 * mass.sum():
            break
    low, middle, high = np.interp([0.25, 0.5, 0.75], (np.cumsum(mass) - mass / 2) / mass.sum(), u)
    first, last = np.flatnonzero(finite & (g > peak - _DEEPEST))[[0, -1]]
    lowest, hard_below = _find_end(log_density, u, g, peak, last=first, beyond=first - 1)
    highest, hard_above = _find_end(log_density, u, g, peak, last=last, beyond=last + 1)
    if not lowest < highest:
        raise OutOfReachError("is too narrow to integrate")
    return Outline(
        mode=float(guess if low < guess < high else middle),
        spread=float(high - low) / 1.35,
        ends=np.array([lowest, highest]),
        hard=(hard_below, hard_above),
    )


def _find_end(
    log_density: LogDensity, u: Floats, g: Floats, peak: float, last: int, beyond: int
) -> tuple[float, bool]:
    """Return where the table stops on one side, and whether the support stops there too.

    ``g`` is the log density at the scanned points ``u``. ``last`` indexes the outermost one
    that is worth tabulating, and ``beyond`` its outer neighbour.
    """
    if not 0 <= beyond < len(u):
        return u[last], False
    bracket, heights, outside = u[[last, beyond]], [g[last]], g[beyond]
    for step in range(10):  # close in on where the density stops, or falls out of reach
        if np.isfinite(outside) and (step or heights[0] < peak - _DEEPEST / 4):
            return bracket[0], False
        grid = np.linspace(bracket[0], bracket[1], 65)
        values = np.r_[heights[-1], log_density(grid[1:-1]), outside]
        k = np.flatnonzero(np.isfinite(values) & (values > peak - _DEEPEST))[-1]
        bracket, outside = grid[k : k + 2], values[k + 1]
        heights.append(values[k])
        if step == 3 and heights[-1] < peak - 100 and heights[-1] > heights[-3] - 1:
            # It stops without falling: the formula underflows, and loses its digits parent_error.
            grid = np.linspace(bracket[0], u[np.argmax(g == peak)], 200)
            return grid[np.argmax(log_density(grid) > heights[-1] + 40)], False
    if np.isnan(outside) and heights[-1] > peak - 30:
        raise DensityFaultError(f"returns NaN for w = {np.exp(u[beyond]):.4g}")
    return bracket[0], True


def panels(log_density: LogDensity, shape: Outline) -> tuple[Floats, Floats]:
    """Halve panels until a polynomial fits the log density on each.

    Return their ascending ends, (panels, 2), and the log density at their nodes, (panels,
    nodes).
    """
    steps = shape.spread * 2.0 ** np.arange(60)
    edges = shape.mode + np.r_[-steps[::-1], 0, steps]
    edges = np.r_[
        shape.ends[0], edges[(edges > shape.ends[0]) & (edges < shape.ends[1])], shape.ends[1]
    ]
    ends, done = np.column_stack([edges[:-1], edges[1:]]), []
    parent_error, count = np.full(len(ends), np.inf), 0
    while len(ends):
        if (count := count + len(ends)) > _MOST_PANELS:
            raise OutOfReachError("is too rough to integrate")
        u, width = nodes_of(ends), ends[:, 1] - ends[:, 0]
        points = np.hstack([u, ends[:, :1] + width[:, None] * _RIMS])
        g, rims = np.hsplit(log_density(points.ravel()).reshape(points.shape), [len(NODES)])
        if np.isnan(g).any():
            raise DensityFaultError(f"returns NaN for w = {np.exp(u[np.isnan(g)][0]):.4g}")
        finite = np.isfinite(g).all(axis=1)
        # The error is judged by the last two coefficients, and by the misfit at the rims.
        with np.errstate(invalid="ignore"):
            rise = g - g[:, :1]
            missed = np.nan_to_num(rise @ _TO_RIMS - (rims - g[:, :1]), posinf=1, neginf=1)
            error = np.abs(np.hstack([rise @ _TO_SERIES[:, -2:], missed])).max(axis=1)
        error[~finite] = np.inf
        allowed = 1e-12 + 1e-13 * np.abs(g).max(axis=1) + 1e-14 / shape.spread**2
        good = finite & (error * np.minimum(1, 10 * width / shape.spread) <= allowed)
        if np.isfinite(parent_error).any():  # what halving does not lessen in either half is noise
            stuck = (error > parent_error / 8) & (error < 1e-6)
            good |= stuck.reshape(-1, 2).all(axis=1).repeat(2)
        done.append((ends[good], g[good]))
        to_halve = ~good & np.isfinite(g).any(axis=1) & (width > 1e-13 * (1 + np.abs(u[:, 0])))
        low, high = ends[to_halve].T
        ends = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
        parent_error = error[to_halve].repeat(2)
    ends, g = map(np.concatenate, zip(*done, strict=True))
    if not len(ends):
        raise OutOfReachError("is too rough to integrate")
    order = np.argsort(ends[:, 0])
    return ends[order], g[order]


def table_without_derivatives(log_density: LogDensity, shape: Outline) -> DensityTable:
    """Return the table of one log density, with zeros for its derivatives in theta."""
    ends, g = panels(log_density, shape)
    values = np.stack([g, 0 * g, 0 * g], axis=1)
    is_open = not shape.hard[0], not shape.hard[1]
    return DensityTable(ends=ends, values=values, motion=np.zeros((2, 2)), open=is_open)


_DIFFERENCES = np.array([[1, -8, 8, -1], [-1, 16, 16, -1]]) / 12


def with_derivatives(
    table: DensityTable,
    shape: Outline,
    at: Callable[[float], LogDensity],
    step: float,
    kinked: bool,
) -> DensityTable:
    """Return the table with its two derivatives in theta, by five-point differences.

    ``at`` takes a change in theta, and returns the log density there.

    Where a kink or jump moves with theta, the log density has no derivative. ``kinked`` finds
    those of all five densities, and takes differences of the densities themselves.
    """
    densities = [at(k * step) for k in (-2, -1, 1, 2)]
    maps = np.array([_motion_of_ends(each, shape) for each in densities])

    def moved(u: Floats) -> Floats:
        """Return the four log densities, (4, points), at the places to which u moves."""
        pairs = zip(densities, maps, strict=True)
        return np.array([each(u + (a + b * u)) + np.log1p(b) for each, (a, b) in pairs])

    ends, own = table.ends, at(0.0)
    if kinked:
        # Unequal weights keep the kinks of the five densities from cancelling in their sum.
        ends = panels(lambda u: own(u) + [0.11, 0.17, 0.23, 0.29] @ moved(u), shape)[0]
    u = nodes_of(ends)
    g = own(u.ravel()).reshape(u.shape) if kinked else table.values[:, 0]
    changes = moved(u.ravel()).reshape(-1, *u.shape) - g
    kept = np.isfinite(changes).all(axis=(0, 2))  # all but the farthest tails
    if not kept.any():
        raise DensityFaultError("is not smooth in theta")
    ends, g, changes = ends[kept], g[kept], changes[:, kept]
    weights = _DIFFERENCES / [[step], [step**2]]
    score, bend = np.tensordot(weights, changes, 1)
    if kinked:
        near = g.max(axis=1) > g.max() - 25
        score[near], second = np.tensordot(weights, np.expm1(changes[:, near]), 1)
        bend[near] = second - score[near] ** 2
    information = np.sum(np.exp(g) * np.diff(ends) / 2 * WEIGHTS * score**2)
    values = np.stack([g, score, bend], axis=1)
    return DensityTable(
        ends=ends,
        values=values,
        motion=weights @ maps,
        open=table.open,
        tolerance=ROUNDING * float(information),
    )


def _motion_of_ends(log_density: LogDensity, shape: Outline) -> tuple[float, float]:
    """Return the change in u, as a + b u, that takes the ends of the support to this density's."""
    other = outline(log_density, shape.mode) if any(shape.hard) else None
    if other is None:
        return 0.0, 0.0
    change, side = (other.ends - shape.ends) * other.hard, shape.hard.index(True)
    stretch = np.diff(change)[0] / np.diff(shape.ends)[0] if all(shape.hard) else 0.0
    return change[side] - stretch * shape.ends[side], stretch


def draw(log_density: LogDensity, ends: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Return draws of u, (size,), by rejection under steps that are much finer than the panels."""
    width = (np.diff(ends) / 64).repeat(64)
    low = (ends[:, :1] + np.diff(ends) * np.arange(64) / 64).ravel()
    inside = low[:, None] + width[:, None] * np.array([1e-3, 0.5, 1 - 1e-3])
    roof = np.fmax.reduce(log_density(inside.ravel()).reshape(-1, 3), axis=1) + 0.1
    share, out = np.exp(roof) * width, np.empty(0)
    while len(out) < size:
        cell = rng.choice(len(low), 2 * (size - len(out)), p=share / share.sum())
        u = low[cell] + width[cell] * rng.random(len(cell))
        out = np.append(out, u[log_density(u) - roof[cell] > -rng.standard_exponential(len(u))])
    return out[:size]
