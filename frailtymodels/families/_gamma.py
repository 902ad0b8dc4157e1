"""The gamma frailty, with shape and rate 1 / theta.

Given N events and the cumulative hazard H, it is again gamma, with shape N + 1 / theta and rate
H + 1 / theta.
"""

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats, Ints

from ._base import Family


class Gamma(Family):
    """Gamma frailty with mean 1 and variance ``theta``."""

    name = "gamma"
    title = "gamma"

    def _variance(self, theta: float) -> float:
        return theta

    def _kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        shape = 1 / theta
        return shape * (np.log(w * shape) - w) - np.log(w) - special.gammaln(shape)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(1 / theta, theta, size)

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        counts, which = np.unique(events, return_inverse=True)
        standard = special.gammaincinv(counts[:, None] + 1 / theta, levels)
        return standard[which] / (hazard[:, None] + 1 / theta)
