"""How a bootstrap keeps each replicate's cumulative baseline in few numbers.

A parametric baseline is kept as its working parameters. A step baseline can have as many steps as
there are events, so it is kept as its ratio to the fitted baseline at some of them, the knots.
That ratio changes slowly, and is interpolated between the knots.
"""

from dataclasses import replace

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import Curve, ParametricCurve, StepCurve
from frailtymodels.fit._fit import Replicates

from ._step_grid import choose_knots, interpolate


def knots_to_keep(fitted: Curve, size: int) -> Ints:
    """Choose about ``size`` steps at which to keep the draws; a parametric curve has none."""
    if isinstance(fitted, StepCurve):
        return choose_knots(fitted, np.arange(len(fitted.time)), size)
    return np.empty(0, int)


def pack_curve(drawn: Curve, *, fitted: Curve, knots: Ints) -> Floats:
    """Return the numbers that stand for one replicate's curve."""
    if isinstance(drawn, ParametricCurve):
        return drawn.working
    assert isinstance(drawn, StepCurve) and isinstance(fitted, StepCurve)
    return drawn.cumhaz[knots] / fitted.cumhaz[knots]


def unpack_curves(fitted: Curve, replicates: Replicates, stratum: Ints, time: Floats) -> Floats:
    """Return every replicate's curve at these points, (points, replicates)."""
    if isinstance(fitted, ParametricCurve):
        curves = (replace(fitted, working=working) for working in replicates.curves)
        return np.column_stack([curve.at(stratum, time) for curve in curves])
    assert isinstance(fitted, StepCurve)
    steps = np.maximum(fitted.slots(stratum, time) - 1, 0)
    ratios = interpolate(fitted, replicates.knots, replicates.curves.T, steps)
    return fitted.at(stratum, time)[:, None] * ratios
