"""What is seen of simulated events when the rows are examined only at visits.

Only the visits up to a row's censoring time take place. An event is found at the first of those
that follows it; if there is none, the row is censored at its last visit.
"""

from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats

_MOST_VISITS = 10_000  # of one row, when the gaps are drawn


def seen_at_visits(
    event: Floats, censoring: Floats, visits: Any, rng: np.random.Generator
) -> dict[str, Any]:
    """Return the columns ``time``, ``status``, ``lower`` and ``upper``, given the true times."""
    until = np.minimum(event, censoring)
    until = np.minimum(until, until[np.isfinite(until)].max(initial=0))
    before, after = _visits_around(until, visits, rng)
    status = (event <= after) & (after <= censoring) & np.isfinite(after)
    time = np.where(after <= censoring, np.where(np.isfinite(after), after, before), before)
    lower, upper = np.where(status, before, time), np.where(status, after, np.inf)
    return {"time": time, "status": status.astype(int), "lower": lower, "upper": upper}


def _visits_around(until: Floats, visits: Any, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each row's last visit before a time, or 0, and its next visit, or infinity."""
    if hasattr(visits, "rvs"):
        before, after = np.zeros((2, len(until)))
        for _ in range(_MOST_VISITS):
            if not len(going := np.flatnonzero((after < until) | (after == 0))):
                return before, after
            gaps = visits.rvs(size=len(going), random_state=rng)
            if not np.all(gaps > 0):
                raise ValueError("The distribution of the gaps between visits must be above 0.")
            before[going] = after[going]
            after[going] += gaps
        raise ValueError(f"Some rows would have over {_MOST_VISITS:,} visits. Use longer gaps.")

    times = np.asarray(visits)
    fits = times.ndim < 2 or (times.ndim == 2 and len(times) == len(until))
    if times.dtype.kind not in "iuf" or not (fits and times.size and np.all(times > 0)):
        raise ValueError(
            "visits must be the gap between visits, a distribution of such gaps, a list of their "
            f"times, or such a list for each of the {len(until)} rows; all above 0."
        )
    if times.ndim == 0:
        count = np.maximum(np.ceil(until / times), 1)
        return (count - 1) * times, count * times
    if times.ndim == 1:
        times = np.r_[0, np.unique(times), np.inf]
        place = np.maximum(np.searchsorted(times, until), 1)
        return times[place - 1], times[place]
    earlier = times < until[:, None]
    return np.where(earlier, times, 0).max(axis=1), np.where(earlier, np.inf, times).min(axis=1)
