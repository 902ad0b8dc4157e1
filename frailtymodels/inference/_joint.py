"""The joint sampling covariance of the parameters and the cumulative baseline."""

import numpy as np

from .._types import Floats, Ints
from ..estimation._curves import StepCurve, Sums
from ..estimation._estimator import Factors
from ._bootstrap import Bootstrap
from ._fit import Fit
from ._grid import choose_knots, interpolate

# Each exact standard error costs a sweep over the rows. Past this many rows times points,
# they are exact on a grid and interpolated between.
_EXACT_CELLS = 4_000_000
_SMALLEST_GRID = 90


class Joint:
    """``params`` holds the factors of the coefficients and theta."""

    def __init__(self, fit: Fit, bootstrap: Bootstrap | None = None) -> None:
        self._curve = fit.parameters.curve
        #: How many sums of the baseline to work on at once.
        self.batch = max(4, _EXACT_CELLS // fit.counts.rows)
        if bootstrap is None and fit.replicates is not None:
            bootstrap = Bootstrap(fit, fit.replicates)
        if bootstrap is not None:
            params, self._factors = bootstrap._param_factors(), bootstrap._curve_factors
        else:
            problem = fit.problem("An interval")
            point = problem.refit(fit.parameters, fit.parameters.theta).point
            free = problem.free(point, fit.estimate.diagnostics.boundary)
            with np.errstate(all="ignore"):
                uncertainty = point.uncertainty(fit.cov_type != "oim", free)
                params = problem.scale.factors(uncertainty, fit.parameters)
            self._factors = uncertainty.curve
        self.params = Factors(*(f[:, : fit.parameters.leading] for f in params))

    def factors(self, sums: Sums) -> Factors:
        with np.errstate(all="ignore"):
            return self._factors(sums)

    def at(self, stratum: Ints, time: Floats, anchors: Floats) -> tuple[Ints, Floats, Floats]:
        """The log baseline's variance, and its covariance with what has these left factors.

        Both have a row for each distinct point; the first result says which row is whose.
        """
        curve = self._curve
        if not isinstance(curve, StepCurve):
            points, which = np.unique(stratum + 1j * time, return_inverse=True)
            return which, *self._exactly(points.real.astype(int), points.imag, anchors)
        steps, which = np.unique(np.maximum(curve.slots(stratum, time) - 1, 0), return_inverse=True)
        knots = choose_knots(curve, steps, max(_SMALLEST_GRID, self.batch))
        strata = np.searchsorted(curve.bounds, knots, side="right") - 1
        variance, cross = self._exactly(strata, curve.time[knots], anchors)
        with np.errstate(all="ignore"):
            variance = np.exp(interpolate(curve, knots, np.log(variance + 1e-300)[:, None], steps))
        return which, variance[:, 0], interpolate(curve, knots, cross, steps)

    def _exactly(self, stratum: Ints, time: Floats, anchors: Floats) -> tuple[Floats, Floats]:
        value = self._curve.at(stratum, time)
        weight = np.divide(1, value, out=np.zeros(len(time)), where=value > 0)
        variance, cross = np.empty(len(time)), np.empty((len(time), anchors.shape[1]))
        size = self.batch if isinstance(self._curve, StepCurve) else 100_000
        for first in range(0, len(time), size):
            part = slice(first, first + size)
            count = len(time[part])
            sums = Sums(count, np.arange(count), stratum[part], time[part], weight[part])
            left, right = self.factors(sums)
            variance[part], cross[part] = np.einsum("ij,ij->j", left, right), right.T @ anchors
        return variance, cross
