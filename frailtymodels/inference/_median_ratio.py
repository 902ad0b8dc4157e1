"""The median ratio of the larger to the smaller of two clusters' frailties."""

import math

import numpy as np
import pandas as pd
from scipy import optimize

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._types import Floats
from frailtymodels.families import Family
from frailtymodels.fit._fit import Fit

from ._variance_components import variance_components

_POINTS, _REACH = 40_001, 700.0  # of log w


def median_hazard_ratio(fit: Fit) -> float | pd.Series:
    theta, family = fit.parameters.theta, fit.dependence.family
    if family is not None:
        return 1.0 if theta == family.independence else _of_family(family, theta)
    ratios = variance_components(fit, 0.05, "wald")["median_hazard_ratio"]
    return ratios[ratios.index.str.startswith("var(1 | ")]


def _of_family(family: Family, theta: float) -> float:
    """The upper quartile of the difference between two draws of log w."""
    middle, spread = 0.0, 1e-7
    for _ in range(3):
        x, cdf = _distribution(family, theta, middle, spread)
        low, middle, high = np.interp(np.array([0.25, 0.5, 0.75]) * cdf[-1], cdf, x)
        spread = high - low
    if not abs(cdf[-1] - 1) < 1e-3:
        warn("The frailty is too widely spread to compute its median ratio.", FrailtyWarning)
        return math.nan
    cdf, centres = cdf / cdf[-1], (x[1:] + x[:-1]) / 2

    def excess(shift: float) -> float:
        return float(np.diff(cdf) @ np.interp(centres + shift, x, cdf) - 0.75)

    return math.exp(optimize.brentq(excess, 0, _REACH, xtol=1e-13))


def _distribution(family: Family, theta: float, middle: float, spread: float) -> tuple[Floats, ...]:
    """Of log w, on a grid that is densest within ``spread`` of the middle."""
    low, high = np.arcsinh((np.array([-_REACH, _REACH]) - middle) / spread)
    x = middle + spread * np.sinh(np.linspace(low, high, _POINTS))
    w = np.exp((x[1:] + x[:-1]) / 2)
    with np.errstate(all="ignore"):
        mass = np.nan_to_num(family.pdf(w, theta) * w, posinf=0) * np.diff(x)
    return x, np.append(0, np.cumsum(mass))
