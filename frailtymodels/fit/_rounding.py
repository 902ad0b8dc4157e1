"""The check that times are not rounded too coarsely for a parametric baseline.

Such a baseline takes each time as exact, so rounding biases it long before ties would harm a step
baseline. An event recorded at t, on a grid with the unit d, may have come d / 2 earlier on average.
That is an error in its log time of

    e = log(t / (t - d / 2)).

The mean of e over n events, divided by the standard deviation of log t, is about the relative bias
of a Weibull's shape. Its standard error on that scale is about 1 / sqrt(n).
"""

import numpy as np

from frailtymodels.data._survival import TIME_NOISE, SurvivalData

from ._own_time import spread_over

_MOST_EVENTS = 2000  # the most that are read
#: A bias is harmless below this many standard errors, or below this size.
_HARMLESS_ERRORS, _HARMLESS_BIAS = 0.5, 0.02


def harmful_rounding(data: SurvivalData) -> float:
    """Return the unit to which the event times are rounded, or 0 if it does no harm."""
    events = np.flatnonzero(data.status)
    time = np.sort(data.time[events[spread_over(len(events), _MOST_EVENTS)]])
    time = time[time > 0]
    gaps = np.diff(time)
    distinct = gaps > TIME_NOISE * time[1:]
    if distinct.all() or not distinct.any():  # without ties there is no sign of a grid
        return 0.0
    unit = gaps[distinct].min()
    error = np.log(time / np.maximum(time - unit / 2, time / 2))
    bias = error.mean() / np.log(time).std()
    harmless = max(_HARMLESS_ERRORS / np.sqrt(len(events)), _HARMLESS_BIAS)
    return float(unit) if bias > harmless else 0.0
