"""The law of a new row's effect.

It is normal. But if the row would join a fitted cell, it is that cell's cavity tilted by the
cell's own data, which is exact for a single intercept.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from frailtymodels._native.tilted import Tilted, tilt
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._cells import TermCells, distinct
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import NewRowFrailty, ValueWithDerivatives

from ._normal_effects import NormalEffects
from ._posterior import Combinations, cavity, find_cells, fixed_point
from ._propagation import FixedPoint


def mixing(
    effects: NormalEffects,
    theta: Floats,
    rows: Sequence[TermCells],
    fitted: tuple[SurvivalData, Floats] | None,
) -> NewRowFrailty:
    new = [np.ones(len(r.z), bool) if fitted is None else r.level < 0 for r in rows]
    variance, slopes = prior_variance(effects, theta, rows, new)
    if fitted is None or not len(variance):
        return NewGroups(variance, slopes)
    return _SeenGroups(variance, slopes, effects, theta, list(rows), *fitted)


def prior_variance(
    effects: NormalEffects, theta: Floats, rows: Sequence[TermCells], new: list[Bools]
) -> tuple[Floats, Floats]:
    """Return the variance that each row gets from its ``new`` groups, and its slopes in theta."""
    parts = [t.variance(part, r.z) for (t, part), r in zip(effects.split(theta), rows, strict=True)]
    variance = np.sum([value * n for (value, _), n in zip(parts, new, strict=True)], axis=0)
    return variance, np.vstack([slope * n for (_, slope), n in zip(parts, new, strict=True)])


class NewGroups(NewRowFrailty):
    _seen = False

    def __init__(self, variance: Floats, by_theta: Floats) -> None:
        self._variance, self._prior_slopes = variance, by_theta
        self._mean = self._hazard = np.zeros(len(variance))
        self._events = np.zeros(len(variance), np.intc)
        self.law, self.history = np.unique(variance, return_inverse=True)[1], self._events - 1

    def _by_theta(self) -> tuple[Floats, Floats]:
        """The derivatives of the normal's mean and variance, (parameters, rows)."""
        return np.broadcast_to(0.0, self._prior_slopes.shape), self._prior_slopes

    def _at(self, u: Any, rows: Any, more: int = 0) -> Tilted:
        law = self._mean[rows], self._variance[rows]
        return tilt(self._events[rows] + more, self._hazard[rows] + u, *law)

    def _slopes(
        self, value: Floats, by_log_u: Floats, by_hazard: Floats, between: list[Floats], rows: Any
    ) -> ValueWithDerivatives:
        by_mean, by_variance = between
        shape = (len(self._prior_slopes),) + (1,) * (value.ndim - 1) + value.shape[-1:]
        of_mean, of_variance = (part[:, rows].reshape(shape) for part in self._by_theta())
        by_theta = by_variance * of_variance
        if not self._seen:
            return ValueWithDerivatives(
                value, by_log_u, by_theta, np.broadcast_to(0.0, (2, *value.shape))
            )
        return ValueWithDerivatives(
            value, by_log_u, by_theta + by_mean * of_mean, np.array([by_hazard, by_mean])
        )

    def cumhaz(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        before, after = self._at(0.0, rows), self._at(u, rows)
        slopes = _log_ratio_slopes(before, after)
        value, by_hazard, *between = parts = (
            before.log - after.log,
            after.mean - before.mean,
            *slopes,
        )
        # Where u is tiny, those differences cancel.
        tiny = np.nonzero((np.abs(by_hazard) < 1e-4 * after.mean) | (u == 0))
        if len(row := tiny[-1]):
            middle = u[tiny] * (before.mean[row] + after.mean[tiny]) / 2
            slopes = _log_ratio_slopes(self._at(0.0, rows, 1), before)
            small = middle, -u[tiny] * before.variance[row], *(middle * s[row] for s in slopes)
            for part, values in zip(parts, small, strict=True):
                part[tiny] = np.where(u[tiny] > 0, values, 0)
        return self._slopes(value, after.mean * u, by_hazard, between, rows)

    def mean(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        at = self._at(u, rows)
        between = [at.mean * slope for slope in _log_ratio_slopes(self._at(u, rows, 1), at)]
        return self._slopes(at.mean, -at.variance * u, -at.variance, between, rows)

    def sums(self, histories: Ints) -> list[Any]:
        return []


def _log_ratio_slopes(top: Tilted, bottom: Tilted) -> list[Floats]:
    """In the normal's mean and, by the heat equation, in its variance."""
    second = top.slope**2 - top.curvature - bottom.slope**2 + bottom.curvature
    return [top.slope - bottom.slope, second / 2]


class _SeenGroups(NewGroups):
    """The errors follow the hazards into the normal's mean, but not into its variance."""

    _seen = True

    def __init__(
        self,
        variance: Floats,
        by_theta: Floats,
        effects: NormalEffects,
        theta: Floats,
        rows: list[TermCells],
        data: SurvivalData,
        hazard: Floats,
    ) -> None:
        assert data.cells is not None
        super().__init__(variance, by_theta)
        first, self.law = distinct(rows)
        self.history, kinds = self.law, [term.take(first) for term in rows]
        self._cell = find_cells(data.cells.terms, kinds)
        self._point = fixed_point(effects, theta, data, hazard)
        self._sums = Combinations(effects, self._point, kinds)
        self._mean, own = self._normal(self._point)
        self._variance = variance + own
        cell = self._cell[self.law]
        self._events, self._hazard = (
            np.append(data.unit_events, 0)[cell],
            np.append(hazard, 0)[cell],
        )

    def _normal(self, at: FixedPoint) -> Floats:
        return np.array(cavity(at, self._cell, *self._sums.moments(at)))[:, self.law]

    @cached_property
    def _differences(self) -> tuple[Floats, Floats]:
        at, source = self._point, self._point.source
        free = np.flatnonzero(source.free(at.theta, None))
        found = np.zeros((len(free), 2, len(self.law)))
        for row, k in enumerate(free):
            above, below, step = at.either_side(int(k))
            found[row] = (self._normal(above) - self._normal(below)) / step
        to_named = np.linalg.pinv(source.jacobian(at.theta)[:, free]).T
        return to_named @ found[:, 0], to_named @ found[:, 1] + self._prior_slopes

    def _by_theta(self) -> tuple[Floats, Floats]:
        return self._differences

    def sums(self, histories: Ints) -> list[Any]:
        """The cell's own hazard, and the mean's dependence on the others."""
        at, cell = self._point, self._cell[histories]
        joins = np.flatnonzero(cell >= 0)
        others = self._sums.by_hazard(at, histories)
        others[cell[joins], joins] = 0
        others[:, joins] /= 1 - (at.gaussian.variance * at.gaussian.tau)[cell[joins]]
        own = sparse.csr_array((np.ones(len(joins)), (cell[joins], joins)), others.shape)
        return [own, sparse.csr_array(others)]
