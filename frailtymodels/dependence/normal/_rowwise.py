"""Expectation propagation for cells with intervals, row weights, or effects on log time.

The sweep is that of ``_propagation.py``, with quadrature over each cell's own likelihood. Let Z be
its integral against the cavity N(m, s), and x its inputs, as in ``data/_response.py``. The site
needs g = d log Z / dm and k = -d2 log Z / dm2. A change in the effect acts as a change d(x) in the
inputs, so both follow from the derivatives in x along d, even where s is 0.

Two cells' inputs covary through the regressions of their scores on their own effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.sums import group_sum
from frailtymodels._native.tilted import Sites
from frailtymodels._native.units import Law, integrate_units
from frailtymodels._utils._types import Floats
from frailtymodels.data._response import response_of
from frailtymodels.data._survival import SurvivalData

from ._covariance import Covariance
from ._propagation import FixedPoint, Gaussian, Propagation

_INPUT_STEP = 2e-3  # the largest relative change in an input, for a difference


class _Tilted(NamedTuple):
    """What the renewal of the sites found beside the sites themselves."""

    cavity: Law
    variance: Floats  # (cells,), the tilted variance of the effect
    mean: Floats  # (inputs,), minus the slope of log Z
    lean: Floats  # (inputs,), minus the slope of the score's regression on the effect
    missed: bool


class _RowwiseSites(Sites):
    """Renewed sites, whose cells stand for their effects alone: each has a lean of 1."""

    tilted: _Tilted


def propagation_for(terms: list[Covariance], data: SurvivalData, threads: int) -> Propagation:
    """Return the integrator that suits the cells' likelihood."""
    return (Propagation if data.has_closed_form else RowwisePropagation)(terms, data, threads)


class RowwisePropagation(Propagation):
    """The integrator for normal effects that takes the cells' inputs in place of hazards."""

    def __init__(self, terms: list[Covariance], data: SurvivalData, threads: int) -> None:
        super().__init__(terms, data, threads)
        response = response_of(data)
        self.units, self.unit_of_input = response.units, response.unit_of_input

    def exactly(self, theta: Floats, hazard: Floats) -> FixedPoint:
        return self.solve(theta, hazard, np.ones(len(self.z)), self.sites)

    def _checked(self, hazard: Floats) -> Floats:
        return hazard  # the C core refuses a negative hazard, and a log time may be negative

    def _along_effect(self, inputs: Floats) -> Floats:
        """Return d, the change in the inputs that does what a rise of 1 in the effect does."""
        if self.units.log_time_law is None:
            return inputs
        cells, change = len(self.z), np.zeros(len(inputs))
        change[cells::3] = change[cells + 1 :: 3] = -inputs[cells + 2 :: 3]
        return change

    def _renew(self, hazard: Floats, current: Gaussian) -> Sites:
        kept = np.maximum(1 - current.variance * current.tau, 1e-14)
        pull = current.tau * current.mean - current.nu
        variance = np.maximum(current.variance, 0) / kept
        mean = current.mean + variance * pull
        cavity, along = Law("normal", mean, variance), self._along_effect(hazard)
        at = integrate_units(self.units, hazard, cavity, along[:, None], self.threads)

        # The derivative of each input's slope in the cavity's mean.
        cell, cells, with_mean = self.unit_of_input, len(self.z), at.product[:, 0]
        if self.units.log_time_law is None:
            with_mean = with_mean + at.slope
        else:
            with_mean[cells + 2 :: 3] -= at.slope[cells::3] + at.slope[cells + 1 :: 3]
        slope = self.units.events + group_sum(cell, cells, at.slope, along)
        curvature = -group_sum(cell, cells, with_mean, along)
        shrink = 1 - variance * curvature
        # Where the data outweigh the cavity those forms cancel, and the moments do not.
        strong, safe = shrink < 0.5, np.maximum(variance, 1e-300)
        shrink = np.where(strong, at.variance / safe, shrink)
        slope = np.where(strong, (at.mean - mean) / safe, slope)
        curvature = np.where(strong, (1 - shrink) / safe, curvature)
        with_mean = np.where(strong[cell], at.with_u / safe[cell], with_mean)

        tau, centre = curvature / shrink, mean + variance * slope
        sites = _RowwiseSites(
            tau=tau,
            nu=slope + tau * centre,
            log=at.log + (mean * pull - np.log(kept)) / 2,
            mean=np.ones(cells),
            centre=centre,
            lean=np.ones(cells),
            residual=-variance * shrink,
        )
        lean = -with_mean / shrink[cell]
        sites.tilted = _Tilted(cavity, at.variance, -at.slope, lean, bool(at.missed.any()))
        return sites

    def _fixed_point(self, *arguments: object, **parts: object) -> FixedPoint:
        return RowwiseFixedPoint(self, *arguments, **parts)


class RowwiseFixedPoint(FixedPoint):
    """The integral where the sweeps ended, with a ``mean`` for each input."""

    source: RowwisePropagation
    sites: _RowwiseSites

    def __init__(self, *arguments: object, **parts: object) -> None:
        super().__init__(*arguments, **parts)  # type: ignore[arg-type]
        tilted, cell = self.sites.tilted, self.source.unit_of_input
        self.inputs, self.inexact = self._hazard, tilted.missed
        self.mean = tilted.mean + tilted.lean * (self.gaussian.mean - self.sites.centre)[cell]

    @property
    def onto_cells(self) -> sparse.csr_array:
        """The matrix that turns changes in the inputs into pulls on the cells' effects."""
        cell = self.source.unit_of_input
        return sparse.csr_array((self.sites.tilted.lean, (cell, np.arange(len(cell)))))

    def covary(self, change: Floats) -> Floats:
        source, tilted = self.source, self.sites.tilted
        columns, cell = change.reshape(len(change), -1), source.unit_of_input
        if not source.units.weight.size:  # each cell has the one input H
            within = columns * self._within(None)
        else:
            within = self._within(columns)
        pulls = group_sum(cell, len(source.z), columns, tilted.lean)
        known = self.loads, self.gaussian.factor, self.sites.lean, self.sites.residual
        between = np.empty_like(pulls)
        for k, pull in enumerate(pulls.T):
            between[:, k] = source.structure.loadings.sandwich(*known, pull)
        return (within + tilted.lean[:, None] * between[cell]).reshape(change.shape)

    def _within(self, columns: Floats | None) -> Floats:
        """Multiply by each cell's second derivatives at its cavity; None stands for ones."""
        if columns is None:
            if "_of_ones" not in vars(self):
                self._of_ones = self._within(np.ones((len(self.inputs), 1)))
            return self._of_ones
        source, cavity = self.source, self.sites.tilted.cavity
        return integrate_units(source.units, self.inputs, cavity, columns, source.threads).product

    @property
    def _input_size(self) -> Floats:
        if self.source.units.log_time_law is None:
            return super()._input_size
        return np.ones(len(self.inputs))

    def covary_error(self, change: Floats) -> Floats:
        largest = np.abs(change / self._input_size).max()
        if not largest > 0:
            return np.zeros(len(change))
        step = _INPUT_STEP / largest

        def moved(by: float, sites: tuple[Floats, ...]) -> FixedPoint:
            inputs, tolerance = self.inputs + by * change, 2e-4 * _INPUT_STEP
            return self.source.solve(self.theta, inputs, self._weight, sites, tolerance=tolerance)

        above = moved(step, self.gaussian.sites)
        below = moved(-step, self._mirrored_sites(above))
        return (below.mean - above.mean) / (2 * step) - self.covary(change)
