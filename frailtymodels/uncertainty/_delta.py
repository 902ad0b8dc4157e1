"""The delta method, over the coefficients, theta, the baseline and the units' hazards.

A covariance is held as two factors, ``cov = left.T @ right``, each with a column for every
estimate. A quantity with the gradient g in those estimates has the variance

    g' cov g = (left @ g)' (right @ g),

so its own factors are ``left @ g`` and ``right @ g``, and the factors of a sum are the sum of its
parts' factors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit

from ._changing_hazards import input_gradient
from ._input_slopes import has_general_inputs, input_slopes
from ._sampling_covariance import SamplingCovariance

COLUMNS = ["estimate", "se", "lower", "upper"]


class _BaselineShares(NamedTuple):
    """Some entries of a matrix of weights, each of which takes a share of the baseline."""

    entry: Ints
    time: Floats  # at which the cumulative baseline is read
    share: Floats  # negative if it is subtracted


def variances(
    factors: CovarianceFactors | list[CovarianceFactors], gradient: Floats | None = None
) -> Floats:
    """Return the variance of each column of the factors, or of functions of those columns.

    ``gradient``, (columns of the factors, functions), holds the functions' derivatives.
    """
    sources = [factors] if isinstance(factors, CovarianceFactors) else factors
    if gradient is None:
        return np.maximum(np.hstack([np.einsum("ij,ij->j", *each) for each in sources]), 0)
    cov = np.block([[a.left.T @ b.right for b in sources] for a in sources])
    return np.maximum(np.einsum("ij,ij->j", cov @ gradient, gradient), 0)


def side_by_side(sources: list[CovarianceFactors]) -> CovarianceFactors:
    """Join several sets of factors into one, which has the columns of each in turn."""
    return CovarianceFactors(*(np.hstack(side) for side in zip(*sources, strict=True)))


def curve_factors(
    joint: SamplingCovariance, sums: BaselineSums, wanted: Ints
) -> list[CovarianceFactors]:
    """Return the factors of the ``wanted`` sums, which are sorted, in batches of a few."""
    out, size = [], max(joint.batch, 8)
    for first in range(0, len(wanted), size):
        columns, place = wanted[first : first + size], np.full(sums.columns, -1)
        place[columns] = np.arange(len(columns))
        own = np.flatnonzero(place[sums.column] >= 0)
        batch = BaselineSums(
            columns=len(columns),
            column=place[sums.column[own]],
            stratum=sums.stratum[own],
            time=sums.time[own],
            weight=sums.weight[own],
        )
        out.append(joint.factors(batch))
    return out


def hazard_factors(
    fit: Fit, joint: SamplingCovariance, weights: sparse.csr_array
) -> CovarianceFactors:
    """Return the factors of sums of the units' hazards, with these weights, (units, sums)."""
    if fit.varying is not None:
        gradient, sources = input_gradient(fit, joint, weights, "kind='cluster'")
        return CovarianceFactors(*(side @ gradient for side in sources))
    data, fitted, count = fit.rows("kind='cluster'").data, fit.parameters, weights.shape[1]
    if has_general_inputs(fit):
        terms = input_slopes(fit, "kind='cluster'")
        entries = weights[terms.input].tocoo()
        exog, rows, time = terms.exog, terms.row[entries.row], terms.time[entries.row]
        column, weight = entries.col, entries.data * terms.weight[entries.row]
    else:
        exog, rows, time, column, weight = _terms_of_sums(fit, weights)
    stratum = data.stratum[rows]
    by_coefficients = group_sum(column, count, exog, weight * fitted.curve.at(stratum, time), rows)
    by_params = np.pad(by_coefficients.T, ((0, fitted.leading - exog.shape[1]), (0, 0)))
    by_curve = joint.factors(BaselineSums(count, column, stratum, time, weight))
    return CovarianceFactors(
        left=by_curve.left + joint.params.left @ by_params,
        right=by_curve.right + joint.params.right @ by_params,
    )


def _terms_of_sums(
    fit: Fit, weights: sparse.csr_array
) -> tuple[Floats, Ints, Floats, Ints, Floats]:
    """Return the centred covariates, and each term's row, time, sum and weight on the baseline."""
    data, fitted = fit.rows("kind='cluster'").data, fit.parameters
    exog, linear = fitted.centred(data.exog, data.offset, data.stratum)
    risk, entries = np.exp(linear), weights[data.unit].tocoo()
    row_of_entry = entries.row
    every, whole = np.arange(len(row_of_entry)), np.ones(len(row_of_entry))
    parts = [_BaselineShares(every, data.time[row_of_entry], whole)]
    if data.start is not None and not data.left_truncation:
        parts.append(_BaselineShares(every, data.start[row_of_entry], -whole))
    splits_ties = fit.settings.ties in ("efron", "random", "sequential")
    if splits_ties and fit.estimate.diagnostics.tied_events:
        # A tied event leaves part way through its time's jump, so the rest is taken off.
        before, missed = _missed_of_tie(fit, risk)
        tied = np.flatnonzero(missed[row_of_entry] > 1e-9)
        tied_rows = row_of_entry[tied]
        parts.append(_BaselineShares(tied, data.time[tied_rows], -missed[tied_rows]))
        parts.append(_BaselineShares(tied, before[tied_rows], missed[tied_rows]))
    which, time, share = map(np.concatenate, zip(*parts, strict=True))
    rows, column = row_of_entry[which], entries.col[which]
    return exog, rows, time, column, share * entries.data[which] * risk[rows]


def _missed_of_tie(fit: Fit, risk: Floats) -> tuple[Floats, Floats]:
    """Return a time just before each row's, and the share of its time's jump that it missed."""
    rows = fit.rows("kind='cluster'")
    data, fitted, curve = rows.data, rows.fitted, fit.parameters.curve
    before = np.where(data.time > 0, data.time * (1 - 2 * TIME_NOISE), -1.0)
    whole, reached = curve.at(data.stratum, data.time), fitted.row_hazard / risk
    if data.start is not None:
        reached = reached + curve.at(data.stratum, data.start)
    jump = whole - curve.at(data.stratum, before)
    missed = np.divide(whole - reached, jump, out=np.zeros(len(jump)), where=jump > 1e-6 * whole)
    return before, np.clip(missed, 0, 1)


def linear_errors(fit: Fit, matrix: Floats) -> Floats:
    """Return the standard errors of ``matrix @ coefficients``.

    One is NaN if a coefficient without a standard error takes part in it.
    """
    p = matrix.shape[1]
    cov = fit.estimate.cov[:p, :p]
    se = np.sqrt(np.maximum(np.sum(matrix @ np.nan_to_num(cov) * matrix, axis=1), 0))
    se[matrix[:, np.isnan(np.diag(cov))].any(axis=1)] = np.nan
    return se


def table(values: Sequence[Floats] | Floats, index: pd.Index) -> pd.DataFrame:
    """Make a frame from the estimates, standard errors, lower limits and upper limits."""
    return pd.DataFrame(np.column_stack(list(values)), index, COLUMNS)
