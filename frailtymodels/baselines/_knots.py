"""Where the knots of a flexible baseline go."""

import contextlib
import numbers
from typing import Any

import numpy as np

from frailtymodels._utils._messages import check_count, listing
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import TIME_NOISE, SurvivalData

_DEFAULT_COUNT = 3
_PENALIZED_COUNT = 12  # with those at the ends


def interval_of(knots: Floats, time: Floats) -> Ints:
    """Return each time's interval (a, b]. A time within rounding of a knot is at it."""
    return np.searchsorted(knots, time * (1 - TIME_NOISE))


def _event_times(data: SurvivalData) -> Floats:
    """Return the time at which each event counts: for an interval, its midpoint.

    An event before the row's first visit counts at that visit. The data say nothing of the curve's
    shape before any visit, so knots there would leave it free to take any.
    """
    if data.intervals is None:
        return data.time[data.status]
    lower, upper = data.intervals
    return np.where(lower > 0, data.time, upper)[data.status]


def place_knots(knots: Any, data: SurvivalData, strata: Any, stepped: bool) -> Floats:
    """Return the knots, given their number, their times, or None for the default.

    A spline also gets a knot at the first and at the last event time.
    """
    if knots is None and data.intervals is not None:
        return _default_for_intervals(data, strata, stepped)
    events = _event_times(data)
    first, last = events.min(), events.max()
    if not stepped and first == last:
        raise ValueError(
            "A spline needs events at two or more different times. Use baseline='exponential'."
        )
    if knots is None or isinstance(knots, numbers.Number):
        inner = _at_quantiles(_DEFAULT_COUNT if knots is None else knots, events, stepped)
    else:
        inner = _given(knots)
    if np.any(outside := _outside(inner, first, last, stepped)):
        raise ValueError(
            f"Knots must lie between the first and last event times, {first:g} and {last:g}; "
            f"{listing(inner[outside])} does not. List the interior knots only, as times."
        )
    _check_intervals(inner, data, strata)
    return inner if stepped else np.r_[first, inner, last]


def many_knots(data: SurvivalData) -> Floats:
    """Return a penalised spline's knots, at quantiles of the distinct event times.

    The penalty bridges any interval with no events. There are no more knots than visits.
    """
    events = np.unique(_event_times(data))
    count = min(_PENALIZED_COUNT, len(events))
    if data.intervals is not None:
        ends = np.unique(data.intervals)
        count = min(count, int(np.sum((ends > 0) & (ends < np.inf))))
    if count < 3:
        raise ValueError(
            f"knots='auto' needs events at three or more different times; there are {count}. Use "
            "baseline='weibull' or 'exponential'."
        )
    return np.exp(np.quantile(np.log(events), np.linspace(0, 1, count)))


def _default_for_intervals(data: SurvivalData, strata: Any, stepped: bool) -> Floats:
    """Place the default number of knots, or as many as few visits allow."""
    assert data.intervals is not None
    visits = int(np.count_nonzero(np.unique(data.intervals)))
    for count in range(min(_DEFAULT_COUNT, visits - (1 if stepped else 2)), 0, -1):
        with contextlib.suppress(ValueError):
            return place_knots(count, data, strata, stepped)
    return place_knots(0, data, strata, stepped)


def _outside(inner: Floats, first: float, last: float, stepped: bool) -> Bools:
    """Mark the knots that are not between the first and last event times.

    A hazard may jump just after the first event, but a spline has a knot there already.
    """
    lowest = first * (1 - TIME_NOISE if stepped else 1 + TIME_NOISE)
    return (inner <= lowest) | (inner >= last * (1 - TIME_NOISE))


def _coincide(inner: Floats) -> Bools:
    return np.diff(inner) <= TIME_NOISE * inner[1:]


def _at_quantiles(count: Any, events: Floats, stepped: bool) -> Floats:
    """Place this many knots at evenly spaced quantiles of the log event times."""
    check_count("A number of knots", count, 0)
    if count == 0:
        return np.empty(0)
    distinct = len(np.unique(events))
    if count < distinct:
        logs = np.log(events[events > 0])
        inner = np.exp(np.quantile(logs, np.arange(1, count + 1) / (count + 1)))
        if not (
            _coincide(inner).any() or _outside(inner, events.min(), events.max(), stepped).any()
        ):
            return inner
    raise ValueError(
        f"With knots={count} some knots coincide with each other or with the first or last event "
        f"time, since the events fall at only {distinct} different times. Use fewer knots, or "
        "give their times as a list."
    )


def _given(knots: Any) -> Floats:
    """Check the user's list of knots, and return it sorted."""
    try:
        values = np.asarray(knots)
        inner = np.sort(values.astype(float))
        valid = values.dtype.kind in "iufO" and inner.ndim == 1 and np.isfinite(inner).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"knots must be a whole number or a list of finite times, or 'auto'; got {knots!r}."
        )
    if np.any(twice := _coincide(inner)):
        raise ValueError(f"Two knots coincide at {listing(inner[1:][twice])}. Give each once.")
    return inner


def _check_intervals(inner: Floats, data: SurvivalData, strata: Any) -> None:
    """Refuse knots that leave an interval without events in a stratum that has some."""
    counts = np.zeros((data.n_strata, len(inner) + 1), int)
    np.add.at(counts, (data.stratum[data.status], interval_of(inner, _event_times(data))), 1)
    for stratum, k in np.argwhere((counts == 0) & counts.any(axis=1, keepdims=True))[:1]:
        ends = np.r_[0, inner, np.inf]
        place = "" if strata is None else f" of the stratum {listing([strata[stratum]])}"
        raise ValueError(
            f"The knots leave the interval ({ends[k]:g}, {ends[k + 1]:g}] with no events{place}, "
            "so its hazard cannot be estimated. Use fewer knots, or move them."
        )
