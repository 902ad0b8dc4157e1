"""Newton's method up a likelihood whose theta is the entries of Cholesky factors.

Those have no range to respect. A variance of 0 or a correlation of 1 is an ordinary maximum, at
a column of zeros. The gradient always vanishes there, so it is the curvature, which is the score
in the variance, that tells such a maximum from a saddle.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence.normal._covariance import NEGLIGIBLE
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimator import Estimator, Solution
from frailtymodels.estimation._newton import Controls, Newton, Search
from frailtymodels.estimation._objective import Objective

_LARGEST_SD = 10.0  # beyond it, a variance is taken to grow without bound
_ALL_BUT_ZERO = 2e-3  # a column of a factor about this short is tried at 0
_TOWARDS_WALL = 0.6  # the most of the way that one step goes
_AT_WALL = 1e-4  # a blocked search this near to a wall ends there
_BEFORE_TURNING = 12  # iterations


class _Step(NamedTuple):
    """A whole Newton step in x and theta."""

    x: Floats
    theta: Floats
    length: float
    gain: float  # about twice the rise in the log-likelihood that it predicts
    concave: bool  # whether a maximum can be where it starts


class _Move(NamedTuple):
    """Where a line search ended."""

    point: Solution
    share: float  # of the whole step
    tiny: bool  # whether the step was so short that it was taken on trust


def climb(
    estimator: Estimator,
    x: Floats,
    theta: Floats,
    directions: Floats,
    report: Callable[[Solution], None] = lambda point: None,
    maxiter: int | None = None,
    walls: Floats | None = None,
) -> Search[Solution]:
    """Maximise the likelihood, with theta moving only along the orthonormal ``directions``.

    ``directions`` is (theta's parameters, free directions). ``walls @ theta`` is kept positive.
    A search that presses against a wall ends there, with the boundary "wall".
    """
    controls, point, slack = estimator.settings.controls, estimator.evaluate(x, theta), 0.0
    previous_length = 1e-300
    maxiter = controls.maxiter if maxiter is None else maxiter
    for iteration in range(maxiter + 1):
        report(point)
        newton = _linearise(point)
        if newton is None:
            return Search(point, iteration, "the equations are singular or not finite", None)
        step = _whole_step(np.asarray(point.theta), newton, directions)
        # The last error of the sweeps must be as small as the step, so the start never counts.
        if iteration > 0 and _is_maximum(newton, step, directions, controls):
            return Search(point, iteration, None, None)
        if np.abs(point.theta).max() > _LARGEST_SD:
            return Search(point, iteration, None, "strongest")
        if iteration == maxiter:
            break
        share = _allowed_share(np.asarray(point.theta), step, walls)
        if share is None:
            return Search(point, iteration, None, "wall")
        move = _line_search(estimator, point, step, share, slack)
        if move is None:
            return Search(point, iteration, "no step raises the likelihood", None)
        trial = move.point
        # At the rate at which the steps are shrinking, the next would be within the tolerance.
        if (
            move.tiny
            and not newton.damped
            and step.length * max(step.length / previous_length, 0.05) < controls.reltol
        ):
            report(trial)
            return Search(trial, iteration + 1, None, None)
        previous_length = step.length if move.share == 1 else 1e-300
        point, slack = trial, 1e-3 * min(abs(trial.llf - point.llf), 100) + 1e-12 * abs(trial.llf)
    return Search(point, maxiter, "it ran out of iterations", None)


def _whole_step(theta: Floats, newton: Newton, directions: Floats) -> _Step:
    """Return theta's step along the free directions, with x following it."""
    change, gain, concave = _theta_step(theta, newton, directions)
    in_x = newton.step + newton.drift @ change
    return _Step(in_x, change, max(newton.length(in_x), np.abs(change).max()), gain, concave)


def _is_maximum(newton: Newton, step: _Step, directions: Floats, controls: Controls) -> bool:
    """Say whether the likelihood curves down here, with a small enough step, score or gain."""
    largest = max(newton.largest_score, np.abs(newton.theta_score @ directions).max(initial=0))
    small = step.length <= controls.reltol or largest < controls.abstol or step.gain < 1e-13
    return step.concave and not newton.damped and small


def _allowed_share(theta: Floats, step: _Step, walls: Floats | None) -> float | None:
    """Return the share of the step to try first, or None if theta presses against a wall."""
    share = min(1, 3 / max(step.length, 1e-300))
    if walls is None:
        return share
    room, approach = walls @ theta, -(walls @ step.theta)
    blocked = share * approach > _TOWARDS_WALL * room
    if np.any(room[blocked] < _AT_WALL):
        return None
    return np.min(_TOWARDS_WALL * room[blocked] / approach[blocked], initial=share)


def _line_search(
    estimator: Estimator, point: Solution, step: _Step, share: float, slack: float
) -> _Move | None:
    """Halve the step until the log-likelihood falls by less than ``slack``; None if it never does.

    After three failures the point's own value may be off. If the integrals can be made more
    exact, the move is then to the same point, evaluated again.
    """
    for halving in range(20):
        trial = estimator.evaluate(point.x + share * step.x, point.theta + share * step.theta)
        # So short a step is right even if the integral's error hides its gain.
        tiny = step.concave and share == 1 and step.length < 1e-3 and math.isfinite(trial.llf)
        if tiny or trial.llf > point.llf - slack:
            return _Move(trial, share, tiny)
        if halving == 2 and estimator.integrator.tighten():
            return _Move(estimator.evaluate(point.x, point.theta), 0.0, False)
        share /= 2
    return None


def climb_to_boundary(
    estimator: Objective, x: Floats, theta: Floats, free: bool, report: Callable[[Solution], None]
) -> Search[Solution]:
    """Climb, and then set to 0 any column of a factor that is negligible."""
    effects, axes = estimator.dependence, np.eye(len(theta))
    assert isinstance(effects, NormalEffects)
    if not free:
        return climb(estimator, x, theta, axes[:, :0], report)
    found = _climb_turning(estimator, effects, x, theta, report)
    point, theta = found.point, np.asarray(found.point.theta)
    # ``free`` drops columns below NEGLIGIBLE; scaling theta moves that limit to _ALL_BUT_ZERO.
    kept = estimator.integrator.free(theta * (NEGLIGIBLE / _ALL_BUT_ZERO), None)
    if kept.all() or found.failure or found.boundary:
        return found
    last = climb(estimator, point.x, theta * kept, axes[:, kept])
    if last.point.llf < point.llf - 1e-5 and estimator.integrator.free(theta, None).all():
        return found
    report(last.point)
    return Search(last.point, found.iterations + 1, last.failure, "effects")


def _climb_turning(
    estimator: Objective,
    effects: NormalEffects,
    x: Floats,
    theta: Floats,
    report: Callable[[Solution], None],
) -> Search[Solution]:
    """Climb, turning each correlated term to its principal axes whenever progress is slow.

    A factor with a small early pivot makes a curved ridge; on its principal axes it has none.
    The result's factors have no negative diagonal, as the errors of the named parameters assume.
    """
    controls, done, axes = estimator.settings.controls, 0, np.eye(len(theta))
    correlated = any(term.size > len(term.columns) for term in effects.terms)
    rotations = [np.eye(len(term.columns)) for term in effects.terms]
    turned = estimator

    def turned_back(point: Solution) -> Solution:
        parts = zip(effects.split(np.asarray(point.theta)), rotations, strict=True)
        out = copy.copy(point)
        out.theta = np.hstack(
            [term.from_root(rotation @ term.factor(part)) for (term, part), rotation in parts]
        )
        return out

    while True:
        allowed = min(_BEFORE_TURNING if correlated else controls.maxiter, controls.maxiter - done)
        found = climb(turned, x, theta, axes, lambda point: report(turned_back(point)), allowed)
        done, point = done + found.iterations, turned_back(found.point)
        if found.iterations < allowed or not found.failure or done >= controls.maxiter:
            same = turned is estimator and np.allclose(point.theta, found.point.theta, 0, 1e-12)
            point = found.point if same else estimator.evaluate(point.x, point.theta)
            return replace(found, point=point, iterations=done)
        rotations, turned_effects, theta = _on_principal_axes(effects, np.asarray(point.theta))
        turned, x = estimator.with_dependence(turned_effects), point.x


def _on_principal_axes(
    effects: NormalEffects, theta: Floats
) -> tuple[list[Floats], NormalEffects, Floats]:
    """Return each term's rotation to its principal axes, and the effects and theta on those."""
    own = list(effects.split(theta))
    rotations = [term.axes(part) for term, part in own]
    pairs = list(zip(own, rotations, strict=True))
    terms = [replace(term, scale=term.scale @ rotation) for (term, _), rotation in pairs]
    parts = [term.from_root(rotation.T @ term.factor(part)) for (term, part), rotation in pairs]
    return rotations, NormalEffects(terms), np.hstack(parts)


def _linearise(point: Solution) -> Newton | None:
    """Return the Newton step, or None if the equations are singular or not finite."""
    if not math.isfinite(point.llf):
        return None
    try:
        newton = point.newton()
    except np.linalg.LinAlgError:
        return None
    return newton if math.isfinite(newton.decrement + np.sum(newton.slope)) else None


def _theta_step(theta: Floats, newton: Newton, directions: Floats) -> tuple[Floats, float, bool]:
    """Return theta's step, about twice the whole gain, and whether a maximum can be here.

    Along an axis that curves upwards the step is at least 0.1, so as to leave a saddle.
    """
    values, vectors = np.linalg.eigh(-directions.T @ newton.slope @ directions)
    vectors = directions @ vectors
    score = (newton.theta_score + newton.correction) @ vectors
    along = score / np.maximum(np.abs(values), 1e-4)
    rising = values < -1e-3
    along[rising] = np.copysign(np.maximum(np.abs(along), 0.1), score)[rising]
    longest = 0.3 + 0.3 * np.abs(theta) @ np.abs(vectors)
    along = np.clip(along, -longest, longest)
    return vectors @ along, float(newton.decrement + score @ along), not rising.any()
