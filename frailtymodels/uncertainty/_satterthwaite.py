"""Degrees of freedom for a variance that rests on the estimated theta.

Satterthwaite matches the variance v to a scaled chi-squared, which gives

    df = 2 v^2 / (g' C g),

where g is the gradient of v in theta and C is theta's covariance. The gradient comes from
finding v again at a few values of theta next to the estimate.
"""

from collections.abc import Callable

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Theta
from frailtymodels.fit._fit import Fit

_SHARE = 0.02  # of the way to independence; for a correlation, of the way from 1 to 0


class ThetaSteps:
    """Small moves of a fit's theta, one for each parameter that has a standard error."""

    def __init__(self, fit: Fit) -> None:
        self._theta = fit.parameters.theta
        own = slice(len(fit.parameters.coefficients), fit.parameters.leading)
        self._cov = np.nan_to_num(fit.estimate.cov[own, own])
        steps = [
            -np.copysign(_SHARE, value) if each.scale == "fisher" else _SHARE * (each.null - value)
            for each, value in zip(fit.dependence.parameters, np.ravel(self._theta), strict=True)
        ]
        self._steps = np.where(np.diag(self._cov) > 0, steps, 0.0)

    def slopes(self, function: Callable[[Theta], Floats], at_estimate: Floats) -> Floats:
        """Return the derivatives of a function of theta, (parameters, *shape of its value)."""
        slopes = np.zeros((len(self._steps), *np.shape(at_estimate)))
        for k in np.flatnonzero(self._steps):
            moved = np.array(self._theta, dtype=float, ndmin=1)
            moved[k] += self._steps[k]
            value = function(moved if np.ndim(self._theta) else float(moved[0]))
            slopes[k] = (value - at_estimate) / self._steps[k]
        return slopes

    def degrees_of_freedom(self, variance: Floats, slopes: Floats) -> Floats:
        """Return each variance's degrees of freedom, which are infinite if theta has no effect.

        ``slopes`` holds the variances' derivatives in theta, (parameters, *shape of variance).
        """
        spread = np.einsum("i...,ij,j...->...", slopes, self._cov, slopes)
        with np.errstate(all="ignore"):
            return np.where(spread > 0, 2 * variance**2 / spread, np.inf)
