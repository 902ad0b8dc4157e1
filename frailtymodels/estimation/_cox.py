"""The plain Cox fit that starts every search, and finds coefficients that run away.

It maximises the partial log-likelihood

    sum_i w_i d_i eta_i - sum_k e_k log(sum of w_i exp(eta_i) over the rows at risk at step k),

where row i has weight w_i, status d_i and linear predictor eta_i, and e_k is the weighted number
of events at step k.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import scaled_rows
from frailtymodels._utils._lapack import eigh
from frailtymodels._utils._types import Floats

from ._sample import Sample, Scaling
from ._timeline import Timeline

# No real model has a hazard ratio of exp(100) across the middle 80% of its rows.
_ABSURD_SPREAD = 100.0


class CoxTerms(NamedTuple):
    """The partial log-likelihood and its derivatives in the working coefficients."""

    llf: float
    score: Floats
    information: Floats
    risk_set_mean: Floats  # (steps, coefficients)


def cox_terms(sample: Sample, timeline: Timeline, events: Floats, linear: Floats) -> CoxTerms:
    """Evaluate the partial likelihood, given ``events``, (steps,), and ``linear``, (rows,)."""
    risk = sample.row_weight * np.exp(linear)
    total = timeline.gather(risk)
    expected = risk * timeline.expose(events / total)
    mean = timeline.gather(sample.exog, risk)
    scaled_rows(mean, 1 / total, mean)
    return CoxTerms(
        sample.event_weight @ linear - events @ np.log(total),
        (sample.event_weight - expected) @ sample.exog,
        scaled_rows(sample.exog, expected).T @ sample.exog - scaled_rows(mean, events).T @ mean,
        mean,
    )


def cox_start(sample: Sample, timeline: Timeline) -> tuple[Floats, Floats]:
    """Return rough working coefficients, and directions (columns) with no finite estimate."""
    exog = sample.exog
    beta = np.zeros(exog.shape[1])
    no_directions = np.empty((len(beta), 0))
    if not len(beta):
        return beta, no_directions
    events = timeline.count_events(sample.event_weight)
    mean_weight = events.sum() / len(timeline.events)
    current = cox_terms(sample, timeline, events, sample.linear(beta))
    for _ in range(100):
        if not np.isfinite(current.information).all():
            break
        values, vectors = eigh(current.information / mean_weight)
        flat = values < 1e-12 * len(timeline.events)
        step = vectors @ np.where(
            flat, 0, (current.score / mean_weight) @ vectors / np.where(flat, 1, values)
        )
        moves = exog @ step
        reach = moves.max() - moves.min()
        # Near a finite maximum the step vanishes with the gain. On the way to infinity
        # it keeps moving the linear predictor by about 1.
        if reach < 0.2 or current.score @ step < 1e-8 * mean_weight:
            if reach < 0.2 and not flat.any():
                return beta + step, no_directions
            return beta, vectors[:, flat | (values < 1e-6 * np.ptp(exog @ vectors, axis=0) ** 2)]
        step *= min(1, 50 / reach)
        for _ in range(40):
            linear = sample.linear(beta + step)
            trial = cox_terms(sample, timeline, events, linear)
            if trial.llf >= current.llf - 1e-13 * abs(current.llf):
                break
            step /= 2
        else:
            break
        beta, current = beta + step, trial
        wide = linear.max() - linear.min() > _ABSURD_SPREAD  # quicker than the quantiles
        if wide and np.ptp(np.quantile(linear, [0.1, 0.9])) > _ABSURD_SPREAD:
            return beta, (beta / np.linalg.norm(beta))[:, None]
    return beta, no_directions


def hold(scaling: Scaling, beta: Floats, directions: Floats) -> Scaling:
    """Fix the coefficients along these orthonormal directions, and leave the rest free."""
    held = directions.shape[1]
    free = np.linalg.svd(directions)[0][:, held:]
    origin = scaling.coefficients(directions @ (beta @ directions))
    return scaling._replace(basis=scaling.basis @ free, origin=origin)
