"""From an estimator's working parameters to those that users read."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import ParametricCurve
from frailtymodels.dependence._interface import Integrator, Theta

from ._estimate import Parameters
from ._estimator import CovarianceFactors, Solution, Uncertainty
from ._sample import Scaling


class UserScale(NamedTuple):
    scaling: Scaling
    integrator: Integrator
    strata_with_events: Ints

    def leading(self, point: Solution) -> tuple[Floats, Theta]:
        """The coefficients and theta."""
        coefficients = self.scaling.coefficients(point.x[: self.scaling.basis.shape[1]])
        return coefficients, self.integrator.named(point.theta)

    def parameters(self, point: Solution) -> Parameters:
        (coefficients, theta), curve, named = self.leading(point), point.curve(), np.empty(0)
        if isinstance(curve, ParametricCurve):
            named = self._named(curve, coefficients, curve.working[self.strata_with_events]).ravel()
        center = self.scaling.center, self.scaling.offset_center
        return Parameters(coefficients, theta, named, curve, *center)

    def _named(self, curve: ParametricCurve, coefficients: Floats, working: Floats) -> Floats:
        """A baseline's named parameters at covariates 0, (strata with events, parameters)."""
        shift = self.scaling.center @ coefficients + self.scaling.offset_center
        moved = working - np.outer(shift[self.strata_with_events], curve.baseline.level)
        values = np.column_stack(curve.baseline.reported(moved.T, curve.time_unit))
        with np.errstate(over="ignore"):
            return np.where(curve.baseline.positive, np.exp(values), values)

    def factors(self, uncertainty: Uncertainty, fitted: Parameters) -> CovarianceFactors:
        """For ``fitted.vector``."""
        p, lead, curve = len(fitted.coefficients), fitted.leading, fitted.curve
        of_theta = self.integrator.jacobian(self.integrator.working(fitted.theta))
        jacobian = linalg.block_diag(self.scaling.basis, of_theta, np.eye(len(fitted.baseline)))
        if isinstance(curve, ParametricCurve):
            working = curve.working[self.strata_with_events]
            point = np.append(fitted.vector[:lead], working)
            steps = point + 1e-30j * np.eye(len(point))  # complex steps give exact derivatives
            named = [self._named(curve, z[:p], z[lead:].reshape(working.shape)) for z in steps]
            jacobian[lead:] = 1e30 * np.imag(named).reshape(len(point), -1).T @ jacobian
        return CovarianceFactors(*(factor @ jacobian.T for factor in uncertainty.params()))
