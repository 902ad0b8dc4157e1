"""The posterior of sums of normal effects, given the data and the estimates.

A row's log frailty is a'u, for its loads a on the nodes u. Expectation propagation takes u to be
normal with the mean m and the precision P, so that sum has the mean a'm and the variance a'P^-1 a.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from frailtymodels._native.cholesky import Loadings
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells, distinct
from frailtymodels.data._survival import SurvivalData

from ._covariance import Covariance
from ._propagation import FixedPoint
from ._rowwise import propagation_for


def fixed_point(
    terms: list[Covariance], theta: Floats, data: SurvivalData, hazard: Floats
) -> FixedPoint:
    """Run expectation propagation to its end, at a named theta and the cells' hazards."""
    propagation = propagation_for(terms, data, threads=1)
    return propagation.exactly(propagation.working(theta), hazard)


class EffectSums:
    """The sum of the effects in each of some rows. A level of -1, a new group, adds nothing."""

    def __init__(self, point: FixedPoint, rows: list[TermCells]) -> None:
        self._structure = structure = point.source.structure
        self._entries = structure.entries(rows)
        pairs = zip(rows, point.source.terms, strict=True)
        self._z = np.hstack([given.z @ term.scale for given, term in pairs])

    @cached_property
    def _loadings(self) -> Loadings:
        return Loadings(self._structure.pattern, self._entries.start, self._entries.node)

    def _loads(self, point: FixedPoint) -> Floats:
        """Return the entries of the sums' loads on the nodes, at this point's theta."""
        return self._entries.values(self._z @ point.source.whole_factor(point.theta))

    def _covariances_with_nodes(
        self, point: FixedPoint, which: Ints
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield each chosen sum's nodes, its loads on them, and its covariance with every node."""
        (start, node, *_), value = self._entries, self._loads(point)
        for k in which:
            span, right = slice(start[k], start[k + 1]), np.zeros(self._structure.nodes)
            right[node[span]] = value[span]
            yield node[span], value[span], point.gaussian.factor.solve(right)

    def moments(self, point: FixedPoint) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each sum, (sums,)."""
        known = self._loads(point), point.gaussian.node_mean, point.gaussian.factor.inverse
        mean, variance, _ = self._loadings.marginals(*known)
        # The factor's selected inverse lacks some pairs of nodes. Their sums need a solve each.
        apart = np.flatnonzero(~self._loadings.inside)
        variance[apart] = [
            loads @ solved[node]
            for node, loads, solved in self._covariances_with_nodes(point, apart)
        ]
        return mean, np.maximum(variance, 0)

    def loadings(self, point: FixedPoint) -> sparse.csr_array:
        """Return the sums' loads on the nodes: sparse, (sums, nodes)."""
        shape = len(self._entries.start) - 1, self._structure.nodes
        return sparse.csr_array(
            (self._loads(point), self._entries.node, self._entries.start), shape
        )

    def by_hazard(self, point: FixedPoint, which: Ints) -> Floats:
        """Return the derivatives of the chosen sums' means in the hazards, (cells, sums)."""
        solved = np.array([solved for *_, solved in self._covariances_with_nodes(point, which)]).T
        return -point.sites.lean[:, None] * (cell_loadings(point) @ solved)


def cell_loadings(point: FixedPoint) -> sparse.csr_array:
    """Return B, the fitted cells' loads on the nodes: sparse, (cells, nodes)."""
    structure = point.source.structure
    entries, shape = structure.own, (len(point.gaussian.mean), structure.nodes)
    return sparse.csr_array((point.loads, entries.node, entries.start), shape)


def cavity(point: FixedPoint, cell: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return each sum's mean and variance without the site of its own cell, unless that is -1."""
    tau, nu = (np.append(site, 0)[cell] for site in point.gaussian.sites)
    variance = variance / np.maximum(1 - variance * tau, 1e-14)
    return mean + variance * (tau * mean - nu), variance


def find_cells(cells: list[TermCells], rows: list[TermCells]) -> Ints:
    """Return the fitted cell that has the same effects as each row, or -1 if none has."""
    both = [
        TermCells(np.append(a.level, b.level), np.vstack([a.z, b.z]), a.n_levels, a.related)
        for a, b in zip(cells, rows, strict=True)
    ]
    (first, kind), count = distinct(both), len(cells[0].level)
    cell = np.full(len(first), -1)
    cell[kind[:count]] = np.arange(count)
    return cell[kind[count:]]
