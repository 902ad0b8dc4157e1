"""One Newton step up the full likelihood from a pseudo-likelihood estimate.

The step s solves I s = U roughly, where U is the score and I the information in the
coefficients, theta and the logs of the baseline's jumps. It predicts a gain of U's - s'Is / 2.
"""

import numpy as np

from frailtymodels._utils._lapack import eigh
from frailtymodels._utils._types import Floats
from frailtymodels.estimation._conjugate_gradients import ConjugateGradients

from ._equations import Equations

#: Correct models gain less than 1, and those that the pseudo-likelihood gets wrong 4 or more.
LARGE_GAIN = 2.0
_MOST_STEPS = 12


def noise_unit(weight: Floats) -> float:
    """Return the factor by which weights inflate the gain from noise, as a design effect does."""
    return weight @ weight / weight.sum()


def newton_gain(
    equations: Equations, jump: Floats, fixed: Floats, by_jumps: Floats, theta_free: bool
) -> tuple[Floats, float]:
    """Return the step and the gain that it predicts, which is infinite if no maximum is near.

    ``fixed``, (k, k), and ``by_jumps``, (steps, k), are what ``equations.slopes`` returns, where
    k counts the coefficients and theta.
    """
    estimator, risk, at, k = equations.estimator, equations.risk, equations.at, len(fixed)
    sample, timeline, events = estimator.sample, estimator.timeline, estimator.weighed.events
    expected = jump * timeline.gather(sample.weight * at.mean, risk, sample.unit)
    score = np.concatenate([equations.score, events - expected])
    diagonal = np.maximum(expected, events, out=expected)
    free = slice(k if theta_free else k - 1)
    values, vectors = eigh(-fixed[free, free])
    inverse = np.zeros((k, k))
    inverse[free, free] = vectors / np.abs(values) @ vectors.T
    frailty_variance = sample.weight * at.variance
    buffer = np.empty(len(score))

    def precondition(residual: Floats) -> Floats:
        buffer[:k] = inverse @ residual[:k]
        np.divide(residual[k:], diagonal, out=buffer[k:])
        return buffer

    def information_times(direction: Floats) -> Floats:
        leading, log_jump = direction[:k], direction[k:]
        jump_change = jump * log_jump
        hazard_change = timeline.expose_groups(jump_change, risk, sample.unit, len(sample.weight))
        pull = timeline.gather(frailty_variance * hazard_change, risk, sample.unit)
        pull += by_jumps @ leading
        pull *= jump
        buffer[:k] = -(fixed @ leading + jump_change @ by_jumps)
        np.subtract(diagonal * log_jump, pull, out=buffer[k:])
        return buffer

    step, gain, unit = np.zeros(len(score)), 0.0, noise_unit(sample.weight)
    iteration = ConjugateGradients(information_times, step, score, precondition)
    for _ in range(_MOST_STEPS):
        size = iteration.turn()
        more = iteration.advance()
        if more is None:  # No maximum is near, so the likelihood itself must say.
            return step + iteration.direction, np.inf if size > 0 else gain
        gain += more
        if gain > 3 * LARGE_GAIN * unit or max(more, size) < 0.02 * unit:
            break
    return step, gain
