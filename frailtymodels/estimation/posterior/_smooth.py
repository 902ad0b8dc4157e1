"""A quadratic penalty as a prior.

A penalised block of x is ``flat @ a + curved @ b``. The penalty ignores a, such as a smooth's
straight line, which gets a weak normal prior. It is in proportion to ``|b|^2``, so each b is normal
with the mean 0 and a common standard deviation, which has a prior of its own.

Drawing b itself makes a funnel if the data say little of it, and drawing b / sd does if they say
much. So the sampler moves ``b * sqrt(1 / sd^2 + d)``, where d is the data's information about b.
"""

import math

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats, Ints


class SmoothPrior:
    """The prior of the entries ``places`` of x, whose penalty is ``|root @ x[places]|^2``.

    ``information`` is the likelihood's, roughly. ``size`` is the expected length of the curved part
    at a standard deviation of 1. The sampler's quantities are a and then b, at the same places, and
    the standard deviation is at ``sd_place``.
    """

    def __init__(
        self, places: Ints, root: Floats, information: Floats, size: float, sd_place: int
    ) -> None:
        curved = np.linalg.pinv(root)
        curved *= size / np.linalg.norm(curved)
        known, axes = np.linalg.eigh(curved.T @ information @ curved)
        self.flat, self._known = linalg.null_space(root), np.maximum(known, 0)
        self.basis = np.hstack([self.flat, curved @ axes])
        self.places, self.sd_place = places, sd_place
        self.curved_places = places[self.flat.shape[1] :]

    def deviations(self, free: Floats, sd: float) -> tuple[Floats, Floats, float]:
        """Return b, the share of its variance that the data leave, and the log density."""
        left = 1 / (1 + self._known * sd * sd)
        log_density = float(np.log(left).sum() - left @ free**2) / 2
        return sd * np.sqrt(left) * free, left, log_density

    def slopes(self, free: Floats, sd: float, left: Floats, by_b: Floats) -> tuple[Floats, float]:
        """Return the log posterior's slopes in the free numbers and the sd, given that in b."""
        root = np.sqrt(left)
        of_prior = (1 - left) @ (left * free**2 - 1) / sd
        return by_b * sd * root - left * free, float(by_b @ (free * left * root) + of_prior)

    @staticmethod
    def size_of(columns: int, on_baseline: bool) -> float:
        """Return the length of working parameters that moves the log hazard by about 1."""
        return math.sqrt(columns) if on_baseline else 1.0
