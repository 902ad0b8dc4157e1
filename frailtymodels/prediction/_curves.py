"""Survival curves and cumulative hazards for new rows.

A row with the linear predictor eta has, at frailty 1, the cumulative hazard

    u(t) = H0(t) exp(eta),   and so the survival   S(t) = E[exp(-u(t) w)].

H0 is the cumulative baseline. The mean is over the law of the frailty w, which the kind of
prediction sets: the fitted law ("marginal"), w = 1 ("conditional"), or the posterior of the row's
own cluster ("cluster").
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, check_alpha, check_choice, warn
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._forms import form_of
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._values import as_query_times, as_time
from frailtymodels.dependence._interface import NewRowFrailty, ValueWithDerivatives
from frailtymodels.fit._accelerated import as_fitted, as_proportional
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_constant_effects
from frailtymodels.uncertainty._delta import COLUMNS, linear_errors, table
from frailtymodels.uncertainty._intervals import critical_value, log_interval
from frailtymodels.uncertainty._own_effects import ClusterBands, OwnEffects
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance
from frailtymodels.uncertainty._student import (
    degrees_of_freedom,
    df_of_combinations,
    row_directions,
)

from ._baseline_table import as_survival, event_times
from ._errors import Errors
from ._laws import law_given, law_of_rows, survived_at

_MOST_VALUES = 50_000_000  # that one call returns
_PIECE = 1_000_000  # values that are worked on at once


class Prediction(NamedTuple):
    """Predicted values with their standard errors and intervals, as frames of one shape.

    Each frame has a row for each time or quantile, and a column for each row of the data.

    Attributes
    ----------
    estimate : DataFrame
        The predicted values.
    se : DataFrame
        Their standard errors.
    lower, upper : DataFrame
        The limits of their pointwise confidence intervals.
    """

    estimate: pd.DataFrame
    se: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    def __repr__(self) -> str:
        table = self.to_frame()
        return repr(table.set_index(list(table.columns[:2])))

    def _repr_html_(self) -> str | None:
        table = self.to_frame()
        return table.set_index(list(table.columns[:2]))._repr_html_()

    def to_frame(self) -> pd.DataFrame:
        """Stack the four frames into one long frame.

        Returns
        -------
        DataFrame
            One line for each predicted value, with the columns ``row``, ``time`` (or
            ``quantile``), ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        points, rows = self.estimate.index, self.estimate.columns.to_flat_index()
        keys = {"row": rows.repeat(len(points)), points.name: np.tile(points, len(rows))}
        values = (frame.to_numpy().ravel("F") for frame in self)
        return pd.DataFrame(keys | dict(zip(COLUMNS, values, strict=True)))


def read_rows(fit: Fit, data: Any, strata: bool, clusters: bool) -> NewRows:
    """Apply the fit's formula to ``data``, or return the fitted rows if that is None.

    ``strata`` and ``clusters`` say whether the rows must name those too.
    """
    if clusters:
        fit.rows("kind='cluster'")
    if isinstance(data, NewRows):
        return data
    if data is not None:
        return fit.schema.read(data, strata, clusters)
    fitted = fit.rows("Predicting for the fitted rows")
    own, count = fitted.data, len(fitted.index)
    return NewRows(
        index=fitted.index,
        complete=np.ones(count, bool),
        exog=own.exog,
        offset=own.offset,
        stratum=own.stratum,
        cluster=own.cluster if clusters else np.full(count, -1),
        effects=own.cells.by_row() if own.cells else [],
    )


def spread(rows: NewRows, values: Floats) -> Floats:
    """Put NaN in the place of incomplete rows, along the last axis."""
    if rows.complete.all():
        return values
    out = np.full((*values.shape[:-1], len(rows.index)), np.nan)
    out[..., rows.complete] = values
    return out


def predict(fit: Fit, data: Any, which: str, alpha: float | None) -> pd.Series | pd.DataFrame:
    """Return each row's linear predictor or its exponential, with intervals if ``alpha`` is set."""
    check_choice("which", which, ("linear", form_of(fit.settings.baseline).column))
    require_constant_effects(fit, "predict()", "predict_survival() or time_varying_effect()")
    rows = read_rows(fit, data, strata=False, clusters=False)
    linear = rows.exog @ fit.parameters.coefficients + rows.offset
    scale = np.exp if which != "linear" else np.asarray
    if alpha is None:
        return pd.Series(spread(rows, scale(linear)), rows.index, name=which)
    se = linear_errors(fit, rows.exog)
    reach = critical_value(alpha, df_of_combinations(fit, rows.exog)) * se
    estimate, lower, upper = (scale(linear + k * reach) for k in (0, -1, 1))
    values = np.array([estimate, se * estimate if which != "linear" else se, lower, upper])
    return table(spread(rows, values), rows.index)


class Curves:
    """The cumulative hazards of some rows, as functions of time.

    Arrays have a row for each time or quantile, and a column for each complete row of the data; an
    argument ``columns`` picks some of those. ``exog`` and ``linear`` are the rows' centred
    covariates and linear predictors, and ``frailty`` is the law of their frailties.

    Given no event up to ``start``, u is the hazard since then and ``before`` is the hazard until
    then. The last of the derivatives ``by_history`` is then in the log of ``before``.
    """

    #: Whether the class allows for effects that change with time.
    follows_effects = False

    def __init__(self, fit: Fit, data: Any, kind: str, start: Any = None) -> None:
        if not self.follows_effects:
            require_constant_effects(fit, "This result", "predict_survival()")
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        fit = as_proportional(fit)
        self.fit, self.kind, self.start = fit, kind, _checked_start(fit, start)
        fitted = fit.parameters
        self.rows = rows = read_rows(fit, data, strata=True, clusters=kind == "cluster")
        self.exog, self.linear = fitted.centred(rows.exog, rows.offset, rows.stratum)
        self.frailty = law_of_rows(fit, rows, kind)
        self._at_start = self.before = np.zeros(len(rows.stratum))
        if self.start:
            self._at_start = fitted.curve.at(rows.stratum, np.full(len(rows.stratum), self.start))
            self.before = self.hazard(self._at_start)

    @cached_property
    def joint(self) -> SamplingCovariance:
        """The joint sampling covariance of the parameters and the baseline."""
        return SamplingCovariance(self.fit)

    def baseline(self, time: Floats, columns: Any = slice(None)) -> Floats:
        """Return each row's cumulative baseline from the start to these times."""
        stratum = np.broadcast_to(self.rows.stratum[columns], time.shape)
        cumhaz = self.fit.parameters.curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        return np.maximum(cumhaz - self._at_start[columns], 0) if self.start else cumhaz

    def time_at_baseline(self, baseline: Floats) -> Floats:
        """Return when each row's baseline from time 0 first reaches these values, or infinity."""
        stratum = np.broadcast_to(self.rows.stratum, baseline.shape).ravel()
        return self.fit.parameters.curve.inverse(stratum, baseline.ravel()).reshape(baseline.shape)

    def hazard(self, baseline: Floats, columns: Any = slice(None)) -> Floats:
        """Return the rows' u at these values of the cumulative baseline."""
        return scaled_hazard(baseline, self.linear[columns])

    def cumhaz(self, time: Floats, columns: Any = slice(None)) -> ValueWithDerivatives:
        """Return the cumulative hazard at these times, with its derivatives."""
        return self.cumhaz_at_baseline(self.baseline(time, columns), columns)

    def cumhaz_at_baseline(
        self, baseline: Floats, columns: Any = slice(None)
    ) -> ValueWithDerivatives:
        """Return the cumulative hazard and its derivatives once the baseline has risen so far."""
        u, before = self.hazard(baseline, columns), self.before[columns][None]
        with np.errstate(all="ignore"):
            if not self.start:
                return self.frailty.cumhaz(u, columns)
            # Given survival to the start, the cumulative hazard is a difference of two.
            at_end = self.frailty.cumhaz(before + u, columns)
            at_start = self.frailty.cumhaz(before, columns)
            by_log_u = at_end.by_log_u * u / (before + u)
            by_before = at_end.by_log_u - by_log_u - at_start.by_log_u
            by_history = np.concatenate([at_end.by_history - at_start.by_history, by_before[None]])
            value = np.maximum(at_end.value - at_start.value, 0)
        parts = value, by_log_u, at_end.by_theta - at_start.by_theta, by_history
        return ValueWithDerivatives(*(np.where(u > 0, part, 0) for part in parts))

    def degrees_of_freedom(
        self,
        estimate: Floats,
        se: Floats,
        columns: Any = slice(None),
        reference: "Curves | None" = None,
    ) -> Floats | None:
        """Return the df of positive predictions, or of their ratios to a reference; None if normal.

        A prediction counts as a multiple of its row's hazard. A fitted group's own data fix its
        level, so its df do not depend on theta.
        """
        if self.fit.estimate.small_sample is None:
            return None
        directions = row_directions(self.fit, self.exog[columns], self.rows.stratum[columns])
        if reference is not None:
            directions -= row_directions(self.fit, reference.exog, reference.rows.stratum)
        directions[self.frailty.history[columns] >= 0] = 0
        with np.errstate(all="ignore"):
            return degrees_of_freedom(self.fit, directions, variance=(se / estimate) ** 2)

    def batches(self) -> Iterator[Errors]:
        """Split the rows into batches with few distinct histories, and yield each one's errors."""
        key = self.frailty.history.astype(np.int64)
        if self.start:
            key = key * len(self.fit.parameters.center) + self.rows.stratum
        batch = np.unique(key, return_inverse=True)[1] // self.joint.batch
        for number in range(batch.max(initial=-1) + 1):
            yield Errors(
                self.fit,
                self.joint,
                columns=np.flatnonzero(batch == number),
                exog=self.exog,
                stratum=self.rows.stratum,
                frailty=self.frailty,
                start=self.start,
            )

    def own_effects(self, reference: "Curves | None" = None) -> OwnEffects | None:
        """Return the posterior of the rows' own groups, if the prediction uses any."""
        if self.kind != "cluster" or not len(self.linear):
            return None
        reference_rows = None if reference is None else reference.rows
        return OwnEffects(as_fitted(self.fit), "kind='cluster'", self.rows, reference_rows)

    def given(self, log_frailty: Floats, rest: NewRowFrailty | None) -> "Curves":
        """Return the curves of these rows if their fitted groups' log frailty were known.

        ``rest`` is the law of what their new groups add, if they have any.
        """
        known = copy.copy(self)
        shift, known.frailty = law_given(self.fit, self.rows, log_frailty, rest)
        known.kind, known.linear = "conditional", self.linear + shift
        known.before = known.hazard(self._at_start)
        return known

    def query_times(self, times: Any) -> Floats:
        """Check the user's times, which default to the event times from the start on."""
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
        """Tabulate the survival, or else the cumulative hazard, at these times."""
        times = self.query_times(times)
        if not survival:
            return self.tabulate(times, alpha, Curves.cumhaz)
        if alpha is None:
            return self.tabulate(times, alpha, Curves.cumhaz, lambda cumhaz: (np.exp(-cumhaz),))
        return self.tabulate(times, alpha, Curves.cumhaz, as_survival)

    def frames(self, values: tuple[Floats, ...], index: pd.Index) -> pd.DataFrame | Prediction:
        """Label the estimate, and any errors and limits, with NaN for the incomplete rows."""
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
            survived = survived_at(curves.fit, curves.before) if curves.start else None
            self._own = ClusterBands(effects, alpha, survived)
            rest = effects.posteriors[0].rest
            self._given = [curves.given(value, rest) for value in self._own.log_frailties]

    def around(
        self, estimate: Floats, se: Floats, columns: Any, value_of: Callable[[Curves], Floats]
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the estimate, its error and its limits. ``value_of`` predicts from any curves."""
        df = self._curves.degrees_of_freedom(estimate, se, columns)
        plain = estimate, se, *log_interval(estimate, se, self._alpha, df)
        if self._own is None:
            return plain
        return self._own.widen(plain, lambda k: value_of(self._given[k]), columns)

    def at(
        self,
        quantity: Callable[[Curves, Floats, Any], ValueWithDerivatives],
        time: Floats,
        errors: Errors,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a quantity's estimate, error and limits at these times, for one batch of rows."""
        columns = errors.columns
        slopes = quantity(self._curves, time, columns)
        se = errors.at(time, slopes)
        return self.around(slopes.value, se, columns, lambda c: quantity(c, time, columns).value)


def pieces(times: int, rows: int) -> list[slice]:
    """Cut the times into runs that, with this many rows, are small enough to work on at once."""
    size = max(_PIECE // max(rows, 1), 1)
    return [slice(first, first + size) for first in range(0, times, size)]


def scaled_hazard(baseline: Floats, linear: Floats) -> Floats:
    """Return ``baseline * exp(linear)``, capped so that later steps cannot overflow."""
    with np.errstate(all="ignore"):
        return np.exp(np.minimum(np.log(baseline) + linear, 300))


def _checked_start(fit: Fit, start: Any) -> float:
    """Return the time up to which the rows are known to have had no event."""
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
