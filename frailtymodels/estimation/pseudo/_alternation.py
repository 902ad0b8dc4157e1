"""The pseudo-likelihood's root by alternation: maximise equation 20, then renew the baseline."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._estimator import Solution
from frailtymodels.estimation._newton import Controls, Newton, Search, dense_newton
from frailtymodels.estimation.search._one_theta import search_range, solve

from ._equations import Equations
from ._estimator import PseudoLikelihood, PseudoPoint


class _AtFixedBaseline:
    """The log-likelihood (equation 20) with the baseline held at that of ``anchor``."""

    def __init__(self, anchor: PseudoPoint, x: Floats, theta: float) -> None:
        self.x, self.theta = x, theta
        estimator = anchor.estimator
        self._exog = estimator.multipliers
        linear = estimator.sample.linear(anchor.x) + self._exog @ (x - anchor.x)
        exposure = anchor.equations.exposure
        self._equations = Equations(estimator, estimator.kernel(theta), np.exp(linear), exposure)
        self.llf = estimator.sample.event_weight @ linear + self._equations.log_value
        self.merit = -self.llf

    def newton(self) -> Newton:
        jacobian = self._equations.slopes(self._exog)[0]
        return dense_newton(self._equations.score, jacobian, maximise=True)


class Alternation(PseudoLikelihood):
    """The estimator that alternates, sped up by Anderson's acceleration.

    A small change in the likelihood does not prove a root, so the shared solver has the last
    word. It also takes over at a boundary, or if the alternation stops making progress.
    """

    def search(
        self,
        x: Floats,
        theta: float,
        theta_free: bool,
        controls: Controls,
        report: Callable[[Any], None],
    ) -> Search[Solution]:
        law = self.law if theta_free else None
        low, high = search_range(self.law) if theta_free else (theta, theta)
        point = self.evaluate(x, min(max(theta, low), high))
        targets: list[Floats] = []
        moves: list[Floats] = []
        rounds, stop = 0, (controls.maxiter + 1) // 2
        while rounds < stop:
            anchor = point
            inner = solve(
                lambda x, theta: _AtFixedBaseline(anchor, x, theta),  # noqa: B023
                point.x,
                point.theta,
                law,
                Controls(maxiter=30),
            )
            targets.append(np.append(inner.point.x, inner.point.theta))
            moves.append(targets[-1] - np.append(point.x, point.theta))
            lengths = np.linalg.norm(moves, axis=1)
            if inner.failure or inner.boundary or lengths.argmin() < len(moves) - 4:
                break
            proposal = _accelerate(targets[-len(x) - 2 :], moves[-len(x) - 2 :])
            if not (low <= proposal[-1] <= high):
                proposal[-1] = targets[-1][-1]
            trial = self.evaluate(proposal[:-1], proposal[-1])
            if not np.isfinite(trial.merit):
                break
            report(point)
            rounds, change, point = rounds + 1, abs(trial.llf - point.llf), trial
            if change < max(controls.abstol, controls.reltol * abs(point.llf)):
                stop = rounds
        if rounds < stop and point.theta > theta and self.law.independence == 0:
            point = self.evaluate(x, theta)  # it may have passed the root, where U flattens
        rest = replace(controls, maxiter=controls.maxiter - rounds)
        found = super().search(point.x, point.theta, theta_free, rest, report)
        return replace(found, iterations=found.iterations + rounds)


def _accelerate(targets: list[Floats], moves: list[Floats]) -> Floats:
    """Extrapolate to where the moves vanish, but not far, and never against the last one."""
    if len(moves) == 1:
        return targets[-1].copy()
    mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
    leap = -mix @ np.diff(targets, axis=0)
    if (leap + moves[-1]) @ moves[-1] < 0:
        return targets[-1].copy()
    return targets[-1] + leap * min(1, 0.5 / np.abs(leap).max(initial=1e-300))
