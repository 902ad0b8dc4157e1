"""The delta method, over the coefficients, theta, the baseline and the units' hazards."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._native.sums import group_sum
from .._types import Floats
from ..estimation._curves import Sums
from ..estimation._estimator import Factors
from ._fit import Fit
from ._joint import Joint

COLUMNS = ["estimate", "se", "lower", "upper"]


class Gradient(NamedTuple):
    """Of some quantities, a column for each."""

    params: Floats  # in the first of the coefficients and theta, at a fixed baseline
    curve: Sums


def propagate(joint: Joint, gradient: Gradient) -> Factors:
    """The factors of the quantities' covariance."""
    by_params, by_curve = gradient.params, joint.factors(gradient.curve)
    pairs = zip(by_curve, joint.params, strict=True)
    return Factors(*(f + g[:, : len(by_params)] @ by_params for f, g in pairs))


def side_by_side(parts: list[Factors]) -> Factors:
    return Factors(*(np.hstack(side) for side in zip(*parts, strict=True)))


def variances(factors: Factors) -> Floats:
    return np.maximum(np.einsum("ij,ij->j", *factors), 0)


def hazard_factors(fit: Fit, joint: Joint, weights: Any) -> Factors:
    """Of sums of the units' hazards, with these sparse weights, (units, sums)."""
    data, fitted, count = fit.rows("kind='cluster'").data, fit.parameters, weights.shape[1]
    entries = weights[data.unit].tocoo()
    rows, column, weight, time = entries.row, entries.col, entries.data, data.time[entries.row]
    if data.start is not None and not data.left_truncation:
        time, weight = np.append(time, data.start[rows]), np.append(weight, -weight)
        rows, column = np.tile(rows, 2), np.tile(column, 2)
    exog, linear = fitted.centred(data.exog, data.offset, data.stratum)
    stratum, weight = data.stratum[rows], weight * np.exp(linear[rows])
    load = group_sum(column, count, exog, weight * fitted.curve.at(stratum, time), rows)
    return propagate(joint, Gradient(load.T, Sums(count, column, stratum, time, weight)))


def linear_errors(fit: Fit, matrix: Floats) -> Floats:
    """Of ``matrix @ coefficients``; NaN where one without a standard error takes part."""
    p = matrix.shape[1]
    cov = fit.estimate.cov[:p, :p]
    se = np.sqrt(np.maximum(np.sum(matrix @ np.nan_to_num(cov) * matrix, axis=1), 0))
    se[matrix[:, np.isnan(np.diag(cov))].any(axis=1)] = np.nan
    return se


def table(values: Any, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(values), index, COLUMNS)
