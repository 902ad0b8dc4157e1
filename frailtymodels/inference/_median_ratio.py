"""The median ratio of the larger to the smaller of two clusters' frailties.

    ratio = exp(d),   where   P(log w1 - log w2 <= d) = 3/4

for independent frailties w1 and w2.
"""

import math
from functools import singledispatch

import numpy as np
import pandas as pd
from scipy import optimize

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.families import Family
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_hazard_frailty

from ._variance_components import variance_components

_POINTS, _REACH = 40_001, 700.0  # of log w


def median_hazard_ratio(fit: Fit) -> float | pd.Series:
    """Return the ratio for the one frailty, or a series of those for the random intercepts."""
    require_hazard_frailty(fit, "median_hazard_ratio", "variance_components()")
    return _median_ratio(fit.dependence, fit)


@singledispatch
def _median_ratio(dependence: Dependence, fit: Fit) -> float | pd.Series:
    """Read the random intercepts' ratios from the table of variance components."""
    ratios = variance_components(fit, alpha=0.05, method="wald")["median_hazard_ratio"]
    return ratios[ratios.index.str.startswith("var(1 | ")]


@_median_ratio.register
def _of_one_frailty(dependence: OneFrailty, fit: Fit) -> float:
    theta = fit.scalar_theta
    return 1.0 if dependence.is_independence(theta) else _of_family(dependence.family, theta)


def _of_family(family: Family, theta: float) -> float:
    """Return the ratio for any family, by integrating its density on a grid of log w."""
    middle, spread = 0.0, 1e-7
    for _ in range(3):  # each pass centres the grid on the quartiles that the last one found
        log_w, cdf = _log_frailty_cdf(family, theta, middle, spread)
        low, middle, high = np.interp(np.array([0.25, 0.5, 0.75]) * cdf[-1], cdf, log_w)
        spread = high - low
    if not abs(cdf[-1] - 1) < 1e-3:
        warn("The frailty is too widely spread to compute its median ratio.", FrailtyWarning)
        return math.nan
    cdf, centres = cdf / cdf[-1], (log_w[1:] + log_w[:-1]) / 2

    def excess(shift: float) -> float:
        return float(np.diff(cdf) @ np.interp(centres + shift, log_w, cdf) - 0.75)

    return math.exp(optimize.brentq(excess, 0, _REACH, xtol=1e-13))


def _log_frailty_cdf(
    family: Family, theta: float, middle: float, spread: float
) -> tuple[Floats, ...]:
    """Return a grid of log w, densest within ``spread`` of the middle, and the CDF on it."""
    low, high = np.arcsinh((np.array([-_REACH, _REACH]) - middle) / spread)
    log_w = middle + spread * np.sinh(np.linspace(low, high, _POINTS))
    w = np.exp((log_w[1:] + log_w[:-1]) / 2)
    with np.errstate(all="ignore"):
        mass = np.nan_to_num(family.pdf(w, theta) * w, posinf=0) * np.diff(log_w)
    return log_w, np.append(0, np.cumsum(mass))
