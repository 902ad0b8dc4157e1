"""The sparse factor of the normal effects' precision, and the loadings that fill it.

    P = prior precision + B' diag(tau) B = L D L'

A node is one normal effect. B, (cells, nodes), gives each cell's log frailty from the nodes,
and tau is the precision of each cell's site. C factors the leading sparse columns, and LAPACK
the dense corner that they leave. A "packed" array holds a lower triangle as a :class:`Pattern`
lays it out. See csrc/frailty_effects.h.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib

_MOST_ENTRIES = 1e8  # in the factor
_LARGEST_CORNER = 20_000  # nodes


class Fill(NamedTuple):
    """What eliminating the nodes in their order would leave."""

    start: Ints  # (nodes + 1,): the bounds of each row of the strict lower triangle
    column: Ints  # the column of each of that triangle's entries
    parent: Ints  # (nodes,): the elimination tree
    entries: Ints  # (nodes,): the number in each column of the factor
    lead: int  # the cheapest place for the dense corner to begin
    seconds: float  # a rough model of the time to factor and invert


def analyse(below: Any) -> Fill | None:
    """Return the factor's fill, or None if it would be huge.

    ``below`` is the strict lower triangle of the matrix, (nodes, nodes), in CSR form.
    """
    nodes = below.shape[0]
    parent, mark, count = np.empty((3, nodes), np.intc)
    given = integers(below.indptr), integers(below.indices)
    outputs = integers(parent), integers(mark), integers(count)
    if not lib.fm_count_fill(nodes, *given, _MOST_ENTRIES, *outputs):
        return None
    # Model the seconds for each size of corner: a sparse column costs the square of its entries.
    corner = np.arange(min(nodes, _LARGEST_CORNER) + 1.0)
    column_work = np.square(count, dtype=float)
    work_in_corner = np.append(0, np.cumsum(column_work[::-1][: len(corner) - 1]))
    sparse_seconds = 1e-9 * (column_work.sum() - work_in_corner)
    dense_seconds = 4e-11 * corner**3 + 5e-9 * corner**2 + 3e-5 * (corner > 0)
    seconds = sparse_seconds + dense_seconds
    best = int(seconds.argmin())
    return Fill(
        start=below.indptr,
        column=below.indices,
        parent=parent,
        entries=count,
        lead=nodes - best,
        seconds=float(seconds[best]),
    )


class Pattern:
    """The layout of a packed array: ``lead`` sparse columns, then a square of side ``corner``.

    ``size`` is the array's length, and ``diagonal``, (nodes,), the places of its diagonal.
    """

    def __init__(self, fill: Fill) -> None:
        self.nodes, self.lead = len(fill.entries), fill.lead
        start = np.append(0, np.cumsum(fill.entries[: self.lead])).astype(np.intc)
        row, self.corner = np.empty(start[-1], np.intc), self.nodes - self.lead
        mark, next_place = np.empty(self.nodes, np.intc), start.copy()
        arrays = fill.start, fill.column, fill.parent, mark, next_place, row
        lib.fm_list_fill(self.nodes, self.lead, *map(integers, arrays))
        self.size = len(row) + self.corner**2
        self.diagonal: Ints = np.append(
            start[:-1], len(row) + np.arange(self.corner) * (self.corner + 1)
        )
        self._alive = integers(start), integers(row)
        self.pointer = ffi.new("fm_pattern *", [self.nodes, self.lead, *self._alive])

    def locate(self, first: Ints, second: Ints) -> Ints:
        """Return the packed place of each entry (first, second), or -1 outside the pattern."""
        out = np.empty(len(first), np.intc)
        lib.fm_locate(self.pointer, len(out), integers(first), integers(second), integers(out))
        return out

    def square(self, values: Floats) -> Floats:
        """Return the dense corner of a packed array, as a view in LAPACK's order."""
        return values[self.size - self.corner**2 :].reshape(self.corner, self.corner).T


class Factor:
    """The factor of a packed matrix, which it overwrites.

    ``inverse`` is the packed inverse, at the pattern's entries only, and ``pivots``, (nodes,),
    is D. If the matrix is not positive definite, the results hold NaN.
    """

    def __init__(self, pattern: Pattern, matrix: Floats) -> None:
        self._pattern, self._factor = pattern, doubles(matrix)
        lib.fm_factor_lead(pattern.pointer, self._factor)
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
        """Overwrite the contiguous ``x``, (nodes,), with ``inv(P) @ x``, and return it."""
        pattern, pointer = self._pattern, doubles(x)
        lib.fm_solve_down(pattern.pointer, self._factor, pointer)
        if pattern.corner:
            x[pattern.lead :] = blas.dsymv(1.0, self._square, x[pattern.lead :], lower=True)
        lib.fm_solve_up(pattern.pointer, self._factor, pointer)
        return x


def _node_pairs(start: Ints, node: Ints) -> tuple[Ints, Ints]:
    """Return the two nodes of each pair of an entry with itself or an earlier one of its cell."""
    width = np.diff(start)
    if len(width) and width.min() == width.max():
        by_cell = node.reshape(len(width), -1)
        later, earlier = np.tril_indices(width[0])
        return by_cell[:, later].ravel(), by_cell[:, earlier].ravel()
    cell_start = np.repeat(start[:-1], width)
    partners = np.arange(1, len(node) + 1) - cell_start
    first_pair = np.cumsum(partners) - partners
    partner = np.arange(partners.sum()) + np.repeat(cell_start - first_pair, partners)
    return np.repeat(node, partners), node[partner]


class Loadings:
    """The pattern of B: cell i has entries at the nodes ``node[start[i]:start[i + 1]]``.

    ``inside``, (cells,), says which cells have all their pairs of nodes in the factor's
    pattern. The methods take the entries of B, in the same order, as ``value``.
    """

    def __init__(self, pattern: Pattern, start: Ints, node: Ints) -> None:
        self.cells, self._nodes = len(start) - 1, pattern.nodes
        pair = pattern.locate(*_node_pairs(start, node))
        self.inside = np.ones(self.cells, bool)
        if len(outside := np.flatnonzero(pair < 0)):
            width = np.diff(start)
            pair_ends = np.cumsum(width.astype(np.int64) * (width + 1) // 2)
            self.inside[np.searchsorted(pair_ends, outside, side="right")] = False
            pair[outside] = 0  # any valid place, so that C stays within the array
        self._alive = integers(start), integers(node), integers(pair)
        self._pointer = ffi.new("fm_loadings *", [self.cells, *self._alive])

    def add_sites(self, value: Floats, tau: Floats, nu: Floats, matrix: Floats) -> Floats:
        """Add ``B' diag(tau) B`` to the packed ``matrix``, and return ``B' nu``, (nodes,)."""
        right = np.zeros(self._nodes)
        lib.fm_add_sites(self._pointer, *map(doubles, (value, tau, nu, matrix, right)))
        return right

    def marginals(self, value: Floats, mean: Floats, inverse: Floats) -> tuple[Floats, ...]:
        """Return each cell's mean and variance, and each entry's covariance of node and cell.

        ``mean``, (nodes,), and the packed ``inverse`` are the mean and covariance of the nodes.
        """
        out = np.empty(self.cells), np.empty(self.cells), np.empty(len(value))
        lib.fm_marginals(self._pointer, *map(doubles, (value, mean, inverse, *out)))
        return out

    def sandwich(
        self, value: Floats, factor: Factor, scale: Floats, residual: Floats, x: Floats
    ) -> Floats:
        """Return ``(diag(scale) B inv(P) B' diag(scale) + diag(residual)) @ x``, (cells,)."""
        by_node, by_cell = np.zeros(self._nodes), np.empty(self.cells)
        scaled_loadings = self._pointer, doubles(value), doubles(scale)
        vector = doubles(x)
        lib.fm_to_nodes(*scaled_loadings, vector, doubles(by_node))
        solved = doubles(factor.solve(by_node))
        lib.fm_to_cells(*scaled_loadings, solved, doubles(residual), vector, doubles(by_cell))
        return by_cell
