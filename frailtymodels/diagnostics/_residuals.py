"""Residuals, which take each frailty at its posterior mean."""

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


def posterior_means(fit: Fit, rows: Rows) -> Floats:
    """Of each unit's frailty."""
    data, hazard = replace(rows.data, left_truncation=False), rows.fitted.unit_hazard
    integrator = fit.dependence.integrator(data, Quadrature("builtin"))
    return integrator.exactly(integrator.working(fit.parameters.theta), hazard).mean


def _expected(fit: Fit, rows: Rows) -> Floats:
    hazard = rows.fitted.row_hazard
    return np.where(hazard > 0, posterior_means(fit, rows)[rows.data.unit], 0) * hazard


def martingale(fit: Fit) -> pd.Series:
    rows = fit.rows("A residual")
    return pd.Series(rows.data.status - _expected(fit, rows), rows.index, name="martingale")


def deviance(fit: Fit) -> pd.Series:
    rows = fit.rows("A residual")
    status, expected = rows.data.status, _expected(fit, rows)
    with np.errstate(divide="ignore"):
        squares = 2 * (expected - status - np.log(np.where(status, expected, 1)))
    values = np.sign(status - expected) * np.sqrt(np.maximum(squares, 0))
    return pd.Series(values, rows.index, name="deviance")


class Schoenfeld(NamedTuple):
    """Both are (rows, coefficients), and NaN in censored rows."""

    raw: Floats
    scaled: Floats  # estimates the coefficient at the row's time (Grambsch and Therneau 1994)


def schoenfeld(fit: Fit) -> Schoenfeld:
    rows = fit.rows("A residual")
    data, beta = replace(rows.data, left_truncation=False), fit.parameters.coefficients
    scaling = standard_scaling(data)
    turn = dense_rank(data.time) * len(data.time) + rows.fitted.tie_position
    sample, timeline = step_sample(data, scaling, turn, fit.settings.ties == "efron")
    linear = sample.linear(scaling.working(beta)) + np.log(posterior_means(fit, rows)[sample.unit])
    events = timeline.count_events(sample.row_weight)
    at = cox_terms(sample, timeline, events, linear)
    working = np.full(data.exog.shape, np.nan)
    observed = sample.exog[timeline.events]
    working[sample.row[timeline.events]] = observed - timeline.at_events(at.risk_set_mean)
    unit = np.diag(scaling.basis)
    scaled = beta + events.sum() * working @ np.linalg.pinv(at.information) * unit
    return Schoenfeld(working / unit, scaled)
