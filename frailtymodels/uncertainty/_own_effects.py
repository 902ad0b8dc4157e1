"""What the data say of a fitted group's own log frailty, and how sure that is.

Three things are uncertain about such an effect.

1. Given the estimates it has a posterior law, which is skewed when the group has few events.
2. The estimates have errors, which move that law. With a few large groups this is the greater
   part, since the data fix the groups' differences far better than their common level.
3. The posterior's own width rests on theta, which is estimated. As with a normal sample of
   unknown variance, the limits therefore follow Student's t, with Satterthwaite's degrees of
   freedom.

Each limit joins the first two in quadrature, as in Zou and Donner's method of variance recovery.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.dependence._interface import GroupEffects, Theta
from frailtymodels.fit._fit import Fit

from ._hazard_errors import hazard_errors
from ._intervals import critical_value
from ._satterthwaite import ThetaSteps

#: With fewer degrees of freedom Student's t has no variance, and its limits grow without use.
FEWEST_DF = 3.0


class Moments(NamedTuple):
    """The posterior mean and variance of a log frailty, for each row."""

    mean: Floats
    variance: Floats


class OwnEffects:
    """The log frailty that some rows owe to groups of the fit; or that, less a reference's.

    ``reference`` has one row, or one for each of ``rows``.
    """

    def __init__(
        self, fit: Fit, purpose: str, rows: NewRows, reference: NewRows | None = None
    ) -> None:
        self._fit, self._purpose = fit, purpose
        self._sides = [rows] if reference is None else [rows, reference]
        self._theta_steps = ThetaSteps(fit)
        self.posteriors = self._posteriors(fit.parameters.theta)
        self.mean, self.variance = _moments(self.posteriors)

    def _posteriors(self, theta: Theta) -> list[GroupEffects]:
        """Return the posterior of the rows, and then of any reference, at this theta."""
        own = self._fit.rows(self._purpose)
        return self._fit.dependence.group_effects(
            theta, self._sides, own.data, own.fitted.unit_hazard
        )

    @cached_property
    def by_theta(self) -> Moments:
        """The derivatives of the moments, each (parameters of theta, rows)."""
        slopes = self._theta_steps.slopes(
            lambda theta: np.array(_moments(self._posteriors(theta))),
            at_estimate=np.array([self.mean, self.variance]),
        )
        return Moments(mean=slopes[:, 0], variance=slopes[:, 1])

    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        """Return the posterior's quantiles at these normal scores, (scores, rows).

        ``survived`` is a cumulative hazard that each row is known to have come through.
        A difference between two effects is taken to be normal.
        """
        if len(self.posteriors) == 1:
            return self.posteriors[0].quantiles(scores, survived)
        return self.mean + scores[:, None] * np.sqrt(self.variance)

    def stretch(self, alpha: float) -> Floats:
        """Return the factor by which each row's limits widen because theta is estimated."""
        df = self._theta_steps.degrees_of_freedom(self.variance, self.by_theta.variance)
        return critical_value(alpha, np.maximum(df, FEWEST_DF)) / critical_value(alpha)

    def estimation_variance(self, exog: Floats | None = None) -> Floats:
        """Return the sampling variance of the posterior mean, plus ``exog @ coefficients``."""
        errors, fitted = hazard_errors(self._fit, self._purpose), self._fit.parameters
        first, *others = (each.mean_slopes(errors.slopes) for each in self.posteriors)
        gradient = first - others[0] if others else first
        coefficients = len(fitted.coefficients)
        gradient[:, coefficients : fitted.leading] += self.by_theta.mean.T
        if exog is not None:
            gradient[:, :coefficients] += exog
        return np.maximum(np.einsum("ij,ij->i", gradient @ errors.cov, gradient), 0)

    def limits(self, alpha: float, estimation_reach: Floats) -> tuple[Floats, Floats]:
        """Return the interval, given the half-width that the estimates' errors alone would give."""
        z = critical_value(alpha)
        low, median, high = self.quantiles(np.array([-z, 0.0, z]))
        return joined_limits(low, median, high, self.stretch(alpha), estimation_reach)


def _moments(posteriors: list[GroupEffects]) -> Moments:
    """Return the moments of one posterior, or of the first of two less the second."""
    if len(posteriors) == 1:
        return Moments(posteriors[0].mean, posteriors[0].variance)
    own, reference = posteriors
    variance = own.variance + reference.variance - 2 * own.covariance(reference)
    noise = 1e-12 * (own.variance + reference.variance)
    return Moments(own.mean - reference.mean, np.where(variance > noise, variance, 0.0))


def joined_limits(
    low: Floats, median: Floats, high: Floats, stretch: Floats, estimation_reach: Floats
) -> tuple[Floats, Floats]:
    """Widen a posterior's quantiles by ``stretch``, and then by the estimates' errors."""
    below = np.hypot(stretch * (median - low), estimation_reach)
    above = np.hypot(stretch * (high - median), estimation_reach)
    return median - below, median + above


class ClusterBands:
    """The widening of a prediction's interval that makes it cover the cluster's own value.

    The prediction is a mean over the frailty's posterior, but the cluster has one frailty.
    ``log_frailties`` are a few values that stand for that posterior, (values, rows): its two
    limits, and then the nodes of a Gauss-Hermite rule, whose middle one is the median.
    """

    _NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)

    def __init__(self, effects: OwnEffects, alpha: float, survived: Floats | None = None) -> None:
        z = critical_value(alpha)
        self.log_frailties = effects.quantiles(np.r_[-z, z, self._NODES], survived)
        self._stretch = effects.stretch(alpha)
        self._seen = np.any(np.broadcast_arrays(*(p.seen for p in effects.posteriors)), axis=0)

    def widen(
        self,
        plain: tuple[Floats, Floats, Floats, Floats],
        value_given: Callable[[int], Floats],
        columns: Ints | slice,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a positive prediction's estimate, standard error and limits.

        ``plain`` has the same four, as the estimates' errors alone make them. ``value_given(k)``
        is the prediction for these columns if their log frailties were ``log_frailties[k]``.
        """
        estimate, se, lower, upper = plain
        with np.errstate(all="ignore"):
            values = np.array([value_given(k) for k in range(len(self.log_frailties))])
            weights, at_nodes = self._WEIGHTS / self._WEIGHTS.sum(), values[2:]
            deviations = at_nodes - np.tensordot(weights, at_nodes, 1)
            wider_se = np.sqrt(se**2 + np.tensordot(weights, deviations**2, 1))

            # The two limits come first, and the middle of the five nodes is the median.
            low, high, median = np.log(np.maximum(values[[0, 1, 4]], 1e-300))
            # An effect on log time lowers the hazard, which turns the two round.
            low, high = np.minimum(low, high), np.maximum(low, high)
            reach = np.log(upper / estimate)
            limits = np.exp(joined_limits(low, median, high, self._stretch[columns], reach))
        own = self._seen[columns] & (estimate > 0) & np.isfinite(estimate)
        return (
            estimate,
            np.where(own, wider_se, se),
            # Far in a curve's tail the mean over the posterior can lie outside its quantiles.
            np.where(own, np.minimum(limits[0], estimate), lower),
            np.where(own, np.maximum(limits[1], estimate), upper),
        )
