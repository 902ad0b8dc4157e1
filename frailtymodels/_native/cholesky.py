"""A sparse factor with a dense corner, and the loadings that fill it. See frailty_effects.h."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib

_MOST_ENTRIES = 1e8


class Fill(NamedTuple):
    """What eliminating the nodes in their order would leave."""

    start: Ints
    column: Ints
    parent: Ints
    entries: Ints  # in each column
    lead: int  # the cheapest place for the dense corner to begin
    seconds: float  # a rough model of the time to factor and invert


def analyse(below: Any) -> Fill | None:
    """From the strict lower triangle, a CSR matrix. None if the factor would be huge."""
    nodes = below.shape[0]
    parent, mark, count = np.empty((3, nodes), np.intc)
    given = integers(below.indptr), integers(below.indices)
    outputs = integers(parent), integers(mark), integers(count)
    if not lib.fm_count_fill(nodes, *given, _MOST_ENTRIES, *outputs):
        return None
    corner = np.arange(min(nodes, 20_000) + 1.0)
    sparse = np.square(count, dtype=float)
    cost = 1e-9 * (sparse.sum() - np.append(0, np.cumsum(sparse[::-1][: len(corner) - 1])))
    cost += 4e-11 * corner**3 + 5e-9 * corner**2 + 3e-5 * (corner > 0)
    best = int(cost.argmin())
    return Fill(below.indptr, below.indices, parent, count, nodes - best, float(cost[best]))


class Pattern:
    def __init__(self, fill: Fill) -> None:
        self.nodes, self.lead = len(fill.entries), fill.lead
        start = np.append(0, np.cumsum(fill.entries[: self.lead])).astype(np.intc)
        row, self.corner = np.empty(start[-1], np.intc), self.nodes - self.lead
        scratch = np.empty(self.nodes, np.intc), start.copy(), row
        arrays = fill.start, fill.column, fill.parent, *scratch
        lib.fm_list_fill(self.nodes, self.lead, *map(integers, arrays))
        self.size = len(row) + self.corner**2
        self.diagonal: Ints = np.append(
            start[:-1], len(row) + np.arange(self.corner) * (self.corner + 1)
        )
        self._alive = integers(start), integers(row)
        self.pointer = ffi.new("fm_pattern *", [self.nodes, self.lead, *self._alive])

    def locate(self, first: Ints, second: Ints) -> Ints:
        out = np.empty(len(first), np.intc)
        lib.fm_locate(self.pointer, len(out), integers(first), integers(second), integers(out))
        return out

    def square(self, values: Floats) -> Floats:
        """The dense corner, as a view in LAPACK's order."""
        return values[self.size - self.corner**2 :].reshape(self.corner, self.corner).T


class Factor:
    """Overwrites the matrix. If that is not positive definite, the results hold NaN."""

    def __init__(self, pattern: Pattern, matrix: Floats) -> None:
        self._pattern, self._factor = pattern, doubles(matrix)
        lib.fm_factor_lead(pattern.pointer, self._factor)
        #: At the pattern's entries.
        self.inverse = np.empty(pattern.size)
        self.pivots = matrix[pattern.diagonal]
        if pattern.corner:
            self._square = square = pattern.square(self.inverse)
            square[:] = pattern.square(matrix)
            failed = lapack.dpotrf(square, lower=True, clean=False, overwrite_a=True)[1]
            self.pivots[pattern.lead :] = np.nan if failed else np.diag(square) ** 2
            if failed or lapack.dpotri(square, lower=True, overwrite_c=True)[1]:
                square[:] = np.nan
        lib.fm_invert_lead(pattern.pointer, self._factor, doubles(self.inverse))

    def solve(self, x: Floats) -> Floats:
        """In place; x is contiguous."""
        pattern, pointer = self._pattern, doubles(x)
        lib.fm_solve_down(pattern.pointer, self._factor, pointer)
        if pattern.corner:
            x[pattern.lead :] = blas.dsymv(1.0, self._square, x[pattern.lead :], lower=True)
        lib.fm_solve_up(pattern.pointer, self._factor, pointer)
        return x


class Loadings:
    """The pattern of B. ``inside`` says which cells have all their pairs in the factor's."""

    def __init__(self, pattern: Pattern, start: Ints, node: Ints) -> None:
        self.cells, self._nodes, width = len(start) - 1, pattern.nodes, np.diff(start)
        if self.cells and width.min() == width.max():
            nodes = node.reshape(self.cells, -1)
            sides = [nodes[:, side].ravel() for side in np.tril_indices(width[0])]
        else:
            reach = np.arange(1, len(node) + 1) - np.repeat(start[:-1], width)
            shift = np.repeat(start[:-1], width) - (np.cumsum(reach) - reach)
            sides = [np.repeat(node, reach), node[np.arange(reach.sum()) + np.repeat(shift, reach)]]
        pair = pattern.locate(*sides)
        self.inside = np.ones(self.cells, bool)
        if len(outside := np.flatnonzero(pair < 0)):
            ends = np.cumsum(width.astype(np.int64) * (width + 1) // 2)
            self.inside[np.searchsorted(ends, outside, side="right")], pair[outside] = False, 0
        self._alive = integers(start), integers(node), integers(pair)
        self._pointer = ffi.new("fm_loadings *", [self.cells, *self._alive])

    def add_sites(self, value: Floats, tau: Floats, nu: Floats, matrix: Floats) -> Floats:
        """Returns B' nu."""
        right = np.zeros(self._nodes)
        lib.fm_add_sites(self._pointer, *map(doubles, (value, tau, nu, matrix, right)))
        return right

    def marginals(self, value: Floats, mean: Floats, inverse: Floats) -> tuple[Floats, ...]:
        out = np.empty(self.cells), np.empty(self.cells), np.empty(len(value))
        lib.fm_marginals(self._pointer, *map(doubles, (value, mean, inverse, *out)))
        return out

    def sandwich(
        self, value: Floats, factor: Factor, scale: Floats, residual: Floats, x: Floats
    ) -> Floats:
        """``(diag(scale) B inv(P) B' diag(scale) + diag(residual)) @ x``."""
        u, out = np.zeros(self._nodes), np.empty(self.cells)
        known, vector = (self._pointer, doubles(value), doubles(scale)), doubles(x)
        lib.fm_to_nodes(*known, vector, doubles(u))
        lib.fm_to_cells(*known, doubles(factor.solve(u)), doubles(residual), vector, doubles(out))
        return out
