"""Quantiles of a normal log frailty, given N events and the cumulative hazard H.

Its density is proportional to ``exp(N eta - H exp(eta)) * normal(eta; mean, variance)``. At the
distance d from its mode, the log density has fallen by

    expected * (exp(d) - 1 - d) + d^2 / (2 variance),    where expected = H exp(mode).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats, Ints

_PLACES, _WEIGHTS = special.roots_legendre(24)
_FAR = 7.5  # the normal score beyond which the mass is negligible
_ROWS_AT_ONCE = 5000


def tilted_quantiles(
    scores: Floats, events: Floats | Ints, hazard: Floats, mean: Floats, variance: Floats
) -> Floats:
    """Return the quantiles of eta at these normal scores, (scores, rows).

    The other arguments are (rows,). A row with no hazard stays normal, with a shifted mean.
    """
    shifted = mean + events * variance
    out = shifted + scores[:, None] * np.sqrt(variance)
    skewed = np.flatnonzero((hazard > 0) & (variance > 0))
    for first in range(0, len(skewed), _ROWS_AT_ONCE):
        rows = skewed[first : first + _ROWS_AT_ONCE]
        # The mode solves y + log y = this argument, in y = variance * expected.
        pull = special.wrightomega(np.log(variance[rows] * hazard[rows]) + shifted[rows]).real
        density = _AboutMode(expected=pull / variance[rows], variance=variance[rows])
        out[:, rows] = shifted[rows] - pull + density.quantiles(scores)
    return out


class _AboutMode(NamedTuple):
    """The density of the distance from the mode, for each of some rows."""

    expected: Floats
    variance: Floats

    def fall(self, distance: Floats) -> Floats:
        """Return how far the log density is below its highest."""
        return self.expected * (np.expm1(distance) - distance) + distance**2 / (2 * self.variance)

    def quantiles(self, scores: Floats) -> Floats:
        """Refine the rough quantiles by two of Newton's steps on the exact normal score."""
        lowest, highest, *rough = self._rough_quantiles(np.r_[-_FAR, _FAR, scores])
        distance = np.array(rough)
        for _ in range(2):
            below, above = self._mass(lowest, distance), self._mass(distance, highest)
            total = below + above
            score = np.sign(above - below) * special.ndtri(np.minimum(below, above) / total)
            slope = np.sqrt(2 * np.pi) * np.exp(score**2 / 2 - self.fall(distance)) / total
            distance += (scores[:, None] - score) / slope
        return distance

    def _mass(self, low: Floats, high: Floats) -> Floats:
        """Integrate the density, whose height at the mode is taken as 1."""
        points = low + np.multiply.outer((_PLACES + 1) / 2, high - low)
        return np.tensordot(_WEIGHTS, np.exp(-self.fall(points)), 1) * (high - low) / 2

    def _rough_quantiles(self, scores: Floats) -> Floats:
        """Find where the signed root of twice the fall, nearly a normal score, has these values.

        Near the mode the exact score is higher by a constant, which comes from the skewness.
        """
        curvature = self.expected + 1 / self.variance
        root = scores[:, None] - self.expected / (3 * curvature**1.5)
        distance = root / np.sqrt(curvature)
        for _ in range(100):
            slope = self.expected * np.expm1(distance) + distance / self.variance
            excess = self.fall(distance) - root**2 / 2
            step = np.divide(excess, slope, np.zeros(slope.shape), where=np.abs(root) > 1e-4)
            distance -= step
            if np.abs(step).max() < 1e-4:
                break
        return distance
