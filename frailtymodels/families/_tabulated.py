"""What the laws that are integrated from a table of their density share.

A subclass tabulates g, the log density of u = log w, and the kernel integrates

    phi(N, H) = E[w^N exp(-H w)] = integral of exp(N u - H exp(u) + g(u)) du.

The law's summaries all come from phi. Its mean is phi(1, 0), and its variance is the posterior
variance at N = H = 0. Next to independence a law is too narrow to tabulate, so the table at
``_weakest`` stands in, and its answers are extrapolated in theta.
"""

from abc import abstractmethod

import numpy as np

from frailtymodels._native.density import DensityTable, density_kernel
from frailtymodels._native.kernel import Kernel, Quadrature
from frailtymodels._utils._types import Floats

from ._base import Family

_BUILTIN = Quadrature("builtin")


class Tabulated(Family):
    """A family whose phi is integrated from a table of the density of log w."""

    _integrated = True
    #: Nearer to independence than this theta, the answers follow their slopes from it.
    _weakest: float
    #: There the variance goes as this power of theta's distance from independence.
    _variance_power = 1.0

    @abstractmethod
    def _table(self, theta: float) -> DensityTable:
        """Return the table at a theta that is no nearer to independence than ``_weakest``."""

    def _kernel(
        self, theta: float, how: Quadrature | None = None, unit_mean: bool = False
    ) -> Kernel:
        if theta == self.independence:
            return super()._kernel(theta)
        tabulated, share = self._tabulated_at(theta)
        table = self._table(tabulated)
        if unit_mean and np.isfinite(log_mean := self._log_mean_with_derivatives(tabulated)).all():
            table = table.divided(log_mean)
        kernel, _ = density_kernel(
            table,
            theta,
            how or Quadrature(),
            back=theta - tabulated,
            shrink=share**self._variance_power,
        )
        return kernel

    def _tabulated_at(self, theta: float) -> tuple[float, float]:
        """Return the theta whose table serves, and the ratio of the distances from independence."""
        share = (theta - self.independence) / (self._weakest - self.independence)
        return (theta, 1.0) if share >= 1 else (self._weakest, share)

    def _log_mean_with_derivatives(self, theta: float) -> Floats:
        """Return the log of the frailty's mean and its two derivatives in theta, (3,)."""
        at = self._kernel(theta, _BUILTIN).posterior(np.ones(1, int), np.zeros(1))
        return np.concatenate([at.log_phi, at.dlog_phi, at.d2log_phi])

    def _log_mean(self, theta: float) -> tuple[float, float]:
        value, slope, _ = self._log_mean_with_derivatives(theta)
        return (0.0, 0.0) if theta == self.independence else (value, slope)

    def _variance(self, theta: float) -> float:
        kernel = self._kernel(theta, _BUILTIN)
        return float(kernel.posterior(np.zeros(1, int), np.zeros(1)).variance[0])

    def _kendall_tau(self, theta: float) -> float:
        """Return 1 less 4 times the integral of the squared density of a log event time.

        At a unit baseline hazard, log s has the density s phi(1, s). The integral is a sum over
        an even grid of log s.
        """
        table, step = self._table(self._tabulated_at(theta)[0]), 0.25
        panel_peak = table.values[:, 0].max(axis=1)
        with_mass = panel_peak > panel_peak.max() - 20
        low, high = np.clip(table.ends[with_mass].ravel()[[0, -1]], -600, 600)
        # An event time is an exponential over w, so log s spans -u, and some way on each side.
        s = np.exp(np.arange(-high - 20, -low + 30, step))
        at = self._kernel(theta, _BUILTIN).posterior(np.zeros(len(s), int), s)
        density = s * at.mean * np.exp(at.log_phi)  # NaN where it is too small for the table
        return max(1 - 4 * step * float(np.nansum(density**2)), 0.0)
