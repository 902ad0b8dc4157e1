"""The sandwich's correction for bias, in a fit without frailty to few clusters.

A cluster pulls the fit towards itself, so its residuals are too small. Mancl and DeRouen find its
influence as if it were left out, ``(A - A_g)^-1 U_g`` in place of ``A^-1 U_g``. Here U_g is cluster
g's score for the coefficients and the strata's levels, A_g is its information, and A is the sum of
those. Along an axis on which the cluster has the leverage h, that is a factor of ``1 / (1 - h)``.
Fay and Graubard's factor is the square root of that. With 6 clusters the first covers too often and
the second too seldom, so the factor here is their mean. A leverage is capped at 0.75.

A and U hold the baseline's shape, so only the change that the factor makes is taken from them, and
is added to the exact influence.
Student's t has the clusters less the cluster-level coefficients as its degrees of freedom.
"""

from dataclasses import replace

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimate import Estimate, SmallSample
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.estimation._problem import Problem

from ._information import (
    design_products,
    design_sums,
    group_level_columns,
    is_too_large,
    whitening,
)

_MOST_LEVERAGE = 0.75


def with_corrected_sandwich(problem: Problem, estimate: Estimate) -> Estimate:
    """Return the estimate with the corrected errors, and their degrees of freedom.

    It is left as it is if the clusters are too few to leave any, or if A does not suit the model.
    """
    data = problem.data
    if is_too_large(data) or not data.has_closed_form:
        return estimate
    df = data.n_clusters - group_level_columns(data, data.cluster, np.ones(len(data.time)))
    if df < 1:
        return estimate
    influence = CorrectedSandwich(problem, estimate).params().left
    cov = np.where(np.isnan(estimate.cov), np.nan, influence.T @ influence)
    columns = data.exog.shape[1] + data.n_strata
    none = np.zeros((columns, columns))
    return replace(estimate, cov=cov, small_sample=SmallSample(none, none[None][:0], most_df=df))


class CorrectedSandwich:
    """An ``Uncertainty`` whose factors are the corrected influences, (clusters, quantities).

    Its ``params`` are those that users read, and not the working ones.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._fitted = fitted = estimate.parameters
        point = problem.refit(fitted, fitted.theta).point
        with np.errstate(all="ignore"):
            self._plain = point.uncertainty(True, np.zeros(1, bool))
            self._params = problem.scale.factors(self._plain, fitted)
        self._change = _change_of_influence(problem.data, estimate)
        self._slopes = fitted.level_slopes(problem.data.strata_with_events)
        #: Times a left factor, it gives each cluster's influence.
        self.influence = np.eye(problem.data.n_clusters)

    def _corrected(self, factors: CovarianceFactors, slopes: Floats) -> CovarianceFactors:
        """Correct quantities with these slopes in the coefficients and levels, a row for each."""
        plain = factors.left
        if self._fitted.curve.continuous:  # its left factors are gradients
            plain = self._plain.influence @ plain  # type: ignore[attr-defined]
        influence = plain + self._change @ slopes.T
        return CovarianceFactors(influence, influence)

    def params(self) -> CovarianceFactors:
        return self._corrected(self._params, self._slopes)

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        strata, p = self._fitted.center.shape
        values = sums.weight * self._fitted.curve.at(sums.stratum, sums.time)
        by_level = group_sum(sums.column * strata + sums.stratum, sums.columns * strata, values)
        slopes = np.pad(by_level.reshape(-1, strata), ((0, 0), (p, 0)))
        return self._corrected(self._plain.curve(sums), slopes)


def _change_of_influence(data: SurvivalData, estimate: Estimate) -> Floats:
    """Return what the factors add to ``A^-1 U_g``, (clusters, coefficients + strata)."""
    assert estimate.rows is not None
    weight, strata = data.weights[data.cluster], data.n_strata
    expected = weight * estimate.rows.row_hazard
    exog = data.exog - estimate.parameters.center[data.stratum]
    # On this scale A is the identity, and the eigenvalues of A_g are the cluster's leverages.
    whiten = whitening(design_products(exog, data.stratum, strata, expected))
    residual = weight * data.status - expected
    scores = design_sums(exog, data.stratum, strata, residual, data.cluster, data.n_clusters)
    change = np.empty(scores.shape)
    for g, score in enumerate(scores @ whiten):
        own = np.flatnonzero(data.cluster == g)
        share = design_products(exog[own], data.stratum[own], strata, expected[own])
        leverage, axes = np.linalg.eigh(whiten.T @ share @ whiten)
        left_out = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        factor = (left_out + np.sqrt(left_out)) / 2
        change[g] = whiten @ (axes @ (score @ axes * (factor - 1)))
    return change
