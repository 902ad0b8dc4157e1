"""Turns an estimator's working parameters into those that users read.

The estimator works on centred and scaled covariates, so its baseline holds at their centre c.
Users read the baseline at covariates 0, which is that one divided by exp(c'beta).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import Curve
from frailtymodels.dependence._interface import Integrator, Theta

from ._estimate import Parameters
from ._estimator import CovarianceFactors, Solution, Uncertainty
from ._sample import Scaling


class UserScale(NamedTuple):
    """The map from working parameters, and their covariance, to the reported ones."""

    scaling: Scaling
    integrator: Integrator
    strata_with_events: Ints

    def leading(self, point: Solution) -> tuple[Floats, Theta]:
        """Return the coefficients and theta, which lead the reported parameters."""
        coefficients = self.scaling.coefficients(point.x[: self.scaling.basis.shape[1]])
        return coefficients, self.integrator.named(point.theta)

    def parameters(self, point: Solution) -> Parameters:
        """Return the fitted model at this point."""
        coefficients, theta = self.leading(point)
        curve = point.curve()
        named = self._named(curve, coefficients, curve.parameters(self.strata_with_events))
        return Parameters(
            coefficients=coefficients,
            theta=theta,
            baseline=named.ravel(),
            curve=curve,
            center=self.scaling.center,
            offset_center=self.scaling.offset_center,
        )

    def _named(self, curve: Curve, coefficients: Floats, working: Floats) -> Floats:
        """Return a baseline's named parameters at covariates 0, (strata with events, names)."""
        at_center = self.scaling.center @ coefficients + self.scaling.offset_center
        return curve.named(working, log_divisor=at_center[self.strata_with_events])

    def factors(self, uncertainty: Uncertainty, fitted: Parameters) -> CovarianceFactors:
        """Return the factors of the covariance of ``fitted.vector``, by the delta method."""
        of_theta = self.integrator.jacobian(self.integrator.working(fitted.theta))
        jacobian = linalg.block_diag(self.scaling.basis, of_theta, np.eye(len(fitted.baseline)))
        if len(fitted.baseline):
            jacobian[fitted.leading :] = self._baseline_slopes(fitted) @ jacobian
        return CovarianceFactors(*(factor @ jacobian.T for factor in uncertainty.params()))

    def _baseline_slopes(self, fitted: Parameters) -> Floats:
        """Differentiate the baseline's named parameters, by complex steps, which are exact.

        The columns are the coefficients, theta and the baseline's working parameters.
        """
        p, leading, curve = len(fitted.coefficients), fitted.leading, fitted.curve
        working = curve.parameters(self.strata_with_events)
        point = np.append(fitted.vector[:leading], working)
        steps = point + 1e-30j * np.eye(len(point))
        named = [self._named(curve, z[:p], z[leading:].reshape(working.shape)) for z in steps]
        return 1e30 * np.imag(named).reshape(len(point), -1).T
