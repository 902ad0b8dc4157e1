"""The posterior of the sum of a row's normal effects, over the groups that the fit has seen.

Its mean and variance are those of expectation propagation's Gaussian. If the row would join a
fitted cell with N events and the hazard H, its quantiles are those of the skewed density

    exp(N eta - H exp(eta)) * normal(eta; the cell's cavity),

which has the same two moments, and is exact for a single intercept.
"""

import numpy as np
from scipy import sparse

from frailtymodels._utils._types import Floats
from frailtymodels.data._cells import TermCells, distinct
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import GroupEffects
from frailtymodels.families._tilted_normal import tilted_quantiles

from ._new_rows import NewGroups, prior_variance
from ._posterior import EffectSums, cavity, cell_loadings, find_cells
from ._propagation import FixedPoint


class NormalGroupEffects(GroupEffects):
    """The posterior of the effects that some rows owe to groups of the fit.

    ``rows`` has an entry for each term, and ``point`` is the fixed point at the named ``theta``.
    Rows with the same effects are of one kind, and each kind is worked on once.
    """

    def __init__(
        self,
        theta: Floats,
        rows: list[TermCells],
        *,
        data: SurvivalData,
        hazard: Floats,
        point: FixedPoint,
    ) -> None:
        assert data.cells is not None
        new = [term.level < 0 for term in rows]
        self.seen = ~np.all(new, axis=0)
        new_variance, slopes = prior_variance(point.source.terms, theta, rows, new)
        self.rest = NewGroups(new_variance, slopes) if new_variance[self.seen].any() else None

        first, self._kind = distinct(rows)
        kinds = [term.take(first) for term in rows]
        self._point, self._sums = point, EffectSums(point, kinds)
        self._mean, self._variance = self._sums.moments(point)
        self._cell = find_cells(data.cells.terms, kinds)
        # The appended 0 is what a kind that joins no cell, numbered -1, picks out.
        self._events = np.append(data.unit_events, 0)[self._cell]
        self._hazard = np.append(hazard, 0)[self._cell]

    @property
    def mean(self) -> Floats:
        return self._mean[self._kind]

    @property
    def variance(self) -> Floats:
        return self._variance[self._kind]

    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        mean, variance = cavity(self._point, self._cell, self._mean, self._variance)
        if survived is None:
            found = tilted_quantiles(scores, self._events, self._hazard, mean, variance)
            return found[:, self._kind]
        kind = self._kind
        hazard = self._hazard[kind] + survived
        return tilted_quantiles(scores, self._events[kind], hazard, mean[kind], variance[kind])

    def covariance(self, other: GroupEffects) -> Floats:
        assert isinstance(other, NormalGroupEffects)
        own, theirs = self._sums.loadings(self._point), other._sums.loadings(self._point)
        partner = np.broadcast_to(other._kind, self._kind.shape)
        out = np.empty(len(partner))
        for kind in np.unique(partner):
            with_nodes = self._point.gaussian.factor.solve(theirs[[kind]].toarray().ravel())
            rows = np.flatnonzero(partner == kind)
            out[rows] = own[self._kind[rows]] @ with_nodes
        return out

    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        point = self._point
        # A rise in a cell's hazard pulls its nodes down, and P^-1 spreads that pull to the rest.
        pull = hazard_slopes.multiply(-point.sites.lean[:, None])
        by_node = (pull.T @ cell_loadings(point)).toarray(order="C")  # (sources, nodes)
        for source in by_node:
            point.gaussian.factor.solve(source)  # in place
        return (self._sums.loadings(point) @ by_node.T)[self._kind]
