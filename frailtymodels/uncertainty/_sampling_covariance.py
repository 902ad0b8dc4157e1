"""The joint sampling covariance of the parameters and the cumulative baseline."""

from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit

from ._bootstrap import Bootstrap
from ._step_grid import choose_knots, interpolate

# Each exact standard error costs a sweep over the rows. Past this many rows times points,
# they are exact on a grid and interpolated between.
_EXACT_CELLS = 4_000_000
_SMALLEST_GRID = 90
_SMOOTH_BATCH = 100_000  # points at once for a parametric baseline, which needs no sweep


class SamplingCovariance:
    """The joint covariance of a fit's estimates, as factors: ``cov = left.T @ right``.

    It is of the fit's own type, unless a bootstrap or the sandwich is asked for.

    Attributes
    ----------
    params : CovarianceFactors
        The factors of the coefficients and theta.
    is_sandwich : bool
        Whether it is a sandwich, and so has each cluster's ``influence``.
    """

    def __init__(
        self, fit: Fit, bootstrap: Bootstrap | None = None, sandwich: bool = False
    ) -> None:
        self._curve, self._clusters = fit.parameters.curve, fit.counts.clusters
        #: How many sums of the baseline to work on at once.
        self.batch = max(4, _EXACT_CELLS // fit.counts.rows)
        if bootstrap is None and fit.replicates is not None and not sandwich:
            bootstrap = Bootstrap(fit, fit.replicates)
        self.is_sandwich = bootstrap is None and (sandwich or fit.cov_type != "oim")
        if bootstrap is not None:
            self._all_params, self._curve_factors = (
                bootstrap._param_factors(),
                bootstrap._curve_factors,
            )
        else:
            uncertainty, self._all_params = fit.uncertainty(self.is_sandwich)
            self._curve_factors = uncertainty.curve
            self._uncertainty: Any = uncertainty
        self.params = CovarianceFactors(
            *(factor[:, : fit.parameters.leading] for factor in self._all_params)
        )

    def influence(self, left: Floats | None = None) -> Floats:
        """Return each cluster's influence in a sandwich, (clusters, quantities).

        The quantities are those with these ``left`` factors, or by default all the parameters.
        """
        left = self._all_params.left if left is None else left
        clusters = self._clusters  # a penalty adds further rows
        # A parametric baseline's left factors are gradients in the working parameters.
        return self._uncertainty.influence @ left if self._curve.continuous else left[:clusters]

    def factors(self, sums: BaselineSums) -> CovarianceFactors:
        """Return the factors of some sums of the cumulative baseline, a column for each sum."""
        with np.errstate(all="ignore"):
            return self._curve_factors(sums)

    def of_log(self, stratum: Ints, time: Floats, since: float = 0) -> CovarianceFactors:
        """Return the factors of the log of the baseline's rise from ``since`` to each time.

        They are 0 where the baseline has not risen.
        """
        count, value = len(time), self._curve.at(stratum, time)
        if since:
            value = value - self._curve.at(stratum, np.full(count, since))
        column, weight = np.arange(count), np.divide(1, value, np.zeros(count), where=value > 0)
        if since:
            time, weight = np.append(time, np.full(count, since)), np.append(weight, -weight)
            column, stratum = np.tile(column, 2), np.tile(stratum, 2)
        return self.factors(BaselineSums(count, column, stratum, time, weight))

    def at(
        self, stratum: Ints, time: Floats, anchors: Floats, since: float = 0
    ) -> tuple[Ints, Floats, Floats]:
        """Return the variance of the log baseline, and its covariance with other quantities.

        The log baseline is as in ``of_log``, and ``anchors`` holds the other quantities' left
        factors. Equal points are worked on once. The results are each point's place among the
        distinct ones, (points,); the variances, (distinct,); and the covariances, (distinct,
        quantities).
        """
        if isinstance(self._curve, StepCurve):
            return self._on_grid(self._curve, stratum, time, anchors=anchors, since=since)
        # A complex number holds a stratum and a time, so that one sort finds the distinct pairs.
        points, which = np.unique(stratum + 1j * time, return_inverse=True)
        return which, *self._exactly(points.real.astype(int), points.imag, anchors, since)

    def _on_grid(
        self, curve: StepCurve, stratum: Ints, time: Floats, *, anchors: Floats, since: float
    ) -> tuple[Ints, Floats, Floats]:
        """Return the results of ``at``, exact at some of the steps and interpolated between."""
        steps, which = np.unique(np.maximum(curve.slots(stratum, time) - 1, 0), return_inverse=True)
        if since:
            strata = np.repeat(np.arange(len(curve.bounds) - 1), np.diff(curve.bounds))
            curve = replace(
                curve, cumhaz=curve.cumhaz - curve.at(strata, np.full(len(strata), since))
            )
        variance, cross = np.zeros(len(steps)), np.zeros((len(steps), anchors.shape[1]))
        risen = curve.cumhaz[steps] > 0
        steps = steps[risen]
        knots = choose_knots(curve, steps, max(_SMALLEST_GRID, self.batch))
        strata = np.searchsorted(curve.bounds, knots, side="right") - 1
        exact, with_anchors = self._exactly(strata, curve.time[knots], anchors, since)
        with np.errstate(all="ignore"):
            logs = interpolate(curve, knots, np.log(exact + 1e-300)[:, None], steps)
        variance[risen] = np.exp(logs[:, 0])
        cross[risen] = interpolate(curve, knots, with_anchors, steps)
        return which, variance, cross

    def _exactly(
        self, stratum: Ints, time: Floats, anchors: Floats, since: float
    ) -> tuple[Floats, Floats]:
        """Return the variances and covariances of ``at``, with no interpolation."""
        variance, cross = np.empty(len(time)), np.empty((len(time), anchors.shape[1]))
        size = _SMOOTH_BATCH if self._curve.continuous else self.batch
        for first in range(0, len(time), size):
            part = slice(first, first + size)
            left, right = self.of_log(stratum[part], time[part], since)
            variance[part], cross[part] = np.einsum("ij,ij->j", left, right), right.T @ anchors
        return variance, cross
