"""Standard errors of predictions, by the delta method.

A prediction f depends on the estimates through a row's linear predictor, the log of the cumulative
baseline at its time, theta, and the sums of fitted hazards that make up its group's history:

    var(f) = g' V g,

where g holds the derivatives of f in those quantities and V is their sampling covariance.
"""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import TypeAlias

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import Curve, StepCurve
from frailtymodels.dependence._interface import NewRowFrailty, ValueWithDerivatives
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._delta import hazard_factors, side_by_side
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance

#: Given strata and times, it returns each one's place in two tables, and the tables: the variance
#: of the log baseline, (places,), and its covariances with the other estimates, (places, sources).
_BaselineErrors: TypeAlias = Callable[[Ints, Floats], tuple[Ints, Floats, Floats]]


class Errors:
    """The standard errors of predictions for one batch of rows.

    ``columns`` are the rows' numbers, sorted. ``exog`` (centred), ``stratum`` and ``frailty``
    describe all the rows. ``factors`` are the covariance factors of the *sources*: the
    coefficients, theta, these rows' histories, and their strata's log baselines at the start.
    """

    def __init__(
        self,
        fit: Fit,
        joint: SamplingCovariance,
        columns: Ints,
        *,
        exog: Floats,
        stratum: Ints,
        frailty: NewRowFrailty,
        start: float,
    ) -> None:
        self.columns, self._curve = columns, fit.parameters.curve
        self._exog, self._stratum, self._start = exog, stratum, start
        histories, history_of_row = np.unique(frailty.history[columns], return_inverse=True)
        sums = frailty.sums(histories) if histories[-1] >= 0 else []
        parts = [joint.params, *(hazard_factors(fit, joint, each) for each in sums)]

        # For each derivative in theta and in the history, each row's place among the sources.
        leading = fit.parameters.leading
        self._places = {k: np.full(len(columns), k) for k in range(exog.shape[1], leading)}
        for k in range(len(sums)):
            self._places[leading + k] = leading + k * len(histories) + history_of_row
        if start:
            strata, stratum_of_row = np.unique(stratum[columns], return_inverse=True)
            self._places[-1] = leading + len(sums) * len(histories) + stratum_of_row
            parts.append(joint.of_log(strata, np.full(len(strata), start)))
        self.factors = side_by_side(parts)
        self._cov = self.factors.left.T @ self.factors.right
        self._baseline_errors: _BaselineErrors = partial(
            _baseline_errors, joint, self.factors.left, start
        )

    def _by_linear(self, slopes: ValueWithDerivatives) -> Floats:
        """Return the derivative in the linear predictor, which also scales the earlier hazard."""
        return slopes.by_log_u + slopes.by_history[-1] if self._start else slopes.by_log_u

    def _other_slopes(self, slopes: ValueWithDerivatives) -> list[tuple[Floats, Ints]]:
        """Return each derivative in theta and the history, with each row's place in the sources."""
        placeholders = [slopes.value] * self._exog.shape[1]  # for the coefficients; never read
        every = [*placeholders, *slopes.by_theta, *slopes.by_history]
        return [(every[k], place) for k, place in self._places.items()]

    def gradient(self, slopes: ValueWithDerivatives, columns: Ints) -> Floats:
        """Return the derivatives of one value for each of these rows, (sources, rows)."""
        exog, in_batch = self._exog[columns], np.searchsorted(self.columns, columns)
        gradient = np.zeros((len(self._cov), len(columns)))
        gradient[: exog.shape[1]] = exog.T * self._by_linear(slopes)
        for slope, place in self._other_slopes(slopes):
            gradient[place[in_batch], np.arange(len(columns))] = slope
        return gradient

    def expect_many_calls(self) -> None:
        """Do once whatever work many calls of ``at`` can share."""
        self._baseline_errors = _tabulated(self._curve, self._baseline_errors)

    def at(self, time: Floats, slopes: ValueWithDerivatives) -> Floats:
        """Return the standard errors of the values in ``slopes``, (times, rows of the batch)."""
        cov, exog = self._cov, self._exog[self.columns]
        n_coefs = exog.shape[1]
        stratum = np.broadcast_to(self._stratum[self.columns], time.shape).ravel()
        point, curve_variance, curve_cov = self._baseline_errors(stratum, time.ravel())
        point = point.reshape(time.shape)
        linear_cov = exog @ cov[:n_coefs]  # (rows, sources)
        linear_variance = np.sum(linear_cov[:, :n_coefs] * exog, axis=1)
        curve_with_linear = sum(curve_cov[point, k] * exog[:, k] for k in range(n_coefs))

        by_linear, by_curve = self._by_linear(slopes), slopes.by_log_u
        variance = by_linear**2 * linear_variance
        variance += by_curve * (
            by_curve * curve_variance[point] + 2 * by_linear * curve_with_linear
        )
        others = self._other_slopes(slopes)
        for slope, place in others:
            through_linear = by_linear * linear_cov[np.arange(len(exog)), place]
            variance += 2 * slope * (through_linear + by_curve * curve_cov[point, place])
            for other, other_place in others:
                variance += slope * other * cov[place, other_place]
        return np.sqrt(np.maximum(variance, 0))


def _baseline_errors(
    joint: SamplingCovariance, left: Floats, start: float, stratum: Ints, time: Floats
) -> tuple[Ints, Floats, Floats]:
    """Compute the errors of the log baseline since ``start``, as ``_BaselineErrors`` describes."""
    return joint.at(stratum, time, left, start)


@singledispatch
def _tabulated(curve: Curve, compute: _BaselineErrors) -> _BaselineErrors:
    """Return a faster equivalent of ``compute``, if the curve takes few enough values to list."""
    return compute


@_tabulated.register
def _tabulated_at_steps(curve: StepCurve, compute: _BaselineErrors) -> _BaselineErrors:
    stratum_of_step = np.repeat(np.arange(len(curve.bounds) - 1), np.diff(curve.bounds))
    point, variance, cov = compute(stratum_of_step, curve.time)
    variance, cov = variance[point], cov[point]
    return lambda stratum, time: (curve.slots(stratum, time) - 1, variance, cov)
