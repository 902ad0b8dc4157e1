"""The law of a row's log multipliers, one for each kind of event, as nodes and weights.

Given a history with N_k events and the cumulative hazard H_k of kind k, the multipliers m have
their prior law times

    product over k of m_k^N_k exp(-H_k m_k).

A new cluster has N = H = 0. Survival to a landmark adds to H.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._power_effects import log_prior

_SPENT = 25.0  # the fall in the log density at which a tail is dropped
_MOST_NODES = 50_000
#: The Gauss-Hermite nodes along each axis of a normal law, by its dimension.
_NODES_BY_DIMENSION = {0: 1, 1: 40, 2: 20, 3: 11, 4: 7, 5: 5, 6: 4, 7: 3, 8: 3}


class Nodes(NamedTuple):
    """A discrete law that stands for that of the log multipliers."""

    log_multiplier: Floats  # (nodes, kinds)
    weight: Floats  # (nodes,), which add up to 1


def no_frailty(kinds: int) -> Nodes:
    """Return the law under which every multiplier is 1."""
    return Nodes(np.zeros((1, kinds)), np.ones(1))


def _normalised(log_weight: Floats) -> Floats:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def _maximise(newton_step: Callable[[Floats], tuple[Floats, float]], start: Floats) -> Floats:
    """Climb a log-concave density, given its Newton step and how far that moves a log hazard."""
    point = start
    for _ in range(500):
        step, length = newton_step(point)
        point = point + step / max(length, 1)
        if length < 1e-6:
            break
    return point


def powered_nodes(
    family: str,
    theta: float,
    powers: Floats,
    events: Floats,
    hazard: Floats,
    *,
    counted: Floats,
    fine: bool,
) -> Nodes:
    """Return the trapezoid rule over a frailty that each kind takes to its power.

    The tails go on until they add nothing to the mean multipliers of the kinds whose powers are
    ``counted``. ``fine`` takes more nodes, for quantiles.
    """
    if theta == 0:
        return no_frailty(len(powers))
    drift, at_risk, steepest = events @ powers, hazard > 0, np.abs(powers).max()
    hazard, exposed = hazard[at_risk], powers[at_risk]

    def derivatives(u: Floats) -> tuple[Floats, Floats]:
        _, slope, bend = log_prior(family, theta, u)
        expected = hazard * np.exp(exposed * u)
        return slope + drift - expected @ exposed, bend + expected @ exposed**2

    def newton_step(u: Floats) -> tuple[Floats, float]:
        step = np.divide(*derivatives(u))
        return step, float(abs(step[0]) * steepest)

    mode = _maximise(newton_step, np.zeros(1))
    step = 1 / np.sqrt(derivatives(mode)[1] / 0.8**2 + (steepest / 0.5) ** 2) / (3 if fine else 1)
    reach = 64
    while True:
        u = mode + step * np.arange(-reach, reach + 1)
        with np.errstate(over="ignore"):
            survived = np.exp(np.outer(u, exposed)) @ hazard
            log_weight = log_prior(family, theta, u)[0] + drift * u - survived
        log_weight -= log_weight[reach]
        needed = np.outer(u - mode, counted).max(axis=1, initial=0) + log_weight > -_SPENT
        if not needed[0] and not needed[-1]:
            return Nodes(np.outer(u[needed], powers), _normalised(log_weight[needed]))
        if (reach := 4 * reach) > _MOST_NODES:
            raise ValueError(
                "The mean over the frailty is infinite, or too large to find, as a very negative "
                "power makes it under the gamma. Fit frailty='lognormal', or use "
                "kind='conditional'."
            )


@functools.cache
def _hermite_grid(dimension: int) -> tuple[Floats, Floats]:
    """Return the product rule's nodes, (nodes, dimension), and log weights over the density."""
    x, weight = np.polynomial.hermite_e.hermegauss(_NODES_BY_DIMENSION[dimension])
    index = np.array(list(itertools.product(range(len(x)), repeat=dimension)), int)
    log_weight = np.log(weight)[index].sum(axis=1)
    kept = log_weight > log_weight.max() - _SPENT
    return x[index[kept]], log_weight[kept] + (x[index[kept]] ** 2).sum(axis=1) / 2


def normal_nodes(mean: Floats, cov: Floats, events: Floats, hazard: Floats) -> Nodes:
    """Return Gauss-Hermite's rule, centred and scaled at the mode, for normal log multipliers."""
    variances, axes = np.linalg.eigh(cov)
    varies = variances > 1e-9
    root = axes[:, varies] * np.sqrt(variances[varies])  # the log multipliers are mean + root @ z

    def information(z: Floats) -> Floats:
        return np.eye(len(z)) + (root.T * hazard * np.exp(mean + root @ z)) @ root

    def newton_step(z: Floats) -> tuple[Floats, float]:
        score = (events - hazard * np.exp(mean + root @ z)) @ root - z
        step = np.linalg.solve(information(z), score)
        return step, float(np.abs(root @ step).max())

    mode = _maximise(newton_step, np.zeros(root.shape[1]))
    x, log_weight = _hermite_grid(len(mode))
    z = mode + x @ np.linalg.inv(np.linalg.cholesky(information(mode)))
    u = mean + z @ root.T
    log_weight = log_weight - (z * z).sum(axis=1) / 2 + u @ events - np.exp(u) @ hazard
    return Nodes(u, _normalised(log_weight))
