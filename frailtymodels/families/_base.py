"""What all frailty laws share.

Rows that share the frailty w, and have N events and the cumulative hazard H, enter the
likelihood through

    phi(N, H) = E[w^N exp(-w H)].

The Laplace transform is L(s) = phi(0, s), and Kendall's tau is 4 * integral of s L L'' ds - 1.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from frailtymodels._native.kernel import Kernel, Quadrature
from frailtymodels._utils._types import Floats, Ints, Seed

from ._quantiles import quantiles_on_grid


class Family(ABC):
    """A law for the frailty ``w``, with one parameter ``theta``.

    Examples
    --------
    >>> from frailtymodels.families import InverseGaussian
    >>> round(InverseGaussian().theta_from_tau(0.3), 3)
    2.035
    """

    #: The name by which the family is asked for.
    name: str
    #: The name that tables and messages show.
    title: str
    #: The theta at which rows are independent.
    independence: float = 0.0
    #: Theta lies between 0 and this.
    upper: float = math.inf

    _start: float = 0.5  # a theta of weak dependence, where a search begins
    _strongest: float = 1000.0  # the theta of the strongest dependence that a search tries
    _strongest_is_law: bool = False  # whether that end is a law in its own right
    _strongest_advice: str = "Try another family."  # what to tell a user whose fit ends there
    _finite_mean: bool = True
    _integrated: bool = False  # whether phi needs numerical integration
    _max_events: int = 10_000_000  # the largest N for which phi is computed

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def variance(self, theta: float) -> float:
        """Return the variance of the frailty.

        Parameters
        ----------
        theta : float
            The family's parameter.

        Returns
        -------
        float
            The variance, which is infinite for some families.
        """
        return self._variance(self._checked(theta))

    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between two event times of one cluster.

        Parameters
        ----------
        theta : float
            The family's parameter.

        Returns
        -------
        float
            Kendall's tau, which is 0 at independence.
        """
        theta = self._checked(theta)
        return 0.0 if theta == self.independence else self._kendall_tau(theta)

    def theta_from_tau(self, tau: float) -> float:
        """Return the theta that gives this Kendall's tau.

        Parameters
        ----------
        tau : float
            Kendall's tau, from 0 to the most that the family can reach.

        Returns
        -------
        float
            The family's parameter.
        """
        most = self.kendall_tau(self._strongest)
        if not 0 <= tau <= most + 1e-12:
            raise ValueError(
                f"Kendall's tau of the {self.title} family must lie between 0 and {most:.4g}; "
                f"got {tau!r}."
            )
        if tau >= most:
            return self._strongest
        return float(optimize.brentq(lambda x: self.kendall_tau(x) - tau, *self._range, xtol=1e-14))

    def log_phi(self, events: ArrayLike, hazard: ArrayLike, theta: float) -> Floats:
        """Return ``log E[w**events * exp(-w * hazard)]``.

        Parameters
        ----------
        events : array_like
            Event counts, which are whole numbers.
        hazard : array_like
            Cumulative hazards at a frailty of 1.
        theta : float
            The family's parameter.

        Returns
        -------
        ndarray
            The values, in the shape to which ``events`` and ``hazard`` broadcast.
        """
        counts, exposure = np.broadcast_arrays(np.asarray(events), np.asarray(hazard, float))
        if not np.all((counts >= 0) & (counts <= self._max_events) & (counts % 1 == 0)):
            raise ValueError(f"events must be whole numbers from 0 to {self._max_events:,}.")
        kernel = self._kernel(self._checked(theta))
        return kernel.posterior(counts.ravel(), exposure.ravel()).log_phi.reshape(counts.shape)

    def laplace(self, s: ArrayLike, theta: float) -> Floats:
        """Return the Laplace transform ``E[exp(-s * w)]``.

        Parameters
        ----------
        s : array_like
            The points, at least 0.
        theta : float
            The family's parameter.

        Returns
        -------
        ndarray
            The transform, in the shape of ``s``.
        """
        return np.exp(self.log_phi(0, s, theta))

    def pdf(self, w: ArrayLike, theta: float) -> Floats:
        """Return the density of the frailty.

        Parameters
        ----------
        w : array_like
            Values of the frailty.
        theta : float
            The family's parameter. At independence there is no density.

        Returns
        -------
        ndarray
            The density, in the shape of ``w``.
        """
        if self._checked(theta) == self.independence:
            raise ValueError(f"At theta = {theta:g} the frailty is constant and has no density.")
        points = np.asarray(w, dtype=float)
        out = np.where(np.isnan(points), np.nan, 0.0)
        inside = (points > 0) & np.isfinite(points)
        out[inside] = np.exp(self._log_pdf(points[inside], theta))
        return out

    def sample(self, theta: float, size: int, rng: Seed = None) -> Floats:
        """Return exact draws of the frailty.

        Parameters
        ----------
        theta : float
            The family's parameter.
        size : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The seed, or the generator to draw from.

        Returns
        -------
        ndarray
            The draws, (size,).
        """
        if self._checked(theta) == self.independence:
            return np.ones(size)
        return self._sample(theta, size, np.random.default_rng(rng))

    @property
    def _range(self) -> list[float]:
        """The lowest and highest theta that a fit can have."""
        return sorted((self.independence, self._strongest))

    def _checked(self, theta: float) -> float:
        """Return theta as a float, or refuse it if it is outside the family's range."""
        if not (isinstance(theta, numbers.Real) and 0 <= theta <= self.upper and theta < math.inf):
            span = "at least 0" if self.upper == math.inf else f"between 0 and {self.upper:g}"
            raise ValueError(f"theta of the {self.title} family must be {span}; got {theta!r}.")
        return float(theta)

    def _kernel(
        self, theta: float, how: Quadrature | None = None, unit_mean: bool = False
    ) -> Kernel:
        """Return the C core's evaluator of phi at this theta.

        ``unit_mean`` divides the frailty by ``exp(self._log_mean(theta)[0])``.
        """
        if theta == self.independence:
            # Every family is then the constant 1, which is the gamma with no variance.
            return Kernel.closed_form("gamma", 0.0)
        if self._integrated:
            return Kernel.integrated(self.name, theta, unit_mean, how or Quadrature())
        return Kernel.closed_form(self.name, theta)

    def _derived(self) -> dict[str, Callable[[float], float]]:
        """Return the functions of theta that tables show below it, by their labels."""
        return {"variance": self.variance, "Kendall's tau": self.kendall_tau}

    def _log_mean(self, theta: float) -> tuple[float, float]:
        """Return the log of the frailty's mean, and its derivative in theta."""
        return 0.0, 0.0

    def _kendall_tau(self, theta: float) -> float:
        """Integrate for tau by the trapezoid rule in log s, which converges geometrically."""
        step = 0.2
        s = np.exp(np.arange(-40.0, 40.0, step))
        at = self._kernel(theta).posterior(np.zeros(len(s), int), s)
        # With v the posterior variance, L L'' - L'^2 = L^2 v. The integrals of s L L'' and
        # s L'^2 sum to 1/2, so tau is twice the integral of s L^2 v, in which nothing cancels.
        return float(2 * step * np.sum(s * s * np.exp(2 * at.log_phi) * at.variance))

    @abstractmethod
    def _variance(self, theta: float) -> float:
        """Return the variance at a theta that has been checked."""

    @abstractmethod
    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        """Return the log density at positive, finite w, away from independence."""

    @abstractmethod
    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        """Return draws, (size,), away from independence."""

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        """Return the quantiles of each cluster's frailty given its history, (clusters, levels)."""
        return quantiles_on_grid(self._log_pdf, self._kernel(theta), levels, events, hazard, theta)
