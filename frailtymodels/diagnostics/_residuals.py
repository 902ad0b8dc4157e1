"""Residuals, which take each frailty at its posterior mean.

    martingale = d - E,    deviance = sign(d - E) sqrt(2 (E - d - d log E)),

where d is a row's status and E its cumulative hazard times that mean. An event's Schoenfeld
residual is its covariates less their mean over the risk set, weighted by the hazards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats
from frailtymodels.estimation._cox import cox_terms
from frailtymodels.estimation._estimator import step_sample
from frailtymodels.estimation._sample import standard_scaling
from frailtymodels.fit._fit import Fit, Rows
from frailtymodels.fit._requirements import (
    require_constant_effects,
    require_event_times,
    require_proportional,
)

from ._interval_residuals import deviance_of, row_means


def posterior_means(fit: Fit, rows: Rows) -> Floats:
    """Return the posterior mean of each unit's frailty."""
    data, hazard = replace(rows.data, left_truncation=False), rows.fitted.unit_hazard
    data = data if data.has_closed_form else rows.data  # whose inputs hold any divisors too
    integrator = fit.dependence.integrator(data, Quadrature("builtin"))
    at = integrator.exactly(integrator.working(fit.parameters.theta), hazard)
    return at.mean[: data.n_units]


def _expected_events(fit: Fit, rows: Rows) -> Floats:
    """Return each row's expected number of events."""
    if rows.data.effects_on_log_time:
        return row_means(fit).survived
    hazard = rows.fitted.row_hazard
    return np.where(hazard > 0, posterior_means(fit, rows)[rows.data.unit], 0) * hazard


def martingale(fit: Fit) -> pd.Series:
    """Return each row's observed less expected events."""
    rows = fit.rows("A residual")
    if rows.data.intervals is not None:
        return pd.Series(row_means(fit).martingale, rows.index, name="martingale")
    return pd.Series(rows.data.status - _expected_events(fit, rows), rows.index, name="martingale")


def deviance(fit: Fit) -> pd.Series:
    """Return the martingale residuals, transformed to be more symmetric."""
    rows = fit.rows("A residual")
    if rows.data.intervals is not None:
        return pd.Series(deviance_of(rows.data.status, row_means(fit)), rows.index, name="deviance")
    status, expected = rows.data.status, _expected_events(fit, rows)
    with np.errstate(divide="ignore"):
        squares = 2 * (expected - status - np.log(np.where(status, expected, 1)))
    values = np.sign(status - expected) * np.sqrt(np.maximum(squares, 0))
    return pd.Series(values, rows.index, name="deviance")


class Schoenfeld(NamedTuple):
    """Raw and scaled Schoenfeld residuals, each (rows, coefficients) and NaN if censored."""

    raw: Floats
    scaled: Floats  # estimates the coefficient at the row's time (Grambsch and Therneau 1994)


def schoenfeld(fit: Fit) -> Schoenfeld:
    """Return the residuals of a Cox model that has the log frailties as offsets."""
    require_event_times(fit, "A Schoenfeld residual")
    require_proportional(fit, "A Schoenfeld residual")
    instead = "test_proportional_hazards() and plot_time_varying_effect()"
    require_constant_effects(fit, "A Schoenfeld residual", instead)
    rows = fit.rows("A residual")
    data, beta = replace(rows.data, left_truncation=False), fit.parameters.coefficients
    scaling = standard_scaling(data)
    event_order = dense_rank(data.time) * len(data.time) + rows.fitted.tie_position
    sample, timeline = step_sample(data, scaling, event_order, fit.settings.ties == "efron")
    linear = sample.linear(scaling.working(beta)) + np.log(posterior_means(fit, rows)[sample.unit])
    events = timeline.count_events(sample.event_weight)
    cox = cox_terms(sample, timeline, events, linear)
    working = np.full(data.exog.shape, np.nan)
    observed = sample.exog[timeline.events]
    working[sample.row[timeline.events]] = observed - timeline.at_events(cox.risk_set_mean)
    unit = np.diag(scaling.basis)  # the working covariates are the user's times this
    scaled = beta + events.sum() * working @ np.linalg.pinv(cox.information) * unit
    return Schoenfeld(working / unit, scaled)
