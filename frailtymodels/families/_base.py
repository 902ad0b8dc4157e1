"""What all frailty laws share."""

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

    name: str
    title: str
    #: The theta at which rows are independent.
    independence: float = 0.0
    #: Theta lies between 0 and this.
    upper: float = math.inf

    # Weak dependence, where a search begins; the strongest that it tries; and whether
    # that end is a law in its own right.
    _start: float = 0.5
    _strongest: float = 1000.0
    _strongest_is_law: bool = False
    _strongest_advice: str = "Try another family."
    _finite_mean: bool = True
    _integrated: bool = False
    _max_events: int = 10_000_000

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def variance(self, theta: float) -> float:
        """The variance of the frailty."""
        return self._variance(self._checked(theta))

    def kendall_tau(self, theta: float) -> float:
        """Kendall's tau between two event times of one cluster."""
        theta = self._checked(theta)
        return 0.0 if theta == self.independence else self._kendall_tau(theta)

    def theta_from_tau(self, tau: float) -> float:
        """The theta that gives this Kendall's tau."""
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
        """``log E[w**events * exp(-w * hazard)]``, broadcast over both arrays."""
        counts, exposure = np.broadcast_arrays(np.asarray(events), np.asarray(hazard, float))
        if not np.all((counts >= 0) & (counts <= self._max_events) & (counts % 1 == 0)):
            raise ValueError(f"events must be whole numbers from 0 to {self._max_events:,}.")
        kernel = self._kernel(self._checked(theta))
        return kernel.posterior(counts.ravel(), exposure.ravel()).log_phi.reshape(counts.shape)

    def laplace(self, s: ArrayLike, theta: float) -> Floats:
        """The Laplace transform ``E[exp(-s * w)]``."""
        return np.exp(self.log_phi(0, s, theta))

    def pdf(self, w: ArrayLike, theta: float) -> Floats:
        """The density of the frailty."""
        if self._checked(theta) == self.independence:
            raise ValueError(f"At theta = {theta:g} the frailty is constant and has no density.")
        points = np.asarray(w, dtype=float)
        out = np.where(np.isnan(points), np.nan, 0.0)
        inside = (points > 0) & np.isfinite(points)
        out[inside] = np.exp(self._log_pdf(points[inside], theta))
        return out

    def sample(self, theta: float, size: int, rng: Seed = None) -> Floats:
        """Exact draws of the frailty."""
        if self._checked(theta) == self.independence:
            return np.ones(size)
        return self._sample(theta, size, np.random.default_rng(rng))

    @property
    def _range(self) -> list[float]:
        """The lowest and highest theta that a fit can have."""
        return sorted((self.independence, self._strongest))

    def _checked(self, theta: float) -> float:
        if not (isinstance(theta, numbers.Real) and 0 <= theta <= self.upper and theta < math.inf):
            span = "at least 0" if self.upper == math.inf else f"between 0 and {self.upper:g}"
            raise ValueError(f"theta of the {self.title} family must be {span}; got {theta!r}.")
        return float(theta)

    def _kernel(
        self, theta: float, how: Quadrature | None = None, unit_mean: bool = False
    ) -> Kernel:
        """``unit_mean`` divides the frailty by ``exp(self._log_mean(theta)[0])``."""
        if theta == self.independence:
            return Kernel.closed_form("gamma", 0.0)
        if self._integrated:
            return Kernel.integrated(self.name, theta, unit_mean, how or Quadrature())
        return Kernel.closed_form(self.name, theta)

    def _derived(self) -> dict[str, Callable[[float], float]]:
        """What tables show below theta."""
        return {"variance": self.variance, "Kendall's tau": self.kendall_tau}

    def _log_mean(self, theta: float) -> tuple[float, float]:
        """The log of the frailty's mean, and its derivative."""
        return 0.0, 0.0

    def _kendall_tau(self, theta: float) -> float:
        """Equation 7, by the trapezoid rule in log s, which converges geometrically."""
        step = 0.2
        s = np.exp(np.arange(-40.0, 40.0, step))
        at = self._kernel(theta).posterior(np.zeros(len(s), int), s)
        # L'' - L'^2 / L = L v, and s L L'' and s L'^2 integrate to values that sum to 1/2.
        return float(2 * step * np.sum(s * s * np.exp(2 * at.log_phi) * at.variance))

    @abstractmethod
    def _variance(self, theta: float) -> float: ...

    @abstractmethod
    def _log_pdf(self, w: Floats, theta: float) -> Floats: ...

    @abstractmethod
    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats: ...

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        """Quantiles of each cluster's frailty given its history, (clusters, levels)."""
        return quantiles_on_grid(self._log_pdf, self._kernel(theta), levels, events, hazard, theta)
