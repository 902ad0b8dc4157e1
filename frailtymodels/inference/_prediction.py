"""Predictions for new rows.

A row whose cumulative hazard at frailty 1 is u has the survival E[exp(-u w)], over the law that
the kind of prediction gives its frailty w.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._dependence import Mixing, Slopes
from .._messages import check_choice
from .._native.sums import group_sum
from .._types import Floats, Ints
from ..data._schema import NewRows
from ..data._values import as_query_times
from ..estimation._curves import StepCurve, Sums
from ..estimation._estimator import Factors
from ._baseline import as_survival, event_times
from ._fit import Fit
from ._joint import Joint
from ._wald import critical_value, log_interval

_MAX_CELLS = 50_000_000


class Prediction(NamedTuple):
    """Predicted values with their standard errors and intervals, as frames of one shape."""

    estimate: pd.DataFrame
    se: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame


def _read(fit: Fit, data: Any, strata: bool, clusters: bool) -> NewRows:
    if clusters:
        fit.rows("kind='cluster'")
    if data is not None:
        return fit.schema.read(data, strata, clusters)
    own, _, index, _ = fit.rows("Predicting for the fitted rows")
    cluster = own.cluster if clusters else np.full(len(index), -1)
    return NewRows(index, np.ones(len(index), bool), own.exog, own.offset, own.stratum, cluster)


def _spread(rows: NewRows, values: Floats) -> Floats:
    """Put NaN in the place of incomplete rows, along the last axis."""
    out = np.full((*values.shape[:-1], len(rows.index)), np.nan)
    out[..., rows.complete] = values
    return out


def predict(fit: Fit, data: Any, which: str, alpha: float | None) -> pd.Series | pd.DataFrame:
    check_choice("which", which, ("linear", "hazard_ratio"))
    rows, beta = _read(fit, data, False, False), fit.parameters.coefficients
    linear = rows.exog @ beta + rows.offset
    scale = np.exp if which == "hazard_ratio" else np.asarray
    if alpha is None:
        return pd.Series(_spread(rows, scale(linear)), rows.index, name=which)
    cov = fit.estimate.cov[: len(beta), : len(beta)]
    se = np.sqrt(np.sum(rows.exog @ np.nan_to_num(cov) * rows.exog, axis=1))
    se[rows.exog[:, np.isnan(np.diag(cov))].any(axis=1)] = np.nan
    estimate, lower, upper = (scale(linear + k * critical_value(alpha) * se) for k in (0, -1, 1))
    values = np.array([estimate, se * estimate if which == "hazard_ratio" else se, lower, upper])
    return pd.DataFrame(_spread(rows, values).T, rows.index, list(Prediction._fields))


class Curves:
    """Arrays have a row for each time or quantile, and a column for each complete row."""

    def __init__(self, fit: Fit, data: Any, kind: str) -> None:
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        self.fit, fitted = fit, fit.parameters
        self.rows = rows = _read(fit, data, True, kind == "cluster")
        self.exog, self.linear = fitted.centred(rows.exog, rows.offset, rows.stratum)
        self.mixing: Mixing = _FrailtyOfOne(len(rows.stratum), np.size(fitted.theta))
        if kind != "conditional":
            own = fit.rows("kind='cluster'") if kind == "cluster" else None
            history = own and (own.data, own.fitted.unit_hazard)
            self.mixing = fit.dependence.mixing(fitted.theta, rows, history)

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.fit)

    def slopes(self, time: Floats, columns: Any = slice(None)) -> Slopes:
        """Of the cumulative hazard."""
        stratum = np.broadcast_to(self.rows.stratum[columns], time.shape)
        cumhaz = self.fit.parameters.curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        with np.errstate(all="ignore"):
            u = np.exp(np.minimum(np.log(cumhaz) + self.linear[columns], 300))
            return self.mixing.cumhaz(u, columns)

    def batches(self) -> Iterator["Errors"]:
        """The rows, in sets whose histories are few enough to work on at once."""
        histories = np.unique(self.mixing.history)
        for first in range(0, len(histories), self.joint.batch):
            yield Errors(self, histories[first : first + self.joint.batch])

    def standard_error(self, time: Floats, slopes: Slopes) -> Floats:
        """Of any function of each row's u at these times."""
        out = np.empty(time.shape)
        for errors in self.batches():
            part = Slopes(*(slope[..., errors.columns] for slope in slopes))
            out[:, errors.columns] = errors.at(time[:, errors.columns], part)
        return out

    def at_times(
        self, times: Any, survival: bool, alpha: float | None
    ) -> pd.DataFrame | Prediction:
        times = event_times(self.fit) if times is None else as_query_times(times)
        rows = len(self.rows.stratum)
        if len(times) * rows > _MAX_CELLS:
            raise ValueError(
                f"{len(times):,} times for {rows:,} rows is more than the "
                f"{_MAX_CELLS:,} values that one call returns. Pass fewer `times` or fewer rows."
            )
        time = np.broadcast_to(times[:, None], (len(times), rows))
        slopes = self.slopes(time)
        values: tuple[Floats, ...] = (np.exp(-slopes.value) if survival else slopes.value,)
        if alpha is not None:
            se = self.standard_error(time, slopes)
            values = slopes.value, se, *log_interval(slopes.value, se, alpha)
            values = as_survival(*values) if survival else values
        return self.frames(values, pd.Index(times, name="time"))

    def frames(self, values: tuple[Floats, ...], index: pd.Index) -> pd.DataFrame | Prediction:
        frames = [pd.DataFrame(_spread(self.rows, v), index, self.rows.index) for v in values]
        return frames[0] if len(frames) == 1 else Prediction(*frames)


class _FrailtyOfOne(Mixing):
    def __init__(self, rows: int, parameters: int) -> None:
        self.law = self.history = np.full(rows, -1)
        self._parameters = parameters

    def _slopes(self, value: Floats, by_log_u: Floats) -> Slopes:
        none = np.broadcast_to(0.0, (self._parameters, *value.shape))
        return Slopes(value, by_log_u, none, none[:0])

    def cumhaz(self, u: Floats, rows: Any = slice(None)) -> Slopes:
        return self._slopes(u, u)

    def mean(self, u: Floats, rows: Any = slice(None)) -> Slopes:
        return self._slopes(np.ones(u.shape), np.zeros(u.shape))

    def sums(self, histories: Ints) -> list[Any]:
        return []


class Errors:
    """The delta method over the coefficients, theta, the histories and the baseline.

    It serves the rows ``columns``, which are those that have these sorted histories.
    """

    def __init__(self, curves: Curves, histories: Ints) -> None:
        self._curves, joint, own = curves, curves.joint, curves.mixing.history
        self.columns = np.flatnonzero(np.isin(own, histories))
        sums = curves.mixing.sums(histories) if histories[-1] >= 0 else []
        parts = [joint.params, *(hazard_factors(curves.fit, joint, each) for each in sums)]
        self._left, right = (np.hstack(side) for side in zip(*parts, strict=True))
        self._cov, lead = self._left.T @ right, curves.fit.parameters.leading
        # For theta's parameters and then each kind of sum, its place in the covariance by row.
        place = lead + np.searchsorted(histories, own[self.columns])
        self._places = [np.full(len(place), k) for k in range(curves.exog.shape[1], lead)]
        self._places += [place + k * len(histories) for k in range(len(sums))]
        self._steps: tuple[Floats, Floats] | None = None

    def remember_steps(self) -> None:
        """Find the errors at all the baseline's steps now, for many calls of ``at``."""
        curve = self._curves.fit.parameters.curve
        if isinstance(curve, StepCurve):
            stratum = np.repeat(np.arange(len(curve.bounds) - 1), np.diff(curve.bounds))
            point, variance, cross = self._curves.joint.at(stratum, curve.time, self._left)
            self._steps = variance[point], cross[point]

    def at(self, time: Floats, slopes: Slopes) -> Floats:
        curves, cov, exog = self._curves, self._cov, self._curves.exog[self.columns]
        stratum = np.broadcast_to(curves.rows.stratum[self.columns], time.shape).ravel()
        curve, p = curves.fit.parameters.curve, exog.shape[1]
        if self._steps and isinstance(curve, StepCurve):
            point, (of_curve, cross) = curve.slots(stratum, time.ravel()) - 1, self._steps
        else:
            point, of_curve, cross = curves.joint.at(stratum, time.ravel(), self._left)
        point, with_linear = point.reshape(time.shape), exog @ cov[:p]

        of_log_u = np.sum(with_linear[:, :p] * exog, axis=1) + of_curve[point]
        for k in range(p):
            of_log_u += 2 * cross[point, k] * exog[:, k]
        out = slopes.by_log_u**2 * of_log_u
        others = list(zip([*slopes.by_theta, *slopes.by_history], self._places, strict=False))
        for slope, place in others:
            with_log_u = with_linear[np.arange(len(exog)), place] + cross[point, place]
            out += 2 * slopes.by_log_u * slope * with_log_u
            for other, other_place in others:
                out += slope * other * cov[place, other_place]
        return np.sqrt(np.maximum(out, 0))


def hazard_factors(fit: Fit, joint: Joint, weights: Any) -> Factors:
    """Of sums of the units' hazards, with these sparse weights, (units, sums)."""
    data, fitted, count = fit.rows("kind='cluster'").data, fit.parameters, weights.shape[1]
    entries = weights[data.unit].tocoo()
    rows, column, weight, time = entries.row, entries.col, entries.data, data.time[entries.row]
    if data.start is not None and not data.left_truncation:
        time, weight = np.append(time, data.start[rows]), np.append(weight, -weight)
        rows, column = np.tile(rows, 2), np.tile(column, 2)
    exog, linear = fitted.centred(data.exog, data.offset, data.stratum)
    stratum, weight = data.stratum[rows], weight * np.exp(linear[rows])
    load = group_sum(column, count, exog, weight * fitted.curve.at(stratum, time), rows)
    by_curve = joint.factors(Sums(count, column, stratum, time, weight))
    return Factors(
        *(f + g[:, : exog.shape[1]] @ load.T for f, g in zip(by_curve, joint.params, strict=True))
    )
