"""The prior of one quantity, and the map onto its range from the real line.

The sampler moves a free number u. The quantity is ``value(u)``, and u has the log density

    log prior(value(u)) + log value'(u),

up to a constant. A prior that reaches beyond the quantity's range is cut off there.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Floats

#: A log density up to a constant, and its slope, at a standardised value and the law's shapes.
#: SciPy's own take a hundred times as long, which would be most of the sampler's time.
_KERNELS: dict[str, Callable[..., tuple[float, float]]] = {
    "norm": lambda z: (-z * z / 2, -z),
    "halfnorm": lambda z: (-z * z / 2, -z),
    "truncnorm": lambda z, a, b: (-z * z / 2, -z),
    "uniform": lambda z: (0.0, 0.0),
    "expon": lambda z: (-z, -1.0),
    "cauchy": lambda z: (-math.log1p(z * z), -2 * z / (1 + z * z)),
    "halfcauchy": lambda z: (-math.log1p(z * z), -2 * z / (1 + z * z)),
    "t": lambda z, df: (-(df + 1) / 2 * math.log1p(z * z / df), -(df + 1) * z / (df + z * z)),
    "gamma": lambda z, a: ((a - 1) * math.log(z) - z, (a - 1) / z - 1),
    "invgamma": lambda z, a: (-(a + 1) * math.log(z) - 1 / z, (1 / z - a - 1) / z),
    "lognorm": lambda z, s: (
        -math.log(z) - (math.log(z) / s) ** 2 / 2,
        -(1 + math.log(z) / s**2) / z,
    ),
    "beta": lambda z, a, b: (
        (a - 1) * math.log(z) + (b - 1) * math.log1p(-z),
        (a - 1) / z - (b - 1) / (1 - z),
    ),
}
_LEAST_MASS = 1e-10


def check_priors(priors: Any, names: list[str]) -> dict[str, Any]:
    """Return the user's priors, or refuse any that is not one continuous law for a known name."""
    if priors is None:
        return {}
    example = "scipy.stats.norm(0, 1)"
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict of laws by name, such as {{'x': {example}}}.")
    for name, law in priors.items():
        if name not in names:
            raise ValueError(
                f"priors has {name!r}, which is no parameter of the model."
                f"{suggestion(str(name), names)} The parameters are {listing(names, 15)}."
            )
        family = getattr(law, "dist", law)
        if isinstance(family, stats.rv_discrete):
            raise ValueError(
                f"The prior for {name!r} is discrete. Give a continuous law, such as {example}."
            )
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(
                f"The prior for {name!r} must be a frozen SciPy law, such as {example}; got "
                f"{law!r}."
            )
        if family is law:
            raise ValueError(
                f"The prior for {name!r} is not frozen. Call it with its arguments, as in "
                f"{example}."
            )
        with np.errstate(all="ignore"):
            median = law.median()
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(
                f"The prior for {name!r} must be one law with valid arguments, such as a scale "
                f"above 0; got {describe(law)}."
            )
    return dict(priors)


def describe(law: Any) -> str:
    """Write a frozen law as it would be typed after ``scipy.stats.``."""

    def text(value: Any) -> str:
        return str(value) if np.ndim(value) else f"{value:.4g}"

    words = [*map(text, law.args), *(f"{key}={text(value)}" for key, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(words)})"


def normal(mean: float, sd: float) -> Any:
    """Return the normal law with this mean and standard deviation."""
    return _Normal(float(mean), float(sd))


class _Normal:
    """What a ``Prior`` reads of a frozen normal law, without the time that freezing takes."""

    dist = stats.norm

    def __init__(self, mean: float, sd: float) -> None:
        self.args, self.kwds = (mean, sd), dict[str, float]()


class Prior:
    """A law for one quantity, cut off to the range from ``low`` to ``high``.

    ``unit`` is a change in the quantity that matters to the likelihood. A range with one end is
    reached by ``exp(u)`` if ``logarithmic``, which suits a rate. Otherwise it is by
    ``-log Phi(-u)``, which suits a variance. That is nearly a square for large u, where the
    likelihood is nearly normal in the root, and it leaves no long tail where the variance is 0.
    """

    def __init__(
        self,
        name: str,
        law: Any,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        unit: float = 1.0,
        logarithmic: bool = False,
    ) -> None:
        self.name, self._family, self._unit = name, law.dist, unit
        keys = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(keys, law.args, strict=False)) | law.kwds
        self._arguments = [float(given[key]) for key in keys]
        *self._shapes, self.loc, self.scale = self._arguments
        own_low, own_high = self._family.support(*self._arguments)
        self.low, self.high = max(low, float(own_low)), min(high, float(own_high))
        self.text, self._logarithmic = describe(law), logarithmic
        self._levels = 0.0, 1.0
        if (self.low, self.high) != (own_low, own_high):
            self._levels = tuple(self._family.cdf([low, high], *self._arguments))
            if not self._levels[1] - self._levels[0] > _LEAST_MASS:
                raise ValueError(
                    f"The prior for {name!r}, {self.text}, has no mass between {low:g} and "
                    f"{high:g}, where that parameter lies. Give the prior of the parameter "
                    "itself, and not of its log."
                )
            self.text += f", cut to ({self.low:.4g}, {self.high:.4g})"
        is_scipys = type(self._family) is type(getattr(stats, self._family.name, None))
        self._kernel = _KERNELS.get(self._family.name) if is_scipys else None
        self._ends = math.isfinite(self.low) + math.isfinite(self.high)
        self._end, self._way = (self.low, 1) if math.isfinite(self.low) else (self.high, -1)
        if self._ends == 1:
            self._unit = min(abs(float(self.quantile(0.5)) - self._end), unit)
        self.is_normal = is_scipys and self._family.name == "norm" and not self._ends

    def quantile(self, level: Any) -> Floats:
        """Return the quantiles of the law as it is cut off."""
        first, last = self._levels
        return self._family.ppf(first + level * (last - first), *self._arguments)

    def log_density(self, value: float) -> tuple[float, float]:
        """Return the log density up to a constant, and its slope."""
        if self._kernel is not None:
            log, slope = self._kernel((value - self.loc) / self.scale, *self._shapes)
            return log, slope / self.scale
        step = 1e-5 * min(self.scale, value - self.low, self.high - value)
        points = [value - step, value, value + step]
        below, log, above = self._family.logpdf(points, *self._arguments)
        return float(log), float(above - below) / (2 * step)

    def at(self, u: float) -> tuple[float, float, float, float]:
        """Return the quantity at u, its slope, the log density of u, and that one's slope."""
        if not self._ends:
            value, slope, bend = self._unit * u, self._unit, 0.0
        elif self._ends == 2:
            share, width = 1 / (1 + math.exp(-u)), self.high - self.low
            value, slope = self.low + width * share, width * share * (1 - share)
            bend = 1 - 2 * share
        elif self._logarithmic:
            slope = self._way * math.exp(u)
            value, bend = self._end + slope, 1.0
        else:
            tail = math.erfc(abs(u) / math.sqrt(2)) / 2
            rise = -math.log(tail) if u > 0 else -math.log1p(-tail)
            rate, size = math.exp(rise - u * u / 2) / math.sqrt(2 * math.pi), self._way * self._unit
            value, slope, bend = self._end + size * rise, size * rate, rate - u
        log, by_value = self.log_density(value)
        return value, slope, log + math.log(abs(slope)), by_value * slope + bend

    def damped(self, u: float) -> tuple[float, float]:
        """Return a function of a variance with which other estimates move evenly, and its slope."""
        value, slope, *_ = self.at(u)
        shifted = value - self.low + 3 * self._unit
        return math.log(shifted), slope / shifted

    def free(self, value: float) -> float:
        """Return the u of a value, or that of the median if the value is out of range."""
        if not self.low < value < self.high:
            value = float(self.quantile(0.5))
        if not self._ends:
            return value / self._unit
        if self._ends == 2:
            return float(special.logit((value - self.low) / (self.high - self.low)))
        if self._logarithmic:
            return math.log(abs(value - self._end))
        return -float(special.ndtri_exp(-abs(value - self._end) / self._unit))
