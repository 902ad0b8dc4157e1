"""Tabulates the log density of u = log w as polynomials on panels, from calls on whole vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtymodels._native.density import NODES, WEIGHTS, DensityTable, nodes_of
from frailtymodels._utils._types import Floats

LogDensity = Callable[[Floats], Floats]

LIMIT = 700.0  # of u, for w to be a float
ROUNDING = 3e-15  # of the integrals' theta derivatives, per unit of the law's information
_DEEPEST = 20_000.0  # below the peak, in logs
_MOST_PANELS = 1500
_SCAN = 1e-5 * np.sinh(np.linspace(-1, 1, 401) * np.arcsinh(2 * LIMIT / 1e-5))
_RIMS = np.array([1e-7, 1 - 1e-7])  # where a kink could hide from the nodes
_TO_SERIES = np.linalg.inv(np.polynomial.legendre.legvander(NODES, len(NODES) - 1)).T
_TO_RIMS = _TO_SERIES @ np.polynomial.legendre.legvander(2 * _RIMS - 1, len(NODES) - 1).T


class FaultError(ValueError):
    """What is wrong with a density; the text goes on from its name."""


class OutOfReachError(FaultError):
    """The density may be right, but floats cannot follow it."""


class Outline(NamedTuple):
    mode: float
    spread: float  # the interquartile range over 1.35, roughly
    ends: Floats  # of what is worth tabulating
    hard: tuple[bool, bool]  # whether each is an end of the support


def outline(log_density: LogDensity, guess: float = 0.0) -> Outline | None:
    """None if no mass is found."""
    for _ in range(4):
        u = np.unique(np.clip(guess + _SCAN, -LIMIT, LIMIT))
        g = log_density(u)
        finite = np.isfinite(g)
        if not finite.any():
            if np.isnan(g).any():
                raise FaultError("returns NaN")
            return None
        peak = g[finite].max()
        guess, mass = u[np.argmax(g == peak)], np.exp(np.where(finite, g - peak, -np.inf))
        mass *= np.gradient(u)
        if mass.max() < 0.1 * mass.sum():
            break
    low, middle, high = np.interp([0.25, 0.5, 0.75], (np.cumsum(mass) - mass / 2) / mass.sum(), u)
    first, last = np.flatnonzero(finite & (g > peak - _DEEPEST))[[0, -1]]
    ends = [_end(log_density, u, g, peak, *pair) for pair in ((first, first - 1), (last, last + 1))]
    places, hard = zip(*ends, strict=True)
    if not places[0] < places[1]:
        raise OutOfReachError("is too narrow to integrate")
    centre = guess if low < guess < high else middle
    return Outline(float(centre), float(high - low) / 1.35, np.array(places), hard)


def _end(
    log_density: LogDensity, u: Floats, g: Floats, peak: float, last: int, beyond: int
) -> tuple[float, bool]:
    """Where the table stops on one side, and whether the support does."""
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
            # It stops without falling: the formula underflows, and loses its digits before.
            grid = np.linspace(bracket[0], u[np.argmax(g == peak)], 200)
            return grid[np.argmax(log_density(grid) > heights[-1] + 40)], False
    if np.isnan(outside) and heights[-1] > peak - 30:
        raise FaultError(f"returns NaN for w = {np.exp(u[beyond]):.4g}")
    return bracket[0], True


def panels(log_density: LogDensity, shape: Outline) -> tuple[Floats, Floats]:
    """Their ends, and the log density at their nodes."""
    steps = shape.spread * 2.0 ** np.arange(60)
    edges = shape.mode + np.r_[-steps[::-1], 0, steps]
    edges = np.r_[
        shape.ends[0], edges[(edges > shape.ends[0]) & (edges < shape.ends[1])], shape.ends[1]
    ]
    ends, done = np.column_stack([edges[:-1], edges[1:]]), []
    before, count = np.full(len(ends), np.inf), 0
    while len(ends):
        if (count := count + len(ends)) > _MOST_PANELS:
            raise OutOfReachError("is too rough to integrate")
        u, width = nodes_of(ends), ends[:, 1] - ends[:, 0]
        points = np.hstack([u, ends[:, :1] + width[:, None] * _RIMS])
        g, rims = np.hsplit(log_density(points.ravel()).reshape(points.shape), [len(NODES)])
        if np.isnan(g).any():
            raise FaultError(f"returns NaN for w = {np.exp(u[np.isnan(g)][0]):.4g}")
        finite = np.isfinite(g).all(axis=1)
        with np.errstate(invalid="ignore"):
            rise = g - g[:, :1]
            missed = np.nan_to_num(rise @ _TO_RIMS - (rims - g[:, :1]), posinf=1, neginf=1)
            error = np.abs(np.hstack([rise @ _TO_SERIES[:, -2:], missed])).max(axis=1)
        error[~finite] = np.inf
        allowed = 1e-12 + 1e-13 * np.abs(g).max(axis=1) + 1e-14 / shape.spread**2
        good = finite & (error * np.minimum(1, 10 * width / shape.spread) <= allowed)
        if np.isfinite(before).any():  # what halving does not lessen in either half is noise
            stuck = (error > before / 8) & (error < 1e-6)
            good |= stuck.reshape(-1, 2).all(axis=1).repeat(2)
        done.append((ends[good], g[good]))
        again = ~good & np.isfinite(g).any(axis=1) & (width > 1e-13 * (1 + np.abs(u[:, 0])))
        low, high = ends[again].T
        ends = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
        before = error[again].repeat(2)
    ends, g = map(np.concatenate, zip(*done, strict=True))
    if not len(ends):
        raise OutOfReachError("is too rough to integrate")
    order = np.argsort(ends[:, 0])
    return ends[order], g[order]


def still_table(log_density: LogDensity, shape: Outline) -> DensityTable:
    """With no derivatives in theta."""
    ends, g = panels(log_density, shape)
    values = np.stack([g, 0 * g, 0 * g], axis=1)
    return DensityTable(ends, values, np.zeros((2, 2)), (not shape.hard[0], not shape.hard[1]))


_DIFFERENCES = np.array([[1, -8, 8, -1], [-1, 16, 16, -1]]) / 12


def with_derivatives(
    table: DensityTable,
    shape: Outline,
    at: Callable[[float], LogDensity],
    step: float,
    kinked: bool,
) -> DensityTable:
    """By five-point differences; ``at`` takes a change in theta.

    Where a kink or jump moves with theta, the log density has no derivative. ``kinked`` finds
    those of all five densities, and takes differences of the densities themselves.
    """
    densities = [at(k * step) for k in (-2, -1, 1, 2)]
    maps = np.array([_following_the_ends(each, shape) for each in densities])

    def moved(u: Floats) -> Floats:
        pairs = zip(densities, maps, strict=True)
        return np.array([each(u + (a + b * u)) + np.log1p(b) for each, (a, b) in pairs])

    ends, own = table.ends, at(0.0)
    if kinked:
        ends = panels(lambda u: own(u) + [0.11, 0.17, 0.23, 0.29] @ moved(u), shape)[0]
    u = nodes_of(ends)
    g = own(u.ravel()).reshape(u.shape) if kinked else table.values[:, 0]
    changes = moved(u.ravel()).reshape(-1, *u.shape) - g
    kept = np.isfinite(changes).all(axis=(0, 2))  # all but the farthest tails
    if not kept.any():
        raise FaultError("is not smooth in theta")
    ends, g, changes = ends[kept], g[kept], changes[:, kept]
    weights = _DIFFERENCES / [[step], [step**2]]
    score, bend = np.tensordot(weights, changes, 1)
    if kinked:
        near = g.max(axis=1) > g.max() - 25
        score[near], second = np.tensordot(weights, np.expm1(changes[:, near]), 1)
        bend[near] = second - score[near] ** 2
    information = np.sum(np.exp(g) * np.diff(ends) / 2 * WEIGHTS * score**2)
    values = np.stack([g, score, bend], axis=1)
    return DensityTable(ends, values, weights @ maps, table.open, ROUNDING * float(information))


def _following_the_ends(log_density: LogDensity, shape: Outline) -> tuple[float, float]:
    """The change in u, as a + b u, that takes the ends of the support to this density's."""
    other = outline(log_density, shape.mode) if any(shape.hard) else None
    if other is None:
        return 0.0, 0.0
    change, side = (other.ends - shape.ends) * other.hard, shape.hard.index(True)
    stretch = np.diff(change)[0] / np.diff(shape.ends)[0] if all(shape.hard) else 0.0
    return change[side] - stretch * shape.ends[side], stretch


def draw(log_density: LogDensity, ends: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draws of u, by rejection under steps that are much finer than the panels."""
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
