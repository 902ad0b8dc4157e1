"""Ways to do without a Jacobian, which costs twice what the equations do.

After a step s that changes the equations by y, Broyden's method updates a rough Jacobian J to J
+ (y - J s) a' / (a's), so that J s = y. Here a is the part of s across the step before.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._newton import Controls

_MOST_STEPS = 10


def approach(
    evaluate: Callable[[Floats, float], Any],
    start: Floats,
    jacobian: Floats,
    ends: tuple[float, float],
    controls: Controls,
    report: Callable[[Any], None],
) -> tuple[Floats, int]:
    """Return a point near the root, found by Broyden's method, and the number of steps to it.

    Theta is last, and stays between ``ends``. This only proposes: at the first sign of trouble
    it stops, and the solver goes on from there.
    """
    current, lengths = start, [1.0, 1.0]
    current[-1] = min(max(current[-1], ends[0]), ends[1])
    free = slice(len(current) - (current[-1] in ends))
    jacobian = jacobian * np.outer(_units(current), _units(current))
    score = step = earlier_step = np.zeros(len(current))
    last_good = current
    for steps in range(most := min(controls.maxiter, _MOST_STEPS)):
        point, unit = evaluate(current[:-1], float(current[-1])), _units(current)
        if not np.isfinite(point.merit):
            return last_good, steps
        score_change, score = point.equations.score * unit - score, point.equations.score * unit
        if steps:
            along = _across(step, earlier_step)
            jacobian = jacobian + np.outer(score_change - jacobian @ step, along / (along @ step))
        earlier_step, step = step, np.zeros(len(current))
        try:
            step[free] = np.linalg.solve(jacobian[free, free], -score[free])
        except np.linalg.LinAlgError:
            return current, steps
        length, proposal = (
            np.abs(step).max(),
            current + np.append(step[:-1], np.expm1(step[-1])) * unit,
        )
        if not (0 < length < lengths[-1] / 2 and ends[0] <= proposal[-1] <= ends[1]):
            return current, steps
        report(point)
        del point  # it holds arrays as large as the data
        current, last_good = proposal, current
        allowed = controls.reltol * (np.maximum(np.abs(current), 0.01) / unit)[free].min()
        if steps and length * np.sqrt(length / lengths[-2]) < allowed:  # the next, at this rate
            return current, steps + 1
        lengths.append(length)
    return current, most


def _units(z: Floats) -> Floats:
    """Return each parameter's unit. The equations are closer to linear in log(theta + 0.2)."""
    return np.append(np.ones(len(z) - 1), z[-1] + 0.2)


def _across(step: Floats, earlier: Floats) -> Floats:
    """Return the direction along which an update keeps what the earlier step taught."""
    rest = step - earlier * (earlier @ step) / max(earlier @ earlier, 1e-300)
    return rest if rest @ rest > 0.01 * (step @ step) else step


class RecentJacobian:
    """An earlier point's Jacobian, which in the last steps does as well as a new one."""

    _CLOSE, _MOST_LOANS = 2e-3, 2

    def __init__(self, upper: float) -> None:
        self._upper, self._loans = upper, 0
        self._known: tuple[Floats, float, Floats] | None = None

    def near(self, point: Any) -> Floats:
        """Return the last Jacobian if it was found close to this point, or else a new one."""
        if self._known is not None and self._loans < self._MOST_LOANS:
            x, theta, jacobian = self._known
            # Large clusters make the equations change quickly next to an end of theta's range.
            close = abs(point.theta - theta) <= self._CLOSE * min(theta, self._upper - theta)
            if close and np.abs(point.x - x).max(initial=0) <= self._CLOSE:
                self._loans += 1
                return jacobian
        self._known, self._loans = (point.x, point.theta, point.jacobian), 0
        return point.jacobian
