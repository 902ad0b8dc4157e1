"""The plain Cox fit that starts every search, and finds coefficients that run away.

It maximises the partial log-likelihood

    sum_i w_i d_i eta_i - sum_k e_k log(sum of w_i exp(eta_i) over the rows at risk at step k),

where row i has weight w_i, status d_i and linear predictor eta_i, and e_k is the weighted number
of events at step k.
"""

import math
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


class Jeffreys:
    """Firth's term, ``log det(I) / 2``, with I the information of the model without frailty.

    I sums each step's events times the covariance of the covariates in its risk set, so the
    gradient is a sum of third moments. ``sign`` is -1 if the coefficients are log time ratios.
    """

    def __init__(self, sample: Sample, timeline: Timeline, sign: int) -> None:
        self._sample, self._timeline, self._sign = sample, timeline, sign
        self._events = timeline.count_events(sample.event_weight)

    def __call__(self, beta: Floats) -> tuple[float, Floats]:
        """Return the term and its gradient at these working coefficients."""
        sample, timeline, events, exog = (
            self._sample,
            self._timeline,
            self._events,
            self._sample.exog,
        )
        if not len(beta):
            return 0.0, beta
        linear = sample.linear(self._sign * beta)
        terms = cox_terms(sample, timeline, events, linear)
        try:
            root = np.linalg.cholesky(terms.information)
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(beta))
        # On these axes I is the identity, and the gradient is half the sum over the steps of the
        # events times the risk set's mean of |x - m|^2 (x - m), where m is its mean of x.
        whiten, risk = np.linalg.inv(root).T, sample.row_weight * np.exp(linear)
        x, mean, total = exog @ whiten, terms.risk_set_mean @ whiten, timeline.gather(risk)
        jump, square = events / total, np.einsum("ij,ij->i", x, x)
        towards_mean = np.einsum("ij,ij->i", x, timeline.expose(mean * jump[:, None]))
        of_rows = risk * (square * timeline.expose(jump) - 2 * towards_mean)
        of_steps = 2 * events * np.einsum("ij,ij->i", mean, mean)
        of_steps -= jump * timeline.gather(risk * square)
        gradient = of_rows @ exog + of_steps @ terms.risk_set_mean
        return float(np.log(np.diag(root)).sum()), self._sign * gradient / 2


def cox_start(
    sample: Sample, timeline: Timeline, ridge: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return rough working coefficients, and directions (columns) with no finite estimate.

    ``ridge`` is the curvature of any penalty on the coefficients.
    """
    exog = sample.exog
    beta = np.zeros(exog.shape[1])
    no_directions = np.empty((len(beta), 0))
    if not len(beta):
        return beta, no_directions
    events = timeline.count_events(sample.event_weight)
    mean_weight = events.sum() / len(timeline.events)

    def terms_at(beta: Floats, linear: Floats) -> CoxTerms:
        terms = cox_terms(sample, timeline, events, linear)
        if ridge is None:
            return terms
        return terms._replace(
            llf=terms.llf - beta @ ridge @ beta / 2,
            score=terms.score - ridge @ beta,
            information=terms.information + ridge,
        )

    current = terms_at(beta, sample.linear(beta))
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
            trial = terms_at(beta + step, linear)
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
