"""Foresees, without refitting, whether the restricted likelihood would change a fit.

One Newton step from the maximum of the likelihood moves theta by ``C a'``, where C is theta's
covariance and a' the slope of the restricted likelihood's adjustment. The same differences give
each coefficient's degrees of freedom. The coefficients and the baseline are held throughout.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Bools
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._problem import Problem

from ._criterion import moved, settled, theta_steps
from ._information import (
    half_log_determinant,
    has_level_information,
    is_too_large,
    level_information,
)
from ._restricted import theta_root

#: With more groups than this, besides a few for the coefficients, nothing is computed.
FEW_GROUPS = 30
_MOST_ALLOWED_FOR = 5


class Foresight(NamedTuple):
    """What a fit by the restricted likelihood would show."""

    fewest_df: float = math.inf  # among the coefficients
    #: The largest change in a variance, as a share of it; infinite if one would leave 0.
    reml_move: float = 0.0


def _has_few_groups(problem: Problem) -> Bools:
    """Mark the working parameters of the random terms that have few groups."""
    data, dependence = problem.data, problem.dependence
    most = FEW_GROUPS + min(data.exog.shape[1], _MOST_ALLOWED_FOR)
    if data.cells is None or not isinstance(dependence, NormalEffects):
        return np.full(np.size(dependence.start), data.n_clusters <= most)
    few = [term.n_levels <= most for term in data.cells.terms]
    return np.repeat(few, [term.size for term in dependence.terms])


def foresee(problem: Problem, estimate: Estimate) -> Foresight:
    """Return what ``reml=True`` would do to a maximum-likelihood estimate with few groups."""
    data, search, dependence = problem.data, estimate.diagnostics, problem.dependence
    few = _has_few_groups(problem)
    if not few.any() or is_too_large(data) or not has_level_information(problem.estimator):
        return Foresight()
    if search.failure or search.runaway.any() or search.boundary == "strongest":
        return Foresight()
    objective, fitted = settled(problem.objective), estimate.parameters
    if dependence.integrated:  # the fixed rule is quicker
        quadrature = replace(problem.settings.quadrature, rule="builtin")
        objective = objective.with_settings(replace(problem.settings, quadrature=quadrature))
    theta, integrator = objective.integrator.working(fitted.theta), objective.integrator
    steps, free = theta_steps(objective, theta), integrator.free(theta, search.boundary)
    moves, steps, free = np.diag(steps)[few], steps[few], free[few]
    with np.errstate(all="ignore"):
        x = objective.resume(problem.scaling.working(fitted.coefficients), fitted.curve)
        points = [objective.evaluate(x, moved(theta, by)) for by in (0 * moves[0], *moves)]
        matrices = np.array([level_information(p, objective.sample, data.n_strata) for p in points])
        adjustment = -np.array([half_log_determinant(each) for each in matrices])
        if not np.isfinite(adjustment).all():
            return Foresight()

        root = theta_root(problem, estimate)
        p = objective.sample.exog.shape[1]
        variances = np.einsum("kii->ki", np.linalg.inv(matrices))[:, :p]
        spread = np.sum(
            (root[few].T @ ((variances[1:] - variances[0]) / steps[:, None])) ** 2, axis=0
        )
        fewest_df = float(np.min(2 * variances[0] ** 2 / spread, initial=math.inf))

        criterion = adjustment + [point.llf for point in points]
        if np.any(~free & (criterion[1:] > criterion[0])):
            return Foresight(fewest_df, math.inf)
        change = root @ (root[few].T @ ((adjustment[1:] - adjustment[0]) / steps))
        named = zip(
            dependence.parameters,
            np.ravel(fitted.theta),
            integrator.jacobian(theta) @ change,
            strict=True,
        )
        shares = [
            abs(move / (value - each.null))
            for each, value, move in named
            if each.scale != "fisher" and value != each.null
        ]
    return Foresight(fewest_df, float(max(shares, default=0.0)))
