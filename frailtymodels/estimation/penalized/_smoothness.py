"""Chooses the weights of quadratic penalties by the Laplace marginal likelihood.

Near a fit the log-likelihood is quadratic in one block's deviations u = R x + shift. Once the other
parameters are integrated out, and on the axes of its information, it is sum z u - d u^2 / 2. The
prior is normal with precision w, the weight, so twice the log marginal likelihood is

    M(w) = sum z^2 / (d + w) - log(1 + d / w).

M'(w) = 0 is the fixed point of the Fellner-Schall update (Wood and Fasiolo 2017), which takes the
information as constant in w. It is solved here directly, since that update only creeps towards the
infinite weight of a straight line. Fit and choice alternate until the degrees of freedom settle.
Theta is held in each choice, and estimated in each fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._newton import Newton
from frailtymodels.estimation._objective import ObjectivePoint
from frailtymodels.estimation._penalty import WorkingPenalty
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation._start import Start
from frailtymodels.estimation.search._run import search, start_near

_MOST_ROUNDS, _MOST_SWEEPS = 40, 20
#: The weights have settled once no term's degrees of freedom change by more than this.
_SETTLED = 0.02
#: Log weights to try, relative to the largest d. The last leaves a line, to 0.001 of a degree.
_GRID = np.linspace(-21, 8, 117)
_ROUGH_RELTOL = 0.03


def fit_with_smoothness(
    problem: Problem,
    sandwich: bool,
    start: Start | None = None,
    show: Callable[[int, Floats], None] | None = None,
) -> Estimate:
    """Fit the model, first choosing the penalties' weights if any has none.

    The problem keeps those weights in its settings, so that every refit holds them. With a
    ``sandwich`` the rows' weights are sampling weights, whose size is no evidence of wiggles.
    """
    if all(each.weight is not None for each in problem.settings.penalties):
        return problem.estimate(sandwich, start, show)
    settings, objective = problem.settings, problem.objective
    rough = replace(
        settings,
        controls=replace(settings.controls, reltol=max(settings.controls.reltol, _ROUGH_RELTOL)),
        quadrature=replace(settings.quadrature, rule="builtin"),
    )
    estimator, (x, theta) = objective.with_settings(rough), problem.working_start(start)
    penalty, settled = objective.penalty, False
    assert penalty is not None
    dispersion = problem.mean_weight if sandwich else 1.0
    with np.errstate(all="ignore"):
        for done in range(_MOST_ROUNDS):
            estimator.penalty = penalty
            found = search(estimator, x, theta, settings.theta is None, lambda point: None)
            newton = _last_step(found.point)
            if newton is None:
                break
            x, theta = found.point.x, found.point.theta
            if found.boundary is not None:
                named = start_near(problem.dependence, estimator.integrator.named(theta))
                theta = estimator.integrator.working(named)
            weights, change = _best_weights(penalty, x, newton, dispersion, anywhere=done < 2)
            if done >= _MOST_ROUNDS // 4:  # the choice is swinging, and half steps calm it
                weights = np.sqrt(weights * penalty.weights)
            penalty = replace(penalty, weights=weights)
            if settled := change < _SETTLED:
                break
    problem.set_weights(penalty.weights)
    estimate = problem.estimate_from(x, theta, sandwich, show)
    if settled or estimate.diagnostics.failure:
        return estimate
    failure = "the choice of smoothness did not settle"
    return replace(estimate, diagnostics=replace(estimate.diagnostics, failure=failure))


def _last_step(point: object) -> Newton | None:
    """Return the Newton step at a point, or None if it is singular or not finite."""
    assert isinstance(point, ObjectivePoint)
    try:
        newton = point.last_newton or point.newton()
    except np.linalg.LinAlgError:
        return None
    return newton if np.isfinite(newton.decrement) else None


def _best_weights(
    penalty: WorkingPenalty, x: Floats, newton: Newton, dispersion: float, anywhere: bool
) -> tuple[Floats, float]:
    """Maximise M for each block in turn. Return the weights, and the largest change in a term's df.

    Each search climbs from the present weight, unless it may go ``anywhere``.
    """
    size, weights = penalty.root.shape[1], penalty.weights.copy()
    assert newton.inverse is not None
    mean = penalty.deviations(x + newton.step)
    cov = penalty.root @ newton.inverse[:size, :size] @ penalty.root.T
    blocks = [np.flatnonzero(penalty.block == j) for j in range(len(weights))]

    def degrees() -> Floats:
        return np.bincount(penalty.block, 1 - weights[penalty.block] * np.diag(cov), len(weights))

    first = degrees()
    for _ in range(_MOST_SWEEPS if len(blocks) > 1 else 1):
        before = degrees()
        for j, own in enumerate(blocks):
            variance, axes = np.linalg.eigh(cov[np.ix_(own, own)])
            if not variance[0] > 0:
                continue
            along = mean[own] @ axes
            information, score = 1 / variance - weights[j], along / variance
            best = _peak(information, score / np.sqrt(dispersion), weights[j], anywhere)
            # The posterior under the new weight follows by Woodbury's identity.
            gain, through = (best - weights[j]) / (1 + (best - weights[j]) * variance), cov[:, own]
            through = through @ axes
            mean, cov = mean - through @ (gain * along), cov - (through * gain) @ through.T
            weights[j] = best
        if np.abs(degrees() - before).max() < _SETTLED / 10:
            break
    return weights, float(np.abs(degrees() - first).max())


def _peak(information: Floats, score: Floats, weight: float, anywhere: bool) -> float:
    """Return the weight that maximises M, given d and z."""
    known = information > 1e-9 * max(information.max(), 1e-3 * weight)
    if not known.any():
        return weight
    d, z = information[known], score[known]
    trials = d.max() * np.exp(_GRID)[:, None]
    height = np.sum(z * z / (d + trials) - np.log1p(d / trials), axis=1)
    k = int(height.argmax() if anywhere else np.abs(np.log(trials / weight)).argmin())
    for way in (1, -1):
        while 0 <= k + way < len(height) and height[k + way] > height[k]:
            k += way
    if k in (0, len(height) - 1):
        return float(trials[k, 0])
    left, middle, right = height[k - 1 : k + 2]
    vertex = (left - right) / (2 * min(left - 2 * middle + right, -1e-300))
    return float(trials[k, 0] * np.exp(vertex * (_GRID[1] - _GRID[0])))
