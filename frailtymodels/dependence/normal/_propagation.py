"""Expectation propagation: the integral over the effects, given each cell's events and hazard.

A cell with N events and the cumulative hazard H has the likelihood exp(N eta - H exp(eta)). Its
log frailty is eta = B u, where the nodes u are normal with the precision Q. Each likelihood has a
Gaussian stand-in, its site, exp(nu eta - tau eta^2 / 2). Under the sites, u has the precision

    P = Q + B' diag(tau) B

and the mean P^-1 B' nu. A sweep finds that posterior, and then renews each site so that its cell's
mean and variance are those under the true likelihood. At the fixed point

    log integral = log(det Q / det P) / 2 + a sum of one term for each cell.

That is stationary in the sites, so its first derivatives are exact with them held.
docs/architecture.md has the cells' terms. Throughout, ``loads`` holds the entries of B.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._native.cholesky import Factor
from frailtymodels._native.tilted import Sites, update_sites
from frailtymodels._utils._threads import allow_threads, cached, end_if_abandoned, run_concurrently
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Integral, Integrator, ThetaDerivatives

from ._covariance import Covariance, split_by_term
from ._structure import structure_of

_MOST_SWEEPS = 200
_LONGEST_MOVE = 1.5  # the farthest that a cell's mean may go in one sweep
_SHORT_MOVE = 0.5  # of a cell's mean or variance
_HAZARD_STEP = 2e-3  # the largest change in a log hazard, for a difference
_NOISE = 2e-9  # the error of the cells' quadratures, and so the finest useful tolerance


class Gaussian(NamedTuple):
    """The normal posterior of the nodes and the cells under some sites."""

    tau: Floats  # (cells,), each site's precision
    nu: Floats  # (cells,), each site's precision times its mean
    factor: Factor  # the Cholesky factor of P
    node_mean: Floats  # (nodes,), the mean of u
    mean: Floats  # (cells,), the mean of eta
    variance: Floats  # (cells,), the variance of eta
    with_node: Floats  # at each entry of B, the covariance of its node and its cell

    @property
    def sites(self) -> tuple[Floats, Floats]:
        """The sites' tau and nu."""
        return self.tau, self.nu


class _SecondDerivatives(NamedTuple):
    """Derivatives in theta that were found by differences, kept to serve again nearby."""

    theta: Floats  # where they were found
    expected_events: Floats  # (cells, parameters), of the mean frailty times the hazard
    hessian: Floats  # (parameters, parameters), of the log integral


class Propagation(Integrator[Floats]):
    """The integrator for normal effects, each call of which starts from the last one's sites."""

    def __init__(self, terms: list[Covariance], data: SurvivalData, threads: int) -> None:
        assert data.cells is not None
        self.terms, self.threads, self.events = terms, threads, data.unit_events
        self.structure = structure_of(data.cells)
        pairs = zip(data.cells.terms, terms, strict=True)
        # The standardised covariates of all the terms, (cells, effects).
        self.z = np.hstack([cells.z @ term.scale for cells, term in pairs])
        firsts = np.cumsum([0] + [len(term.scale) for term in terms])
        placed = [np.add(t.entries, first) for t, first in zip(terms, firsts, strict=False)]
        self.rows, self.columns = np.hstack(placed)  # of each parameter in the whole factor
        # If no two cells share a node, a cavity is the prior, and one sweep is exact.
        shared = np.bincount(self.structure.own.node).max() > 1
        self.independent = self.structure.prior_factor is None and not shared
        self._forget()

    def _forget(self) -> None:
        """Drop all that earlier calls have left behind."""
        self._early_stop = 0.12  # a search's next point finishes what is left
        no_sites = np.zeros(len(self.z))
        self.sites = no_sites, no_sites
        self.last_derivatives: _SecondDerivatives | None = None
        self.visited: list[Floats] = []  # since the second derivatives were last found

    def tighten(self) -> bool:
        before, self._early_stop = self._early_stop, 0.0
        return before > 0

    def fresh(self) -> "Propagation":
        other = copy.copy(self)
        other._forget()
        return other

    def working(self, theta: Floats) -> Floats:
        return np.hstack([term.working(part) for term, part in split_by_term(self.terms, theta)])

    def named(self, working: Floats) -> Floats:
        return np.hstack([term.named(part) for term, part in split_by_term(self.terms, working)])

    def jacobian(self, working: Floats) -> Floats:
        return linalg.block_diag(
            *(t.jacobian(part) for t, part in split_by_term(self.terms, working))
        )

    def free(self, working: Floats, boundary: str | None) -> Bools:
        return np.hstack([term.free(part) for term, part in split_by_term(self.terms, working)])

    def whole_factor(self, working: Floats) -> Floats:
        """Return the terms' Cholesky factors as one block diagonal matrix, (effects, effects)."""
        out = np.zeros((self.z.shape[1],) * 2)
        out[self.rows, self.columns] = working
        return out

    def __call__(self, theta: Floats, hazard: Floats, weight: Floats) -> "FixedPoint":
        found = self.solve(theta, hazard, weight, self.sites, early_stop=self._early_stop)
        if np.isfinite(found.log_value):
            self.sites = found.gaussian.sites
        return found

    def exactly(self, theta: Floats, hazard: Floats) -> "FixedPoint":
        return self.solve(theta, hazard, np.ones(len(hazard)), self.sites)

    def solve(
        self,
        theta: Floats,
        hazard: Floats,
        weight: Floats,
        sites: tuple[Floats, ...],
        *,
        early_stop: float = 0.0,
        tolerance: float = _NOISE,
        sweeps: int = _MOST_SWEEPS,
    ) -> "FixedPoint":
        """Sweep from these sites until the cells' means and variances settle.

        They have settled when their change is within ``tolerance``, or within the share
        ``early_stop`` of the first sweep's change.
        """
        loads = self.structure.own.values(self.z @ self.whole_factor(theta))
        hazard = self._checked(hazard)
        after = self._posterior(loads, *sites)
        share, previous = 1.0, np.inf
        for sweep in range(sweeps):
            end_if_abandoned()
            current = after
            renewed = self._renew(hazard, current)
            after, change = self._move_towards(loads, current, renewed, share)
            # After a long move the old site may have been so strong that the cavity lost digits.
            if self.independent and after.tau is renewed.tau and change < _SHORT_MOVE:
                change = 0.0
            if sweep == 0:
                tolerance = max(tolerance, early_stop * min(change, 0.5))
            # Rounding can keep a small change from shrinking further.
            if not change > tolerance or previous * 0.9 < change < 1e-7:
                break
            if sweep > 5 and _LONGEST_MOVE / 2 > change > previous:  # the cells overshoot together
                share = max(share * 0.7, 0.2)
            previous = change
        determinant = self._log_determinant(current.factor, weight)
        found = self._fixed_point(theta, hazard, weight, loads=loads, gaussian=after, sites=renewed)
        found.log_value = float(weight @ renewed.log - determinant / 2)
        found.inexact = found.inexact or not change <= max(tolerance, 1e-5)
        return found

    def _checked(self, hazard: Floats) -> Floats:
        """Return the hazards with NaN for any that is negative."""
        return np.where(hazard >= 0, hazard, np.nan) if hazard.min() < 0 else hazard

    def _renew(self, hazard: Floats, current: Gaussian) -> Sites:
        """Return the sites that match each cell's moments under its true likelihood."""
        inputs = hazard, current.mean, current.variance, current.tau, current.nu
        return update_sites(self.events, inputs, self.threads)

    def _fixed_point(self, *arguments: Any, **parts: Any) -> "FixedPoint":
        """Make the kind of integral that suits the cells' likelihood."""
        return FixedPoint(self, *arguments, **parts)

    def _log_determinant(self, factor: Factor, weight: Floats) -> float:
        """Return log(det P / det Q), in which each independent block counts by its weight."""
        prior = self.structure.prior_factor
        logs = np.log(factor.pivots if prior is None else factor.pivots / prior.pivots)
        if weight.min() == weight.max():
            return float(weight[0] * logs.sum())
        return float(weight[self.structure.node_cell] @ logs)

    def _posterior(self, loads: Floats, tau: Floats, nu: Floats) -> Gaussian:
        """Return the normal posterior under the sites ``tau`` and ``nu``."""
        structure = self.structure
        matrix = structure.prior.copy()
        right = structure.loadings.add_sites(loads, tau, nu, matrix)
        factor = Factor(structure.pattern, matrix)
        mean = factor.solve(right)
        moments = structure.loadings.marginals(loads, mean, factor.inverse)
        return Gaussian(tau, nu, factor, mean, *moments)

    def _move_towards(
        self, loads: Floats, current: Gaussian, renewed: Sites, share: float
    ) -> tuple[Gaussian, float]:
        """Move a ``share`` of the way to the renewed sites, or less if a mean would go too far.

        The results are the new posterior, and the change that a whole move would make.
        """
        for attempt in range(30):
            sites: tuple[Floats, ...] = (renewed.tau, renewed.nu)
            if share < 1:
                sites = tuple(
                    a + share * (b - a) for a, b in zip(current.sites, sites, strict=True)
                )
            after = self._posterior(loads, *sites)
            moved = np.abs(after.mean - current.mean).max()
            if attempt == 0:
                widened = np.abs(after.variance - current.variance).max() / max(
                    1, current.variance.max()
                )
                change = float(np.maximum(moved, widened) / share)
            # A cell with a wide prior may have far to go.
            if not moved > 1.3 * _LONGEST_MOVE * max(1, np.sqrt(after.variance.max()) / 2):
                break
            share *= min(_LONGEST_MOVE / moved, 0.4)
        return after, change


class FixedPoint(Integral):
    """The integral where the sweeps ended, at a working ``theta``.

    ``gaussian`` is the last posterior, and ``sites`` holds the last renewal of the sites, with
    each cell's moments under its true likelihood.
    """

    def __init__(
        self,
        source: Propagation,
        theta: Floats,
        hazard: Floats,
        weight: Floats,
        loads: Floats,
        gaussian: Gaussian,
        sites: Sites,
    ) -> None:
        self.source, self.theta, self._hazard, self._weight = source, theta, hazard, weight
        self.loads, self.gaussian, self.sites = loads, gaussian, sites
        # Following eta's last move makes a large group's residuals add up before the sweeps end.
        moved = sites.lean * (gaussian.mean - sites.centre)
        self.mean = sites.mean + np.maximum(moved, -0.9 * sites.mean)

    @property
    def _input_size(self) -> Floats:
        """The scale on which each hazard changes."""
        return np.where(self._hazard > 0, self._hazard, 1)

    def covary(self, change: Floats) -> Floats:
        """Multiply ``change`` by the frailties' posterior covariance, with the sites held.

        Two cells' frailties covary through their regressions on their own effects.
        """
        if self.source.independent:
            variance = self.sites.residual + self.sites.lean**2 * self.gaussian.variance
            return (change.T * variance).T
        if change.ndim == 2:
            return np.array([self.covary(column) for column in change.T]).reshape(-1, len(change)).T
        known = self.loads, self.gaussian.factor, self.sites.lean, self.sites.residual
        return self.source.structure.loadings.sandwich(*known, change)

    def covary_error(self, change: Floats) -> Floats:
        """Return what ``covary`` lacks, since a change in one cell's hazard moves every site.

        The mean frailties are exact first derivatives, so this differences them between two fixed
        points. It does so on the log scale, where they are nearly linear in the hazards.
        """
        relative = change / np.where(self._hazard > 0, self._hazard, np.inf)
        largest = np.abs(relative).max()
        if self.source.independent or not largest > 0:
            return np.zeros(len(change))
        step = _HAZARD_STEP / largest

        def moved(by: float, sites: tuple[Floats, ...]) -> "FixedPoint":
            hazard, tolerance = self._hazard * np.exp(by * relative), 2e-4 * _HAZARD_STEP
            return self.source.solve(self.theta, hazard, self._weight, sites, tolerance=tolerance)

        above = moved(step, self.gaussian.sites)
        below = moved(-step, self._mirrored_sites(above))
        # A cell that is never at risk has no mean.
        ratio = np.divide(below.mean, above.mean, out=np.ones(len(change)), where=above.mean > 0)
        return self.mean * np.log(ratio) / (2 * step) - self.covary(change)

    def _mirrored_sites(self, other: "FixedPoint") -> tuple[Floats, Floats]:
        """Return sites as far from these as the other's are, on the opposite side."""
        tau, nu = (
            2 * a - b for a, b in zip(self.gaussian.sites, other.gaussian.sites, strict=True)
        )
        return np.maximum(tau, 0), nu

    @cached
    def unit_score(self) -> Floats:
        source, gaussian, entries = self.source, self.gaussian, self.source.structure.own
        width = np.diff(entries.start)
        # The slope in an entry of B is E[(nu - tau eta) u], for its cell's eta and its node's u.
        pull = gaussian.nu - gaussian.tau * gaussian.mean
        by_entry = np.repeat(pull, width) * gaussian.node_mean[entries.node]
        by_entry -= np.repeat(gaussian.tau, width) * gaussian.with_node
        by_load = entries.to_loads(by_entry, source.z.shape)
        return source.z[:, source.rows] * by_load[:, source.columns]

    def _shifted(
        self,
        k: int,
        step: float,
        sites: tuple[Floats, ...],
        *,
        tolerance: float,
        sweeps: int = _MOST_SWEEPS,
    ) -> "FixedPoint":
        """Return the fixed point with working parameter ``k`` moved by ``step``."""
        theta = self.theta + step * (np.arange(len(self.theta)) == k)
        return self.source.solve(
            theta, self._hazard, self._weight, sites, tolerance=tolerance, sweeps=sweeps
        )

    def either_side(self, k: int) -> tuple["FixedPoint", "FixedPoint", float]:
        """Return the fixed points above and below in parameter ``k``, and their distance."""
        step, sites = 1e-3 * max(abs(self.theta[k]), 0.05), self.gaussian.sites
        above = self._shifted(k, step, sites, tolerance=2e-4 * step)
        below = self._shifted(k, -step, self._mirrored_sites(above), tolerance=2e-4 * step)
        return above, below, 2 * step

    def _differences(self, rough: bool) -> list[tuple[Floats, Floats]]:
        """Return the slopes of the mean frailties and of the score, a pair for each parameter."""

        def central(k: int) -> tuple[Floats, Floats]:
            above, below, step = self.either_side(k)
            score = self._weight @ (above.unit_score - below.unit_score)
            return (above.mean - below.mean) / step, score / step

        def after_two_sweeps(k: int, step: float) -> tuple[Floats, Floats]:
            point = self._shifted(k, step, self.gaussian.sites, sweeps=2, tolerance=0)
            return point.mean, self._weight @ point.unit_score

        each, step = range(len(self.theta)), 1e-4
        if not rough:
            return run_concurrently(*(partial(central, k) for k in each))
        if self.source.independent:  # this point is exact, so it is the one to difference from
            score = self._weight @ self.unit_score
            above = run_concurrently(*(partial(after_two_sweeps, k, step) for k in each))
            return [((a - self.mean) / step, (b - score) / step) for a, b in above]
        # The same sweeps from the same sites: what is left of their own convergence cancels.
        moves = [(0, 0.0), *((k, step) for k in each)]
        (mean, score), *above = run_concurrently(
            *(partial(after_two_sweeps, *move) for move in moves)
        )
        return [((a - mean) / step, (b - score) / step) for a, b in above]

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        """Return the derivatives in theta, the second by differences since the sites move too.

        Rough ones serve again for as long as the search stays near, and closes in quickly.
        """
        known = self.source.last_derivatives
        if rough and known is not None:
            self.source.visited.append(self.theta)
            moves = np.abs(np.diff(self.source.visited, axis=0)).max(axis=1)
            quick = len(moves) < 2 or moves[-1] <= 0.2 * moves[-2] or moves[-1] < 1e-6
            near = np.all(np.abs(self.theta - known.theta) <= 0.05 * np.abs(known.theta) + 1e-3)
            if quick and near:
                # Those of the expected events carry over: they add up to about 0 in a large group.
                mean = known.expected_events / self._input_size[:, None]
                return ThetaDerivatives(self.unit_score, mean, known.hessian)
        with allow_threads(self.source.threads, len(self.mean)):
            means, rows = zip(*self._differences(rough), strict=True)
        mean, hessian = np.stack(means, axis=1), (np.array(rows) + np.transpose(rows)) / 2
        self.source.last_derivatives = _SecondDerivatives(
            theta=self.theta, expected_events=mean * self._input_size[:, None], hessian=hessian
        )
        self.source.visited = [self.theta]
        return ThetaDerivatives(self.unit_score, mean, hessian)
