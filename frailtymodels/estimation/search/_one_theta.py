"""The search for a single theta, which every estimator shares.

An estimator splits its unknowns into theta and the rest, x. Newton's method runs on
both, but theta moves only when the sign of its equation, with x solved out, is beyond
doubt. Those signs bracket the root, so the search cannot wander off where the equation
flattens, and the sign at an end of the range reveals a boundary fit.
"""

import math
from collections.abc import Callable

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation._newton import Controls, Newton, P, Point, Search


def search_range(law: OneFrailty) -> tuple[float, float]:
    """Return the ends of theta's search, which stops just short of independence.

    At independence itself a law's derivatives are only limits.
    """
    weakest = law.independence + math.copysign(1e-8, law.strongest - law.independence)
    return min(weakest, law.strongest), max(weakest, law.strongest)


class _Bracket:
    """Where theta's root can still be. Steps are taken in log(theta + 0.2)."""

    _SHIFT = 0.2

    def __init__(self, law: OneFrailty) -> None:
        self.ends = search_range(law)
        self._limits = list(self.ends)  # below and above the root
        self._seen = [False, False]  # whether each limit is a theta that has been tried
        self._longest = 0.4 if law.upper < math.inf else 1.2

    def pressing(self, theta: float, score: float) -> bool:
        """Say whether theta is at an end of its range and its equation points beyond."""
        return theta == self.ends[int(score > 0)]

    def next_theta(self, theta: float, score: float, slope: float) -> float:
        """Narrow the bracket by this score's sign, and return the next theta to try.

        That is Newton's proposal if it lies inside the bracket. Otherwise it is halfway to a
        limit that has been tried, or an end of the range that has not.
        """
        ahead = int(score > 0)
        self._limits[1 - ahead], self._seen[1 - ahead] = theta, True
        if self._limits[1] - self._limits[0] < 1e-9 * (theta + self._SHIFT):
            # No root in so narrow a bracket: a sign was misread while x was still moving.
            self._limits[ahead], self._seen[ahead] = self.ends[ahead], False
        shifted, proposal = theta + self._SHIFT, self._newton_proposal(theta, score, slope)
        limit = self._limits[ahead]
        if (proposal < limit) == bool(ahead):
            return proposal
        return (
            math.sqrt(shifted * (limit + self._SHIFT)) - self._SHIFT if self._seen[ahead] else limit
        )

    def _newton_proposal(self, theta: float, score: float, slope: float) -> float:
        """Return theta after a Newton step in log(theta + 0.2), no longer than ``_longest``."""
        shifted = theta + self._SHIFT
        # The equation on the log scale is shifted * score. If that does not fall, use score.
        fall = -(slope * shifted + score)
        if fall <= 0:
            fall = -slope * shifted
        step = min(abs(score) / fall, self._longest) if fall > 0 else self._longest
        return theta + shifted * math.expm1(math.copysign(step, score))


def solve(
    evaluate: Callable[[Floats, float], P],
    x: Floats,
    theta: float,
    law: OneFrailty | None,
    controls: Controls,
    report: Callable[[P], None] = lambda point: None,
) -> Search[P]:
    """Find the root from this start. Without a law, theta is held fixed."""
    bracket = None if law is None else _Bracket(law)
    if bracket is not None:
        theta = min(max(theta, bracket.ends[0]), bracket.ends[1])
    point, previous_distance = evaluate(x, theta), math.inf
    for iteration in range(controls.maxiter + 1):
        report(point)
        newton = _linearise(point)
        if newton is None:
            return Search(point, iteration, "the equations are singular or not finite", None)
        # This is theta's equation as it will be once x has taken its step.
        score, step_length = newton.theta_score + newton.correction, newton.length(newton.step)
        free = bracket is not None and not bracket.pressing(point.theta, score)

        change = 0.0  # Newton's step in theta, used only to judge convergence
        if free:
            change = -score / newton.slope if newton.slope < 0 else math.inf
        distance = newton.decrement + abs(score * change)  # squared, in standard errors
        # Rounding can keep the steps from shrinking further, far below a standard error.
        at_floor = previous_distance / 4 < distance < 1e-11
        if not newton.damped and (at_floor or _within_tolerance(point, newton, change, controls)):
            return Search(point, iteration, None, None if free else _boundary(law, point.theta))
        previous_distance = distance
        if iteration == controls.maxiter:
            break

        if bracket is not None and free and _sign_is_sure(newton, score, step_length):
            moved = _move_theta(
                evaluate, point, newton, bracket.next_theta(point.theta, score, newton.slope)
            )
        else:
            moved = _move_x(evaluate, point, newton.step * min(1, 3 / max(step_length, 1e-300)))
        if moved is None:
            return Search(point, iteration, "no step brings the equations closer to 0", None)
        point = moved
    return Search(point, controls.maxiter, "it ran out of iterations", None)


def _linearise(point: Point) -> Newton | None:
    """Return the Newton step, or None if the equations are singular or not finite."""
    if not math.isfinite(point.merit):
        return None
    try:
        newton = point.newton().of_one_theta()
    except np.linalg.LinAlgError:
        return None
    return newton if math.isfinite(newton.decrement + newton.correction + newton.slope) else None


def _boundary(law: OneFrailty | None, theta: float) -> str | None:
    """Name the end of the range that stopped theta. A theta that is held has none."""
    if law is None:
        return None
    return "strongest" if theta == law.strongest else "independence"


def _sign_is_sure(newton: Newton, score: float, step_length: float) -> bool:
    """Say whether x is so near its solution that reaching it cannot change this score's sign."""
    doubt = 2 * (newton.decrement + step_length * abs(newton.correction))
    return not newton.damped and step_length < 2 and (abs(score) > doubt or step_length < 1e-6)


def _within_tolerance(point: Point, newton: Newton, change: float, controls: Controls) -> bool:
    """Say whether the equations, or the next step with this change in theta, are small enough."""
    if not math.isfinite(change):
        return False
    largest = max(newton.largest_score, abs(newton.theta_score) if change else 0)
    if largest < controls.abstol:
        return True
    if abs(change) > controls.reltol * max(point.theta, 0.01):
        return False
    steps = np.abs(newton.step + newton.drift * change)
    return bool((steps <= controls.reltol * np.maximum(np.abs(point.x), 0.01)).all())


def _move_theta(
    evaluate: Callable[[Floats, float], P], point: P, newton: Newton, theta: float
) -> P | None:
    """Move to this theta with x following, retreating while the result is not finite."""
    for _ in range(10):
        drift = newton.drift * (theta - point.theta)
        drift *= min(1, 3 / max(newton.length(drift), 1e-300))
        trial = evaluate(point.x + newton.step + drift, theta)
        if math.isfinite(trial.merit):
            return trial
        theta = (theta + point.theta) / 2
    return None


def _move_x(evaluate: Callable[[Floats, float], P], point: P, step: Floats) -> P | None:
    """Take this step at fixed theta, halved until the merit falls; None if it never does."""
    for halving in range(20):
        trial = evaluate(point.x + step / 2**halving, point.theta)
        # So short a step is right even if rounding hides its gain.
        tiny = halving == 0 and np.abs(step).max(initial=0) < 1e-4 and math.isfinite(trial.merit)
        if tiny or trial.merit < point.merit:
            return trial
    return None
