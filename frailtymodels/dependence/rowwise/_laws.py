"""The density of each family's log frailty u, in the form that the C core integrates.

The gamma, log-normal and inverse Gaussian have the log density

    -distance(u) / theta + c(theta) + terms free of theta,

so the derivatives of an integral in theta follow from the posterior moments of the distance. Other
families are read from their tables, and differentiated by differences.
"""

import math
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import special

from frailtymodels._native.density import NODES, WEIGHTS, nodes_of
from frailtymodels._native.units import Law
from frailtymodels.families import Family, Gamma, InverseGaussian, LogNormal
from frailtymodels.families._tabulated import Tabulated

#: The law at independence.
CONSTANT = Law("normal", 0.0, 0.0)

_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(NODES, len(NODES) - 1)).T


class Density(NamedTuple):
    """A family's law at one theta."""

    law: Law
    constant_slopes: tuple[float, float] | None  # of c(theta); None for a table


@singledispatch
def density_of(family: Family, theta: float) -> Density:
    """Return the density of the log frailty, away from independence."""
    raise ValueError(
        f"The {family.title} frailty cannot be fitted to interval-censored or grouped times, or "
        "with row_weights, since its density has no closed form. Use frailty='gamma', 'invgauss', "
        "'lognormal' or 'logt'."
    )


@density_of.register
def _lognormal(family: LogNormal, theta: float) -> Density:
    return Density(Law("normal", 0.0, theta), (-0.5 / theta, 0.5 / theta**2))


@density_of.register
def _inverse_gaussian(family: InverseGaussian, theta: float) -> Density:
    law = Law("invgauss", 0.0, theta, constant=-math.log(2 * math.pi * theta) / 2)
    return Density(law, (-0.5 / theta, 0.5 / theta**2))


@density_of.register
def _gamma(family: Gamma, theta: float) -> Density:
    if theta < 0.02:  # the terms below would cancel, so Stirling's series replaces them
        constant = -math.log(2 * math.pi * theta) / 2 - theta / 12 + theta**3 / 360
        constant -= theta**5 / 1260
        first = -0.5 / theta - 1 / 12 + theta**2 / 120 - theta**4 / 252
        second = 0.5 / theta**2 + theta / 60 - theta**3 / 63
    else:
        shape = 1 / theta
        constant = shape * (math.log(shape) - 1) - math.lgamma(shape)
        by_shape = math.log(shape) - special.digamma(shape)
        first = -(shape**2) * by_shape
        trigamma = special.zeta(2, shape)
        second = 2 * shape**3 * by_shape + shape**4 * (theta - trigamma)
    return Density(Law("gamma", 0.0, theta, constant), (first, float(second)))


@density_of.register
def _tabulated(family: Tabulated, theta: float) -> Density:
    table = family._table(theta)
    u, values = nodes_of(table.ends), table.values[:, 0]
    log_mass = values + np.log(np.diff(table.ends) * WEIGHTS / 2)
    total = float(special.logsumexp(log_mass))
    low, middle, high = np.interp([0.16, 0.5, 0.84], np.exp(log_mass - total).cumsum(), u.ravel())
    law = Law(
        shape="table",
        mean=middle,
        variance=((high - low) / 2) ** 2,
        constant=-total,
        ends=table.ends,
        coefficients=values @ _TO_CHEBYSHEV,
        hard=(not table.open[0], not table.open[1]),
    )
    return Density(law, None)


def anchor_of(family: Family, theta: float, most_events: float) -> float:
    """Return theta, or if it is too near to independence the nearest one that can be integrated.

    Nearer than that, rounding swamps the derivatives. ``most_events`` is that of any one unit,
    whose likelihood feels a weaker frailty the larger it is.
    """
    least = min(max(0.01 / max(most_events, 1), 1e-6), 1e-4)
    if isinstance(family, Tabulated):
        least = 2 * max(abs(family._weakest - family.independence), 5e-5)
    if abs(theta - family.independence) >= least:
        return theta
    return family.independence + math.copysign(least, family._strongest - family.independence)


def difference_step(family: Family, theta: float) -> float:
    """Return the step of a central difference in theta, which stays inside the family's range."""
    distance, (low, high) = abs(theta - family.independence), family._range
    room = min(theta - low, high - theta)
    return min(1e-3 * max(distance, 1), distance / 2, max(room / 2, 1e-6 * distance))
