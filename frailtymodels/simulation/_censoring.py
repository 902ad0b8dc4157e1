"""Censoring times: given outright, or drawn from a law that may be moved to censor a set share.

For event times T_i and a censoring law with the distribution function G, the expected share of
censored rows is the mean of G(T_i).
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, stats

from frailtymodels._utils._types import Floats, Ints


def given_times(censoring: Any, sizes: Ints) -> Floats:
    """Return each row's censoring time, from one for all, for each cluster, or for each row."""
    rows = int(sizes.sum())
    times = np.asarray(np.inf if censoring is None else censoring)
    if times.dtype.kind not in "iuf" or times.ndim > 1 or not np.all(times >= 0):
        raise ValueError(
            "censoring must be a frozen scipy.stats distribution, times of at least 0, or None."
        )
    if times.size not in (1, len(sizes), rows):
        raise ValueError(
            f"censoring has {times.size} times; give one, or one for each of the {len(sizes)} "
            f"clusters, or one for each of the {rows} rows."
        )
    if times.size == len(sizes):
        times = times.repeat(sizes)
    return np.broadcast_to(times, rows).astype(float)


class CensoringLaw:
    """The law of ``shift + scale * X``, given that it is positive, where X follows ``law``."""

    def __init__(self, law: Any, shift: float = 0.0, scale: float = 1.0) -> None:
        self._law, self._shift, self._scale = law, shift, scale
        self._chance_positive = law.sf(-shift / scale)

    def cdf(self, time: Floats) -> Floats:
        """Return the chance of being censored by each time."""
        return 1 - self._law.sf((time - self._shift) / self._scale) / self._chance_positive

    def times(self, uniform: Floats) -> Floats:
        """Turn uniform draws into censoring times."""
        if not self._chance_positive > 0:
            raise ValueError("The censoring distribution gives no times above 0.")
        return np.maximum(
            self._shift + self._scale * self._law.isf(uniform * self._chance_positive), 0
        )


def law_with_rate(law: Any, rate: float, event_times: Floats) -> CensoringLaw:
    """Move the law until the mean chance that a row is censored is ``rate``.

    The mean moves and the standard deviation stays. A law on (0, inf) other than the
    log-normal is stretched instead, since a shift would take it out of its family.
    """
    finite = event_times[np.isfinite(event_times)]
    if len(finite) <= (1 - rate) * len(event_times):
        raise ValueError(
            f"censor_rate={rate} is out of reach: more rows than that never have an event."
        )
    # Censoring every row at this one time would give about the right rate.
    pivot = np.quantile(event_times, 1 - rate, method="lower")
    half_line = tuple(law.support()) == (0, math.inf)
    median, spread = law.median(), law.ppf(0.75) - law.ppf(0.25)
    is_lognormal = half_line and getattr(getattr(law, "dist", law), "name", "") == "lognorm"
    lognormal_sd = law.std() if is_lognormal else None

    def moved(x: float) -> CensoringLaw:
        """Return the law at position x, which is later for a larger x and near the pivot at 0."""
        if lognormal_sd is not None:
            mean = pivot * math.exp(x)
            variance = math.log1p((lognormal_sd / mean) ** 2)
            return CensoringLaw(
                stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
            )
        if half_line:
            return CensoringLaw(law, scale=pivot / median * math.exp(x))
        return CensoringLaw(law, shift=pivot - median + (spread or pivot) * math.sinh(x))

    def excess(x: float) -> float:
        """Return the share that the law at position x censors, less the share wanted."""
        return float(np.mean(moved(x).cdf(event_times))) - rate

    with np.errstate(all="ignore"):
        # Walk from 0 until the excess changes sign, with shorter steps where it is undefined.
        near, step = 0.0, math.copysign(0.25, excess(0.0))
        for _ in range(200):
            beyond = excess(near + step) * step
            if beyond <= 0:
                root = optimize.brentq(excess, near, near + step, xtol=1e-12)
                if abs(excess(root)) < 0.01:
                    return moved(root)
                break
            near, step = (near, step / 2) if math.isnan(beyond) else (near + step, step)
    raise ValueError(
        f"censor_rate={rate} is out of reach for this censoring distribution. Give one whose "
        f"spread suits the event times, which are about {pivot:.3g}."
    )
