"""The restricted likelihood, as an objective that the usual searches can climb.

    R(theta) = llf(x(theta), theta) + a(theta),        a = -log det(I) / 2

Here x(theta) maximises the likelihood with theta held, and I is ``level_information`` at that
point. This is Cox and Reid's adjusted profile likelihood, and for normal effects Lee and Nelder's
h-likelihood fit. The derivatives of the adjustment a are differences along the path x(theta).
"""

import contextlib
import copy
import math
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, Curve
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation._estimator import (
    CovarianceFactors,
    Estimator,
    Settings,
    Solution,
    Uncertainty,
)
from frailtymodels.estimation._newton import Newton
from frailtymodels.estimation._objective import Objective, ObjectivePoint
from frailtymodels.estimation._sample import Scaling

from ._information import half_log_determinant, level_information

#: The finest tolerance of a search that the differences support.
_RELTOL = 1e-5
#: x is at its maximum once the next step's squared length, in standard errors, is below this.
_SOLVED = 1e-9
_MOST_STEPS = 60
_NEAR_ZERO = 0.03


def theta_steps(objective: Estimator, theta: Theta) -> Floats:
    """Return a short step for each working parameter, which points into theta's range.

    I changes on the scale of a variance plus one over a group's events, so the steps do too.
    """
    noise, law = 1 / max(objective.sample.unit_events.max(), 10), objective.dependence
    if not isinstance(law, OneFrailty):
        return 0.006 * (np.abs(theta) + max(math.sqrt(noise), 0.05))
    low, high = law.range
    step = 0.005 * (abs(float(theta) - law.independence) + noise)
    return np.array([step if theta - low < high - theta else -step])


def moved(theta: Theta, change: Floats) -> Theta:
    """Add a vector to theta, which stays a float if it is one."""
    return theta + change if np.ndim(theta) else float(theta + change[0])


def settled(objective: Objective) -> Objective:
    """Return a copy whose every integral is found in full, as differences need."""
    other = copy.copy(objective)
    other.integrator = copy.copy(objective.integrator)
    other.integrator.tighten()
    return other


class Restricted(Estimator):
    """The restricted likelihood of the objective ``plain``. Each evaluation solves for x."""

    def __init__(self, plain: Objective, n_strata: int) -> None:
        self.plain, self.n_strata = settled(plain), n_strata
        self.dependence, self.sample = plain.dependence, plain.sample
        self.integrator = self.plain.integrator
        controls = plain.settings.controls
        controls = replace(controls, reltol=max(controls.reltol, _RELTOL))
        self.settings = replace(plain.settings, controls=controls)

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        """Do nothing, since the plain objective holds the rows."""

    def start(self, beta: Floats, theta: Theta) -> Floats:
        return self.plain.start(beta, theta)

    def resume(self, beta: Floats, curve: Any) -> Floats:
        return self.plain.resume(beta, curve)

    def with_settings(self, settings: Settings) -> "Restricted":
        return Restricted(self.plain.with_settings(settings), self.n_strata)

    def with_dependence(self, dependence: Dependence) -> "Restricted":
        return Restricted(self.plain.with_dependence(dependence), self.n_strata)

    def information(self, point: ObjectivePoint) -> Floats:
        """Return I at a point of the plain objective."""
        return level_information(point, self.sample, self.n_strata)

    def evaluate(self, x: Floats, theta: Theta) -> "RestrictedPoint":
        """Maximise the likelihood from x with theta held, and adjust it there."""
        point = self.plain.evaluate(x, theta)
        for _ in range(_MOST_STEPS):
            try:
                newton = point.newton() if math.isfinite(point.llf) else None
            except np.linalg.LinAlgError:
                break
            if newton is None or not newton.decrement > _SOLVED:
                return RestrictedPoint(self, point, newton)
            step = newton.step * min(1, 3 / newton.length(newton.step))
            for halving in range(20):
                trial = self.plain.evaluate(point.x + step / 2**halving, theta)
                # So short a step is right even if rounding hides its gain.
                if trial.llf > point.llf - 1e-4 * (newton.decrement < 1e-4):
                    break
            point = trial
        return RestrictedPoint(self, point, None)


class Adjustment(NamedTuple):
    """Derivatives in the working theta along the path x(theta)."""

    gradient: Floats  # (parameters,), of the adjustment a
    hessian: Floats  # (parameters, parameters), of a
    information: Floats  # (parameters, columns, columns), of I


class RestrictedPoint(Solution):
    """The restricted likelihood ``llf`` at one theta. It is NaN if x has no maximum there."""

    def __init__(self, source: Restricted, plain: ObjectivePoint, newton: Newton | None) -> None:
        self._source, self.plain, self._newton = source, plain, newton
        self.x, self.theta, self.inexact = plain.x, plain.theta, plain.inexact
        self.information = source.information(plain)
        self.llf = (
            math.nan if newton is None else plain.llf - half_log_determinant(self.information)
        )
        self.merit = -self.llf

    def _information_after(self, change: Floats, exact: bool) -> Floats:
        """Return I when theta moves so, and x follows."""
        assert self._newton is not None
        x, theta = self.x + self._newton.drift @ change, moved(self.plain.theta, change)
        point = self._source.plain.evaluate(x, theta)
        if exact:  # the path bends away from its tangent, and one Newton step returns to it
            with contextlib.suppress(np.linalg.LinAlgError):
                point = self._source.plain.evaluate(x + point.newton().step, theta)
        return self._source.information(point)

    @cached_property
    def adjustment(self) -> Adjustment:
        """The derivatives, as exact as standard errors need."""
        return self._differentiate(exact=True)

    def _differentiate(self, exact: bool) -> Adjustment:
        """Fit a parabola through three points along each parameter.

        Unless ``exact``, x follows its tangent, which leaves the Hessian good only to search with.
        """
        theta, law = self.plain.theta, self._source.dependence
        steps = theta_steps(self._source, theta)
        count, moves = len(steps), np.diag(steps)
        if self._newton is None:
            shapes = (count,), (count, count), (count, *self.information.shape)
            return Adjustment(*(np.full(shape, np.nan) for shape in shapes))
        # The third point is one step back, or two steps on if that would leave the range.
        at_end = isinstance(law, OneFrailty) and not law.range[0] < theta - steps[0] < law.range[1]
        far = 2.0 if at_end else -1.0

        # The centre takes the same last step in x as the other points, so that it cancels.
        centre = self._information_after(0 * steps, exact) if exact else self.information

        def after(change: Floats) -> tuple[float, Floats]:
            """Return the changes in a and in I."""
            other = self._information_after(change, exact)
            return half_log_determinant(centre) - half_log_determinant(other), other - centre

        def slope(first: Any, second: Any) -> Any:
            return (far * far * first - second) / (far * far - far)

        gradient, hessian, rises, slopes = np.empty(count), np.empty((count, count)), [], []
        for k, step in enumerate(steps):
            rise, change = after(moves[k])
            far_rise, far_change = after(far * moves[k])
            gradient[k] = slope(rise, far_rise) / step
            hessian[k, k] = 2 * (rise - gradient[k] * step) / step**2
            rises.append(rise)
            slopes.append(slope(change, far_change) / step)
        for j, k in combinations(range(count), 2):
            joint = after(moves[j] + moves[k])[0] - rises[j] - rises[k]
            hessian[j, k] = hessian[k, j] = joint / (steps[j] * steps[k])
        return Adjustment(gradient, hessian, np.array(slopes))

    def newton(self) -> Newton:
        if self._newton is None:
            raise np.linalg.LinAlgError("The likelihood has no maximum at this theta.")
        # Next to a factor of 0 the Hessian alone tells a maximum from a saddle.
        near_zero = np.ndim(self.theta) and np.abs(self.theta).min() < _NEAR_ZERO
        adjustment = self.adjustment if near_zero else self._differentiate(exact=False)
        return self._newton._replace(
            theta_score=self._newton.theta_score + adjustment.gradient,
            slope=self._newton.slope + adjustment.hessian,
        )

    def unadjusted(self) -> Solution:
        return self.plain

    def curve(self) -> Curve:
        return self.plain.curve()

    def row_hazard(self) -> Floats:
        return self.plain.row_hazard()

    def posterior_means(self) -> Floats:
        return self.plain.posterior_means()

    def uncertainty(self, sandwich: bool, free: Bools) -> Uncertainty:
        """Return the covariances. The clusters' influences in a sandwich take theta as known."""
        if sandwich or not free.any():
            return self.plain.uncertainty(sandwich, np.zeros_like(free))
        places = self._source.sample.exog.shape[1] + np.flatnonzero(free)
        curvature = self.adjustment.hessian[np.ix_(free, free)]
        return _RestrictedErrors(self.plain.uncertainty(False, free), places, curvature)


class _RestrictedErrors:
    """The likelihood's covariances, with theta's own taken from the restricted criterion.

    The likelihood's covariance of any estimates is ``held + d' C0 d``. The first part takes theta
    as known, d is how they move with theta, and C0 is theta's covariance. Here C0 gives way to
    ``C = (C0^-1 - a'')^-1``, by adding ``d' (C - C0) d`` as further rows of the factors.
    """

    def __init__(self, plain: Uncertainty, places: Ints, curvature: Floats) -> None:
        self._plain, self._params = plain, plain.params()
        self._theta = self._params.left[:, places]
        before = self._theta.T @ self._params.right[:, places]
        try:
            self._precision = np.linalg.inv(before)
            self._change = np.linalg.inv(self._precision - curvature) - before
        except np.linalg.LinAlgError:
            self._precision = self._change = np.full_like(before, np.nan)

    def _extended(self, factors: CovarianceFactors) -> CovarianceFactors:
        drift = self._precision @ (self._theta.T @ factors.right)
        return CovarianceFactors(
            left=np.vstack([factors.left, drift]),
            right=np.vstack([factors.right, self._change @ drift]),
        )

    def params(self) -> CovarianceFactors:
        return self._extended(self._params)

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        return self._extended(self._plain.curve(sums))
