"""The posterior of a cluster's log frailty, for any family.

Given N events and the cumulative hazard H, the frailty's density is proportional to
``w^N exp(-w H)`` times the family's. The moments of its log come from its quantiles, by a
Gauss-Hermite rule in the normal score.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.families._base import Family

from ._interface import GroupEffects

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class ClusterEffects(GroupEffects):
    """The log frailties of some rows, each of which names a cluster of the fit or a new one.

    ``cluster``, (rows,), is -1 for a new one. ``events`` and ``hazard`` are N and H, (clusters,).
    """

    def __init__(
        self, family: Family, theta: float, cluster: Ints, events: Ints, hazard: Floats
    ) -> None:
        self._family, self._theta, self._cluster = family, theta, cluster
        self.seen = cluster >= 0
        self.rest = None  # a row has one cluster, so none is partly seen and partly new
        self._events, self._hazard = events[cluster[self.seen]], hazard[cluster[self.seen]]

    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        out = np.zeros((len(scores), len(self.seen)))
        if self._theta == self._family.independence or not self.seen.any():
            return out
        hazard = self._hazard if survived is None else self._hazard + survived[self.seen]
        with np.errstate(all="ignore"):
            frailty = self._family._posterior_quantiles(
                special.ndtr(scores), self._events, hazard, self._theta
            )
        out[:, self.seen] = np.log(np.clip(frailty.T, 1e-300, 1e300))
        return out

    @cached_property
    def _log_frailty_at_nodes(self) -> Floats:
        """The quantiles at the nodes of the Gauss-Hermite rule, (nodes, rows)."""
        return self.quantiles(_SCORES)

    @property
    def mean(self) -> Floats:
        return _WEIGHTS @ self._log_frailty_at_nodes

    @property
    def variance(self) -> Floats:
        return _WEIGHTS @ (self._log_frailty_at_nodes - self.mean) ** 2

    def covariance(self, other: GroupEffects) -> Floats:
        assert isinstance(other, ClusterEffects)
        return np.where(self._cluster == other._cluster, self.variance, 0.0)

    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        # The slope of the mean of log w in H is minus the covariance of log w with w.
        log_frailty = self._log_frailty_at_nodes[:, self.seen]
        deviation = log_frailty - _WEIGHTS @ log_frailty
        by_hazard = -_WEIGHTS @ (deviation * np.exp(log_frailty))
        out = np.zeros((len(self.seen), hazard_slopes.shape[1]))
        out[self.seen] = by_hazard[:, None] * hazard_slopes[self._cluster[self.seen]].toarray()
        return out
