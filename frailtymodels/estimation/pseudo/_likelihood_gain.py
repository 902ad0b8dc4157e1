"""How far the likelihood rises from a pseudo-likelihood estimate, in one Newton step."""

from typing import TYPE_CHECKING

import numpy as np

from frailtymodels._utils._lapack import eigh
from frailtymodels._utils._types import Floats
from frailtymodels.estimation.search._one_theta import search_range

from ._equations import Equations

if TYPE_CHECKING:
    from ._estimator import PseudoPoint

#: Correct models gain less than 1, and those that the pseudo-likelihood gets wrong 4 or more.
LARGE_GAIN = 2.0


def _unit(weight: Floats) -> float:
    """The gain from noise alone grows with the weights as a design effect does."""
    return weight @ weight / weight.sum()


def likelihood_gain(point: "PseudoPoint", theta_free: bool) -> float:
    """A rough lower bound. One above LARGE_GAIN has been confirmed by the likelihood itself."""
    unit = _unit(point.estimator.sample.weight)
    step, predicted = point.newton_gain(theta_free)
    if predicted <= LARGE_GAIN * unit:
        return predicted / unit
    gain = 0.0
    for halving in range(6):
        gain = np.fmax(gain, _llf(point, step / 2**halving) - point.llf)
        if gain > LARGE_GAIN * unit:
            break
    return float(gain / unit)


def newton_gain(
    equations: Equations, jump: Floats, fixed: Floats, by_jumps: Floats, theta_free: bool
) -> tuple[Floats, float]:
    """A few conjugate-gradient steps in the coefficients, theta and log jumps, and their gain."""
    estimator, risk, at, k = equations.estimator, equations.risk, equations.at, len(fixed)
    sample, timeline, events = estimator.sample, estimator.timeline, estimator.weighed.events
    expected = jump * timeline.gather(sample.weight * at.mean, risk, sample.unit)
    residual = np.concatenate([equations.score, events - expected])
    scale, unit = np.maximum(expected, events, out=expected), _unit(sample.weight)
    free = slice(k - (not theta_free))
    values, vectors = eigh(-fixed[free, free])
    inverse = np.zeros((k, k))
    inverse[free, free] = vectors / np.abs(values) @ vectors.T
    spread = sample.weight * at.variance

    step, direction, gain, size = np.zeros(len(residual)), np.zeros(len(residual)), 0.0, np.inf
    image = np.empty(len(residual))
    for _ in range(12):
        scaled = image  # whose last use is over
        scaled[:k] = inverse @ residual[:k]
        np.divide(residual[k:], scale, out=scaled[k:])
        size, before = float(residual @ scaled), size
        direction *= size / before
        direction += scaled
        head, tail, change = direction[:k], direction[k:], jump * direction[k:]
        hazard = timeline.expose_groups(change, risk, sample.unit, len(spread))
        pull = timeline.gather(spread * hazard, risk, sample.unit)
        pull += by_jumps @ head
        pull *= jump
        image[:k] = -(fixed @ head + change @ by_jumps)
        np.subtract(scale * tail, pull, out=image[k:])
        curvature = float(direction @ image)
        if not curvature > 0:  # no maximum is near; the likelihood itself must say
            return step + direction, np.inf if size > 0 else gain
        step += size / curvature * direction
        residual -= size / curvature * image
        more = size * size / curvature / 2
        gain += more
        if gain > 3 * LARGE_GAIN * unit or max(more, size) < 0.02 * unit:
            break
    return step, gain


def _llf(point: "PseudoPoint", step: Floats) -> float:
    estimator = point.estimator
    p, (low, high) = len(point.x), search_range(estimator.law)
    theta = min(max(point.theta + step[p], low), high) if step[p] else point.theta
    jump = point.jump * np.exp(step[p + 1 :])
    linear, exposure = estimator.sample.linear(point.x + step[:p]), estimator.timeline.expose(jump)
    at = Equations(estimator, estimator.kernel(theta), np.exp(linear), exposure)
    return at.log_value + estimator.sample.event_weight @ linear + point.events @ np.log(jump)
