"""Ridge, lasso and elastic net, for every likelihood.

    minimise   -profile(b) + sum_j l1_j |b_j| + l2_j b_j^2 / 2

The profile is the log-likelihood at its maximum over theta and the baseline. That is a fit with no
coefficients and an offset, and so is quick however many covariates there are. Its gradient is the
likelihood's own at that maximum. Each step minimises the penalty plus a quadratic model of the
profile, whose curvature starts as Cox's information and learns the rest by BFGS updates.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._cox import cox_terms
from frailtymodels.estimation._newton import Search
from frailtymodels.estimation._objective import ObjectivePoint
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation._start import Start
from frailtymodels.estimation.search._run import search, start_near

#: A step that predicts less gain than this ends a search: on a path, and for the estimate.
ROUGH, EXACT = 1e-4, 1e-13


class Profiled(NamedTuple):
    """The likelihood's maximum at given working coefficients."""

    beta: Floats
    found: Search[ObjectivePoint]  # its point is one of the whole model

    @property
    def llf(self) -> float:
        return self.found.point.llf


class ElasticNetSolver:
    """Follows a problem's penalised estimate from one size of penalty to the next.

    ``best`` is the latest solution, and the start for the next.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        self.problem, self._rows = problem, rows
        self.unit = np.diag(problem.scaling.basis)  # a coefficient is this times its working one
        self._scale, self.failure, self.iterations = 1.0, "", 0
        zero = np.zeros(len(self.unit))
        self._start = problem.working_start(Start(zero, problem.dependence.start))
        self._whole = problem.objective
        self._set_tolerance(ROUGH)
        self.best = self.profile(zero, None)

    def _set_tolerance(self, tolerance: float) -> None:
        settings = self.problem.settings
        if tolerance == ROUGH:
            controls = replace(settings.controls, reltol=max(settings.controls.reltol, 1e-3))
            quadrature = replace(settings.quadrature, rule="builtin")
            settings = replace(settings, controls=controls, quadrature=quadrature)
        if settings is not self._whole.settings:
            self._whole = self._whole.with_settings(settings)

    def profile(self, beta: Floats, near: Profiled | None) -> Profiled:
        """Maximise over theta and the baseline, starting from ``near``."""
        problem, whole, rest = self.problem, self._whole, copy.copy(self._whole)
        for name in {"sample", "rows"} & vars(whole).keys():  # grouped times keep two orders
            own = getattr(whole, name)
            empty = np.empty((len(own.offset), 0))
            setattr(rest, name, replace(own, exog=empty, offset=own.offset + own.exog @ beta))
        x, theta = self._start if near is None else (near.found.point.x, near.found.point.theta)
        if near is not None and near.found.boundary is not None:
            named = start_near(problem.dependence, whole.integrator.named(theta))
            theta = whole.integrator.working(named)
        with np.errstate(all="ignore"):
            free = problem.settings.theta is None
            found = search(rest, x[len(beta) :], theta, free, lambda point: None)
            point = whole.evaluate(np.append(beta, found.point.x), found.point.theta)
        return Profiled(beta, Search(point, found.iterations, found.failure, found.boundary))

    def gradient(self, at: Profiled) -> Floats:
        """Return the profile's slopes in the working coefficients."""
        return at.found.point.gradient()[: len(self.unit)]

    def _cox_information(self) -> Floats:
        sample, timeline = self._whole.cox_inputs()
        sign = -1 if self.problem.settings.baseline.accelerated else 1
        events, linear = timeline.count_events(sample.event_weight), sign * self.best.beta
        information = cox_terms(sample, timeline, events, sample.linear(linear)).information
        return information + 1e-9 * events.sum() * np.eye(len(linear))

    def solve(self, alpha: Floats, l1_weight: float, tolerance: float) -> Floats:
        """Return the coefficients for each one's ``alpha``, and set ``best`` and ``degrees``."""
        l1 = self._rows * alpha * l1_weight * self.unit
        l2 = self._rows * alpha * (1 - l1_weight) * self.unit**2

        def penalty(beta: Floats) -> float:
            return float(l1 @ np.abs(beta) + l2 @ beta**2 / 2)

        if tolerance != ROUGH:
            self._set_tolerance(tolerance)
            self.best = self.profile(self.best.beta, self.best)
        curvature, slope = self._scale * self._cox_information(), self.gradient(self.best)
        self.failure = "it ran out of iterations"
        for self.iterations in range(3 * self.problem.settings.controls.maxiter):  # noqa: B020
            at = self.best
            goal = lasso_step(curvature + np.diag(l2), slope + curvature @ at.beta, l1, at.beta)
            step = goal - at.beta
            gain = slope @ step + penalty(at.beta) - penalty(goal)
            if step @ curvature @ step + l2 @ step**2 < tolerance:
                self.failure = at.found.failure or ""
                break
            for share in min(1, 3 / np.abs(step).max()) / 2.0 ** np.arange(15):
                trial = self.profile(goal if share == 1 else at.beta + share * step, at)
                rise = trial.llf - at.llf + penalty(at.beta) - penalty(trial.beta)
                # So small a gain may be hidden by rounding, or by the integral's error.
                if rise > 0 or (gain < 1e-3 and rise > -1e-3):
                    break
            else:
                self.failure = "no step raises the penalised likelihood"
                break
            self.best, before, slope = trial, slope, self.gradient(trial)
            curvature = self._learn(curvature, trial.beta - at.beta, before - slope)
            if gain < self.problem.dependence.reltol**2 * 1e3:  # all that the integral can tell
                self.failure = trial.found.failure or ""
                break
        active = np.ix_(*[self.best.beta != 0] * 2)
        shrunk = np.linalg.solve((curvature + np.diag(l2))[active], np.diag(l2)[active])
        self.degrees = len(shrunk) - float(np.trace(shrunk))
        return self.unit * self.best.beta

    def _learn(self, curvature: Floats, step: Floats, change: Floats) -> Floats:
        """Update the curvature from the gradient's fall over a step, rescaling it at the first."""
        image, observed = curvature @ step, float(change @ step)
        if not 1e-3 * (step @ image) < observed < math.inf:
            return curvature
        if self.iterations == 0:
            ratio = float(np.clip(observed / (step @ image), 0.2, 5))
            self._scale, curvature, image = self._scale * ratio, curvature * ratio, image * ratio
        return (
            curvature
            + np.outer(change, change) / observed
            - np.outer(image, image) / (step @ image)
        )


def lasso_step(matrix: Floats, linear: Floats, l1: Floats, start: Floats) -> Floats:
    """Minimise ``b' matrix b / 2 - linear' b + l1' |b|`` exactly, by an active-set method.

    With the signs given, the minimum solves linear equations. A move towards it stops where a
    coefficient reaches 0, which then leaves the set. At the minimum, those whose slope beats their
    penalty join it. Every move lowers the objective, so no set comes twice.
    """
    beta, sign = start.copy(), np.sign(start)
    for _ in range(20 * len(beta) + 20):
        active, goal = np.flatnonzero((sign != 0) | (l1 == 0)), np.zeros(len(beta))
        if len(active):
            factor = linalg.cho_factor(matrix[np.ix_(active, active)], check_finite=False)
            goal[active] = linalg.cho_solve(factor, (linear - l1 * sign)[active])
        crossing = np.flatnonzero((goal * sign < 0) & (l1 > 0))
        if len(crossing):
            shares = beta[crossing] / (beta - goal)[crossing]
            beta += shares.min() * (goal - beta)
            leaving = crossing[shares == shares.min()]
            beta[leaving] = sign[leaving] = 0
            continue
        beta, slope = goal, linear - matrix @ goal
        joining = (sign == 0) & (l1 > 0) & (np.abs(slope) > l1 * (1 + 1e-9))
        if not joining.any():
            break
        sign[joining] = np.sign(slope[joining])
    return beta
