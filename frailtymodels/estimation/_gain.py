"""How far the likelihood rises from a pseudo-likelihood estimate, in one Newton step."""

import copy

import numpy as np

from .._native.sums import scaled_rows
from .._types import Floats
from ._pseudo import Equations, PseudoLikelihood, PseudoPoint
from ._solver import search_range

#: Correct models gain less than 1, and those that the pseudo-likelihood gets wrong 4 or more.
LARGE_GAIN = 2.0


def likelihood_gain(point: PseudoPoint, theta_free: bool) -> float:
    """A rough lower bound. One above LARGE_GAIN has been confirmed by the likelihood itself."""
    estimator, equations = point.estimator, point.equations
    if not estimator.settings.center:  # the likelihood's own score has no origin
        estimator = copy.copy(estimator)
        estimator.multipliers = estimator.sample.exog
        equations = Equations(estimator, point.kernel, equations.risk, equations.exposure)
    # The gain from noise alone grows with the weights as a design effect does.
    weight = estimator.sample.weight
    unit = weight @ weight / weight.sum()
    step, predicted = _newton_step(point, equations, theta_free, unit)
    if predicted <= LARGE_GAIN * unit:
        return predicted / unit
    gain = 0.0
    for halving in range(6):
        gain = np.fmax(gain, _llf(estimator, point, step / 2**halving) - point.llf)
        if gain > LARGE_GAIN * unit:
            break
    return float(gain / unit)


def _newton_step(
    point: PseudoPoint, equations: Equations, theta_free: bool, unit: float
) -> tuple[Floats, float]:
    """A few conjugate-gradient steps in the coefficients, theta and log jumps, and their gain."""
    sample, timeline = point.estimator.sample, point.estimator.timeline
    jump, risk, at, k = point.jump, equations.risk, equations.at, len(point.x) + 1
    dense, cross = equations.slopes(sample.exog)
    dense, cross = -dense, scaled_rows(cross, -jump, cross)
    expected = jump * timeline.gather(sample.weight * at.mean, risk, sample.unit)
    residual = np.append(equations.score, point.events - expected)
    scale = np.maximum(expected, point.events)
    free = slice(k - (not theta_free))
    values, vectors = np.linalg.eigh(dense[free, free])
    inverse = np.zeros((k, k))
    inverse[free, free] = vectors / np.abs(values) @ vectors.T
    spread = sample.weight * at.variance

    step, direction, gain, size = np.zeros(len(residual)), np.zeros(len(residual)), 0.0, np.inf
    for _ in range(12):
        scaled = np.append(inverse @ residual[:k], residual[k:] / scale)
        size, before = float(residual @ scaled), size
        direction = scaled + size / before * direction
        head, tail = direction[:k], direction[k:]
        hazard = timeline.expose_groups(jump * tail, risk, sample.unit, len(spread))
        among = scale * tail - jump * timeline.gather(spread * hazard, risk, sample.unit)
        image = np.append(dense @ head + tail @ cross, cross @ head + among)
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


def _llf(estimator: PseudoLikelihood, point: PseudoPoint, step: Floats) -> float:
    p, (low, high) = len(point.x), search_range(estimator.law)
    theta = min(max(point.theta + step[p], low), high) if step[p] else point.theta
    jump = point.jump * np.exp(step[p + 1 :])
    linear, exposure = estimator.sample.linear(point.x + step[:p]), estimator.timeline.expose(jump)
    at = Equations(estimator, estimator.kernel(theta), np.exp(linear), exposure)
    return at.log_value + estimator.sample.event_weight @ linear + point.events @ np.log(jump)
