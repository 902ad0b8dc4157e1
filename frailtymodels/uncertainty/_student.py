"""The degrees of freedom of Student's t, for fits that allow for having few groups.

A quantity that is nearly linear in the coefficients and the strata's log levels has a *direction*
d in them. After ``reml=True`` its variance v has Satterthwaite's

    df = 2 v^2 / (g' C g),        g_k = d' (dV / dtheta_k) d,

where V is the covariance of the coefficients and levels, and C is theta's. A variance that is
estimated at 0 is taken as known: that covers best in simulations, since such a sample's standard
error is already larger than its groups' spread asks for. The corrected sandwich has one df for
everything. A pooled fit finds its own. Every function returns None for any other fit, whose
intervals are normal.
"""

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.estimation.few_groups._information import whitening
from frailtymodels.fit._accelerated import ProportionalFit
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import PooledFit

#: With more degrees of freedom than this, t is taken to be the normal.
MANY_DF = 1e7


def degrees_of_freedom(
    fit: Fit, directions: Floats, variance: Floats | float = 0.0
) -> Floats | None:
    """Return the df of quantities with these directions, (quantities, columns).

    The columns are the coefficients, and then optionally the strata's levels. ``variance``,
    (..., quantities), is their whole variance, where other errors add to that along the direction.
    """
    if (known := fit.estimate.small_sample) is None:
        return None
    if isinstance(fit, ProportionalFit):  # the shapes are held, and a level shifts log time
        p, strata = fit.parameters.center.shape[1], len(fit.shape)
        directions = np.hstack([directions[:, :p], -fit.shape * directions[:, p + strata :]])
    own = slice(directions.shape[1])

    def along(matrix: Floats) -> Floats:
        return np.sum(directions @ matrix[own, own] * directions, axis=1)

    spread = sum((along(slope) ** 2 for slope in known.slopes), np.zeros(len(directions)))
    with np.errstate(all="ignore"):
        df = np.where(spread > 0, 2 * np.fmax(variance, along(known.cov)) ** 2 / spread, np.inf)
    return np.clip(np.where(df < MANY_DF, df, np.inf), 1, known.most_df)


def row_directions(fit: Fit, centred_exog: Floats, stratum: Ints) -> Floats:
    """Return the direction of each row's log hazard, (rows, coefficients + strata)."""
    levels = stratum[:, None] == np.arange(len(fit.parameters.center))
    return np.hstack([centred_exog, levels])


def df_of_combinations(fit: Fit, matrix: Floats) -> Floats | None:
    """Return the df of each row of ``matrix @ params``. Later columns may be left out."""
    if isinstance(fit, PooledFit):
        return fit.degrees_of_freedom(matrix)
    if fit.estimate.small_sample is None:
        return None
    own = slice(matrix.shape[1])
    variance = np.sum(matrix @ np.nan_to_num(fit.estimate.cov[own, own]) * matrix, axis=1)
    return degrees_of_freedom(fit, _directions(fit, matrix), variance)


def _directions(fit: Fit, matrix: Floats) -> Floats:
    """Return the direction of each row of ``matrix @ params``."""
    slopes = fit.parameters.level_slopes(fit.counts.strata_with_events)[: matrix.shape[1]]
    return matrix @ np.nan_to_num(slopes, posinf=0, neginf=0)


def joint_df(fit: Fit, matrix: Floats) -> float | None:
    """Return the denominator's df for the F test of all the rows of ``matrix @ params``.

    As in Fai and Cornelius, the rows are turned into independent ones, and F is given the mean of
    their squared t statistics. The turn sets apart those that depend on theta, so that the answer
    is the same however the hypothesis is written.
    """
    if fit.estimate.small_sample is None:
        return None
    own = slice(matrix.shape[1])
    rows = whitening(matrix @ np.nan_to_num(fit.estimate.cov[own, own]) @ matrix.T).T @ matrix
    directions = _directions(fit, rows)
    changes = directions @ fit.estimate.small_sample.slopes @ directions.T
    axes = np.linalg.eigh(np.sum(changes @ changes, axis=0))[1]
    df = df_of_combinations(fit, axes.T @ rows)
    assert df is not None
    if not len(df) or df.min() <= 2 or np.isinf(df).all():  # t squared has no mean at 2 or fewer
        return float(df.min(initial=np.inf))
    return float(2 + 1 / np.mean(1 / (df - 2)))


def two_sided_pvalue(statistic: Floats, df: Floats | None) -> Floats:
    """Return the p-values of z statistics, or of t statistics with these df."""
    normal = 2 * special.ndtr(-np.abs(statistic))
    if df is None:
        return normal
    student = 2 * special.stdtr(np.minimum(df, MANY_DF), -np.abs(statistic))
    return np.where(df < MANY_DF, student, normal)


def wald_pvalue(chi_squared: float, hypotheses: int, df: float | None) -> float:
    """Return the p-value of a Wald statistic: by chi-squared, or as F if there is a ``df``."""
    if df is None or df >= MANY_DF:
        return float(special.chdtrc(hypotheses, chi_squared))
    return float(special.fdtrc(hypotheses, df, chi_squared / hypotheses))
