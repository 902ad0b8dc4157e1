"""The effects given the data, at the estimates."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from frailtymodels._native.cholesky import Loadings
from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells, distinct
from frailtymodels.data._survival import SurvivalData

from ._normal_effects import NormalEffects
from ._propagation import FixedPoint


def fixed_point(
    effects: NormalEffects, theta: Floats, data: SurvivalData, hazard: Floats
) -> FixedPoint:
    propagation = effects.integrator(data, Quadrature())
    return propagation.exactly(propagation.working(theta), hazard)


class Combinations:
    """Sums of effects, such as a row has. A level of -1 takes no part."""

    def __init__(self, effects: NormalEffects, at: FixedPoint, rows: list[TermCells]) -> None:
        self._structure = structure = at.source.structure
        self._entries = structure.entries(rows)
        self._z = np.hstack([r.z @ term.scale for r, term in zip(rows, effects.terms, strict=True)])

    @cached_property
    def _loadings(self) -> Loadings:
        return Loadings(self._structure.pattern, self._entries.start, self._entries.node)

    def _values(self, at: FixedPoint) -> Floats:
        return self._entries.values(self._z @ at.source.whole_factor(at.theta))

    def _solved(self, at: FixedPoint, which: Ints) -> Iterator[tuple[Any, Any, Floats]]:
        """For each of these sums its nodes, its loads on them, and its covariance with all."""
        (start, node, *_), value = self._entries, self._values(at)
        for k in which:
            span, right = slice(start[k], start[k + 1]), np.zeros(self._structure.nodes)
            right[node[span]] = value[span]
            yield node[span], value[span], at.gaussian.factor.solve(right)

    def moments(self, at: FixedPoint) -> tuple[Floats, Floats]:
        known = self._values(at), at.gaussian.node_mean, at.gaussian.factor.inverse
        mean, variance, _ = self._loadings.marginals(*known)
        apart = np.flatnonzero(~self._loadings.inside)
        variance[apart] = [loads @ solved[node] for node, loads, solved in self._solved(at, apart)]
        return mean, np.maximum(variance, 0)

    def loadings(self, at: FixedPoint) -> Any:
        """Return the sums' loads on the nodes: sparse, (sums, nodes)."""
        shape = len(self._entries.start) - 1, self._structure.nodes
        return sparse.csr_array((self._values(at), self._entries.node, self._entries.start), shape)

    def by_hazard(self, at: FixedPoint, which: Ints) -> Floats:
        """The derivatives of these sums' means in the cells' hazards, (cells, sums)."""
        solved = np.array([solved for *_, solved in self._solved(at, which)]).T
        return -at.sites.lean[:, None] * (cell_loadings(at) @ solved)


def cell_loadings(at: FixedPoint) -> Any:
    """Return B, the fitted cells' loads on the nodes: sparse, (cells, nodes)."""
    structure = at.source.structure
    entries, shape = structure.own, (len(at.mean), structure.nodes)
    return sparse.csr_array((at.value, entries.node, entries.start), shape)


def cavity(at: FixedPoint, cell: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Take each sum's own cell, unless that is -1, out of its posterior mean and variance."""
    tau, nu = (np.append(site, 0)[cell] for site in at.gaussian[:2])
    variance = variance / np.maximum(1 - variance * tau, 1e-14)
    return mean + variance * (tau * mean - nu), variance


def find_cells(cells: list[TermCells], rows: list[TermCells]) -> Ints:
    """The fitted cell with the same effects as each row, or -1."""
    both = [
        TermCells(np.append(a.level, b.level), np.vstack([a.z, b.z]), a.n_levels, a.related)
        for a, b in zip(cells, rows, strict=True)
    ]
    (first, kind), count = distinct(both), len(cells[0].level)
    cell = np.full(len(first), -1)
    cell[kind[:count]] = np.arange(count)
    return cell[kind[count:]]
