"""Predictions for new rows.

A row whose cumulative hazard at frailty 1 is u has the survival E[exp(-u w)], over the law that
the kind of prediction gives its frailty w.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, check_alpha, check_choice, warn
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import StepCurve
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._values import as_query_times, as_time
from frailtymodels.dependence._interface import NewRowFrailty, ValueWithDerivatives
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._delta import (
    COLUMNS,
    hazard_factors,
    linear_errors,
    side_by_side,
    table,
)
from frailtymodels.uncertainty._intervals import critical_value, log_interval
from frailtymodels.uncertainty._own_effects import ClusterBands, OwnEffects
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance

from ._baseline_table import as_survival, event_times

_MOST_VALUES = 50_000_000  # that one call returns
_PIECE = 1_000_000  # values that are worked on at once


class Prediction(NamedTuple):
    """Predicted values with their standard errors and intervals, as frames of one shape."""

    estimate: pd.DataFrame
    se: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One long frame: ``row``, ``time`` or ``quantile``, ``estimate, se, lower, upper``."""
        points, rows = self.estimate.index, self.estimate.columns.to_flat_index()
        keys = {"row": rows.repeat(len(points)), points.name: np.tile(points, len(rows))}
        values = (frame.to_numpy().ravel("F") for frame in self)
        return pd.DataFrame(keys | dict(zip(COLUMNS, values, strict=True)))


def read_rows(fit: Fit, data: Any, strata: bool, clusters: bool) -> NewRows:
    if clusters:
        fit.rows("kind='cluster'")
    if isinstance(data, NewRows):
        return data
    if data is not None:
        return fit.schema.read(data, strata, clusters)
    own, _, index, _ = fit.rows("Predicting for the fitted rows")
    cluster = own.cluster if clusters else np.full(len(index), -1)
    complete, effects = np.ones(len(index), bool), own.cells.by_row() if own.cells else []
    return NewRows(index, complete, own.exog, own.offset, own.stratum, cluster, effects)


def spread(rows: NewRows, values: Floats) -> Floats:
    """Put NaN in the place of incomplete rows, along the last axis."""
    if rows.complete.all():
        return values
    out = np.full((*values.shape[:-1], len(rows.index)), np.nan)
    out[..., rows.complete] = values
    return out


def predict(fit: Fit, data: Any, which: str, alpha: float | None) -> pd.Series | pd.DataFrame:
    check_choice("which", which, ("linear", "hazard_ratio"))
    rows, beta = read_rows(fit, data, False, False), fit.parameters.coefficients
    linear = rows.exog @ beta + rows.offset
    scale = np.exp if which == "hazard_ratio" else np.asarray
    if alpha is None:
        return pd.Series(spread(rows, scale(linear)), rows.index, name=which)
    se = linear_errors(fit, rows.exog)
    estimate, lower, upper = (scale(linear + k * critical_value(alpha) * se) for k in (0, -1, 1))
    values = np.array([estimate, se * estimate if which == "hazard_ratio" else se, lower, upper])
    return table(spread(rows, values), rows.index)


class Curves:
    """Arrays have a row for each time or quantile, and a column for each complete row.

    Given no event up to ``start``, u is the hazard since then, and the last of the slopes
    ``by_history`` is in the log of the hazard ``before``.
    """

    def __init__(self, fit: Fit, data: Any, kind: str, start: Any = None) -> None:
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        self.fit, self.kind, self.start, fitted = (
            fit,
            kind,
            _checked_start(fit, start),
            fit.parameters,
        )
        self.rows = rows = read_rows(fit, data, True, kind == "cluster")
        self.exog, self.linear = fitted.centred(rows.exog, rows.offset, rows.stratum)
        self.mixing: NewRowFrailty = _FrailtyOfOne(len(rows.stratum), np.size(fitted.theta))
        if kind != "conditional":
            own = fit.rows("kind='cluster'") if kind == "cluster" else None
            history = own and (own.data, own.fitted.unit_hazard)
            self.mixing = fit.dependence.mixing(fitted.theta, rows, history)
        self._at_start = self.before = np.zeros(len(rows.stratum))
        if self.start:
            self._at_start = fitted.curve.at(rows.stratum, np.full(len(rows.stratum), self.start))
            self.before = self.hazard(self._at_start)

    @cached_property
    def joint(self) -> SamplingCovariance:
        return SamplingCovariance(self.fit)

    def baseline(self, time: Floats, columns: Any = slice(None)) -> Floats:
        """Each row's cumulative baseline since the start."""
        stratum = np.broadcast_to(self.rows.stratum[columns], time.shape)
        cumhaz = self.fit.parameters.curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        return np.maximum(cumhaz - self._at_start[columns], 0) if self.start else cumhaz

    def hazard(self, baseline: Floats, columns: Any = slice(None)) -> Floats:
        """The rows' u at these values of the baseline."""
        return scaled_hazard(baseline, self.linear[columns])

    def slopes(self, time: Floats, columns: Any = slice(None)) -> ValueWithDerivatives:
        """Of the cumulative hazard."""
        return self.after(self.baseline(time, columns), columns)

    def after(self, baseline: Floats, columns: Any = slice(None)) -> ValueWithDerivatives:
        """Of the cumulative hazard, once the baseline has risen so far."""
        u, before = self.hazard(baseline, columns), self.before[columns][None]
        with np.errstate(all="ignore"):
            if not self.start:
                return self.mixing.cumhaz(u, columns)
            end, first = (self.mixing.cumhaz(x, columns) for x in (before + u, before))
            by_log_u = end.by_log_u * u / (before + u)
            by_before = end.by_log_u - by_log_u - first.by_log_u
            history = np.concatenate([end.by_history - first.by_history, by_before[None]])
            value = np.maximum(end.value - first.value, 0)
        parts = value, by_log_u, end.by_theta - first.by_theta, history
        return ValueWithDerivatives(*(np.where(u > 0, part, 0) for part in parts))

    def batches(self) -> Iterator["Errors"]:
        """The rows, in sets whose histories are few enough to work on at once."""
        key = self.mixing.history.astype(np.int64)
        if self.start:
            key = key * len(self.fit.parameters.center) + self.rows.stratum
        batch = np.unique(key, return_inverse=True)[1] // self.joint.batch
        for number in range(batch.max(initial=-1) + 1):
            yield Errors(self, np.flatnonzero(batch == number))

    def own_effects(self, reference: "Curves | None" = None) -> OwnEffects | None:
        """Return the posterior of the rows' own groups, if the prediction uses any."""
        if self.kind != "cluster" or not len(self.linear):
            return None
        return OwnEffects(self.fit, "kind='cluster'", self.rows, reference and reference.rows)

    def given(self, log_frailty: Floats, rest: NewRowFrailty | None) -> "Curves":
        """Return the curves of these rows if their fitted groups' log frailty were known.

        ``rest`` is the law of what their new groups add, if they have any.
        """
        known = copy.copy(self)
        known.kind, known.linear = "conditional", self.linear + log_frailty
        known.mixing = rest or _FrailtyOfOne(len(self.linear), np.size(self.fit.parameters.theta))
        known.before = known.hazard(self._at_start)
        return known

    def query_times(self, times: Any) -> Floats:
        if times is None:
            times = event_times(self.fit)
            times = times[times >= self.start]
        times = as_query_times(times)
        self.check_size(len(times), "times")
        return times

    def check_size(self, count: int, what: str, most: int = _MOST_VALUES) -> None:
        """Refuse to predict at so many times or quantiles that the answer would not fit."""
        rows = len(self.rows.index)
        if count * rows > most:
            raise ValueError(
                f"{count:,} {what} for {rows:,} rows is more than the {most:,} values that one "
                f"call returns. Pass fewer {what} or fewer rows."
            )

    def tabulate(
        self,
        times: Floats,
        alpha: float | None,
        quantity: "Callable[[Curves, Floats, Any], ValueWithDerivatives]",
        finish: Callable[..., tuple[Floats, ...]] = lambda *values: values,
    ) -> pd.DataFrame | Prediction:
        """Evaluate a positive quantity for each time and row, a piece at a time.

        ``quantity(curves, time, columns)`` gives its slopes. ``finish`` turns the estimate, and
        with ``alpha`` its error and limits too, into what is shown.
        """
        rows = len(self.linear)
        out = np.empty((1 if alpha is None else 4, len(times), rows))
        if alpha is None:
            for part in pieces(len(times), rows):
                time = np.broadcast_to(times[part, None], out[0, part].shape)
                out[:, part] = finish(quantity(self, time, slice(None)).value)
        else:
            bands = Bands(self, alpha)
            for errors in self.batches():
                for part in pieces(len(times), len(errors.columns)):
                    time = np.repeat(times[part, None], len(errors.columns), axis=1)
                    out[:, part, errors.columns] = finish(*bands.at(quantity, time, errors))
        return self.frames(tuple(out), pd.Index(times, name="time"))

    def at_times(
        self, times: Any, survival: bool, alpha: float | None
    ) -> pd.DataFrame | Prediction:
        times = self.query_times(times)
        if not survival:
            return self.tabulate(times, alpha, Curves.slopes)
        if alpha is None:
            return self.tabulate(times, alpha, Curves.slopes, lambda cumhaz: (np.exp(-cumhaz),))
        return self.tabulate(times, alpha, Curves.slopes, as_survival)

    def frames(self, values: tuple[Floats, ...], index: pd.Index) -> pd.DataFrame | Prediction:
        if len(values) > 1 and index.name == "time" and np.isinf(values[-1]).any():
            warn(
                "Some intervals have no upper limit: the data say next to nothing of those values.",
                FrailtyWarning,
            )
        columns = self.rows.index
        frames = [pd.DataFrame(spread(self.rows, v), index, columns, copy=False) for v in values]
        return frames[0] if len(frames) == 1 else Prediction(*frames)


class Bands:
    """The pointwise intervals of positive predictions, which are symmetric in their log.

    For a cluster of the fit they also count that the cluster's own frailty is unknown.
    """

    def __init__(self, curves: Curves, alpha: float) -> None:
        check_alpha(alpha)
        self._curves, self._alpha, self._own = curves, alpha, None
        if effects := curves.own_effects():
            self._own = ClusterBands(effects, alpha, curves.before if curves.start else None)
            rest = effects.posteriors[0].rest
            self._given = [curves.given(value, rest) for value in self._own.log_frailties]

    def around(
        self, estimate: Floats, se: Floats, columns: Any, value_of: Callable[[Curves], Floats]
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the estimate, its error and its limits. ``value_of`` predicts from any curves."""
        plain = estimate, se, *log_interval(estimate, se, self._alpha)
        if self._own is None:
            return plain
        return self._own.widen(plain, lambda k: value_of(self._given[k]), columns)

    def at(
        self,
        quantity: Callable[[Curves, Floats, Any], ValueWithDerivatives],
        time: Floats,
        errors: "Errors",
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the same for a quantity at these times, in the rows that ``errors`` serves."""
        columns = errors.columns
        slopes = quantity(self._curves, time, columns)
        se = errors.at(time, slopes)
        return self.around(slopes.value, se, columns, lambda c: quantity(c, time, columns).value)


def pieces(times: int, rows: int) -> list[slice]:
    """Cut the times into runs that, with this many rows, are small enough to work on at once."""
    size = max(_PIECE // max(rows, 1), 1)
    return [slice(first, first + size) for first in range(0, times, size)]


def scaled_hazard(baseline: Floats, linear: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.exp(np.minimum(np.log(baseline) + linear, 300))


def _checked_start(fit: Fit, start: Any) -> float:
    if start is None:
        return 0.0
    if np.size(start) != 1:
        raise ValueError(f"start must be one time; got {np.size(start)}.")
    time = float(as_time(pd.Series(np.ravel(start)), "start", pd.RangeIndex(1))[0])
    if not fit.parameters.curve.extrapolates and time > fit.counts.last_time:
        raise ValueError(
            f"start={time:g} is beyond the follow-up, which ends at {fit.counts.last_time:g}."
        )
    return time


class _FrailtyOfOne(NewRowFrailty):
    def __init__(self, rows: int, parameters: int) -> None:
        self.law = self.history = np.full(rows, -1)
        self._parameters = parameters

    def _slopes(self, value: Floats, by_log_u: Floats) -> ValueWithDerivatives:
        none = np.broadcast_to(0.0, (self._parameters, *value.shape))
        return ValueWithDerivatives(value, by_log_u, none, none[:0])

    def cumhaz(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        return self._slopes(u, u)

    def mean(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        return self._slopes(np.ones(u.shape), np.zeros(u.shape))

    def sums(self, histories: Ints) -> list[Any]:
        return []


class Errors:
    """The errors of functions of a row's u, for the rows ``columns``.

    ``factors`` are of the coefficients, theta, these rows' histories, and their strata's log
    baselines at the start.
    """

    def __init__(self, curves: Curves, columns: Ints) -> None:
        self._curves, self.columns, joint, fit = curves, columns, curves.joint, curves.fit
        histories, own = np.unique(curves.mixing.history[columns], return_inverse=True)
        sums = curves.mixing.sums(histories) if histories[-1] >= 0 else []
        parts = [joint.params, *(hazard_factors(fit, joint, each) for each in sums)]
        # For each of the slopes in theta and the history, each row's place among the factors.
        lead = fit.parameters.leading
        self._places = {k: np.full(len(own), k) for k in range(curves.exog.shape[1], lead)}
        self._places |= {lead + k: lead + own + k * len(histories) for k in range(len(sums))}
        if curves.start:
            strata, own = np.unique(curves.rows.stratum[columns], return_inverse=True)
            self._places[-1] = own + lead + len(sums) * len(histories)
            parts.append(joint.of_log(strata, np.full(len(strata), curves.start)))
        self.factors = side_by_side(parts)
        self._cov = self.factors.left.T @ self.factors.right
        self._steps: tuple[Floats, Floats] | None = None

    def _by_linear(self, slopes: ValueWithDerivatives) -> Floats:
        return slopes.by_log_u + slopes.by_history[-1] if self._curves.start else slopes.by_log_u

    def _others(self, slopes: ValueWithDerivatives) -> list[tuple[Floats, Ints]]:
        every = [*[slopes.value] * self._curves.exog.shape[1], *slopes.by_theta, *slopes.by_history]
        return [(every[k], place) for k, place in self._places.items()]

    def gradient(self, slopes: ValueWithDerivatives, columns: Ints) -> Floats:
        """In what ``factors`` are of, for one value of each of these rows."""
        exog, among = self._curves.exog[columns], np.searchsorted(self.columns, columns)
        out = np.zeros((len(self._cov), len(columns)))
        out[: exog.shape[1]] = exog.T * self._by_linear(slopes)
        for slope, place in self._others(slopes):
            out[place[among], np.arange(len(columns))] = slope
        return out

    def _of_curve(self, stratum: Ints, time: Floats) -> tuple[Ints, Floats, Floats]:
        return self._curves.joint.at(stratum, time, self.factors.left, self._curves.start)

    def remember_steps(self) -> None:
        """Find the errors at all the baseline's steps now, for many calls of ``at``."""
        curve = self._curves.fit.parameters.curve
        if isinstance(curve, StepCurve):
            stratum = np.repeat(np.arange(len(curve.bounds) - 1), np.diff(curve.bounds))
            point, variance, cross = self._of_curve(stratum, curve.time)
            self._steps = variance[point], cross[point]

    def at(self, time: Floats, slopes: ValueWithDerivatives) -> Floats:
        curves, cov, exog = self._curves, self._cov, self._curves.exog[self.columns]
        stratum = np.broadcast_to(curves.rows.stratum[self.columns], time.shape).ravel()
        curve, p = curves.fit.parameters.curve, exog.shape[1]
        if self._steps and isinstance(curve, StepCurve):
            point, (of_curve, cross) = curve.slots(stratum, time.ravel()) - 1, self._steps
        else:
            point, of_curve, cross = self._of_curve(stratum, time.ravel())
        point, with_linear = point.reshape(time.shape), exog @ cov[:p]

        by_linear, by_curve, others = self._by_linear(slopes), slopes.by_log_u, self._others(slopes)
        between = sum(cross[point, k] * exog[:, k] for k in range(p))
        out = by_linear**2 * np.sum(with_linear[:, :p] * exog, axis=1)
        out += by_curve * (by_curve * of_curve[point] + 2 * by_linear * between)
        for slope, place in others:
            own = by_linear * with_linear[np.arange(len(exog)), place]
            out += 2 * slope * (own + by_curve * cross[point, place])
            for other, other_place in others:
                out += slope * other * cov[place, other_place]
        return np.sqrt(np.maximum(out, 0))
