"""A frailty law from a density that the user writes."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._native.density import DensityTable, density_kernel
from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._types import Floats, Ints

from . import _tabulate
from ._quantiles import quantiles_on_grid
from ._tabulate import FaultError, LogDensity, Outline, OutOfReachError
from ._tabulated import Tabulated

_NARROW, _USUAL, _WIDE = 0.01, 0.7, 15.0  # spreads of log w


class Range(NamedTuple):
    """What a survey of theta found. Its fields are keys in saved files."""

    lower: float
    upper: float
    independence: float
    weakest: float
    power: float
    start: float
    strongest: float
    finite_mean: bool
    mark: float  # log phi(1, 1) at the start, by which the law is known again


class DensityError(ValueError):
    """A user's density cannot serve as a frailty's."""


class _Reader:
    """Calls the user's function, and checks what comes back."""

    def __init__(self, distribution: Callable[[float], Any], name: str) -> None:
        self.name = name
        self.law = functools.lru_cache(maxsize=8)(distribution)

    def log_pdf(self, w: Floats, theta: float) -> Floats:
        law = self.law(float(theta))
        if not callable(getattr(law, "logpdf", None)):
            raise DensityError(
                f"The function of the {self.name!r} family must return a continuous scipy.stats "
                f"distribution, or an object with logpdf; it returned a {type(law).__name__}."
            )
        with np.errstate(all="ignore"):
            values = np.asarray(law.logpdf(w.copy()), dtype=float)
        if values.shape != w.shape:
            raise DensityError(
                f"The logpdf of the {self.name!r} family must return a value for each w in an "
                f"array; for {w.size} it returned the shape {values.shape}."
            )
        return values

    def of_log(self, theta: float, sign: int = 1) -> LogDensity:
        return lambda u: self.log_pdf(sign * np.exp(u), theta) + u

    def refusal(self, fault: FaultError, theta: float, advice: str = "") -> DensityError:
        return DensityError(
            f"The density of the {self.name!r} family {fault} at theta = {theta:g}.{advice}"
        )

    def still(self, theta: float) -> tuple[DensityTable, Outline]:
        """The table at one theta, if it is a density on the positive numbers."""
        shape = _tabulate.outline(self.of_log(theta))
        if shape is None and hasattr(law := self.law(theta), "median") and law.median() > 0:
            shape = _tabulate.outline(self.of_log(theta), math.log(law.median()))
        mass = 0.0
        if shape is not None:
            table = _tabulate.still_table(self.of_log(theta), shape)
            with np.errstate(over="ignore"):
                mass = np.exp(_log_mass(table)[0])
            if abs(mass - 1) < 1e-6:
                return table, shape
        if (
            mass < 1
            and (below := self._mass_below_zero(theta))
            and abs(below / (1 - mass) - 1) < 0.2
        ):
            raise FaultError(f"has mass below 0 ({1 - mass:.3g} of it)")
        if shape is not None and not mass > 1:
            # Mass may hide beyond the floats, or at a pole on an end of the support.
            edge = table.values[[0, -1], 0, [0, -1]] - np.where(shape.hard, 12, -18)
            if np.isnan(mass) or edge.max() > 0:
                raise OutOfReachError("does not integrate to 1 over the w that a float can hold")
        raise FaultError(f"does not integrate to 1, but to {mass:.7g},")

    def _mass_below_zero(self, theta: float) -> float:
        u, step = np.linspace(-40, 40, 8001, retstep=True)
        with np.errstate(all="ignore"):
            return float(np.nansum(np.exp(self.of_log(theta, -1)(u))) * step)

    def table(self, theta: float, lower: float, upper: float) -> DensityTable:
        try:
            still, shape = self.still(theta)
            room = min(theta - lower, upper - theta)
            step = room * np.clip(0.002 / shape.spread ** (1 / 3), 0.003, 0.01)
            for kinked, allowed in ((False, 1e-5), (True, 1e-3)):
                table = _tabulate.with_derivatives(
                    still, shape, lambda change: self.of_log(theta + change), step, kinked
                )
                # The mass is 1 at every theta, so the differences must find no change in it.
                size = 1 / room + math.sqrt(table.tolerance / _tabulate.ROUNDING)
                limits = 2e-6, allowed * size, 30 * allowed * size**2
                if np.all(np.abs(_log_mass(table)) < limits):
                    return table
            raise FaultError("is not smooth in theta, or does not integrate to 1 nearby,")
        except FaultError as fault:
            raise self.refusal(fault, theta) from None


def _log_mass(table: DensityTable) -> Floats:
    return density_kernel(table, 1.0, Quadrature("builtin"))[1]


class _Survey:
    """Walks theta towards each bound, on a ladder whose rungs halve the distance to it."""

    def __init__(self, reader: _Reader, lower: float, upper: float, start: float | None) -> None:
        self._reader, self._lower, self._upper, self._start = reader, lower, upper, start
        self._odds = 0.5 if upper == math.inf else 1.0
        if start is not None:
            self._odds = (start - lower) / (1 if upper == math.inf else upper - start)
        self._seen: dict[int, tuple[DensityTable, Outline]] = {}

    def _theta(self, rung: int) -> float:
        odds, width = self._odds * 2.0**rung, self._upper - self._lower
        return self._lower + (odds if width == math.inf else width * odds / (1 + odds))

    def _spread(self, rung: int) -> float:
        """NaN if the law is out of reach there."""
        if rung not in self._seen:
            try:
                self._seen[rung] = self._reader.still(self._theta(rung))
            except FaultError as fault:
                if rung and isinstance(fault, OutOfReachError):
                    return math.nan
                advice = " If theta cannot be that, say so with `bounds`." * bool(rung)
                raise self._reader.refusal(fault, self._theta(rung), advice) from None
        return self._seen[rung][1].spread

    def run(self) -> Range:
        weaker = -1 if not self._spread(0) < self._spread(-2) else 1
        independence = self._lower if weaker < 0 else self._upper
        weak = 0
        while abs(weak) < 30 and self._spread(weak) > 2 * _NARROW and independence < math.inf:
            if not self._spread(weak + 2 * weaker) < 0.97 * self._spread(weak):
                break
            weak += 2 * weaker
        if self._spread(weak) > 3 * _NARROW or independence == math.inf:
            raise DensityError(
                f"The {self._reader.name!r} family must close in on one value, which is "
                "independence, as theta goes to a finite end of `bounds`. Widen them to that end, "
                "or write the law in terms of 1 / theta."
            )
        power = math.log2(self._spread(weak - 2 * weaker) / self._spread(weak))
        strong, most = 0, 14 if self._upper == math.inf else 10
        while abs(strong) < most and self._spread(strong) < _WIDE:
            if math.isnan(self._spread(strong - weaker)):
                break
            strong -= weaker
        usual = min(_USUAL, 0.6 * self._spread(strong))
        off = {rung: abs(math.log2(self._spread(rung) / usual)) for rung in self._seen}
        first = 0 if self._start is not None or off[0] < 1 else min(off, key=off.__getitem__)
        prior = density_kernel(self._seen[first][0], 1.0, Quadrature("builtin"))[0]
        at = prior.posterior(np.arange(2), np.arange(2.0))
        facts = bool(np.isfinite(at.mean[0])), float(at.log_phi[1])
        thetas = self._theta(weak), power, self._theta(first), self._theta(strong)
        return Range(self._lower, self._upper, independence, *thetas, *facts)


class FromDensity(Tabulated):
    """Made by :func:`from_density`."""

    def __init__(
        self, distribution: Callable[[float], Any] | None, name: str, found: Range
    ) -> None:
        self.name = self.title = name
        self._found, self.independence, self.upper = found, found.independence, found.upper
        self._weakest, self._power, self._start = found.weakest, found.power, found.start
        self._strongest, self._finite_mean = found.strongest, found.finite_mean
        self._read(distribution)

    def supply(self, distribution: Callable[[float], Any]) -> None:
        """Give a loaded fit's family its function again, if the file could not hold it."""
        other = FromDensity(distribution, self.name, self._found)
        if not abs(other.log_phi(1, 1.0, self._start) - self._found.mark) < 1e-6:
            raise ValueError(f"That is not the law that the {self.name!r} family was made from.")
        self._read(distribution)

    def _read(self, distribution: Callable[[float], Any] | None) -> None:
        self._distribution = distribution
        self._reader = _Reader(distribution or self._gone, self.name)
        self._tables = functools.lru_cache(maxsize=8)(self._reader.table)

    def _gone(self, theta: float) -> Any:
        raise DensityError(
            f"This needs the function of the {self.name!r} family, which was not saved with the "
            "results and cannot be imported. Give it again: res.model.family.supply(function)."
        )

    def __repr__(self) -> str:
        return f"from_density(..., name={self.name!r})"

    def _checked(self, theta: float) -> float:
        lower, upper = self._found[:2]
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
        """An interval's limit may pass theta's range; then it takes the widest value."""
        low, high = self._range
        if low <= theta <= high:
            return function(theta)
        if abs(theta - self.independence) < abs(theta - self._strongest):
            return 0.0
        with contextlib.suppress(ValueError):
            return function(theta)
        return most

    def _table(self, theta: float) -> DensityTable:
        return self._tables(float(theta), *self._found[:2])

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        values = self._reader.log_pdf(w, theta)
        return np.where(values < np.inf, values, -np.inf)  # formulas overflow in the far tails

    def _posterior_quantiles(
        self, levels: Floats, events: Ints, hazard: Floats, theta: float
    ) -> Floats:
        shape = _tabulate.outline(self._reader.of_log(theta))
        support = shape.ends if shape is not None and any(shape.hard) else None
        kernel = self._kernel(theta)
        return quantiles_on_grid(self._log_pdf, kernel, levels, events, hazard, theta, support)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        try:
            table = self._reader.still(theta)[0]
        except FaultError as fault:
            raise self._reader.refusal(fault, theta) from None
        if hasattr(law := self._reader.law(theta), "rvs"):
            return np.asarray(law.rvs(size=size, random_state=rng), dtype=float)
        return np.exp(_tabulate.draw(self._reader.of_log(theta), table.ends, size, rng))


def from_density(
    distribution: Callable[[float], Any],
    *,
    name: str | None = None,
    bounds: tuple[float, float] = (0, math.inf),
    start: float | None = None,
) -> FromDensity:
    """A frailty family from a density of your own.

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
    found = _Survey(_Reader(distribution, name), lower, upper, start and float(start)).run()
    return FromDensity(distribution, name, found)


def _name_of(distribution: Callable[[float], Any], theta: float) -> str:
    """Never a built-in family's, whose theta may mean something else."""
    from . import _FAMILIES

    name = getattr(distribution, "__name__", "<lambda>")
    if name == "<lambda>":
        name = getattr(getattr(distribution(theta), "dist", None), "name", None) or "density"
    return f"own {name}" if name in _FAMILIES else name
