"""One frailty for each cluster, drawn independently from a family.

The integral over the frailties is then a product over the clusters of

    phi(N, H) = E[w^N exp(-w H)],

for a cluster with N events, the cumulative hazard H and the frailty w. The family's kernel gives
log phi, the posterior moments of w, and their derivatives in theta.
"""

import copy
from collections.abc import Callable

import numpy as np
from scipy import sparse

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
    RowSelection,
    ThetaDerivatives,
    ValueWithDerivatives,
)
from .rowwise._integrator import RowwiseIntegrator
from .rowwise._posterior import RowwiseClusterEffects


class OneFrailty(Dependence[float]):
    """A family of frailties as a kind of dependence.

    Other folders reach the family's private workings through the attributes of this class.
    """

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

    def __reduce__(self) -> tuple[type["OneFrailty"], tuple[Family]]:
        """Pickle the family alone, since every other attribute follows from it."""
        return type(self), (self.family,)

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("theta", "logit" if self.upper == 1 else "log", self.independence)]

    def integrator(
        self, data: SurvivalData, how: Quadrature, threads: int = 1
    ) -> Integrator[float]:
        if not data.has_closed_form:
            return RowwiseIntegrator(self.family, data, threads)
        return _ClusterIntegrator(self, data.unit_events, how)

    def new_row_frailty(
        self, theta: float, rows: NewRows, fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        kernel = self.kernel(theta, Quadrature("builtin"))
        if fitted is None:
            all_new = np.full(len(rows.stratum), -1)
            return _NewMembers(kernel, all_new, events=np.empty(0), hazard=np.empty(0))
        data, hazard = fitted
        return _NewMembers(kernel, rows.cluster, events=data.cluster_events, hazard=hazard)

    def group_effects(
        self, theta: float, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        if not data.has_closed_form:
            family = self.family
            return [RowwiseClusterEffects(family, theta, r.cluster, data, hazard) for r in sides]
        events = data.cluster_events
        return [ClusterEffects(self.family, theta, rows.cluster, events, hazard) for rows in sides]

    def inside(self, theta: float, boundary: str | None) -> Bools:
        return np.array([boundary is None])

    def within_range(self, theta: float, name: str) -> float:
        """Return a user's theta if the family can be fitted there; an error calls it ``name``."""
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
        if self.independence == high:  # the dependence grows as theta falls
            strong, weak = low + (start - low) / 4, start + 0.9 * (high - start)
        else:
            strong, weak = min(12 * start, (start + high) / 2), low + (start - low) / 10
        return [strong], weak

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
    """Return log phi and the frailty's posterior moments for each unit, (units,)."""
    posterior = kernel.posterior(events, hazard)
    # A unit never at risk adds nothing, though a stable frailty's moments are infinite.
    unexposed = np.flatnonzero((hazard == 0) & (events == 0))
    for quantity in posterior:
        quantity[unexposed] = 0
    return posterior


class _ClusterIntegrator(Integrator[float]):
    """The integrator for independent clusters, whose working theta is the named one."""

    def __init__(self, law: OneFrailty, events: Ints, how: Quadrature) -> None:
        self._law, self._events, self._how = law, events, how
        # A kernel's tables serve again for as long as theta stays the same.
        self._last_kernel: tuple[float, Kernel] | None = None

    def named(self, working: float) -> float:
        return float(working)

    def __call__(self, theta: float, hazard: Floats, weight: Floats) -> Integral:
        if self._last_kernel is None or self._last_kernel[0] != theta:
            self._last_kernel = theta, self._law.kernel(theta, self._how)
        kernel = self._last_kernel[1]
        return _ProductOverClusters(
            unit_posterior(kernel, self._events, hazard), weight, kernel.inexact
        )


class _ProductOverClusters(Integral):
    """The product of each cluster's phi(N, H), raised to the cluster's weight."""

    def __init__(self, posterior: Posterior, weight: Floats, inexact: bool) -> None:
        self._posterior, self._weight, self.inexact = posterior, weight, inexact
        self.log_value, self.mean = float(weight @ posterior.log_phi), posterior.mean

    def covary(self, change: Floats) -> Floats:
        return change * (
            self._posterior.variance if change.ndim == 1 else self._posterior.variance[:, None]
        )

    @property
    def unit_score(self) -> Floats:
        return self._posterior.dlog_phi[:, None]

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        posterior = self._posterior
        curvature = np.array([[self._weight @ posterior.d2log_phi]])
        return ThetaDerivatives(
            unit_score=self.unit_score, mean=posterior.dmean[:, None], hessian=curvature
        )


class _NewMembers(NewRowFrailty):
    """The frailty of a new member of a fitted cluster, or of a new cluster.

    In a cluster with N events and the hazard H so far, the chance of surviving u is phi(N, H + u)
    / phi(N, H). A new cluster is the case N = H = 0.
    """

    def __init__(self, kernel: Kernel, cluster: Ints, events: Ints, hazard: Floats) -> None:
        self._kernel, self._n_clusters = kernel, len(hazard)
        self.law = self.history = cluster
        # The appended 0 is what a new cluster, numbered -1, picks out.
        self._events = np.append(events, 0).astype(np.intc)[cluster]
        self._hazard = np.append(hazard, 0)[cluster]

    def _posterior_after(self, u: Floats, rows: RowSelection) -> Posterior:
        """Return the frailty's posterior once the new member has survived ``u``."""
        events = np.broadcast_to(self._events[rows], u.shape)
        return self._kernel.posterior(events, self._hazard[rows] + u)

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        seen = self._hazard[rows] > 0
        before, after = (
            self._posterior_after(np.zeros(len(seen)), rows),
            self._posterior_after(u, rows),
        )
        # Where u is tiny, the difference of logs would cancel, so the trapezoid rule is used.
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

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        posterior = self._posterior_after(u, rows)
        by_history = np.where(self._hazard[rows] > 0, -posterior.variance, 0)
        return ValueWithDerivatives(
            value=posterior.mean,
            by_log_u=np.where(u > 0, -posterior.variance * u, 0),
            by_theta=posterior.dmean[None],
            by_history=by_history[None],
        )

    def without(self, events: Ints, hazard: Floats) -> NewRowFrailty:
        out = copy.copy(self)
        out._events = (self._events - events).astype(np.intc)
        out._hazard, out.law = np.maximum(self._hazard - hazard, 0), np.arange(len(hazard))
        return out

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        seen = np.flatnonzero(histories >= 0)
        shape = self._n_clusters, len(histories)
        return [sparse.csr_array((np.ones(len(seen)), (histories[seen], seen)), shape)]
