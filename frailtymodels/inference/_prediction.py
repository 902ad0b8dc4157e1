"""Predictions for new rows.

A row with the conditional cumulative hazard u, in a cluster with N events and hazard H
so far, has survival phi(N, H + u) / phi(N, H). The marginal curve is the case N = H = 0.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import check_choice
from .._native.kernel import Quadrature
from .._native.sums import group_sum
from .._types import Floats, Ints
from ..data._schema import NewRows
from ..data._values import as_query_times
from ..estimation._curves import StepCurve, Sums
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


class _Slopes(NamedTuple):
    """A cumulative hazard, and its derivatives."""

    value: Floats
    by_log_u: Floats
    by_history: Floats
    by_theta: Floats


class Curves:
    """Arrays have a row for each time or quantile, and a column for each complete row."""

    def __init__(self, fit: Fit, data: Any, kind: str) -> None:
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        self._fit, fitted = fit, fit.parameters
        self._rows = rows = _read(fit, data, True, kind == "cluster")
        self._exog, self._linear = self._centred(rows.exog, rows.offset, rows.stratum)
        theta = fit.family.independence if kind == "conditional" else fitted.theta
        self._kernel = fit.family._kernel(theta, Quadrature("builtin"))
        self._uses_theta = kind != "conditional"
        self._events, self._history = np.zeros(len(rows.cluster), int), np.zeros(len(rows.cluster))
        if kind == "cluster":
            own, by_row, *_ = fit.rows("kind='cluster'")
            self._events = np.append(own.cluster_events, 0)[rows.cluster]
            self._history = np.append(by_row.cluster_hazard, 0)[rows.cluster]

    def _centred(self, exog: Floats, offset: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        fitted = self._fit.parameters
        exog = exog - fitted.center[stratum]
        return exog, exog @ fitted.coefficients + offset - fitted.offset_center[stratum]

    def _slopes(self, u: Floats, columns: Any = slice(None)) -> _Slopes:
        events, history = self._events[columns], self._history[columns]
        before = self._kernel.posterior(events, history)
        after = self._kernel.posterior(np.broadcast_to(events, u.shape), history + u)
        # Where u is tiny, the difference of logs would cancel.
        tiny = np.abs(before.mean - after.mean) < 1e-4 * after.mean
        value = np.where(tiny, u * (before.mean + after.mean) / 2, before.log_phi - after.log_phi)
        by_history = np.where(history > 0, after.mean - before.mean, 0)
        by_theta = (np.where(history > 0, before.dlog_phi, 0) - after.dlog_phi) * self._uses_theta
        return _Slopes(
            *(np.where(u > 0, x, 0) for x in (value, after.mean * u, by_history, by_theta))
        )

    def at_times(
        self, times: Any, survival: bool, alpha: float | None
    ) -> pd.DataFrame | Prediction:
        times = event_times(self._fit) if times is None else as_query_times(times)
        if len(times) * len(self._rows.stratum) > _MAX_CELLS:
            raise ValueError(
                f"{len(times):,} times for {len(self._rows.stratum):,} rows is more than the "
                f"{_MAX_CELLS:,} values that one call returns. Pass fewer `times` or fewer rows."
            )
        time, stratum = np.broadcast_arrays(times[:, None], self._rows.stratum)
        cumhaz = self._fit.parameters.curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        with np.errstate(all="ignore"):
            slopes = self._slopes(np.exp(np.minimum(np.log(cumhaz) + self._linear, 300)))
        values: tuple[Floats, ...] = (np.exp(-slopes.value) if survival else slopes.value,)
        if alpha is not None:
            se = self._standard_error(time, slopes)
            values = slopes.value, se, *log_interval(slopes.value, se, alpha)
            values = as_survival(*values) if survival else values
        return self._frames(values, pd.Index(times, name="time"))

    def quantiles(self, q: Any, alpha: float | None) -> pd.DataFrame | Prediction:
        levels, curve = np.ravel(q).astype(float), self._fit.parameters.curve
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median; got {q!r}.")

        def invert(log_u: Floats) -> Floats:
            stratum = np.broadcast_to(self._rows.stratum, log_u.shape).ravel()
            needed = np.exp(np.clip(log_u - self._linear, -700, 700))
            return curve.inverse(stratum, needed.ravel()).reshape(log_u.shape)

        with np.errstate(all="ignore"):
            log_u = self._solve(-np.log1p(-levels)[:, None])
            time = invert(log_u)
            values: tuple[Floats, ...] = (time,)
            if alpha is not None:
                z, slopes = critical_value(alpha), self._slopes(np.exp(log_u))
                reached = np.where(np.isinf(time), self._fit.counts.last_time, time)
                se = self._standard_error(reached, slopes) / slopes.by_log_u
                lower, upper = invert(log_u - z * se), invert(log_u + z * se)
                # A step curve has no slope, so there the interval's width stands for one.
                step = z if isinstance(curve, StepCurve) else 1e-4
                width = invert(log_u + step * se) - invert(log_u - step * se)
                values = time, width / (2 * step), lower, upper
        return self._frames(values, pd.Index(levels, name="quantile"))

    def _solve(self, target: Floats) -> Floats:
        """The log u at which each cumulative hazard reaches the target, by bisection."""
        _, first, which = np.unique(self._rows.cluster, return_index=True, return_inverse=True)
        log_u, step = np.zeros((len(target), len(first))), 150.0
        for _ in range(56):
            log_u += np.where(self._slopes(np.exp(log_u), first).value < target, step, -step)
            step /= 2
        return log_u[:, which]

    def _standard_error(self, time: Floats, slopes: _Slopes) -> Floats:
        joint, cluster = Joint(self._fit), self._rows.cluster
        clusters, out = np.unique(cluster), np.empty(time.shape)
        for first in range(0, len(clusters), joint.batch):
            batch = clusters[first : first + joint.batch]
            columns = np.flatnonzero(np.isin(cluster, batch))
            part = _Slopes(*(slope[:, columns] for slope in slopes))
            out[:, columns] = self._variance(joint, batch, columns, time[:, columns], part)
        return np.sqrt(np.maximum(out, 0))

    def _variance(
        self, joint: Joint, batch: Ints, columns: Ints, time: Floats, slopes: _Slopes
    ) -> Floats:
        """The delta method over the coefficients, theta, each cluster's H, and the baseline."""
        left, right = (
            np.hstack(f) for f in zip(joint.params, self._histories(joint, batch), strict=True)
        )
        cov, exog = left.T @ right, self._exog[columns]
        theta = exog.shape[1]
        history = theta + 1 + np.searchsorted(batch, self._rows.cluster[columns])
        stratum = np.broadcast_to(self._rows.stratum[columns], time.shape)
        point, of_curve, cross = joint.at(stratum.ravel(), time.ravel(), left)
        point, with_linear = point.reshape(time.shape), exog @ cov[:theta]

        of_log_u = np.sum(with_linear[:, :theta] * exog, axis=1) + of_curve[point]
        for k in range(theta):
            of_log_u += 2 * cross[point, k] * exog[:, k]
        with_theta = with_linear[:, theta] + cross[point, theta]
        with_history = with_linear[np.arange(len(exog)), history] + cross[point, history]
        _, u, h, t = slopes
        squares = u * u * of_log_u + h * h * cov[history, history] + t * t * cov[theta, theta]
        return squares + 2 * (
            u * t * with_theta + u * h * with_history + h * t * cov[history, theta]
        )

    def _histories(self, joint: Joint, batch: Ints) -> tuple[Floats, ...]:
        """The factors of H for these sorted clusters; 0 for a new one."""
        if batch[-1] < 0:
            return (np.zeros((len(joint.params.left), 1)),) * 2
        data, curve = self._fit.rows("kind='cluster'").data, self._fit.parameters.curve
        rows = np.flatnonzero(np.isin(data.cluster, batch))
        time, sign = data.time[rows], np.ones(len(rows))
        if data.start is not None and not data.left_truncation:
            rows, time, sign = (
                np.tile(rows, 2),
                np.append(time, data.start[rows]),
                np.append(sign, -sign),
            )
        stratum, column = data.stratum[rows], np.searchsorted(batch, data.cluster[rows])
        exog, linear = self._centred(data.exog[rows], data.offset[rows], stratum)
        weight = sign * np.exp(linear)
        load = group_sum(column, len(batch), exog, weight * curve.at(stratum, time))
        by_curve = joint.factors(Sums(len(batch), column, stratum, time, weight))
        return tuple(f + g[:, :-1] @ load.T for f, g in zip(by_curve, joint.params, strict=True))

    def _frames(self, values: tuple[Floats, ...], index: pd.Index) -> pd.DataFrame | Prediction:
        frames = [pd.DataFrame(_spread(self._rows, v), index, self._rows.index) for v in values]
        return frames[0] if len(frames) == 1 else Prediction(*frames)
