"""Ways to do without a Jacobian, which costs twice what the equations do."""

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
    """By Broyden's method, a point that the solver will probably accept, and the steps to it.

    Theta is last, and stays between ``ends``. This only proposes: at the first sign of
    trouble it stops, and the solver goes on from there.
    """
    z, lengths = start, [1.0, 1.0]
    z[-1] = min(max(z[-1], ends[0]), ends[1])
    free = slice(len(z) - (z[-1] in ends))
    jacobian = jacobian * np.outer(_units(z), _units(z))
    score = step = earlier = np.zeros(len(z))
    last_good = z
    for steps in range(most := min(controls.maxiter, _MOST_STEPS)):
        point, unit = evaluate(z[:-1], float(z[-1])), _units(z)
        if not np.isfinite(point.merit):
            return last_good, steps
        change, score = point.equations.score * unit - score, point.equations.score * unit
        if steps:
            along = _across(step, earlier)
            jacobian = jacobian + np.outer(change - jacobian @ step, along / (along @ step))
        earlier, step = step, np.zeros(len(z))
        try:
            step[free] = np.linalg.solve(jacobian[free, free], -score[free])
        except np.linalg.LinAlgError:
            return z, steps
        length, proposal = np.abs(step).max(), z + np.append(step[:-1], np.expm1(step[-1])) * unit
        if not (0 < length < lengths[-1] / 2 and ends[0] <= proposal[-1] <= ends[1]):
            return z, steps
        report(point)
        del point  # it holds arrays as large as the data
        z, last_good = proposal, z
        allowed = controls.reltol * (np.maximum(np.abs(z), 0.01) / unit)[free].min()
        if steps and length * np.sqrt(length / lengths[-2]) < allowed:  # the next, at this rate
            return z, steps + 1
        lengths.append(length)
    return z, most


def _units(z: Floats) -> Floats:
    """The equations are closer to linear in log(theta + 0.2), as the solver has it too."""
    return np.append(np.ones(len(z) - 1), z[-1] + 0.2)


def _across(step: Floats, earlier: Floats) -> Floats:
    """An update along this direction keeps what the earlier step taught."""
    rest = step - earlier * (earlier @ step) / max(earlier @ earlier, 1e-300)
    return rest if rest @ rest > 0.01 * (step @ step) else step


class RecentJacobian:
    """In the last steps of a search, the Jacobian of the point before does as well as a new one."""

    _CLOSE, _MOST_LOANS = 2e-3, 2

    def __init__(self, upper: float) -> None:
        self._upper, self._loans = upper, 0
        self._known: tuple[Floats, float, Floats] | None = None

    def near(self, point: Any) -> Floats:
        if self._known is not None and self._loans < self._MOST_LOANS:
            x, theta, jacobian = self._known
            # Large clusters make the equations change quickly next to an end of theta's range.
            close = abs(point.theta - theta) <= self._CLOSE * min(theta, self._upper - theta)
            if close and np.abs(point.x - x).max(initial=0) <= self._CLOSE:
                self._loans += 1
                return jacobian
        self._known, self._loans = (point.x, point.theta, point.jacobian), 0
        return point.jacobian
