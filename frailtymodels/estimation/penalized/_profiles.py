"""Profiles of Firth's penalised likelihood in the coefficients.

A coefficient is held by one more quadratic penalty, which is very stiff. Firth's term is then still
that of the whole model, as Heinze and Schemper (2001) require, and theta is estimated anew. The
stiff penalty's pull is the profile's slope, so Newton's method finds where

    sqrt(2 (maximum - profile)) = z.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.search._run import search, start_near

_STIFFNESS = 1e6  # in units of the coefficient's precision
_MOST_STEPS = 30
_FARTHEST = 200  # standard errors; a limit beyond that is infinite


class Profiles:
    """The maxima of a penalised likelihood with some of its coefficients held."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        settings, fitted = problem.settings, estimate.parameters
        self._problem, self._maximum, self._beta = problem, estimate.llf, fitted.coefficients
        self._se = np.sqrt(np.diag(estimate.cov))
        controls = replace(settings.controls, maxiter=100, reltol=1e-4)
        quadrature = replace(settings.quadrature, rule="builtin")
        self._objective = problem.objective.with_settings(
            replace(settings, controls=controls, quadrature=quadrature)
        )
        self._penalty = self._objective.penalty
        x = self._objective.resume(problem.scaling.working(self._beta), fitted.curve)
        self._start = x, fitted.theta

    def deviance(self, columns: Sequence[int]) -> float:
        """Return the likelihood-ratio statistic for these coefficients being 0; NaN on failure."""
        self._near = self._start
        return self._held(list(columns), np.zeros(len(columns)))[0]

    def _held(self, columns: list[int], values: Floats) -> tuple[float, Floats]:
        """Return the deviance and its slopes at these values, searching from the last solution."""
        problem, objective, penalty = self._problem, self._objective, self._penalty
        scaling, weights = problem.scaling, _STIFFNESS / self._se[columns] ** 2
        assert penalty is not None
        for k, value, weight in zip(columns, values, weights, strict=True):
            penalty = penalty.holding(scaling.basis[k], value - scaling.origin[k], weight)
        objective.penalty, (x, theta), free = penalty, self._near, problem.settings.theta is None
        working = objective.integrator.working(
            start_near(problem.dependence, theta) if free else theta
        )
        with np.errstate(all="ignore"):
            found = search(objective, x, working, free, lambda point: None)
        if found.failure:
            return math.nan, np.full(len(columns), np.nan)
        coefficients, theta = problem.scale.leading(found.point)
        self._near, short = (found.point.x, theta), values - coefficients[columns]
        # The search ends a little short of the values, and the profile goes on at its slope.
        deviance = 2 * (self._maximum - found.point.llf) + weights @ short**2
        return max(float(deviance), 0.0), 2 * weights * short

    def limit(self, column: int, z: float) -> float:
        """Return where the signed root of a coefficient's deviance is z; NaN on failure."""
        self._near, unit = self._start, math.copysign(self._se[column], z)
        inside, outside, distance = 0.0, math.inf, abs(z)
        for _ in range(_MOST_STEPS):
            deviance, slope = self._held([column], self._beta[[column]] + unit * distance)
            root, ahead = math.sqrt(deviance), math.nan
            inside, outside = (distance, outside) if root < abs(z) else (inside, distance)
            if slope[0] * unit > 0:
                ahead = distance + (abs(z) - root) * 2 * root / (slope[0] * unit)
                if abs(root - abs(z)) < 2e-3:
                    return float(self._beta[column] + unit * ahead)
            if inside > _FARTHEST:
                return math.copysign(math.inf, z)
            farthest = min(outside, 3 * distance)
            distance = ahead if inside < ahead < farthest else (inside + farthest) / 2
        return math.nan

    def table(self, alpha: float) -> Floats:
        """Return each coefficient's limits and p-value, (coefficients, 3).

        They are NaN for a coefficient that has no standard error, or is part of a smooth term.
        """
        out, z = np.full((len(self._beta), 3), np.nan), -special.ndtri(alpha / 2)
        wanted = np.isfinite(self._se[: len(out)])
        for each in self._problem.settings.penalties:
            wanted[each.columns[:0] if each.on_baseline else each.columns] = False
        for k in np.flatnonzero(wanted).tolist():
            out[k] = self.limit(k, -z), self.limit(k, z), special.chdtrc(1, self.deviance([k]))
        return out
