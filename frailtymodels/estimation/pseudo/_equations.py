"""The pseudo-likelihood's equations, U, at a given baseline.

Cluster i has weight w_i, N_i events and cumulative hazard H_i at frailty 1. With phi_i = E[W^N_i
exp(-W H_i)] over the frailty W, and m_i the posterior mean of W,

    U_beta = sum_i w_i (sum of x over its events - m_i dH_i / dbeta),
    U_theta = sum_i w_i d log(phi_i) / dtheta.

The derivative dH_i / dbeta is called the cluster's load.
"""

import copy
from typing import NamedTuple, Protocol

import numpy as np

from frailtymodels._native.kernel import Kernel
from frailtymodels._native.score import RowSums
from frailtymodels._native.sums import accumulate
from frailtymodels._utils._types import Floats
from frailtymodels.dependence._one_frailty import unit_posterior
from frailtymodels.estimation._sample import Sample
from frailtymodels.estimation._timeline import Timeline


class WeightedCounts(NamedTuple):
    """The sums that depend on the clusters' weights but on no parameter."""

    events: Floats  # (steps,)
    cell_weight: Floats  # (cells,), where a cell is a cluster's rows in one stratum
    observed: Floats  # (coefficients,): the sum of the multipliers over events


class PseudoRows(Protocol):
    """The members of a ``PseudoLikelihood`` that its equations read."""

    sample: Sample
    timeline: Timeline
    multipliers: Floats  # (rows, coefficients): the covariates, centred or not

    @property
    def weighed(self) -> WeightedCounts:
        """The sums that depend on the weights alone."""


class Equations:
    """The equations, ``score``, given each row's risk score and baseline at exit (exposure)."""

    def __init__(
        self, estimator: PseudoRows, kernel: Kernel, risk: Floats, exposure: Floats
    ) -> None:
        self.estimator, self.risk, self.exposure = estimator, risk, exposure
        sample = estimator.sample
        units = len(sample.weight)
        self._sums = RowSums(sample.unit, units, risk, exposure, estimator.multipliers)
        self.load = self._sums.load
        self._integrate(kernel)

    def with_kernel(self, kernel: Kernel) -> "Equations":
        """Return a copy whose frailties are integrated by another kernel."""
        other = copy.copy(self)
        other._integrate(kernel)
        return other

    def _integrate(self, kernel: Kernel) -> None:
        sample, observed = self.estimator.sample, self.estimator.weighed.observed
        weight = sample.weight
        self.at = unit_posterior(kernel, sample.unit_events, self._sums.hazard.copy())
        self.log_value = weight @ self.at.log_phi
        self.score = np.empty(len(observed) + 1)
        self.score[:-1] = observed - (weight * self.at.mean) @ self.load
        self.score[-1] = weight @ self.at.dlog_phi

    def slopes(self, exog: Floats) -> tuple[Floats, Floats]:
        """Return dU / d(coefficients, theta) at this baseline, and dU / d(jumps).

        They are (equations, equations) and (steps, equations).
        """
        weight, timeline, p = self.estimator.sample.weight, self.estimator.timeline, exog.shape[1]
        by_slot, by_log_risk = self._sums.pulls(weight, self.at, timeline.last, timeline.steps + 1)
        fixed = np.empty((p + 1, p + 1))
        fixed[:, :p] = by_log_risk.T @ exog
        fixed[:p, p] = -((weight * self.at.dmean) @ self.load)
        fixed[p, p] = weight @ self.at.d2log_phi
        accumulate(by_slot[1:], timeline.bounds, reverse=True)
        return fixed, by_slot[1:]
