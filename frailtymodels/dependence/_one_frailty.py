"""One frailty for each cluster, from a family. Other subpackages reach a family's workings here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._native.kernel import Kernel, Posterior, Quadrature
from frailtymodels._utils._messages import BoundaryWarning, ConvergenceWarning
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.families._base import Family

from ._cluster_effects import ClusterEffects
from ._interface import (
    Caution,
    Dependence,
    GroupEffects,
    Integral,
    Integrator,
    NewRowFrailty,
    Parameter,
    ThetaDerivatives,
    ValueWithDerivatives,
)


class OneFrailty(Dependence[float]):
    family: Family
    simpler_model = "another family"
    inexact_caution = "Some integrals missed their tolerance. Raise int_maxiter or int_reltol."
    reltol = 1e-8

    def __init__(self, family: Family) -> None:
        self.family, self.name, self.title = family, family.name, family.title
        self.independence, self.upper = family.independence, family.upper
        self.start, self.strongest, self.range = family._start, family._strongest, family._range
        self.finite_mean, self.integrated = family._finite_mean, family._integrated
        self.max_events = family._max_events
        self.kernel, self.log_mean = family._kernel, family._log_mean
        self.posterior_quantiles = family._posterior_quantiles

    @property
    def derived(self) -> dict[str, Callable[[float], float]]:  # type: ignore[override]
        return self.family._derived()

    def __reduce__(self) -> Any:
        return type(self), (self.family,)

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("theta", "logit" if self.upper == 1 else "log", self.independence)]

    def integrator(self, data: SurvivalData, how: Quadrature, threads: int = 1) -> Integrator:
        return _ByCluster(self, data.unit_events, how)

    def mixing(
        self, theta: float, rows: NewRows, fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        kernel = self.kernel(theta, Quadrature("builtin"))
        if fitted is None:
            return _NewMembers(kernel, np.full(len(rows.stratum), -1), np.empty(0), np.empty(0))
        return _NewMembers(kernel, rows.cluster, fitted[0].cluster_events, fitted[1])

    def group_effects(
        self, theta: float, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        events = data.cluster_events
        return [ClusterEffects(self.family, theta, rows.cluster, events, hazard) for rows in sides]

    def inside(self, theta: float, boundary: str | None) -> Bools:
        return np.array([boundary is None])

    def within_range(self, theta: float, name: str) -> float:
        theta, (low, high) = self.family._checked(theta), self.range
        if not low <= theta <= high:
            raise ValueError(f"{name} must lie between {low:g} and {high:g}; got {theta!r}.")
        return theta

    def checked_start(self, values: Floats) -> float:
        return self.within_range(values[0], "The starting theta")

    def away_from_independence(self, theta: float) -> float:
        return self.start if theta == self.independence else theta

    def other_starts(self) -> tuple[list[float], float]:
        start, (low, high) = self.start, self.range
        if self.independence == high:
            return [low + (start - low) / 4], start + 0.9 * (high - start)
        return [min(12 * start, (start + high) / 2)], low + (start - low) / 10

    def is_independence(self, theta: float | None) -> bool:
        return theta == self.independence

    def is_solution(self, boundary: str | None) -> bool:
        return boundary != "strongest" or self.family._strongest_is_law

    def boundary_caution(self, theta: float, boundary: str) -> Caution:
        advice = self.family._strongest_advice
        if boundary == "independence":
            advice = (
                "the data show no dependence within clusters. The coefficients are those of the "
                "model without frailty, and theta has no standard error."
            )
            return f"Theta is at its boundary, {theta:g}: {advice}", BoundaryWarning
        if self.is_solution(boundary):
            return f"Theta is at its boundary, {theta:g}. {advice}", BoundaryWarning
        return (
            f"The fit did not converge: theta has no root before {theta:g}, the end of the "
            f"{self.title} family's range. {advice}",
            ConvergenceWarning,
        )


def unit_posterior(kernel: Kernel, events: Ints, hazard: Floats) -> Posterior:
    at = kernel.posterior(events, hazard)
    # A unit never at risk adds nothing, though a stable frailty's moments are infinite.
    unexposed = np.flatnonzero((hazard == 0) & (events == 0))
    for quantity in at:
        quantity[unexposed] = 0
    return at


class _ByCluster(Integrator[float]):
    def __init__(self, law: OneFrailty, events: Ints, how: Quadrature) -> None:
        self._law, self._events, self._how = law, events, how
        self._last: tuple[float, Kernel] | None = None  # its tables serve again at the same theta

    def named(self, working: float) -> float:
        return float(working)

    def __call__(self, theta: float, hazard: Floats, weight: Floats) -> Integral:
        if self._last is None or self._last[0] != theta:
            self._last = theta, self._law.kernel(theta, self._how)
        kernel = self._last[1]
        return _Product(unit_posterior(kernel, self._events, hazard), weight, kernel.inexact)


class _Product(Integral):
    def __init__(self, at: Posterior, weight: Floats, inexact: bool) -> None:
        self._at, self._weight, self.inexact = at, weight, inexact
        self.log_value, self.mean = float(weight @ at.log_phi), at.mean

    def covary(self, change: Floats) -> Floats:
        return change * (self._at.variance if change.ndim == 1 else self._at.variance[:, None])

    @property
    def unit_score(self) -> Floats:
        return self._at.dlog_phi[:, None]

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        at = self._at
        curvature = np.array([[self._weight @ at.d2log_phi]])
        return ThetaDerivatives(self.unit_score, at.dmean[:, None], curvature)


class _NewMembers(NewRowFrailty):
    """In a cluster with N events and hazard H so far, survival is phi(N, H + u) / phi(N, H).

    A new cluster is the case N = H = 0.
    """

    def __init__(self, kernel: Kernel, cluster: Ints, events: Ints, hazard: Floats) -> None:
        self._kernel, self._clusters = kernel, len(hazard)
        self.law = self.history = cluster
        self._events = np.append(events, 0).astype(np.intc)[cluster]
        self._hazard = np.append(hazard, 0)[cluster]

    def _after(self, u: Floats, rows: Any) -> Posterior:
        events = np.broadcast_to(self._events[rows], u.shape)
        return self._kernel.posterior(events, self._hazard[rows] + u)

    def cumhaz(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        seen = self._hazard[rows] > 0
        before, after = self._after(np.zeros(len(seen)), rows), self._after(u, rows)
        # Where u is tiny, the difference of logs would cancel.
        tiny = np.abs(before.mean - after.mean) < 1e-4 * after.mean
        value = np.where(tiny, u * (before.mean + after.mean) / 2, before.log_phi - after.log_phi)
        by_theta = np.where(seen, before.dlog_phi, 0) - after.dlog_phi
        by_theta = np.where(tiny, u * (before.dmean + after.dmean) / 2, by_theta)
        by_history = np.where(
            seen, np.where(tiny, -u * after.variance, after.mean - before.mean), 0
        )
        parts = value, after.mean * u, by_theta[None], by_history[None]
        # Next to underflow, a heavy tail's moments cannot be found; there the hazard is 0.
        begun = (u > 1e-280) | ((u > 0) & np.isfinite(value))
        return ValueWithDerivatives(*(np.where(begun, part, 0) for part in parts))

    def mean(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        at = self._after(u, rows)
        by_history = np.where(self._hazard[rows] > 0, -at.variance, 0)
        return ValueWithDerivatives(
            at.mean, np.where(u > 0, -at.variance * u, 0), at.dmean[None], by_history[None]
        )

    def sums(self, histories: Ints) -> list[Any]:
        from scipy import sparse

        seen = np.flatnonzero(histories >= 0)
        shape = self._clusters, len(histories)
        return [sparse.csr_array((np.ones(len(seen)), (histories[seen], seen)), shape)]
