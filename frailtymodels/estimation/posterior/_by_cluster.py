"""Each cluster's own log-likelihood under a parametric baseline, for leaving it out."""

from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Integral
from frailtymodels.dependence._one_frailty import _ProductOverClusters
from frailtymodels.dependence._powers import _PowerIntegral
from frailtymodels.dependence.normal._propagation import FixedPoint
from frailtymodels.dependence.rowwise._integrator import _RowwiseIntegral
from frailtymodels.estimation.likelihood._parametric import ParametricPoint


def cluster_log_likelihoods(point: Any) -> Floats:
    """Return the clusters' terms of the log-likelihood at an objective's point, (clusters,)."""
    estimator, sample = point.estimator, point.estimator.sample
    if isinstance(point, ParametricPoint):
        unit = sample.unit[estimator.events]
        log_hazard = point.log_hazard.value + np.log(point.risk[estimator.events])
    else:
        unit, log_hazard = estimator.exact_unit, point._at_events.value
    direct = np.bincount(unit, log_hazard - np.log(estimator.time_unit), len(sample.weight))
    return sample.weighted_by_cluster((direct + _by_unit(point.at))[:, None])[:, 0]


def _by_unit(integral: Integral) -> Floats:
    """Split a log integral among the units, so that each cluster's add up to its own."""
    if isinstance(integral, _ProductOverClusters):
        return integral._posterior.log_phi
    if isinstance(integral, _RowwiseIntegral):
        return integral.unit_logs
    if isinstance(integral, _PowerIntegral):
        out, logs = np.zeros(len(integral.mean)), integral._moments.log
        out[integral._source.leader] = logs + (integral.log_value - logs.sum()) / len(logs)
        return out
    assert isinstance(integral, FixedPoint)
    structure, cells = integral.source.structure, integral.sites.log
    prior = 1 if structure.prior_factor is None else structure.prior_factor.pivots
    by_node = np.log(integral.gaussian.factor.pivots / prior)
    return cells - np.bincount(structure.node_cell, by_node, len(cells)) / 2
