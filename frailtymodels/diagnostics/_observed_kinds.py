"""Aalen and Johansen's and Ghosh and Lin's curves, and what a joint model expects of the same rows.

With dA_k the events of kind k at a time over the rows then at risk of it, the share dA_k of the
state that k leaves moves on, and a recurrent kind adds dA_k times the chance of being alive just
before. The rule for steps in csrc/states.c gives just that, if the total D that leaves a state is
replaced by -log(1 - D).
"""

import numpy as np

from frailtymodels._native.joint import Process, follow_states
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.prediction.joint._curves import JointCurves
from frailtymodels.prediction.joint._quantities import Quantity

from ._observed import at_risk


def observed_curve(data: SurvivalData, rows: list[Ints], process: Process, times: Floats) -> Floats:
    """Return the nonparametric curve at these sorted times; ``rows`` lists each kind's."""
    steps = np.unique(np.concatenate([data.time[own[data.status[own]]] for own in rows]))
    rise = np.zeros((len(steps), len(rows)))
    for k, own in enumerate(rows):
        weight, status = data.weights[data.cluster[own]], data.status[own]
        events = np.bincount(steps.searchsorted(data.time[own[status]]), weight[status], len(steps))
        np.divide(events, at_risk(data, own, steps, weight), out=rise[:, k], where=events > 0)
    for state in np.unique(process.origin[process.origin >= 0]):
        exits = process.origin == state
        total = rise[:, exits].sum(axis=1, keepdims=True)
        hazard = -np.log1p(-np.minimum(total, 1 - 1e-15))
        rise[:, exits] *= hazard / np.where(total > 0, total, 1)
    taken = steps.searchsorted(times, "right")
    return follow_states(process, rise, np.ones((1, len(rows))), taken)[0][0]


def expected_curve(curves: JointCurves, asked: Quantity, weight: Floats, times: Floats) -> Floats:
    """Return the mean of the subjects' curves at these sorted times, with these weights."""
    grid, share = curves.grid(times), np.bincount(curves.profile, weight) / weight.sum()
    total = np.zeros(len(times))
    for profile, baselines in curves.each_profile(grid):
        total += share[profile] * curves.curve(profile, asked, grid, baselines, False)[0].mean
    return total
