"""A frailty law from a density that the user writes."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._native.density import DensityTable
from frailtymodels._utils._types import Floats, Ints

from . import _panels
from ._built_in import BUILT_IN
from ._density_reader import DensityError, DensityReader
from ._density_survey import Range, Survey
from ._panels import DensityFaultError
from ._quantiles import quantiles_on_grid
from ._tabulated import Tabulated

__all__ = ["FromDensity", "Range", "from_density"]


class FromDensity(Tabulated):
    """A frailty family with a user's density, as :func:`from_density` makes it.

    ``distribution`` is None for a loaded fit whose file could not hold the function.
    """

    def __init__(
        self, distribution: Callable[[float], Any] | None, name: str, found: Range
    ) -> None:
        self.name = self.title = name
        self._found, self.independence, self.upper = found, found.independence, found.upper
        self._weakest, self._variance_power, self._start = found.weakest, found.power, found.start
        self._strongest, self._finite_mean = found.strongest, found.finite_mean
        self._set_function(distribution)

    def supply(self, distribution: Callable[[float], Any]) -> None:
        """Give a loaded fit's family its function again, if the file could not hold it.

        Parameters
        ----------
        distribution : function
            The function that was given to :func:`from_density`. Another law is refused.
        """
        other = FromDensity(distribution, self.name, self._found)
        if not abs(other.log_phi(1, 1.0, self._start) - self._found.mark) < 1e-6:
            raise ValueError(f"That is not the law that the {self.name!r} family was made from.")
        self._set_function(distribution)

    def _set_function(self, distribution: Callable[[float], Any] | None) -> None:
        """Keep the user's function, and start an empty cache of its tables."""
        self._distribution = distribution
        self._reader = DensityReader(distribution or self._refuse_without_function, self.name)
        self._tables = functools.lru_cache(maxsize=8)(self._reader.table)

    def _refuse_without_function(self, theta: float) -> Any:
        raise DensityError(
            f"This needs the function of the {self.name!r} family, which was not saved with the "
            "results and cannot be imported. Give it again: res.model.family.supply(function)."
        )

    def __repr__(self) -> str:
        return f"from_density(..., name={self.name!r})"

    def _checked(self, theta: float) -> float:
        lower, upper = self._found.lower, self._found.upper
        if isinstance(theta, numbers.Real) and (
            lower < theta < upper or theta == self.independence
        ):
            return float(theta)
        raise ValueError(
            f"theta of the {self.title} family must lie between {lower:g} and {upper:g}; "
            f"got {theta!r}."
        )

    def _derived(self) -> dict[str, Callable[[float], float]]:
        if self._distribution is None:
            return {}
        return {
            "variance": functools.partial(self._at_limit, self.variance, math.inf),
            "Kendall's tau": functools.partial(self._at_limit, self.kendall_tau, 1.0),
        }

    def _at_limit(self, function: Callable[[float], float], most: float, theta: float) -> float:
        """Evaluate a function of theta at an interval's limit, which may pass theta's range.

        Past independence the value is 0. Past the other end it is ``most`` if the law fails
        there.
        """
        low, high = self._range
        if low <= theta <= high:
            return function(theta)
        if abs(theta - self.independence) < abs(theta - self._strongest):
            return 0.0
        with contextlib.suppress(ValueError):
            return function(theta)
        return most

    def _table(self, theta: float) -> DensityTable:
        return self._tables(float(theta), self._found.lower, self._found.upper)

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        values = self._reader.log_pdf(w, theta)
        return np.where(values < np.inf, values, -np.inf)  # formulas overflow in the far tails

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        shape = _panels.outline(self._reader.log_density(theta))
        support = shape.ends if shape is not None and any(shape.hard) else None
        kernel = self._kernel(theta)
        return quantiles_on_grid(self._log_pdf, kernel, levels, events, hazard, theta, support)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        try:
            table = self._reader.checked_table(theta)[0]
        except DensityFaultError as fault:
            raise self._reader.refusal(fault, theta) from None
        if hasattr(law := self._reader.law(theta), "rvs"):
            return np.asarray(law.rvs(size=size, random_state=rng), dtype=float)
        return np.exp(_panels.draw(self._reader.log_density(theta), table.ends, size, rng))


def from_density(
    distribution: Callable[[float], Any],
    *,
    name: str | None = None,
    bounds: tuple[float, float] = (0, math.inf),
    start: float | None = None,
) -> FromDensity:
    """Make a frailty family from a density of your own.

    Parameters
    ----------
    distribution : function
        Given theta, it returns the law of w: a frozen ``scipy.stats`` distribution, or any
        object whose ``logpdf`` takes an array.
    name : str, optional
        For tables. By default the function's or the distribution's.
    bounds : (float, float)
        The thetas for which the law exists, from 0 or above. At one finite end it must close
        in on a single value: that is independence.
    start : float, optional
        The theta at which a search begins. By default one of moderate dependence.

    Returns
    -------
    Family
        The family, to pass as a model's ``frailty``.

    Examples
    --------
    >>> from scipy import stats
    >>> family = from_density(lambda theta: stats.weibull_min(1 / theta))
    >>> round(family.variance(1.0), 6)
    1.0
    """
    if not callable(distribution) or hasattr(distribution, "dist"):
        raise ValueError(
            "distribution must be a function of theta, such as "
            "lambda theta: scipy.stats.weibull_min(1 / theta)."
        )
    pair = list(bounds) if np.iterable(bounds) else []
    if (
        len(pair) != 2
        or not all(isinstance(b, numbers.Real) for b in pair)
        or not 0 <= pair[0] < pair[1]
    ):
        raise ValueError(f"bounds must be (lower, upper) with 0 <= lower < upper; got {bounds!r}.")
    lower, upper = map(float, pair)
    if start is not None and not (isinstance(start, numbers.Real) and lower < start < upper):
        raise ValueError(f"start must lie between {lower:g} and {upper:g}; got {start!r}.")
    if name is None:
        name = _name_of(distribution, start or lower + min(0.5, (upper - lower) / 2))
    if not (isinstance(name, str) and name):
        raise ValueError(f"name must be text; got {name!r}.")
    found = Survey(DensityReader(distribution, name), lower, upper, start and float(start)).run()
    return FromDensity(distribution, name, found)


def _name_of(distribution: Callable[[float], Any], theta: float) -> str:
    """Return a default name: never a built-in family's, whose theta may mean something else."""
    name = getattr(distribution, "__name__", "<lambda>")
    if name == "<lambda>":
        name = getattr(getattr(distribution(theta), "dist", None), "name", None) or "density"
    return f"own {name}" if name in BUILT_IN else name
