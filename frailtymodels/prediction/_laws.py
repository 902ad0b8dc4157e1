"""The law that turns a new row's u into its cumulative hazard, for every response and form.

With proportional hazards, u is the cumulative hazard at frailty 1, and survival is E[exp(-u w)].
In accelerated time, u is the exponential of the standardised log time, and survival is

    E[exp(-w G(log u))]      if the frailty w multiplies the hazard, and
    E[exp(-G(log u - k b))]  if the effect b is added to log time.

Where the mean has no closed form, it is a sum over a grid of the log frailty. The predictions are
then exact, and their errors follow theta and the data into that law's mean and spread.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.units import Grid, tabulate_normals
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._forms import StandardFunction, standard_cumhaz, stays_proportional
from frailtymodels.data._new_rows import NewRows
from frailtymodels.dependence._interface import NewRowFrailty, RowSelection, ValueWithDerivatives
from frailtymodels.dependence.normal._new_rows import NewGroups
from frailtymodels.dependence.normal._rowwise_effects import RowwiseGroupEffects
from frailtymodels.dependence.rowwise._posterior import TabulatedEffects
from frailtymodels.fit._accelerated import ProportionalFit, as_fitted, effects_on_log_time
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._own_effects import OwnEffects

_TINY = 1e-200  # stands for a u of 0 where its log is needed
_POINTS_AT_ONCE = 2048


def law_of_rows(fit: Fit, rows: NewRows, kind: str) -> NewRowFrailty:
    """Return the law of a prediction of this kind. ``fit`` has been through ``as_proportional``."""
    if kind == "conditional":
        return law_given(fit, rows, np.zeros(len(rows.stratum)), None)[1]
    own = fit.rows("kind='cluster'") if kind == "cluster" else None
    if own and not fit.counts.closed_form and len(rows.stratum):
        law = _posterior_law(fit, rows)
    else:
        history = (own.data, own.fitted.unit_hazard) if own and fit.counts.closed_form else None
        law = fit.dependence.new_row_frailty(fit.parameters.theta, rows, history)
    if effects_on_log_time(fit):
        return _normal_on_log_time(fit, rows, law) if isinstance(law, NewGroups) else law
    return _linked(fit, law)


def law_given(
    fit: Fit, rows: NewRows, effect: Floats, rest: NewRowFrailty | None
) -> tuple[Floats, NewRowFrailty]:
    """Return what a known log frailty adds to the linear predictor, and the law that is left.

    ``rest`` is the law of what the rows' new groups add, if they have any.
    """
    in_theta = fit.parameters.leading - len(fit.parameters.coefficients)
    law = rest or FrailtyOfOne(len(rows.stratum), in_theta)
    if not isinstance(fit, ProportionalFit):
        return effect, law
    if not effects_on_log_time(fit):
        return np.zeros(len(effect)), _Linked(law, fit.link, np.exp(effect))
    left = _normal_on_log_time(fit, rows, law) if isinstance(law, NewGroups) else _linked(fit, law)
    return -fit.shape[rows.stratum] * effect, left


def survived_at(fit: Fit, u: Floats) -> Floats:
    """Return what ``GroupEffects.quantiles`` takes for having survived to this u."""
    if isinstance(fit, ProportionalFit) and not effects_on_log_time(fit):
        return fit.link(np.log(np.maximum(u, _TINY)))[0]
    return u


def _linked(fit: Fit, law: NewRowFrailty) -> NewRowFrailty:
    """Put the link of an accelerated fit before a law of the hazard's multiplier."""
    if stays_proportional(fit.settings.baseline):
        return law
    assert isinstance(fit, ProportionalFit)
    return _Linked(law, fit.link, np.ones(len(law.law)))


class FrailtyOfOne(NewRowFrailty):
    """The law of a frailty that is 1 for certain, which conditional predictions use."""

    def __init__(self, rows: int, parameters: int) -> None:
        self.law = self.history = np.full(rows, -1)
        self._parameters = parameters

    def _slopes(self, value: Floats, by_log_u: Floats) -> ValueWithDerivatives:
        none = np.broadcast_to(0.0, (self._parameters, *value.shape))
        return ValueWithDerivatives(value, by_log_u, none, none[:0])

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        return self._slopes(u, u)

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        return self._slopes(np.ones(u.shape), np.zeros(u.shape))

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        return []


class _Linked(NewRowFrailty):
    """A frailty that multiplies the cumulative hazard ``factor * G(log u)``.

    Its ``mean`` is the slope of its ``cumhaz`` in u, which is what a hazard needs.
    """

    def __init__(self, inner: NewRowFrailty, link: StandardFunction, factor: Floats) -> None:
        self._inner, self._link, self._factor = inner, link, factor
        self.law, self.history = inner.law, inner.history

    def _through_link(self, u: Floats, rows: RowSelection) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the hazard; its slopes in u and, as a log, in log u; and that of the log slope."""
        safe = np.maximum(u, _TINY)
        value, slope, bend = self._link(np.log(safe))
        by_log_u = np.divide(slope, value, out=np.zeros(u.shape), where=value > 0)
        of_slope = np.divide(bend, slope, out=np.ones(u.shape), where=slope > 0) - 1
        factor = self._factor[rows]
        return factor * value * (u > 0), factor * slope / safe, by_log_u, of_slope

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        hazard, _, by_log_u, _ = self._through_link(u, rows)
        inner = self._inner.cumhaz(hazard, rows)
        return inner._replace(by_log_u=inner.by_log_u * by_log_u)

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        hazard, by_u, by_log_u, of_slope = self._through_link(u, rows)
        inner = self._inner.mean(hazard, rows)
        inner = inner._replace(by_log_u=inner.by_log_u * by_log_u + inner.value * of_slope)
        return ValueWithDerivatives(*(part * by_u for part in inner))

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        return self._inner.sums(histories)


class _Motion(NamedTuple):
    """How theta moves each row's law, each (parameters, rows)."""

    mean: Floats
    log_spread: Floats

    @classmethod
    def of(cls, mean: Floats, variance: Floats, variance_slopes: Floats) -> "_Motion":
        """Return the motion, given the slopes of the mean, and the variance with its slopes."""
        return cls(mean, variance_slopes / np.where(variance > 0, 2 * variance, np.inf))


class _OnGrid(NewRowFrailty):
    """A log frailty b on a grid, given which the cumulative hazard is G(log u + scale b).

    Row j has the grid's law ``kind[j]``. If ``posterior`` is given, its mean is the one history.
    """

    def __init__(
        self,
        fit: Fit,
        rows: NewRows,
        grid: Grid,
        kind: Ints,
        motion: _Motion,
        posterior: TabulatedEffects | None = None,
    ) -> None:
        self._kind, self._motion, self._posterior = kind, motion, posterior
        self._mean = np.sum(grid.u * grid.share, axis=1)
        self._deviation, self._share = grid.u - self._mean[:, None], grid.share
        self.law, self.history = kind, np.full(len(kind), -1)
        if posterior is not None:
            self.history = np.where(posterior.seen, kind, -1)
        self._link, self._scale = standard_cumhaz("weibull"), np.ones(len(kind))
        self._in_stratum = np.empty((0, len(kind)))
        if isinstance(fit, ProportionalFit) and effects_on_log_time(fit):
            self._link, self._scale = fit.link, -fit.shape[rows.stratum]
            self._in_stratum = rows.stratum == np.arange(len(fit.shape))[:, None]
            self.law = kind.astype(np.int64) * len(fit.shape) + rows.stratum

    def _moments(self, u: Floats, rows: RowSelection, of_slope: bool) -> Floats:
        """Return the cumulative hazard, or its slope in log u, and that value's derivatives.

        They are in a shift of z = log u + scale b, and in a shift by b less its mean.
        """
        kinds = np.broadcast_to(self._kind[rows], u.shape).ravel()
        scales = np.broadcast_to(self._scale[rows], u.shape).ravel()
        log_u, out = np.log(np.maximum(u, _TINY)).ravel(), np.empty((3, u.size))
        for first in range(0, u.size, _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            kind, scale = kinds[part], scales[part]
            deviation, share = self._deviation[kind], self._share[kind]
            z = (log_u[part] + scale * self._mean[kind])[:, None] + scale[:, None] * deviation
            cumhaz, slope, bend = self._link(np.minimum(z, 300))
            least = cumhaz.min(axis=1, keepdims=True)
            lost = share * np.expm1(least - cumhaz)
            loss = lost.sum(axis=1)
            alive = share * np.exp(least - cumhaz) + 1e-300
            left = alive.sum(axis=1)
            alive /= left[:, None]
            if of_slope:
                value = np.sum(alive * slope, axis=1)
                change = alive * (bend - slope * (slope - value[:, None]))
            else:
                small = np.log1p(np.maximum(loss, -0.5))
                value, change = (
                    least[:, 0] - np.where(loss > -0.5, small, np.log(left)),
                    alive * slope,
                )
            out[:, part] = value, change.sum(axis=1), np.sum(change * deviation, axis=1)
        return out.reshape(3, *u.shape)

    def _with_derivatives(self, moments: Floats, rows: RowSelection) -> ValueWithDerivatives:
        value, by_shift, by_deviation = moments
        by_mean, by_spread = self._scale[rows] * by_shift, self._scale[rows] * by_deviation

        def along(slopes: Floats, derivative: Floats) -> Floats:
            own = slopes[:, rows]
            return own.reshape(len(own), *(1,) * (value.ndim - 1), own.shape[1]) * derivative

        by_theta = along(self._motion.mean, by_mean) + along(self._motion.log_spread, by_spread)
        by_shape = along(self._in_stratum, by_mean * self._mean[self._kind[rows]] + by_spread)
        by_history = (by_mean * (self.history[rows] >= 0))[None]
        return ValueWithDerivatives(
            value, by_shift, np.concatenate([by_theta, by_shape]), by_history
        )

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        u = u + np.zeros(len(self._kind[rows]))
        return self._with_derivatives(self._moments(u, rows, of_slope=False) * (u > 0), rows)

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        u = np.maximum(u, _TINY) + np.zeros(len(self._kind[rows]))
        found = self._with_derivatives(self._moments(u, rows, of_slope=True) / u, rows)
        return found._replace(by_log_u=found.by_log_u - found.value)

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        if self._posterior is None:
            return []
        return [self._posterior.by_inputs(np.maximum(histories, 0))]


class _Either(NewRowFrailty):
    """The law ``first`` in the rows that are marked, and ``second`` in the others."""

    def __init__(self, marked: Bools, first: NewRowFrailty, second: NewRowFrailty) -> None:
        self._marked, self._first, self._second = marked, first, second
        self.law, self.history = first.law, first.history

    def _chosen(self, rows: RowSelection, *both: ValueWithDerivatives) -> ValueWithDerivatives:
        return ValueWithDerivatives(
            *(np.where(self._marked[rows], a, b) for a, b in zip(*both, strict=True))
        )

    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        return self._chosen(rows, self._first.cumhaz(u, rows), self._second.cumhaz(u, rows))

    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        return self._chosen(rows, self._first.mean(u, rows), self._second.mean(u, rows))

    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        return self._first.sums(histories)


def _normal_on_log_time(fit: Fit, rows: NewRows, groups: NewGroups) -> NewRowFrailty:
    """Return the law of new groups' effects, when those are added to log time."""
    variance, slopes = groups._variance, groups._prior_slopes
    distinct, kind = np.unique(variance, return_inverse=True)
    motion = _Motion.of(np.zeros(slopes.shape), variance, slopes)
    return _OnGrid(fit, rows, tabulate_normals(distinct), kind, motion)


def _posterior_law(fit: Fit, rows: NewRows) -> NewRowFrailty:
    """Return the law given the data of the rows' own groups, where that has no closed form."""
    effects = OwnEffects(as_fitted(fit), "kind='cluster'", rows)
    (posterior,), (by_mean, by_variance) = effects.posteriors, effects.by_theta
    assert isinstance(posterior, TabulatedEffects)
    variance = effects.variance
    if isinstance(posterior, RowwiseGroupEffects):
        variance, by_variance = (
            variance + posterior.new_variance,
            by_variance + posterior.new_slopes,
        )
    motion = _Motion.of(by_mean, variance, by_variance)
    law = _OnGrid(
        fit, rows, posterior.grid(with_new_groups=True), posterior.kind, motion, posterior
    )
    if fit.schema.effects or posterior.seen.all():
        return law
    prior = fit.dependence.new_row_frailty(fit.parameters.theta, rows, None)
    return _Either(posterior.seen, law, prior)
