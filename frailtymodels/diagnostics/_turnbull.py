"""Turnbull's (1976) survival curve for events in intervals, with delayed entry.

The estimate falls only within the gaps between a lower end and the next upper end or entry, and it
is drawn as falling at each gap's right end. It is found by EM: each event is shared among the gaps
in its interval in proportion to their chances, and each gap's hazard becomes its share of the
events over the rows then at risk. With exact times it is the Kaplan-Meier curve.
"""

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._response import ends, row_weights
from frailtymodels.data._survival import SurvivalData

_MOST_ROUNDS = 5000
_TOLERANCE = 1e-7  # of the change in the curve over one round


def _right_ends_of_gaps(lower: Floats, upper: Floats) -> Floats:
    """Return the values of ``upper`` that have a value of ``lower`` since the one before them."""
    upper = np.unique(upper)
    return upper[np.diff(np.searchsorted(np.sort(lower), upper), prepend=0) > 0]


def turnbull(data: SurvivalData, rows: Ints, times: Floats) -> Floats:
    """Return the curve of these rows at these times."""
    status, weight = data.status[rows], (data.weights[data.cluster] * row_weights(data))[rows]
    lower, upper = (end[rows] for end in ends(data))
    lower = np.where(status & (lower == upper), np.nextafter(lower, -np.inf), lower)
    entry = np.full(len(rows), -np.inf) if data.start is None else data.start[rows]
    if not status.any():
        return np.ones(len(times))
    gaps = _right_ends_of_gaps(lower, np.append(upper[status], entry))
    count = len(gaps)

    def passed(values: Floats) -> Ints:
        return np.searchsorted(gaps, values, side="right")

    def from_on(place: Ints, amounts: Floats) -> Floats:
        """Sum, for each gap, the amounts whose place is beyond it."""
        return np.bincount(place, amounts, count + 1)[::-1].cumsum()[::-1][1:]

    # Events with the same first and last gap are worked on once.
    spans, which = np.unique(
        passed(lower[status]) + 1j * passed(upper[status]), return_inverse=True
    )
    first, beyond = spans.real.astype(int), spans.imag.astype(int)
    events = np.bincount(which, weight[status])
    others = from_on(passed(lower[~status]), weight[~status]) - from_on(passed(entry), weight)

    survival = np.linspace(1, 0.1, count + 1)
    for _ in range(_MOST_ROUNDS):
        per_chance = events / np.maximum(survival[first] - survival[beyond], 1e-300)
        shared = -np.diff(survival) * (from_on(beyond, per_chance) - from_on(first, per_chance))
        at_risk = shared[::-1].cumsum()[::-1] + others
        hazard = np.clip(shared / np.maximum(at_risk, 1e-300), 0, 1 - 1e-12)
        before, survival = survival, np.append(1, np.cumprod(1 - hazard))
        if np.abs(survival - before).max() < _TOLERANCE:
            break
    return survival[passed(times)]
