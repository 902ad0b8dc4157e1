"""Profile-likelihood intervals for the variances and correlations of normal effects."""

import math

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.few_groups._restricted import criterion
from frailtymodels.estimation.search._climb import climb

from ._likelihood import Likelihood
from ._profile_search import profile_limit

_LARGEST_SD = 8.0  # of a standardised effect; a limit beyond it is reported as infinite
_LARGEST_FISHER_Z = 13.0
_CLEAR_OF_ZERO = 0.05  # for a starting factor, since the gradient vanishes at 0


def profile_intervals(likelihood: Likelihood, cut: float) -> list[tuple[float, float]]:
    """Return each parameter's limits, where the root of the deviance reaches ``cut``."""
    effects = likelihood.problem.dependence
    assert isinstance(effects, NormalEffects)
    intervals: list[tuple[float, float]] = []
    for term_number, term in enumerate(effects.terms):
        first = len(intervals)
        for entry, (row, column) in enumerate(zip(*term.entries, strict=True)):
            if row != column and 0 in (intervals[first + row][0], intervals[first + column][0]):
                # The data allow an effect that does not vary, and that has any correlation.
                intervals.append((-1.0, 1.0))
            else:
                intervals.append(_Profile(likelihood, effects, term_number, entry).interval(cut))
    return intervals


class _Profile:
    """The likelihood's maximum with one parameter of one term held.

    The parameter is searched by its *place*: for a variance the standard deviation of the
    standardised effect, and for a correlation Fisher's z.
    """

    def __init__(
        self, likelihood: Likelihood, effects: NormalEffects, term_number: int, entry: int
    ) -> None:
        self._likelihood, self._term, self._entry = likelihood, effects.terms[term_number], entry
        first = sum(term.size for term in effects.terms[:term_number])
        self._own = slice(first, first + self._term.size)
        self._is_variance = entry < len(self._term.columns)
        self._diagonal = np.hstack([np.equal(*term.entries) for term in effects.terms])

        terms, base, best = list(effects.terms), likelihood.problem, likelihood.best
        terms[term_number] = self._term.pinned(entry, 0.0)[0]
        problem = Problem(base.data, NormalEffects(terms), base.settings, base.tie_position)
        self._objective = criterion(problem) if likelihood.reml else problem.objective

        estimate = float(np.asarray(best.theta)[first + entry])
        if self._is_variance:
            self._unit = float(np.sum(self._term.scale[entry] ** 2))
            self._origin = math.sqrt(estimate / self._unit)
        else:
            self._origin = math.atanh(estimate * (1 - 1e-11))
        x = self._objective.resume(problem.scaling.working(best.coefficients), best.curve)
        self._solved = {self._origin: (x, self._objective.integrator.working(best.theta))}

    def interval(self, cut: float) -> tuple[float, float]:
        """Return the limits, which are the ends of the range if the deviance stays low."""

        def limit(end: float, if_open: float) -> float:
            place = profile_limit(
                self._deviance,
                cut,
                estimate=self._origin,
                end=end,
                stride=lambda _, taken: min(0.15 * 2**taken, 1.5),
                tolerance=1e-6,
            )
            return if_open if place is None else self._value(place)

        if self._is_variance:
            return limit(0, 0.0), limit(max(_LARGEST_SD, self._origin), math.inf)
        end = min(abs(self._origin) + 6, _LARGEST_FISHER_Z)
        return limit(min(-end, self._origin), -1.0), limit(max(end, self._origin), 1.0)

    def _value(self, place: float) -> float:
        """Return the variance or correlation at this place."""
        return place**2 * self._unit if self._is_variance else math.tanh(place)

    def _deviance(self, place: float) -> float:
        """Return the likelihood-ratio statistic, searching from the nearest solved place."""
        x, theta = self._solved[min(self._solved, key=lambda known: abs(known - place))]
        theta = np.where(self._diagonal, np.maximum(np.abs(theta), _CLEAR_OF_ZERO), theta)

        # Holding the parameter confines the working parameters to a plane.
        normal = np.zeros(len(theta))
        _, normal[self._own], level = self._term.pinned(self._entry, self._value(place))
        theta -= normal * (normal @ theta - level) / (normal @ normal)
        plane = np.linalg.svd(normal[:, None])[0][:, 1:]
        if self._is_variance and place == 0 and self._term.correlated and self._likelihood.reml:
            # The rest of the effect's column of the factor is then redundant. It leaves a level
            # ridge, along which the noise of the restricted likelihood's differences never settles.
            moving = np.ones(len(theta), bool)
            moving[self._own] = self._term.entries[1] != 0
            theta, plane = theta * moving, np.eye(len(theta))[:, moving]
        walls = None
        if not self._is_variance:
            walls = self._walls(plane)
            theta += np.linalg.pinv(walls) @ np.maximum(_CLEAR_OF_ZERO - walls @ theta, 0)

        with np.errstate(all="ignore"):
            found = climb(self._objective, x, theta, plane, maxiter=300, walls=walls)
        runaway = "a variance grows without bound" if found.boundary == "strongest" else None
        self._likelihood.check(found.failure or runaway)
        if found.boundary is None:  # a collapsed variance would trap the searches that start there
            self._solved[place] = found.point.x, found.point.theta
        return 2 * (self._likelihood.llf - found.point.llf)

    def _walls(self, plane: Floats) -> Floats:
        """Return the unit normals, within the plane, of where either effect stops varying.

        The plane of a correlation r also holds -r, where one of the factor's first two pivots is
        negative. A search that crossed over would report the likelihood of the wrong sign.
        """
        walls = plane[self._own][:2] @ plane.T
        return walls / np.linalg.norm(walls, axis=1, keepdims=True)
