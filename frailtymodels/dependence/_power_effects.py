"""The posterior of a cluster's log multipliers, when each kind takes one frailty to a power.

With N_k events and the cumulative hazard H_k of kind k, the log frailty u has its prior law times

    product over k of exp(N_k p_k u - H_k exp(p_k u)),

and kind k's log multiplier is p_k u. That law is log-concave. It is tabulated on a grid that is
centred at its mode and widens as sinh does, so as to reach the end of the gamma's long left tail.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse, special

from frailtymodels._native.units import Grid
from frailtymodels._utils._types import Floats, Ints

from ._interface import GroupEffects
from .rowwise._posterior import grid_quantiles

_POINTS = np.linspace(-5, 5, 161)  # whose sinh is the distance from the mode, in standard errors
_CHUNK = 4096  # clusters that are tabulated at once


def log_prior(family: str, theta: float, u: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log density of u = log w, less a constant, its slope, and minus its curvature."""
    if family == "gamma":
        return (u - np.expm1(u)) / theta, -np.expm1(u) / theta, np.exp(u) / theta
    if family == "invgauss":
        bend = np.cosh(u) / theta
        return -2 * np.sinh(u / 2) ** 2 / theta - u / 2, -np.sinh(u) / theta - 0.5, bend
    return -u * u / (2 * theta), -u / theta, np.full_like(u, 1 / theta)


class PoweredEffects(GroupEffects):
    """Every fitted cluster's log multipliers, with a row for each cluster and kind in turn.

    ``powers`` is (kinds,), and ``events`` and ``hazard`` are (clusters, kinds).
    """

    def __init__(
        self, family: str, theta: float, powers: Floats, events: Ints, hazard: Floats
    ) -> None:
        self._family, self._theta, self._powers = family, theta, powers
        self._drift, self._hazard = events @ powers, hazard
        self.seen, self.rest = np.ones(hazard.size, bool), None

    def _multipliers(self, u: Floats) -> Floats:
        return np.exp(np.minimum(u[..., None] * self._powers, 300))

    def _mode(self, drift: Floats, hazard: Floats) -> tuple[Floats, Floats]:
        """Return each cluster's most likely log frailty, and minus the curvature there."""
        u, powers = np.zeros(len(drift)), self._powers
        longest = 1 / np.abs(powers).max()
        for _ in range(500):
            _, slope, bend = log_prior(self._family, self._theta, u)
            expected = hazard * self._multipliers(u)
            bend = bend + expected @ powers**2
            step = (slope + drift - expected @ powers) / bend
            u += step.clip(-longest, longest)
            if np.abs(step).max() < 1e-9:
                break
        return u, bend

    def _grids(self) -> Iterator[tuple[slice, Grid]]:
        """Yield some clusters at a time, with their posteriors; none if there is no frailty."""
        for first in range(0, len(self._drift) if self._theta else 0, _CHUNK):
            part = slice(first, first + _CHUNK)
            drift, hazard = self._drift[part], self._hazard[part]
            mode, bend = self._mode(drift, hazard)
            u = mode[:, None] + np.outer(bend**-0.5, np.sinh(_POINTS))
            with np.errstate(over="ignore"):
                log_share = log_prior(self._family, self._theta, u)[0] + drift[:, None] * u
                log_share -= np.einsum("cpk,ck->cp", self._multipliers(u), hazard)
            yield part, Grid(u, special.softmax(log_share + np.log(np.cosh(_POINTS)), axis=1))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean and variance of u, and the mean's slopes in the hazards, (clusters, kinds)."""
        (mean, variance), slopes = np.zeros((2, len(self._drift))), np.zeros(self._hazard.shape)
        for part, (u, share) in self._grids():
            mean[part] = (share * u).sum(axis=1)
            deviation = u - mean[part, None]
            variance[part] = (share * deviation**2).sum(axis=1)
            slopes[part] = -np.einsum("cp,cpk->ck", share * deviation, self._multipliers(u))
        return mean, variance, np.where(self._hazard > 0, slopes, 0.0)

    @property
    def mean(self) -> Floats:
        return np.outer(self._moments[0], self._powers).ravel()

    @property
    def variance(self) -> Floats:
        return np.outer(self._moments[1], self._powers**2).ravel()

    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        assert survived is None
        out = np.zeros((len(scores), *self._hazard.shape))
        for part, grid in self._grids():
            for k, power in enumerate(self._powers):  # a negative power turns the order round
                out[:, part, k] = power * grid_quantiles(grid, np.sign(power) * scores)
        return out.reshape(len(scores), -1)

    def covariance(self, other: GroupEffects) -> NoReturn:
        raise ValueError("A joint model has no contrasts between clusters. See frailties().")

    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        by_unit = hazard_slopes.toarray().reshape(*self._hazard.shape, -1)
        of_u = np.einsum("ck,cks->cs", self._moments[2], by_unit)
        return (of_u[:, None] * self._powers[:, None]).reshape(self._hazard.size, -1)
