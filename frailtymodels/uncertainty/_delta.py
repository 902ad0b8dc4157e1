"""The delta method, over the coefficients, theta, the baseline and the units' hazards."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit

from ._sampling_covariance import SamplingCovariance

COLUMNS = ["estimate", "se", "lower", "upper"]


def variances(
    factors: CovarianceFactors | list[CovarianceFactors], gradient: Floats | None = None
) -> Floats:
    """Of the factors' columns; or of quantities with this gradient in them, a column for each."""
    sources = [factors] if isinstance(factors, CovarianceFactors) else factors
    if gradient is None:
        return np.maximum(np.hstack([np.einsum("ij,ij->j", *each) for each in sources]), 0)
    cov = np.block([[a.left.T @ b.right for b in sources] for a in sources])
    return np.maximum(np.einsum("ij,ij->j", cov @ gradient, gradient), 0)


def side_by_side(sources: list[CovarianceFactors]) -> CovarianceFactors:
    return CovarianceFactors(*(np.hstack(side) for side in zip(*sources, strict=True)))


def curve_factors(
    joint: SamplingCovariance, sums: BaselineSums, wanted: Ints
) -> list[CovarianceFactors]:
    """Of these sorted columns of the sums, a few at a time."""
    out, size = [], max(joint.batch, 8)
    for first in range(0, len(wanted), size):
        columns, place = wanted[first : first + size], np.full(sums.columns, -1)
        place[columns] = np.arange(len(columns))
        own = np.flatnonzero(place[sums.column] >= 0)
        entries = (field[own] for field in sums[2:])
        out.append(joint.factors(BaselineSums(len(columns), place[sums.column[own]], *entries)))
    return out


def hazard_factors(fit: Fit, joint: SamplingCovariance, weights: Any) -> CovarianceFactors:
    """Of sums of the units' hazards, with these sparse weights, (units, sums)."""
    data, fitted, count = fit.rows("kind='cluster'").data, fit.parameters, weights.shape[1]
    exog, linear = fitted.centred(data.exog, data.offset, data.stratum)
    risk, entries = np.exp(linear), weights[data.unit].tocoo()
    own = entries.row
    # Each part is some of the entries, their times, and their shares of the baseline there.
    parts = [(np.arange(len(own)), data.time[own], np.ones(len(own)))]
    if data.start is not None and not data.left_truncation:
        parts.append((parts[0][0], data.start[own], -parts[0][2]))
    if (
        fit.settings.ties in ("efron", "random", "sequential")
        and fit.estimate.diagnostics.tied_events
    ):
        before, missed = _missed_of_tie(fit, risk)
        tied = np.flatnonzero(missed[own] > 1e-9)
        parts += [
            (tied, t[own[tied]], sign * missed[own[tied]])
            for t, sign in ((data.time, -1), (before, 1))
        ]
    which, time, share = map(np.concatenate, zip(*parts, strict=True))
    rows, column = own[which], entries.col[which]
    stratum, weight = data.stratum[rows], share * entries.data[which] * risk[rows]
    load = group_sum(column, count, exog, weight * fitted.curve.at(stratum, time), rows)
    by_params = np.pad(load.T, ((0, fitted.leading - exog.shape[1]), (0, 0)))
    by_curve = joint.factors(BaselineSums(count, column, stratum, time, weight))
    return CovarianceFactors(
        *(f + g @ by_params for f, g in zip(by_curve, joint.params, strict=True))
    )


def _missed_of_tie(fit: Fit, risk: Floats) -> tuple[Floats, Floats]:
    """A time just before each row's, and the share of its own time's jump that it missed."""
    (data, fitted, *_), curve = fit.rows("kind='cluster'"), fit.parameters.curve
    before = np.where(data.time > 0, data.time * (1 - 2 * TIME_NOISE), -1.0)
    whole, reached = curve.at(data.stratum, data.time), fitted.row_hazard / risk
    if data.start is not None:
        reached = reached + curve.at(data.stratum, data.start)
    jump = whole - curve.at(data.stratum, before)
    missed = np.divide(whole - reached, jump, out=np.zeros(len(jump)), where=jump > 1e-6 * whole)
    return before, np.clip(missed, 0, 1)


def linear_errors(fit: Fit, matrix: Floats) -> Floats:
    """Of ``matrix @ coefficients``; NaN where one without a standard error takes part."""
    p = matrix.shape[1]
    cov = fit.estimate.cov[:p, :p]
    se = np.sqrt(np.maximum(np.sum(matrix @ np.nan_to_num(cov) * matrix, axis=1), 0))
    se[matrix[:, np.isnan(np.diag(cov))].any(axis=1)] = np.nan
    return se


def table(values: Any, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(values), index, COLUMNS)
