"""The plain Cox fit that starts every search, and finds coefficients that run away."""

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
    llf: float
    score: Floats
    information: Floats
    risk_set_mean: Floats  # (steps, coefficients)


def cox_terms(sample: Sample, timeline: Timeline, events: Floats, linear: Floats) -> CoxTerms:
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
    """Rough working coefficients, and the directions (columns) with no finite estimate."""
    exog = sample.exog
    beta = np.zeros(exog.shape[1])
    none = np.empty((len(beta), 0))
    if not len(beta):
        return beta, none
    events = timeline.count_events(sample.row_weight)
    unit = events.sum() / len(timeline.events)
    at = cox_terms(sample, timeline, events, sample.linear(beta))
    for _ in range(100):
        if not np.isfinite(at.information).all():
            break
        values, vectors = eigh(at.information / unit)
        flat = values < 1e-12 * len(timeline.events)
        step = vectors @ np.where(flat, 0, (at.score / unit) @ vectors / np.where(flat, 1, values))
        moves = exog @ step
        reach = moves.max() - moves.min()
        # Near a finite maximum the step vanishes with the gain. On the way to infinity
        # it keeps moving the linear predictor by about 1.
        if reach < 0.2 or at.score @ step < 1e-8 * unit:
            if reach < 0.2 and not flat.any():
                return beta + step, none
            return beta, vectors[:, flat | (values < 1e-6 * np.ptp(exog @ vectors, axis=0) ** 2)]
        step *= min(1, 50 / reach)
        for _ in range(40):
            linear = sample.linear(beta + step)
            trial = cox_terms(sample, timeline, events, linear)
            if trial.llf >= at.llf - 1e-13 * abs(at.llf):
                break
            step /= 2
        else:
            break
        beta, at = beta + step, trial
        if linear.max() - linear.min() > _ABSURD_SPREAD < np.ptp(np.quantile(linear, [0.1, 0.9])):
            return beta, (beta / np.linalg.norm(beta))[:, None]
    return beta, none


def hold(scaling: Scaling, beta: Floats, directions: Floats) -> Scaling:
    """Fix the coefficients along these orthonormal directions, and leave the rest free."""
    held = directions.shape[1]
    free = np.linalg.svd(directions)[0][:, held:]
    origin = scaling.coefficients(directions @ (beta @ directions))
    return scaling._replace(basis=scaling.basis @ free, origin=origin)
