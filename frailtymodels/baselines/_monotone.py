"""Keeps a spline's cumulative hazard rising where no row would stop it from falling.

An exact event needs a positive hazard at its time, but an interval only needs the cumulative hazard
to be higher at its end than at its start. So the log-likelihood of interval-censored rows gets

    -stiffness * sum over a grid of max(0, floor - s)^3,

where s is the slope of the log cumulative hazard in log time, which is 1 for a constant hazard.
That is exactly 0 for any spline whose slope stays above the floor.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats

from ._base import ParametricBaseline
from ._flexible import Spline

_FLOOR = 0.02
_POINTS_BETWEEN_KNOTS = 200
_STIFFNESS = 100.0  # for each event, so that the data cannot pull a slope down to 0


class Wall(NamedTuple):
    """The addition to the log-likelihood, and its derivatives in each stratum's parameters."""

    value: float
    gradient: Floats  # (strata, parameters)
    hessian: Floats  # (strata, parameters, parameters)


class Monotone:
    """The wall below the slopes of a spline that is fitted to so many events."""

    def __init__(self, spline: ParametricBaseline, events: int) -> None:
        assert isinstance(spline, Spline)
        knots = spline._log_knots
        grid = np.unique(np.linspace(knots[:-1], knots[1:], _POINTS_BETWEEN_KNOTS))
        self._slopes = spline._basis(grid)[1]  # (parameters, grid)
        self._stiffness = _STIFFNESS * events

    def rises(self, working: Floats) -> bool:
        """Say whether every stratum's curve rises throughout; working is (strata, parameters)."""
        return bool(np.all(working @ self._slopes > 0))

    def at(self, working: Floats, weight: float) -> Wall:
        """Evaluate the wall, for clusters of this mean weight."""
        slopes, stiffness = self._slopes, self._stiffness * weight
        short = np.maximum(_FLOOR - working @ slopes, 0)
        return Wall(
            value=-stiffness * float(np.sum(short**3)),
            gradient=3 * stiffness * short**2 @ slopes.T,
            hessian=-6 * stiffness * (short[:, None] * slopes) @ slopes.T,
        )
