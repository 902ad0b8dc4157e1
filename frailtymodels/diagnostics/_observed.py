"""Kaplan-Meier curves and mean counts, and what the model expects of the same rows.

The model's curve accumulates the mean hazard of the rows at risk, as the observed one does. So
the two agree under a true model even if censoring depends on the covariates or the strata.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_choice
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE, SurvivalData
from frailtymodels.fit._accelerated import effects_on_log_time
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import like_gap_times
from frailtymodels.prediction._choose import curves_of_rows
from frailtymodels.prediction._events import count_slopes

from ._residuals import posterior_means
from ._turnbull import turnbull

_MOST_TIMES = 400
_MOST_ROWS = 2000  # that stand for a risk set
_ENOUGH_CLUSTERS = 50  # of equal size


class Observed(NamedTuple):
    """The observed and the model's curves, with the choices that were made for them."""

    which: str  # "survival" or "events"
    kind: str  # "marginal" or "cluster"
    tables: list[pd.DataFrame]  # for each group: time, n_risk, observed, model


def is_recurrent(data: SurvivalData) -> bool:
    """Say whether subjects come back into the risk set after an event."""
    if data.start is None or data.left_truncation:
        return False
    start, group = data.start, data.cluster
    for sets in (group, data.unit):
        order = np.lexsort([start, sets])
        same = np.diff(sets[order]) == 0
        one_subject_each = np.all(start[order][1:][same] >= data.time[order][:-1][same])
        if one_subject_each and data.status[order][:-1][same].any():
            return True
    # More rows start at an event than the censored rows of that time can account for.
    place = np.unique(np.append(group + 1j * start, group + 1j * data.time), return_inverse=True)[1]
    at_start, at_stop, places = place[: len(start)], place[len(start) :], place.max() + 1
    starts = np.bincount(at_start, minlength=places)
    events = np.bincount(at_stop[data.status], minlength=places)
    censored = np.bincount(at_stop[~data.status], minlength=places)
    return bool(np.clip(starts - censored, 0, events).sum() > events.sum() / 4)


def at_risk(data: SurvivalData, rows: Ints, times: Floats, weight: Floats | None = None) -> Floats:
    """Count the rows with start < time <= stop, or at time 0 those at risk from the start."""
    weight = np.ones(len(rows), int) if weight is None else weight

    def from_on(values: Floats, cuts: Floats) -> Floats:
        """Return the total weight of the values at or above each cut."""
        order = np.argsort(values)
        tail_weight = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return tail_weight[values[order].searchsorted(cuts)]

    early = times * (1 - TIME_NOISE)
    count = from_on(data.at_risk_until[rows], early)
    if data.start is None:
        return count
    return count - from_on(data.start[rows], np.maximum(early, 5e-324))


def _observed_curve(data: SurvivalData, rows: Ints, times: Floats, which: str) -> Floats:
    """Return the Kaplan-Meier curve of these rows, or their Nelson-Aalen mean count."""
    weight, status = data.total_weights[rows], data.status[rows]
    steps, place = np.unique(data.time[rows][status], return_inverse=True)
    jump = np.bincount(place, weight[status], len(steps)) / at_risk(data, rows, steps, weight)
    curve = np.cumsum([0, *jump]) if which == "events" else np.cumprod([1, *(1 - jump).clip(0)])
    return curve[steps.searchsorted(times, "right")]


def _plotting_times(data: SurvivalData, rows: Ints, end: float) -> Floats:
    """Return the times at which the risk set changes, or a sample of them, and some between."""
    end = min(end, data.seen_at[rows].max())
    times = np.unique([data.seen_at[rows], *([] if data.start is None else [data.start[rows]])])
    times = times[times < end]
    steps = np.unique(data.seen_at[data.status & (data.seen_at < end)])
    some = (each[:: len(each) // _MOST_TIMES + 1] for each in (times, steps))
    return np.unique(np.concatenate([*some, np.linspace(0, end, 50)]))


def seen_at_visits(fit: Fit) -> bool:
    """Say whether events lie in intervals of their own, and so need Turnbull's curve."""
    return fit.rows("plot_observed").data.intervals is not None and fit.settings.ties != "grouped"


class _ModelCurves:
    """The curves that the fit expects of sets of its own rows."""

    def __init__(self, fit: Fit, which: str, kind: str) -> None:
        rows = fit.rows("plot_observed")
        self._data, self._which, self._frailty = rows.data, which, None
        #: Whether each row's own predicted curve is averaged, as its time at risk or its frailty
        #: cannot be put in.
        self._whole_rows = seen_at_visits(fit) or (kind == "cluster" and effects_on_log_time(fit))
        plugged_in = kind == "cluster" and not self._whole_rows
        self._curves = curves_of_rows(fit, None, "conditional" if plugged_in else kind)
        if self._whole_rows and which == "events":
            raise ValueError(
                "Mean counts need exact times and a frailty on the hazard. Use which='survival'."
            )
        if plugged_in:
            self._frailty = posterior_means(fit, rows)[rows.data.unit]

    def _cumulative(self, time: Floats, rows: Ints) -> Floats:
        """Return the rows' cumulative hazards or expected counts, (times, rows)."""
        curves = self._curves
        if self._frailty is not None:
            return curves.cumhaz(time, rows).value * self._frailty[rows]
        if self._which == "events":
            u = curves.hazard(curves.baseline(time, rows), rows)
            return count_slopes(curves, u, rows).value
        return curves.cumhaz(time, rows).value

    def _mean_of_curves(self, rows: Ints, times: Floats) -> Floats:
        """Accumulate the mean hazard of the rows that have entered, by their chance to be left."""
        data = self._data
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        entry = np.zeros(len(rows)) if data.start is None else data.start[rows]
        at_entry, weight = self._cumulative(entry[None], rows), data.total_weights[rows]
        cumhaz = self._cumulative(np.maximum(times[:, None], entry), rows)
        left = weight * np.exp(at_entry - cumhaz)
        entered = entry < times[1:, None]
        before, after = (np.sum(each * entered, axis=1) for each in (left[:-1], left[1:]))
        return np.cumprod([1, *np.divide(after, before, np.ones(len(after)), where=before > 0)])

    def curve(self, rows: Ints, times: Floats) -> Floats:
        """Accumulate, from each time to the next, the mean hazard of those rows then at risk."""
        if self._whole_rows:
            return self._mean_of_curves(rows, times)
        data, risk = self._data, self._curves.linear[rows]
        if self._curves.follows_effects:  # no one score ranks the rows at all times
            halfway = np.full((1, len(rows)), np.median(data.time))
            risk = np.log(self._curves.baseline(halfway, rows)[0] + 1e-300)
        if self._frailty is not None:
            risk = risk + np.log(np.maximum(self._frailty[rows], 1e-300))
        rows = rows[np.lexsort([risk, data.stratum[rows]])]
        stop, rises, weights = data.time[rows], np.zeros(len(times)), data.total_weights
        start = np.full(len(rows), -1) if data.start is None else data.start[rows]
        for k, time in enumerate(times):
            own = rows[(start < time) & (time <= stop)]
            if not len(own):
                continue
            weight = weights[own]
            if len(own) > _MOST_ROWS and self._frailty is None and self._which == "survival":
                # An integral for each row is dear; quantiles of the risk stand for them all.
                shares = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * weight.sum()
                own, weight = own[weight.cumsum().searchsorted(shares)], np.ones(_MOST_ROWS)
            ends = np.broadcast_to([[times[max(k - 1, 0)]], [time]], (2, len(own)))
            before, after = self._cumulative(ends, own)
            rises[k] = np.average(after - before * (k > 0), weights=weight)
        return rises.cumsum() if self._which == "events" else np.exp(-rises.cumsum())


def observed(
    fit: Fit, groups: list[Ints], which: str | None, kind: str | None, end: float
) -> Observed:
    """Tabulate the observed and the model's curve up to ``end``, for each set of rows.

    A ``which`` or ``kind`` of None is chosen to suit the data.
    """
    data = fit.rows("plot_observed").data
    which = ("events" if is_recurrent(data) else "survival") if which is None else which
    check_choice("which", which, ("survival", "events"))
    # A marginal curve needs the frailties of the rows at risk to have a known law: the prior for
    # counts, and that given survival from 0 for survival.
    if which == "events":
        law_is_known = is_recurrent(data) and fit.dependence.finite_mean
    else:
        law_is_known = data.start is None or not data.start.any()
    if kind is None:
        # A few large clusters have frailties of their own, whose mean is far from the law's.
        sizes = np.bincount(data.cluster) * data.weights
        many = sizes.sum() ** 2 >= _ENOUGH_CLUSTERS * (sizes @ sizes)
        kind = "marginal" if law_is_known and many and not like_gap_times(data) else "cluster"
    check_choice("kind", kind, ("marginal", "cluster"))
    if kind == "marginal" and not law_is_known:
        raise ValueError(
            "kind='marginal' needs rows that start at 0 for survival, or recurrent events and a "
            "frailty with a finite mean for counts. Use kind='cluster'."
        )
    model, tables = _ModelCurves(fit, which, kind), []
    for rows in groups:
        times = _plotting_times(data, rows, end)
        columns = {"time": times, "n_risk": at_risk(data, rows, times)}
        if seen_at_visits(fit):
            columns["observed"] = turnbull(data, rows, times)
        else:
            columns["observed"] = _observed_curve(data, rows, times, which)
        tables.append(pd.DataFrame(columns | {"model": model.curve(rows, times)}))
    return Observed(which, kind, tables)
