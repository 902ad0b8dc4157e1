"""Estimates pooled over imputations, in the form of one fit, for the tables and the contrasts.

With m fits, W the mean of their covariances and B the covariance between their estimates, a
quantity has the variance T = W + (1 + 1/m) B. The share of T that is due to B sets its degrees of
freedom, as in Barnard and Rubin (1999).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Caution

from ._fit import Fit


def observed_df(share: Floats, complete: Floats | float) -> Floats:
    """Return what is left of the ``complete`` data's df when this share of T is due to B."""
    return (1 - share) * complete / (1 + 2 / (complete + 1))


def barnard_rubin_df(share: Floats, imputations: int, complete: Floats | float) -> Floats:
    """Return the degrees of freedom of a pooled estimate."""
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (imputations - 1) + 1 / observed_df(share, complete))


@dataclass(frozen=True, kw_only=True)
class PooledFit(Fit):
    """A fit whose parameters and covariance are pooled. It has no curve of its own to predict by.

    ``complete_df`` gives the df that each row of a matrix of contrasts would have in complete data.
    """

    imputations: int
    between: Floats  # (1 + 1/m) B, (coefficients, coefficients)
    complete_df: Callable[[Floats], Floats]
    table: Callable[[float], pd.DataFrame]  # of the parameters, at a given alpha
    doubts: list[Caution]

    @property
    def has_profiles(self) -> bool:
        return False

    def _covariances(self, matrix: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients' columns of a matrix, and their T and its part due to B."""
        own = slice(len(self.between))
        return matrix[:, own], np.nan_to_num(self.estimate.cov[own, own]), self.between

    def degrees_of_freedom(self, matrix: Floats) -> Floats:
        """Return the df of each row of ``matrix @ coefficients``."""
        matrix, *covs = self._covariances(matrix)
        total, between = (np.sum(matrix @ cov * matrix, axis=1) for cov in covs)
        share = np.divide(between, total, np.zeros(len(total)), where=total > 0)
        return barnard_rubin_df(share, self.imputations, self.complete_df(matrix))

    def joint_test(self, columns: list[int]) -> tuple[float, float, float]:
        """Test that these coefficients are all 0; return F, its denominator's df, and the p-value.

        It is the test D1 of Li, Raghunathan and Rubin (1991), which takes B to be in proportion to
        W, as few imputations cannot estimate a whole matrix. Its df is lowered for the size of the
        sample just as a single estimate's is.
        """
        k, block = len(columns), np.ix_(columns, columns)
        matrix, sd = np.eye(len(self.between))[columns], np.sqrt(np.diag(self.estimate.cov[block]))
        between = self.between[block] / np.outer(sd, sd)
        within = self.estimate.cov[block] / np.outer(sd, sd) - between
        if not np.all(sd > 0) or np.linalg.matrix_rank(within) < k:
            return np.nan, np.nan, np.nan
        z, increase = (
            self.parameters.coefficients[columns] / sd,
            np.trace(np.linalg.solve(within, between)) / k,
        )
        statistic = float(z @ np.linalg.solve(within, z) / (k * (1 + increase)))
        count, increase = k * (self.imputations - 1), max(increase, 1e-12)
        if count > 4 and k > 1:
            in_large_samples = 4 + (count - 4) * (1 + (1 - 2 / count) / increase) ** 2
        else:
            in_large_samples = count * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        observed = observed_df(np.array(increase / (1 + increase)), self.complete_df(matrix).min())
        df = float(1 / (1 / in_large_samples + 1 / observed))
        return statistic, df, float(special.fdtrc(k, df, statistic))
