"""The law of a new row's log frailty eta, under normal effects.

For a row of new groups it is normal. If the row would join a fitted cell with N events and the
hazard H, it is that cell's cavity tilted by the cell's own data, which is exact for a single
intercept. Both cases have the form

    Z(N, H) = integral of exp(N eta - H exp(eta)) * normal(eta; mean, variance),

with N = H = 0 if the row joins no cell. The chance of surviving a cumulative hazard u at frailty 1
is Z(N, H + u) / Z(N, H).
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from frailtymodels._native.tilted import Tilted, tilt
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._cells import TermCells, distinct
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import NewRowFrailty, RowSelection, ValueWithDerivatives

from ._covariance import Covariance, split_by_term
from ._posterior import EffectSums, cavity, find_cells, fixed_point
from ._propagation import FixedPoint


def new_row_frailty(
    terms: list[Covariance],
    theta: Floats,
    rows: Sequence[TermCells],
    fitted: tuple[SurvivalData, Floats] | None,
) -> NewRowFrailty:
    """Return the law for rows of new groups, or given the ``fitted`` data and their hazards."""
    new = [np.ones(len(r.z), bool) if fitted is None else r.level < 0 for r in rows]
    variance, slopes = prior_variance(terms, theta, rows, new)
    if fitted is None or not len(variance):
        return NewGroups(variance, slopes)
    data, hazard = fitted
    return _SeenGroups(
        variance, slopes, terms=terms, theta=theta, rows=list(rows), data=data, hazard=hazard
    )


def prior_variance(
    terms: list[Covariance], theta: Floats, rows: Sequence[TermCells], new: list[Bools]
) -> tuple[Floats, Floats]:
    """Return the variance that each row gets from its ``new`` groups, and its slopes in theta."""
    variances, slopes = [], []
    for (term, part), given, is_new in zip(split_by_term(terms, theta), rows, new, strict=True):
        variance, slope = term.variance(part, given.z)
        variances.append(variance * is_new)
        slopes.append(slope * is_new)
    return np.sum(variances, axis=0), np.vstack(slopes)


class NewGroups(NewRowFrailty):
    """A lognormal frailty for each row, whose log has mean 0 and this ``variance``, (rows,).

    ``by_theta`` holds the variance's derivatives in the named theta, (parameters, rows).
    """

    _given_data = False

    def __init__(self, variance: Floats, by_theta: Floats) -> None:
        self._variance, self._prior_slopes = variance, by_theta
        self._mean = self._hazard = np.zeros(len(variance))
        self._events = np.zeros(len(variance), np.intc)
        self.law = np.unique(variance, return_inverse=True)[1]
        self.history = np.full(len(variance), -1, np.intc)

    def _moment_slopes(self) -> tuple[Floats, Floats]:
        """Return the derivatives in theta of the normal's mean and variance, (parameters, rows)."""
        return np.broadcast_to(0.0, self._prior_slopes.shape), self._prior_slopes

    def _tilted(self, u: Floats | float, rows: RowSelection, extra_events: int = 0) -> Tilted:
        """Return Z(N + extra_events, H + u), with its moments and derivatives."""
        law = self._mean[rows], self._variance[rows]
        return tilt(self._events[rows] + extra_events, self._hazard[rows] + u, *law)

    def _with_derivatives(
        self,
        value: Floats,
        by_log_u: Floats,
        by_hazard: Floats,
        by_moments: list[Floats],
        rows: RowSelection,
    ) -> ValueWithDerivatives:
        """Complete a value's derivatives by the chain rule.

        ``by_moments`` holds its derivatives in the normal's mean and in its variance.
        """
        by_mean, by_variance = by_moments
        shape = (len(self._prior_slopes),) + (1,) * (value.ndim - 1) + value.shape[-1:]
        of_mean, of_variance = (part[:, rows].reshape(shape) for part in self._moment_slopes())
        by_theta = by_variance * of_variance
        if not self._given_data:
            return ValueWithDerivatives(
                value, by_log_u, by_theta, np.broadcast_to(0.0, (2, *value.shape))
            )
        return ValueWithDerivatives(
            value, by_log_u, by_theta + by_mean * of_mean, np.array([by_hazard, by_mean])
        )

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        before, after = self._tilted(0.0, rows), self._tilted(u, rows)
        slopes = _log_ratio_slopes(before, after)
        value, by_hazard, *by_moments = parts = (
            before.log - after.log,
            after.mean - before.mean,
            *slopes,
        )
        # Where u is tiny, those differences cancel, so the trapezoid rule replaces them.
        tiny = np.nonzero((np.abs(by_hazard) < 1e-4 * after.mean) | (u == 0))
        if len(row := tiny[-1]):
            middle = u[tiny] * (before.mean[row] + after.mean[tiny]) / 2
            slopes = _log_ratio_slopes(self._tilted(0.0, rows, extra_events=1), before)
            small = middle, -u[tiny] * before.variance[row], *(middle * s[row] for s in slopes)
            for part, values in zip(parts, small, strict=True):
                part[tiny] = np.where(u[tiny] > 0, values, 0)
        return self._with_derivatives(value, after.mean * u, by_hazard, by_moments, rows)

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        at = self._tilted(u, rows)
        by_moments = [
            at.mean * slope
            for slope in _log_ratio_slopes(self._tilted(u, rows, extra_events=1), at)
        ]
        return self._with_derivatives(at.mean, -at.variance * u, -at.variance, by_moments, rows)

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        return []


def _log_ratio_slopes(top: Tilted, bottom: Tilted) -> list[Floats]:
    """Return the slopes of log(top / bottom) in the normal's mean and in its variance.

    By the heat equation, Z's slope in the variance is half its second derivative in the mean.
    """
    second = top.slope**2 - top.curvature - bottom.slope**2 + bottom.curvature
    return [top.slope - bottom.slope, second / 2]


class _SeenGroups(NewGroups):
    """The frailty of rows that may name groups of the fit, given the fitted data.

    The standard errors follow the hazards into the normal's mean, but not into its variance.
    """

    _given_data = True

    def __init__(
        self,
        variance: Floats,
        by_theta: Floats,
        *,
        terms: list[Covariance],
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
        self._point = fixed_point(terms, theta, data, hazard)
        self._sums = EffectSums(self._point, kinds)
        self._mean, own = self._cavity_moments(self._point)
        self._variance = variance + own
        cell = self._cell[self.law]
        self._events, self._hazard = (
            np.append(data.unit_events, 0)[cell],
            np.append(hazard, 0)[cell],
        )

    def without(self, events: Ints, hazard: Floats) -> NewRowFrailty:
        out = copy.copy(self)
        out._events = (self._events - events).astype(np.intc)
        out._hazard, out.law = np.maximum(self._hazard - hazard, 0), np.arange(len(hazard))
        return out

    def _cavity_moments(self, at: FixedPoint) -> Floats:
        """Return the mean and variance that the fitted groups give to each row, (2, rows)."""
        return np.array(cavity(at, self._cell, *self._sums.moments(at)))[:, self.history]

    @cached_property
    def _differenced_slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of the normal's mean and variance in theta, by central differences."""
        at, source = self._point, self._point.source
        free = np.flatnonzero(source.free(at.theta, None))
        found = np.zeros((len(free), 2, len(self.law)))
        for row, k in enumerate(free):
            above, below, step = at.either_side(int(k))
            found[row] = (self._cavity_moments(above) - self._cavity_moments(below)) / step
        to_named = np.linalg.pinv(source.jacobian(at.theta)[:, free]).T
        return to_named @ found[:, 0], to_named @ found[:, 1] + self._prior_slopes

    def _moment_slopes(self) -> tuple[Floats, Floats]:
        return self._differenced_slopes

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        """Return the weights of two sums: the cell's own hazard, and the others' pull on it."""
        at, cell = self._point, self._cell[histories]
        joins = np.flatnonzero(cell >= 0)
        others = self._sums.by_hazard(at, histories)
        # The cavity leaves out the row's own cell, and so leans more on the others.
        others[cell[joins], joins] = 0
        others[:, joins] /= 1 - (at.gaussian.variance * at.gaussian.tau)[cell[joins]]
        own = sparse.csr_array((np.ones(len(joins)), (cell[joins], joins)), others.shape)
        return [own, sparse.csr_array(others)]
