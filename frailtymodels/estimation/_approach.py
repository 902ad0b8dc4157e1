"""Broyden's method, which brings a good start to the root without computing a Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Floats
from ._solver import Controls

_MOST_STEPS = 10


def approach(
    evaluate: Callable[[Floats, float], Any],
    start: Floats,
    jacobian: Floats,
    ends: tuple[float, float],
    controls: Controls,
    report: Callable[[Any], None],
) -> tuple[Floats, int]:
    """A point that the solver will probably accept, and the steps taken to it.

    Theta is last, and stays between ``ends``. This only proposes: at the first sign of
    trouble it stops, and the solver goes on from there.
    """
    z, score, step, lengths = start, np.zeros(len(start)), np.zeros(len(start)), [1.0, 1.0]
    z[-1] = min(max(z[-1], ends[0]), ends[1])
    free = slice(len(z) - (z[-1] in ends))
    unit = np.append(np.ones(len(z) - 1), z[-1] + 0.2)
    for steps in range(most := min(controls.maxiter, _MOST_STEPS)):
        point = evaluate(z[:-1], float(z[-1]))
        if not np.isfinite(point.merit):
            return z - step, steps
        change, score = point.equations.score - score, point.equations.score
        if steps:
            along = step / unit**2
            jacobian = jacobian + np.outer(change - jacobian @ step, along / (along @ step))
        step = np.zeros(len(z))
        try:
            step[free] = np.linalg.solve(jacobian[free, free], -score[free])
        except np.linalg.LinAlgError:
            return z, steps
        length = np.abs(step / unit).max()
        if not (0 < length < lengths[-1] / 2 and ends[0] <= z[-1] + step[-1] <= ends[1]):
            return z, steps
        report(point)
        del point  # it holds arrays as large as the data
        z = z + step
        allowed = controls.reltol * (np.maximum(np.abs(z), 0.01) / unit)[free].min()
        if steps and length * np.sqrt(length / lengths[-2]) < allowed:  # the next, at this rate
            return z, steps + 1
        lengths.append(length)
    return z, most
