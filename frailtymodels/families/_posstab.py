"""The positive stable frailty w, with E[exp(-s w)] = exp(-s^theta) for 0 < theta <= 1."""

import math

import numpy as np

from frailtymodels._utils._types import Floats

from . import _stable
from ._base import Family


class PositiveStable(Family):
    """Frailty with the Laplace transform ``exp(-s**theta)``; independence is at 1."""

    name = "posstab"
    title = "positive stable"
    independence = 1.0
    upper = 1.0
    _start = 0.8
    _strongest = 0.02
    _finite_mean = False
    _max_events = 20_000

    def _checked(self, theta: float) -> float:
        if theta == 0:
            raise ValueError("theta of the positive stable family must be above 0.")
        return super()._checked(theta)

    def _variance(self, theta: float) -> float:
        return 0.0 if theta == 1 else math.inf

    def _kendall_tau(self, theta: float) -> float:
        return 1 - theta

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        return _stable.log_density_of_log(np.log(w), theta) - np.log(w)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(_stable.draw_log(theta, size, rng))
