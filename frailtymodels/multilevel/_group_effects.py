"""The posterior of the sum of a row's normal effects, over the groups that the fit has seen.

Its mean and variance are those of expectation propagation's Gaussian. If the row would join a
fitted cell with N events and the hazard H, its quantiles are those of the skewed density

    exp(N eta - H exp(eta)) * normal(eta; the cell's cavity),

which has the same two moments, and is exact for a single intercept.
"""

from typing import Any

import numpy as np
from scipy import special

from .._dependence import GroupEffects
from .._types import Floats
from ..data._cells import TermCells, distinct
from ..data._survival import SurvivalData
from ._effects import NormalEffects
from ._mixing import NewGroups, prior_variance
from ._posterior import Combinations, cavity, cell_loadings, find_cells
from ._propagation import FixedPoint


class NormalGroupEffects(GroupEffects):
    """Rows with the same effects are of one kind, and each kind is worked on once."""

    def __init__(
        self,
        effects: NormalEffects,
        theta: Floats,
        rows: list[TermCells],
        data: SurvivalData,
        hazard: Floats,
        point: FixedPoint,
    ) -> None:
        assert data.cells is not None
        new = [term.level < 0 for term in rows]
        self.seen = ~np.all(new, axis=0)
        new_variance, slopes = prior_variance(effects, theta, rows, new)
        self.rest = NewGroups(new_variance, slopes) if new_variance[self.seen].any() else None

        first, self._kind = distinct(rows)
        kinds = [term.take(first) for term in rows]
        self._point, self._sums = point, Combinations(effects, point, kinds)
        self._mean, self._variance = self._sums.moments(point)
        self._cell = find_cells(data.cells.terms, kinds)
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

    def mean_slopes(self, hazard_slopes: Any) -> Floats:
        point = self._point
        pull = hazard_slopes.multiply(-point.sites.lean[:, None])
        by_node = (pull.T @ cell_loadings(point)).toarray(order="C")  # (sources, nodes)
        for source in by_node:
            point.gaussian.factor.solve(source)
        return (self._sums.loadings(point) @ by_node.T)[self._kind]


def tilted_quantiles(
    scores: Floats, events: Floats, hazard: Floats, mean: Floats, variance: Floats
) -> Floats:
    """Return quantiles of the module's skewed density at normal scores, (scores, rows).

    Barndorff-Nielsen's ``r* = r + log(q / r) / r`` is a point's normal score to within 0.02,
    where r is the signed root of twice the fall in the log density from its mode, and q is the
    standardised slope there. It is solved for each score by Newton's method.
    """
    out = mean + scores[:, None] * np.sqrt(variance)
    skewed = np.flatnonzero((hazard > 0) & (variance > 0))
    variance, shifted = variance[skewed], (mean + events * variance)[skewed]
    # At the mode, variance * hazard * exp(mode) is Lambert's W of this argument's exponential.
    ratio = special.wrightomega(np.log(variance * hazard[skewed]) + shifted).real
    mode, expected = shifted - ratio, ratio / variance
    curvature = expected + 1 / variance

    offset = scores[:, None] / np.sqrt(curvature)
    for _ in range(30):
        fall = expected * (np.expm1(offset) - offset) + offset**2 / (2 * variance)
        slope = expected * np.expm1(offset) + offset / variance
        root = np.sign(offset) * np.sqrt(2 * np.maximum(fall, 0))
        central = np.abs(root) < 1e-3  # there the correction has a limit, and its formula cancels
        with np.errstate(all="ignore"):
            correction = np.log(slope / np.sqrt(curvature) / root) / root
            correction = np.where(central, expected / (3 * curvature**1.5), correction)
            root_slope = np.where(central, np.sqrt(curvature), slope / root)
        step = (scores[:, None] - root - correction) / root_slope
        offset += step
        if np.abs(step).max(initial=0) < 1e-7:
            break
    out[:, skewed] = mode + offset
    return out
