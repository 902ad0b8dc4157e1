"""The log-normal frailty: w = exp(u), where u is normal with mean 0 and variance theta."""

import math

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats, Ints

from ._base import Family
from ._tilted_normal import tilted_quantiles


class LogNormal(Family):
    """Frailty whose log is normal with mean 0 and variance ``theta``."""

    name = "lognormal"
    title = "log-normal"
    _strongest = 100.0
    _integrated = True

    def _variance(self, theta: float) -> float:
        return math.exp(theta) * math.expm1(theta) if theta < 350 else math.inf

    def _log_mean(self, theta: float) -> tuple[float, float]:
        return theta / 2, 0.5

    def _kendall_tau(self, theta: float) -> float:
        # Given two clusters' frailties, tau is tanh(d / 2)^2, d their normal log ratio.
        scale = math.sqrt(theta / 2)
        nodes, weights = special.roots_legendre(80)
        end = min(9.0, 20 / scale)  # beyond it tanh is 1, or the density 0
        z = end * (nodes + 1) / 2
        inside = end * np.sum(weights * np.tanh(scale * z) ** 2 * np.exp(-z * z / 2))
        return float(inside / math.sqrt(2 * math.pi) + 2 * special.ndtr(-end))

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        return -(np.log(w) ** 2) / (2 * theta) - np.log(w) - 0.5 * np.log(2 * np.pi * theta)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        return rng.lognormal(0.0, math.sqrt(theta), size)

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        log_quantiles = tilted_quantiles(
            scores=special.ndtri(levels),
            events=events,
            hazard=hazard,
            mean=np.zeros(len(events)),
            variance=np.full(len(events), theta),
        )
        return np.exp(log_quantiles).T
