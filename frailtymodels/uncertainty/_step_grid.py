"""A few steps of a baseline that stand for all of them."""

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import StepCurve


def choose_knots(curve: StepCurve, steps: Ints, size: int) -> Ints:
    """Choose about ``size`` of these sorted steps, among them each stratum's first and last.

    They lie densest at the ends, where the relative error of a baseline changes fastest.
    """
    if len(steps) <= size:
        return steps
    knots = []
    for part in filter(len, np.split(steps, np.searchsorted(steps, curve.bounds[1:-1]))):
        count = max(3, size * len(part) // len(steps) // 3)
        near = np.geomspace(1, len(part), count).round().astype(int)
        even = np.linspace(0, len(part) - 1, count).astype(int)
        knots.append(part[np.concatenate([near - 1, even, len(part) - near])])
    return np.unique(np.concatenate(knots))


def interpolate(curve: StepCurve, knots: Ints, values: Floats, steps: Ints) -> Floats:
    """Carry values, (knots, columns), to other steps, linearly in the log of the baseline."""
    above = np.searchsorted(knots, steps)
    below = np.where(knots[above] == steps, above, above - 1)
    low, high, here = (np.log(curve.cumhaz[k]) for k in (knots[below], knots[above], steps))
    share = np.divide(here - low, high - low, out=np.zeros(len(steps)), where=high > low)[:, None]
    return values[below] * (1 - share) + values[above] * share
