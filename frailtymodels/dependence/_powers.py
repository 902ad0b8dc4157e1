"""One frailty w for each cluster, of which each kind of event takes its own power.

A unit is a cluster's rows of one kind. With N_k events and the cumulative hazard H_k in unit k,
a cluster adds the log of

    E[product over k of w^(p_k N_k) exp(-H_k w^p_k)],    with p_0 = 1.

The named theta is the family's parameter, followed by the powers that are estimated. The working
one is s, the root of the family's parameter, followed by s p_k for each of those powers. Like the
column of a Cholesky factor it has no range to respect, and stays well behaved where the powers do
not: at independence, or when the first kind has next to no frailty. See csrc/powers.c.
"""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import special

from frailtymodels._native.joint import integrate_powers, multiply_blocks
from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import BoundaryWarning, ConvergenceWarning
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.families._base import Family

from ._interface import (
    Caution,
    Dependence,
    GroupEffects,
    Integral,
    Integrator,
    Parameter,
    ThetaDerivatives,
)
from ._power_effects import PoweredEffects


@dataclass(eq=False)
class PoweredFrailty(Dependence[Floats]):
    """A family of frailties, with the kinds of event that share it."""

    law: Family
    kinds: list[str]
    powers: Floats  # (kinds,), with 1 first and NaN for each that is estimated

    simpler_model = "a fixed power"
    inexact_caution = "Some integrals missed their tolerance. Fix the powers, or change the family."
    reltol = 1e-8

    def __post_init__(self) -> None:
        self.name, self.title, self.derived = self.law.name, self.law.title, {}
        self.estimated = np.flatnonzero(np.isnan(self.powers))
        self.start = self._theta(0.5, power=1.0)
        #: Times the working theta, it gives each kind's loading s p_k, (kinds, parameters).
        self.to_loadings = np.column_stack(
            [np.nan_to_num(self.powers), np.eye(len(self.kinds))[:, self.estimated]]
        )

    def _theta(self, strength: float, power: float) -> Floats:
        """Return the named theta with this parameter of the family, and all its powers alike."""
        return np.append(strength, np.full(len(self.estimated), power))

    @property
    def parameters(self) -> list[Parameter]:
        powers = (Parameter(f"power[{self.kinds[k]}]", "plain", 0.0) for k in self.estimated)
        return [Parameter("theta", "log", 0.0), *powers]

    def all_powers(self, theta: Floats) -> Floats:
        """Return every kind's power, fixed or estimated, (kinds,)."""
        return self.to_loadings @ np.append(1, theta[1:])

    def integrator(self, data: SurvivalData, how: Quadrature, threads: int = 1) -> Integrator:
        return _PowerIntegrator(self, data, threads)

    def new_row_frailty(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(
            "This needs a model with one kind of event. For a joint model use its own "
            "predict_survival, predict_incidence, predict_events or predict_states."
        )

    def group_effects(
        self, theta: Floats, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        """Return the posterior of every unit, which are the only rows that it can be asked for."""
        if [len(rows.index) for rows in sides] != [data.n_units]:
            self.new_row_frailty()
        theta, shape = np.ravel(theta), (-1, len(self.kinds))
        events, hazard = data.unit_events.reshape(shape), hazard.reshape(shape)
        return [PoweredEffects(self.name, theta[0], self.all_powers(theta), events, hazard)]

    def inside(self, theta: Floats, boundary: str | None) -> Bools:
        return np.full(len(self.start), boundary is None and theta[0] > 0)

    def checked_start(self, values: Floats) -> Floats:
        if not 0 <= values[0] <= 50:
            raise ValueError(f"The starting theta must lie between 0 and 50; got {values[0]:g}.")
        return self.away_from_independence(values)

    def away_from_independence(self, theta: Floats) -> Floats:
        loadings = math.sqrt(theta[0]) * self.all_powers(theta)
        return theta if np.abs(loadings).max() > 0.1 else self._theta(0.05, power=1.0)

    def other_starts(self) -> tuple[list[Floats], Floats]:
        opposed = [self._theta(0.5, power=-1.0)] if len(self.estimated) else []
        return [self._theta(3.0, power=1.0), *opposed], self._theta(0.05, power=1.0)

    def is_independence(self, theta: Floats | None) -> bool:
        return theta is not None and np.ravel(theta)[0] == 0

    def is_solution(self, boundary: str | None) -> bool:
        return boundary != "strongest"

    def boundary_caution(self, theta: Floats, boundary: str) -> Caution:
        if boundary == "strongest":
            return (
                "The fit did not converge: theta or a power grows without bound, as when one kind "
                "of event foretells another perfectly. Fix the powers, as with fit(power=1).",
                ConvergenceWarning,
            )
        powers = " Without a frailty the powers mean nothing, and are shown as 1."
        return (
            "Theta is at its boundary, 0: the data show no dependence within clusters. The "
            "coefficients are those of separate models without frailty, and theta has no standard "
            f"error.{powers * bool(len(self.estimated))}",
            BoundaryWarning,
        )


def _log_constant(law: str, s: float) -> tuple[float, float, float]:
    """Return the constant of the log density of z = log(w) / s, and two derivatives in s.

    It is the normal's, less the error of Stirling's formula at the shape 1 / s^2 for the gamma.
    """
    normal = -math.log(2 * math.pi) / 2
    if law != "gamma":
        return normal, 0.0, 0.0
    if s * s < 0.02:
        return (
            normal - s**2 / 12 + s**6 / 360 - s**10 / 1260,
            -s / 6 + s**5 / 60 - s**9 / 126,
            -1 / 6 + s**4 / 12 - s**8 / 14,
        )
    shape = 1 / (s * s)
    log_shape = math.log(shape)
    first = log_shape - 0.5 / shape - special.digamma(shape)
    second = 1 / shape + 0.5 / shape**2 - special.zeta(2, shape)
    return (
        (shape - 0.5) * log_shape - shape - math.lgamma(shape),
        -2 * first * shape / s,
        (4 * second * shape + 6 * first) * shape**2,
    )


class _PowerIntegrator(Integrator[Floats]):
    """The integrator for independent clusters, each with a unit for some or all of the kinds."""

    def __init__(self, dependence: PoweredFrailty, data: SurvivalData, threads: int) -> None:
        assert data.cells is not None
        self.dependence, self.threads, (term,) = dependence, threads, data.cells.terms
        self.shape = term.n_levels, len(dependence.kinds)
        slot = term.level.astype(np.intp) * self.shape[1] + term.z.argmax(axis=1)
        # Each unit's place in a table by cluster and kind, or None if the units fill it in order.
        in_order = np.array_equal(slot, np.arange(math.prod(self.shape)))
        self._slot: Ints | None = None if in_order else slot
        #: One unit of each cluster, which carries the cluster's weight and its score.
        self.leader = np.empty(term.n_levels, np.intp)
        self.leader[term.level] = np.arange(len(slot))
        self.events = self.in_table(data.unit_events).reshape(self.shape)

    def in_table(self, by_unit: Floats) -> Floats:
        """Lay the units' values out as (clusters * kinds, ...), with 0 where there is no unit."""
        if self._slot is None:
            return by_unit
        out = np.zeros((math.prod(self.shape), *by_unit.shape[1:]), by_unit.dtype)
        out[self._slot] = by_unit
        return out

    def of_units(self, table: Floats) -> Floats:
        """Undo ``in_table``."""
        return table if self._slot is None else table[self._slot]

    def __call__(self, theta: Floats, hazard: Floats, weight: Floats) -> Integral:
        return _PowerIntegral(self, theta, hazard, weight[self.leader])

    def working(self, theta: Floats) -> Floats:
        strength, *powers = np.ravel(theta)
        return math.sqrt(strength) * np.array([1.0, *powers])

    def named(self, working: Floats) -> Floats:
        s = working[0]
        return np.append(s * s, working[1:] / s if s else np.ones(len(working) - 1))

    def jacobian(self, working: Floats) -> Floats:
        s = working[0]
        if not s:
            return np.zeros((len(working),) * 2)
        out = np.eye(len(working)) / s
        out[:, 0] = np.append(2 * s, -working[1:] / s**2)
        return out

    def free(self, working: Floats, boundary: str | None) -> Bools:
        return np.full(len(working), boundary is None)


class _PowerIntegral(Integral):
    """The product of the clusters' integrals, each raised to the cluster's ``weight``."""

    def __init__(
        self, source: _PowerIntegrator, theta: Floats, hazard: Floats, weight: Floats
    ) -> None:
        self._source, self._weight, law = source, weight, source.dependence.name
        self._to_loadings = source.dependence.to_loadings
        table = source.in_table(hazard).reshape(source.shape)
        self._moments, self.inexact = integrate_powers(
            law, self._to_loadings @ theta, source.events, table, source.threads
        )
        constant, self._constant_slope, self._constant_bend = _log_constant(law, float(theta[0]))
        self.log_value = float(weight @ (self._moments.log + constant))
        self.mean = source.of_units(self._moments.mean.ravel())

    def covary(self, change: Floats) -> Floats:
        source = self._source
        return source.of_units(multiply_blocks(self._moments.covariance, source.in_table(change)))

    @property
    def unit_score(self) -> Floats:
        by_cluster = self._moments.score @ self._to_loadings
        by_cluster[:, 0] += self._constant_slope
        out = np.zeros((len(self.mean), by_cluster.shape[1]))
        out[self._source.leader] = by_cluster
        return out

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        moments, chain, kinds = self._moments, self._to_loadings, len(self._to_loadings)
        in_loadings = (self._weight @ moments.hessian.reshape(-1, kinds**2)).reshape(kinds, kinds)
        hessian = chain.T @ in_loadings @ chain
        hessian[0, 0] += self._weight.sum() * self._constant_bend
        mean = self._source.of_units(moments.mean_slope.reshape(-1, kinds) @ chain)
        return ThetaDerivatives(unit_score=self.unit_score, mean=mean, hessian=hessian)
