"""How far the likelihood rises from a pseudo-likelihood estimate, in one Newton step."""

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.estimation.search._one_theta import search_range

from ._equations import Equations
from ._estimator import PseudoPoint
from ._newton_gain import LARGE_GAIN, noise_unit


def likelihood_gain(point: PseudoPoint, theta_free: bool) -> float:
    """Return a rough lower bound on the rise in the log-likelihood, in units of noise.

    A value above LARGE_GAIN has been confirmed by evaluating the likelihood itself.
    """
    unit = noise_unit(point.estimator.sample.weight)
    step, predicted = point.newton_gain(theta_free)
    if predicted <= LARGE_GAIN * unit:
        return predicted / unit
    gain = 0.0
    for halving in range(6):
        gain = np.fmax(gain, _llf_after(point, step / 2**halving) - point.llf)
        if gain > LARGE_GAIN * unit:
            break
    return float(gain / unit)


def _llf_after(point: PseudoPoint, step: Floats) -> float:
    """Return the log-likelihood after this step in the coefficients, theta and log jumps."""
    estimator = point.estimator
    p, (low, high) = len(point.x), search_range(estimator.law)
    theta = min(max(point.theta + step[p], low), high) if step[p] else point.theta
    jump = point.jump * np.exp(step[p + 1 :])
    linear, exposure = estimator.sample.linear(point.x + step[:p]), estimator.timeline.expose(jump)
    at = Equations(estimator, estimator.kernel(theta), np.exp(linear), exposure)
    return at.log_value + estimator.sample.event_weight @ linear + point.events @ np.log(jump)
