"""The posterior of a log frailty as probabilities on a grid, for any likelihood of its unit."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse, special

from frailtymodels._native.units import Grid, tabulate_units
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import GroupEffects
from frailtymodels.families._base import Family

from ._integrator import RowwiseIntegrator


def grid_quantiles(grid: Grid, scores: Floats) -> Floats:
    """Return each law's quantiles at these normal scores, (scores, laws)."""
    share = grid.share / grid.share.sum(axis=1, keepdims=True)
    # The trapezoid rule up to each point, with Euler and Maclaurin's first correction.
    below = share.cumsum(axis=1) - share / 2 - np.gradient(share, axis=1) / 12
    reached = special.ndtri(np.maximum.accumulate(below.clip(1e-15, 1 - 1e-15), axis=1))
    out, law = np.empty((len(scores), len(share))), np.arange(len(share))
    for k, score in enumerate(scores):
        after = np.clip((reached < score).sum(axis=1), 1, share.shape[1] - 1)
        low, high = reached[law, after - 1], reached[law, after]
        part = np.clip((score - low) / np.maximum(high - low, 1e-12), 0, 1)
        out[k] = grid.u[law, after - 1] * (1 - part) + grid.u[law, after] * part
    return out


class TabulatedEffects(GroupEffects):
    """A posterior that is known on a grid. Rows with the same effects are of one kind."""

    kind: Ints  # (rows,)

    @abstractmethod
    def grid(self, with_new_groups: bool = False) -> Grid:
        """Return each kind's posterior, with what its new groups add if that is asked for."""

    @abstractmethod
    def by_inputs(self, kinds: Ints) -> sparse.csr_array:
        """Return the slopes of these kinds' posterior means in the inputs, (inputs, kinds)."""

    def _cumhaz_given(self, survived: Floats, u: Floats) -> Floats:
        """Return the rows' cumulative hazards at the log frailties u, (rows, points)."""
        return survived[:, None] * np.exp(np.minimum(u, 300))

    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        grid = self.grid()
        if survived is None:
            return grid_quantiles(grid, scores)[:, self.kind]
        u = grid.u[self.kind]
        with np.errstate(divide="ignore"):
            log_share = np.log(grid.share[self.kind]) - self._cumhaz_given(survived, u)
        return grid_quantiles(Grid(u, special.softmax(log_share, axis=1)), scores)


class RowwiseClusterEffects(TabulatedEffects):
    """The log frailties of some rows, each of which names a cluster of the fit, or else -1."""

    def __init__(
        self, family: Family, theta: float, cluster: Ints, data: SurvivalData, inputs: Floats
    ) -> None:
        self._integrator, self._inputs = RowwiseIntegrator(family, data), inputs
        self._law, self._cluster = self._integrator.law(theta), cluster
        self.seen, self.rest = cluster >= 0, None
        self._units, self.kind = np.unique(cluster, return_inverse=True)
        self._moments = self._integrator.moments(inputs, self._law)

    @cached_property
    def _grid(self) -> Grid:
        grid = tabulate_units(self._integrator.units, self._inputs, self._law, self._units)
        grid.u[self._units < 0] = 0
        return grid

    def grid(self, with_new_groups: bool = False) -> Grid:
        return self._grid

    @property
    def mean(self) -> Floats:
        return np.where(self.seen, self._moments.mean[self._cluster], 0.0)

    @property
    def variance(self) -> Floats:
        return np.where(self.seen, self._moments.variance[self._cluster], 0.0)

    def covariance(self, other: GroupEffects) -> Floats:
        assert isinstance(other, RowwiseClusterEffects)
        return np.where(self._cluster == other._cluster, self.variance, 0.0)

    def by_inputs(self, kinds: Ints) -> sparse.csr_array:
        unit, units = self._integrator.unit_of_input, len(self._moments.mean)
        entries = self._moments.with_u, (np.arange(len(unit)), unit)
        # The last column is empty, and is the one that a new cluster picks out.
        by_unit = sparse.csc_array(entries, (len(unit), units + 1))
        return sparse.csr_array(by_unit[:, self._units[kinds] % (units + 1)])

    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        by_inputs = self.by_inputs(np.arange(len(self._units)))
        return (by_inputs.T @ hazard_slopes).toarray()[self.kind]
