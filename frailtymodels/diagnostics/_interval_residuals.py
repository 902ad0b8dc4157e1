"""Residuals for rows whose event lies in an interval, or whose effects are on log time.

Given its frailty, let a row have come through the cumulative hazard A, and have its event within a
further D. Its martingale residual is the mean of what it would be if the time were known,

    D / (exp(D) - 1) - A,

as in Farrington (2000). That is 1 - A for an exact time, and a row without an event has -A. It is
averaged over the frailty's posterior. The deviance compares the row's likelihood, at the posterior
means of A and D, with the highest that any multiple of its hazard would give it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._forms import standard_cumhaz
from frailtymodels.data._response import ends
from frailtymodels.dependence.rowwise._posterior import TabulatedEffects
from frailtymodels.fit._accelerated import ProportionalFit, as_proportional
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._curves import read_rows
from frailtymodels.uncertainty._changing_hazards import ChangingHazards

_ROWS_AT_ONCE = 4096


class RowMeans(NamedTuple):
    """Posterior means for each row."""

    survived: Floats  # of A
    within: Floats  # of D, which is 0 unless the event is in an interval
    martingale: Floats


def row_means(fit: Fit) -> RowMeans:
    """Average each row's hazards and residual over the posterior of its frailty."""
    own, rows = fit.rows("A residual"), read_rows(fit, None, strata=True, clusters=True)
    data, stand_in = own.data, as_proportional(fit)
    (posterior,) = fit.dependence.group_effects(
        fit.parameters.theta, [rows], data, own.fitted.unit_hazard
    )
    assert isinstance(posterior, TabulatedEffects)
    grid, fitted = posterior.grid(), stand_in.parameters
    linear = fitted.centred(data.exog, data.offset, data.stratum)[1]
    entry = np.full(len(linear), -1.0) if data.start is None else data.start
    baseline = np.array([fitted.curve.at(data.stratum, time) for time in (entry, *ends(data))])
    if fit.varying is not None:
        hazards, every = (
            ChangingHazards(fit, data.exog, data.offset, data.stratum),
            np.arange(len(entry)),
        )
        baseline, linear = (
            np.array([hazards.at(every, time) for time in (entry, *ends(data))]),
            0 * linear,
        )
    link, scale = standard_cumhaz("weibull"), np.zeros(len(linear))
    if isinstance(stand_in, ProportionalFit):
        link, scale = stand_in.link, -stand_in.shape[data.stratum] * data.effects_on_log_time

    out = np.empty((3, len(linear)))
    for first in range(0, len(linear), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        u, share = (each[posterior.kind[part]] for each in grid)
        log_u = np.log(np.maximum(baseline[:, part], 1e-300)) + linear[part]
        if data.effects_on_log_time:
            cumhaz = link(np.minimum(log_u[..., None] + scale[part, None] * u, 300))[0]
        else:
            cumhaz = link(log_u)[0][..., None] * np.exp(np.minimum(u, 300))
        survived, within = np.maximum(np.diff(cumhaz, axis=0), 0)
        residual = data.status[part, None] / special.exprel(np.minimum(within, 700)) - survived
        out[:, part] = np.sum(np.array([survived, within, residual]) * share, axis=2)
    return RowMeans(*out)


def deviance_of(status: Floats, means: RowMeans) -> Floats:
    """Return the signed root of twice what each row's log-likelihood lacks of its highest."""
    survived, within = np.maximum(means.survived, 1e-200), np.maximum(means.within, 1e-200)
    # With the ratio r = D / A, the best multiple makes the chance of the event r / (1 + r).
    log_ratio = np.log(within) - np.log(survived)
    ratio = np.exp(log_ratio.clip(-700, 700))
    highest = special.log_expit(log_ratio) - np.log1p(ratio) / ratio
    reached = np.log(-np.expm1(-within)) - survived
    lacking = np.where(status, highest - reached, survived)
    score = status / special.exprel(np.minimum(within, 700)) - survived
    return np.sign(score) * np.sqrt(2 * np.maximum(lacking, 0))
