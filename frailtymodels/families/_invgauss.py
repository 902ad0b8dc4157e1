"""The inverse Gaussian frailty w, with variance theta.

density(w) = exp(-(w - 1)^2 / (2 theta w)) / sqrt(2 pi theta w^3)
"""

import numpy as np

from frailtymodels._utils._types import Floats

from ._base import Family


class InverseGaussian(Family):
    """Inverse Gaussian frailty with mean 1 and variance ``theta``."""

    name = "invgauss"
    title = "inverse Gaussian"
    _strongest = 1e4
    _strongest_advice = (
        "Its Kendall's tau cannot pass 0.5; try frailty='gamma' or frailty='lognormal'."
    )

    def _variance(self, theta: float) -> float:
        return theta

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        return -((w - 1) ** 2) / (2 * theta * w) - 1.5 * np.log(w) - 0.5 * np.log(2 * np.pi * theta)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        # Michael, Schucany and Haas (1976), from the larger root, which does not cancel.
        half = theta * rng.standard_normal(size) ** 2 / 2
        root = 1 + half + np.sqrt(half * (2 + half))
        return np.where(rng.random(size) * (1 + root) < 1, root, 1 / root)
