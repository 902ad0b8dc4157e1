"""Expectation propagation: the integral over the effects, given each cell's events and hazard.

Each cell's likelihood has a Gaussian stand-in, its site. A sweep finds the Gaussian posterior
under all the sites, and then renews each so that its cell's mean and variance are those under
the cell's true likelihood. At the fixed point the log integral is stationary in the sites, so
its first derivatives are exact with them held. docs/architecture.md has the equations.
"""

import copy
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._native.cholesky import Factor
from frailtymodels._native.tilted import Sites, update_sites
from frailtymodels._utils._threads import cached, end_if_abandoned, sharing, together
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Integral, Integrator, ThetaDerivatives

from ._structure import structure_of

if TYPE_CHECKING:
    from ._normal_effects import NormalEffects

_MOST_SWEEPS = 200
_LONGEST_MOVE = 1.5  # of a cell's mean in one sweep
_HAZARD_STEP = 2e-3  # the largest change in a log hazard, for a difference
_NOISE = 2e-9  # of the integrals


class Gaussian(NamedTuple):
    """The posterior under some sites."""

    tau: Floats
    nu: Floats
    factor: Factor
    node_mean: Floats
    mean: Floats
    variance: Floats
    with_node: Floats  # at each entry of B, the covariance of its node and its cell


class Propagation(Integrator[Floats]):
    """Each call starts from the sites of the one before."""

    def __init__(self, effects: "NormalEffects", data: SurvivalData, threads: int) -> None:
        assert data.cells is not None
        self._effects, self.threads, self.events = effects, threads, data.unit_events
        self.structure = structure_of(data.cells)
        pairs = zip(data.cells.terms, effects.terms, strict=True)
        self.z = np.hstack([cells.z @ term.scale for cells, term in pairs])
        firsts = np.cumsum([0] + [len(term.scale) for term in effects.terms])
        placed = [np.add(t.entries, first) for t, first in zip(effects.terms, firsts, strict=False)]
        self.rows, self.columns = np.hstack(placed)  # of each parameter in the whole factor
        self._forget()

    def _forget(self) -> None:
        self._reduction = 0.12  # a search's next point finishes what is left
        self.sites = (np.zeros(len(self.z)),) * 2
        self.remembered: tuple[Floats, Floats, Floats] | None = None
        self.visited: list[Floats] = []  # since the second derivatives were last found

    def tighten(self) -> bool:
        before, self._reduction = self._reduction, 0.0
        return before > 0

    def fresh(self) -> "Propagation":
        other = copy.copy(self)
        other._forget()
        return other

    def working(self, theta: Floats) -> Floats:
        return np.hstack([term.working(part) for term, part in self._effects.split(theta)])

    def named(self, working: Floats) -> Floats:
        return np.hstack([term.named(part) for term, part in self._effects.split(working)])

    def jacobian(self, working: Floats) -> Floats:
        return linalg.block_diag(*(t.jacobian(part) for t, part in self._effects.split(working)))

    def free(self, working: Floats, boundary: str | None) -> Bools:
        return np.hstack([term.free(part) for term, part in self._effects.split(working)])

    def whole_factor(self, working: Floats) -> Floats:
        out = np.zeros((self.z.shape[1],) * 2)
        out[self.rows, self.columns] = working
        return out

    def __call__(self, theta: Floats, hazard: Floats, weight: Floats) -> "FixedPoint":
        found = self.solve(theta, hazard, weight, self.sites, self._reduction)
        if np.isfinite(found.log_value):
            self.sites = found.gaussian[:2]
        return found

    def exactly(self, theta: Floats, hazard: Floats) -> "FixedPoint":
        return self.solve(theta, hazard, np.ones(len(hazard)), self.sites, 0.0)

    def solve(
        self,
        theta: Floats,
        hazard: Floats,
        weight: Floats,
        sites: tuple[Floats, ...],
        reduction: float,
        tolerance: float = _NOISE,
        sweeps: int = _MOST_SWEEPS,
    ) -> "FixedPoint":
        """Sweep until the change is within the tolerance, or this share of the first sweep's."""
        value = self.structure.own.values(self.z @ self.whole_factor(theta))
        hazard = np.where(hazard >= 0, hazard, np.nan) if hazard.min() < 0 else hazard
        after = self._posterior(value, *sites)
        share, previous = 1.0, np.inf
        for sweep in range(sweeps):
            end_if_abandoned()
            now = after
            inputs = hazard, now.mean, now.variance, now.tau, now.nu
            renewed = update_sites(self.events, inputs, self.threads)
            after, change = self._move(value, now, renewed, share)
            if sweep == 0:
                tolerance = max(tolerance, reduction * min(change, 0.5))
            # Rounding can keep a small change from shrinking further.
            if not change > tolerance or previous * 0.9 < change < 1e-7:
                break
            if sweep > 5 and _LONGEST_MOVE / 2 > change > previous:  # the cells overshoot together
                share = max(share * 0.7, 0.2)
            previous = change
        prior = self.structure.prior_factor
        logs = np.log(now.factor.pivots if prior is None else now.factor.pivots / prior.pivots)
        even = weight.min() == weight.max()
        determinant = weight[0] * logs.sum() if even else weight[self.structure.node_cell] @ logs
        found = FixedPoint(self, theta, hazard, weight, value, after, renewed)
        found.log_value = float(weight @ renewed.log - determinant / 2)
        found.inexact = not change <= max(tolerance, 1e-5)
        return found

    def _posterior(self, value: Floats, tau: Floats, nu: Floats) -> Gaussian:
        structure = self.structure
        matrix = structure.prior.copy()
        right = structure.loadings.add_sites(value, tau, nu, matrix)
        factor = Factor(structure.pattern, matrix)
        mean = factor.solve(right)
        moments = structure.loadings.marginals(value, mean, factor.inverse)
        return Gaussian(tau, nu, factor, mean, *moments)

    def _move(
        self, value: Floats, now: Gaussian, to: Sites, share: float
    ) -> tuple[Gaussian, float]:
        """Towards the renewed sites, but not so far as to throw a mean off. Also the change."""
        for attempt in range(30):
            sites: tuple[Floats, ...] = to[:2]
            if share < 1:
                sites = tuple(a + share * (b - a) for a, b in zip(now[:2], sites, strict=True))
            after = self._posterior(value, *sites)
            moved = np.abs(after.mean - now.mean).max()
            if attempt == 0:
                widened = np.abs(after.variance - now.variance).max() / max(1, now.variance.max())
                change = float(np.maximum(moved, widened) / share)
            # A cell with a wide prior may have far to go.
            if not moved > 1.3 * _LONGEST_MOVE * max(1, np.sqrt(after.variance.max()) / 2):
                break
            share *= min(_LONGEST_MOVE / moved, 0.4)
        return after, change


class FixedPoint(Integral):
    def __init__(
        self,
        source: Propagation,
        theta: Floats,
        hazard: Floats,
        weight: Floats,
        value: Floats,
        gaussian: Gaussian,
        sites: Sites,
    ) -> None:
        self.source, self.theta, self._hazard, self._weight = source, theta, hazard, weight
        self.value, self.gaussian, self.sites = value, gaussian, sites
        # Following eta's last move makes a large group's residuals add up before the sweeps end.
        moved = sites.lean * (gaussian.mean - sites.centre)
        self.mean = sites.mean + np.maximum(moved, -0.9 * sites.mean)

    def covary(self, change: Floats) -> Floats:
        """Two cells' frailties covary through their regressions on their own effects."""
        if change.ndim == 2:
            return np.array([self.covary(column) for column in change.T]).reshape(-1, len(change)).T
        known = self.value, self.gaussian.factor, self.sites.lean, self.sites.residual
        return self.source.structure.loadings.sandwich(*known, change)

    def covary_error(self, change: Floats) -> Floats:
        """What ``covary`` lacks, since a change in one cell's hazard moves every site.

        The mean frailties are exact first derivatives, so this differences them between two
        fixed points. It does so on the log scale, where they are nearly linear in the hazards.
        """
        relative = change / np.where(self._hazard > 0, self._hazard, np.inf)
        largest = np.abs(relative).max()
        if not largest > 0:
            return np.zeros(len(change))
        step = _HAZARD_STEP / largest

        def moved(by: float, sites: tuple[Floats, ...]) -> "FixedPoint":
            hazard, tolerance = self._hazard * np.exp(by * relative), 2e-4 * _HAZARD_STEP
            return self.source.solve(self.theta, hazard, self._weight, sites, 0.0, tolerance)

        above = moved(step, self.gaussian[:2])
        below = moved(-step, self._opposite(above))
        # A cell that is never at risk has no mean.
        ratio = np.divide(below.mean, above.mean, out=np.ones(len(change)), where=above.mean > 0)
        return self.mean * np.log(ratio) / (2 * step) - self.covary(change)

    def _opposite(self, other: "FixedPoint") -> tuple[Floats, Floats]:
        """Sites as far from these as the other's are, on the other side."""
        tau, nu = (2 * a - b for a, b in zip(self.gaussian[:2], other.gaussian[:2], strict=True))
        return np.maximum(tau, 0), nu

    @cached
    def unit_score(self) -> Floats:
        source, at, entries = self.source, self.gaussian, self.source.structure.own
        width = np.diff(entries.start)
        by_entry = np.repeat(at.nu - at.tau * at.mean, width) * at.node_mean[entries.node]
        by_entry -= np.repeat(at.tau, width) * at.with_node
        by_load = entries.to_loads(by_entry, source.z.shape)
        return source.z[:, source.rows] * by_load[:, source.columns]

    def shifted(self, k: int, step: float, sites: tuple[Floats, ...], **how: float) -> "FixedPoint":
        theta = self.theta + step * (np.arange(len(self.theta)) == k)
        return self.source.solve(theta, self._hazard, self._weight, sites, 0.0, **how)  # type: ignore[arg-type]

    def either_side(self, k: int) -> tuple["FixedPoint", "FixedPoint", float]:
        """The fixed points for a central difference in one parameter, and their distance."""
        step, sites = 1e-3 * max(abs(self.theta[k]), 0.05), self.gaussian[:2]
        above = self.shifted(k, step, sites, tolerance=2e-4 * step)
        below = self.shifted(k, -step, self._opposite(above), tolerance=2e-4 * step)
        return above, below, 2 * step

    def _differences(self, rough: bool) -> list[tuple[Floats, Floats]]:
        """In each parameter, the derivatives of the mean frailties and of the score."""

        def central(k: int) -> tuple[Floats, Floats]:
            above, below, step = self.either_side(k)
            score = self._weight @ (above.unit_score - below.unit_score)
            return (above.mean - below.mean) / step, score / step

        def after_two_sweeps(k: int, step: float) -> tuple[Floats, Floats]:
            point = self.shifted(k, step, self.gaussian[:2], sweeps=2, tolerance=0)
            return point.mean, self._weight @ point.unit_score

        each, step = range(len(self.theta)), 1e-4
        if not rough:
            return together(*(partial(central, k) for k in each))
        # The same sweeps from the same sites: what is left of their own convergence cancels.
        moves = [(0, 0.0), *((k, step) for k in each)]
        (mean, score), *above = together(*(partial(after_two_sweeps, *move) for move in moves))
        return [((a - mean) / step, (b - score) / step) for a, b in above]

    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        """Second derivatives are differences, since the sites move with theta.

        Rough ones serve again for as long as the search stays near, and closes in quickly.
        """
        known = self.source.remembered
        if rough and known is not None:
            at, expected, hessian = known
            self.source.visited.append(self.theta)
            moves = np.abs(np.diff(self.source.visited, axis=0)).max(axis=1)
            quick = len(moves) < 2 or moves[-1] <= 0.2 * moves[-2] or moves[-1] < 1e-6
            if quick and np.all(np.abs(self.theta - at) <= 0.05 * np.abs(at) + 1e-3):
                # Those of the expected events carry over: they add up to about 0 in a large group.
                mean = expected / np.where(self._hazard > 0, self._hazard, 1)[:, None]
                return ThetaDerivatives(self.unit_score, mean, hessian)
        with sharing(self.source.threads, len(self.mean)):
            means, rows = zip(*self._differences(rough), strict=True)
        mean, hessian = np.stack(means, axis=1), (np.array(rows) + np.transpose(rows)) / 2
        self.source.remembered = self.theta, mean * self._hazard[:, None], hessian
        self.source.visited = [self.theta]
        return ThetaDerivatives(self.unit_score, mean, hessian)
