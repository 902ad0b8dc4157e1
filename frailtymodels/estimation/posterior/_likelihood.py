"""The log-likelihood as the sampler calls it: tens of thousands of times, with its gradient alone.

Any ``Objective`` serves. With a Weibull or exponential baseline and proportional hazards, a row's
log cumulative hazard is linear in the coefficients, the level a and the shape k:

    log H = x'beta + offset + a + k log t,      log hazard = log H + log k - log t.

That case is written out here, since an objective's point also prepares second derivatives.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._named import Exponential, Weibull
from frailtymodels.dependence._interface import Integral, Theta
from frailtymodels.dependence.normal._propagation import Propagation
from frailtymodels.estimation._objective import Objective
from frailtymodels.estimation.likelihood._parametric import Parametric

#: Takes x and the working theta, and returns the log-likelihood and its slopes in each.
Likelihood = Callable[[Floats, Theta], tuple[float, Floats, Floats]]

#: The sweeps of expectation propagation end at a change of this size. The log integral is
#: stationary in the sites, so its error is about the square.
_SETTLED = 5e-3
_MOST_STRATA = 8  # whose columns are written out


class _WarmPropagation:
    """Expectation propagation that starts from the sites of the sampler's last point."""

    def __init__(self, source: Propagation) -> None:
        self._source, self._sites = source, source.sites

    def __call__(self, theta: Floats, hazard: Floats, weight: Floats) -> Integral:
        found = self._source.solve(theta, hazard, weight, self._sites, tolerance=_SETTLED)
        settled = np.isfinite(found.log_value) and not found.inexact
        self._sites = found.gaussian.sites if settled else self._source.sites
        return found


def likelihood_of(objective: Objective, exact: bool = False) -> Likelihood:
    """Return a function for one chain, which owes nothing to any other's calls.

    ``exact`` makes it smooth enough to be differenced.
    """
    own: Any = copy.copy(objective)
    own.integrator = objective.integrator.fresh()
    own.integrator.tighten()
    if isinstance(own.integrator, Propagation) and not exact:
        own.integrator = _WarmPropagation(own.integrator)
    if _is_log_linear(own):
        return _LogLinear(own)

    def evaluate(x: Floats, theta: Theta) -> tuple[float, Floats, Floats]:
        point = own.evaluate(x, theta)
        gradient = point.gradient()
        return point.llf, gradient[: len(x)], gradient[len(x) :]

    return evaluate


def _is_log_linear(objective: Objective) -> bool:
    return (
        type(objective) is Parametric
        and type(objective.baseline) in (Weibull, Exponential)
        and objective.entry is None
        and len(objective.fitted) <= _MOST_STRATA
        and objective.time.min() > 0
    )


class _LogLinear:
    """The likelihood of rows that are at risk from 0, with a Weibull or exponential baseline."""

    def __init__(self, objective: Parametric) -> None:
        sample, log_time = objective.sample, np.log(objective.time)
        in_stratum = np.eye(len(objective.fitted))[objective.block]
        p, has_shape = sample.exog.shape[1], len(objective.baseline.names) == 2
        of_baseline = in_stratum
        if has_shape:
            pairs = np.stack([in_stratum, in_stratum * log_time[:, None]], axis=2)
            of_baseline = pairs.reshape(len(log_time), -1)
        self._design = np.ascontiguousarray(np.hstack([sample.exog, of_baseline]).T)
        self._offset = sample.offset + (0 if has_shape else log_time)
        self._shapes = slice(p + 1, None, 2) if has_shape else slice(0)
        self._events = (sample.event_weight @ in_stratum)[: None if has_shape else 0]
        self._observed = self._design @ sample.event_weight
        self._constant = sample.event_weight @ (
            self._offset - log_time - np.log(objective.time_unit)
        )
        self._unit, self._weight = sample.unit.astype(np.intp), sample.weight
        self._integrator = objective.integrator

    def __call__(self, x: Floats, theta: Theta) -> tuple[float, Floats, Floats]:
        linear, log_shape = x.copy(), x[self._shapes]
        linear[self._shapes] = shape = np.exp(log_shape)
        hazard = np.exp(linear.dot(self._design) + self._offset)
        weight = self._weight
        at = self._integrator(theta, np.bincount(self._unit, hazard, len(weight)), weight)
        hazard *= (weight * at.mean).take(self._unit)
        gradient = self._observed - self._design.dot(hazard)
        gradient[self._shapes] = gradient[self._shapes] * shape + self._events
        at_events = self._observed.dot(linear) + self._events.dot(log_shape) + self._constant
        return at_events + at.log_value, gradient, weight.dot(at.unit_score)
