"""The product over clusters of each one's integral over its frailty, by quadrature.

The integral takes the vector of inputs that ``data/_response.py`` describes, in the place of the
units' hazards. Its ``mean`` is minus the slope in each input, and ``covary`` multiplies by the
second derivatives in them. For a unit's own H those are the frailty's posterior mean and variance.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._native.units import (
    CURVATURE_TOLERANCE,
    TOLERANCE,
    Law,
    UnitMoments,
    integrate_units,
)
from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Floats
from frailtymodels.data._response import response_of
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Integral, Integrator, ThetaDerivatives
from frailtymodels.families._base import Family

from ._laws import CONSTANT, anchor_of, density_of, difference_step

INEXACT = (
    "Some integrals over the frailty missed their tolerance, as they do when its density has a "
    "kink or the estimates are extreme. Try another family."
)


class RowwiseIntegrator(Integrator[float]):
    """The integrator for independent clusters with intervals or row weights."""

    def __init__(self, family: Family, data: SurvivalData, threads: int = 1) -> None:
        response = response_of(data)
        self.family, self._threads = family, threads
        self.units, self.unit_of_input = response.units, response.unit_of_input
        self._most_events = float(np.max(self.units.events + np.diff(self.units.start)))

    def named(self, working: float) -> float:
        return float(working)

    def anchor(self, theta: float) -> float:
        """Return the theta at which to integrate; see ``anchor_of``."""
        return anchor_of(self.family, theta, self._most_events)

    def law(self, theta: float) -> Law:
        """Return the law of the log frailty at theta, or at its anchor."""
        if theta == self.family.independence:
            return CONSTANT
        return density_of(self.family, self.anchor(theta)).law

    def moments(self, inputs: Floats, law: Law, change: Floats | None = None) -> UnitMoments:
        """Integrate every unit under this law."""
        tolerance = TOLERANCE if change is None else CURVATURE_TOLERANCE
        return integrate_units(self.units, inputs, law, change, self._threads, tolerance)

    def __call__(self, theta: float, hazard: Floats, weight: Floats) -> Integral:
        return _RowwiseIntegral(self, theta, hazard, weight)

    def exactly(self, theta: float, hazard: Floats) -> Integral:
        return self(theta, hazard, np.ones(len(self.units.events)))


class _InTheta(NamedTuple):
    """Derivatives in theta at its anchor."""

    first: Floats  # (units,), of the log integral
    second: Floats
    of_slope: Floats  # (inputs,), of its slope in each input


class _RowwiseIntegral(Integral):
    """The integral at one theta. Next to independence it follows its slopes from the anchor."""

    def __init__(
        self, source: RowwiseIntegrator, theta: float, inputs: Floats, weight: Floats
    ) -> None:
        self._source, self._inputs, self._weight = source, inputs, weight
        self._anchor, self._law = source.anchor(theta), source.law(theta)
        self._back = theta - self._anchor
        self._at = at = source.moments(inputs, self._law)
        log, slope = at.log, at.slope
        if self._back and self._law is not CONSTANT:
            in_theta = self._in_theta
            log = log + self._back * (in_theta.first + self._back / 2 * in_theta.second)
            slope = slope + self._back * in_theta.of_slope
        self.unit_logs, self.log_value, self.mean = log, float(weight @ log), -slope
        self.inexact = bool(at.missed.any())

    @cached
    def _in_theta(self) -> _InTheta:
        source, theta, at = self._source, self._anchor, self._at
        density = density_of(source.family, theta)
        if self._law is CONSTANT:
            at = source.moments(self._inputs, density.law)
        if density.constant_slopes is not None:
            first, second = density.constant_slopes
            return _InTheta(
                first=at.distance / theta**2 + first,
                second=at.distance_variance / theta**4 - 2 * at.distance / theta**3 + second,
                of_slope=at.with_distance / theta**2,
            )
        step = difference_step(source.family, theta)
        above, below = (
            source.moments(self._inputs, density_of(source.family, theta + move).law)
            for move in (step, -step)
        )
        return _InTheta(
            first=(above.log - below.log) / (2 * step),
            second=(above.log - 2 * at.log + below.log) / step**2,
            of_slope=(above.slope - below.slope) / (2 * step),
        )

    def covary(self, change: Floats) -> Floats:
        if not self._source.units.weight.size:  # each unit has the one input H
            return (change.T * self._variance).T
        columns = change.reshape(len(change), -1)
        return self._source.moments(self._inputs, self._law, columns).product.reshape(change.shape)

    @cached
    def _variance(self) -> Floats:
        ones = np.ones((len(self._inputs), 1))
        return self._source.moments(self._inputs, self._law, ones).product[:, 0]

    @property
    def unit_score(self) -> Floats:
        return (self._in_theta.first + self._back * self._in_theta.second)[:, None]

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        return ThetaDerivatives(
            unit_score=self.unit_score,
            mean=-self._in_theta.of_slope[:, None],
            hessian=np.array([[self._weight @ self._in_theta.second]]),
        )
