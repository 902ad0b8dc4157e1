"""Aalen and Johansen's and Ghosh and Lin's curves, and what a joint model expects of the same rows.

With dA_k the events of kind k at a time over the rows then at risk of it, the share dA_k of the
state that k leaves moves on, and a recurrent kind adds dA_k times the chance of being alive just
before. The rule for steps in csrc/states.c gives just that, if the total D that leaves a state is
replaced by -log(1 - D).

A row of kind k has the influence r_i(f) of _observed_errors.py on a curve, where f is the curve's
derivative in dA_k over the rows at risk. A variance adds up the squares of the clusters' totals
over all the kinds, which is the infinitesimal jackknife.
"""

import numpy as np

from frailtymodels._native.joint import Process, follow_states
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction.joint._curves import JointCurves
from frailtymodels.prediction.joint._quantities import Quantity
from frailtymodels.uncertainty._intervals import critical_value

from ._observed import at_risk
from ._observed_errors import _Residuals


def _rates(data: SurvivalData, rows: list[Ints]) -> tuple[Floats, Floats]:
    """Return the times of any kind's events, (steps,), and dA at each, (steps, kinds)."""
    steps = np.unique(np.concatenate([data.time[own[data.status[own]]] for own in rows]))
    rate = np.zeros((len(steps), len(rows)))
    for k, own in enumerate(rows):
        weight, status = data.weights[data.cluster[own]], data.status[own]
        events = np.bincount(steps.searchsorted(data.time[own[status]]), weight[status], len(steps))
        np.divide(events, at_risk(data, own, steps, weight), out=rate[:, k], where=events > 0)
    return steps, rate


class _Rises:
    """The rises that make the rule for steps move the shares dA, as ``value``, (steps, kinds)."""

    def __init__(self, process: Process, rate: Floats) -> None:
        leaves = process.origin >= 0
        self._same_origin = 1.0 * ((process.origin[:, None] == process.origin) & leaves)
        total = rate @ self._same_origin  # D, which is 0 for a kind that recurs
        left, divisor = 1 - np.minimum(total, 1 - 1e-15), np.where(total > 0, total, 1)
        hazard = -np.log1p(-np.minimum(total, 1 - 1e-15))
        self._stretch = np.where(total > 0, hazard / divisor, 1)
        # Where all who are at risk leave, no cluster's weight can move D.
        self._slope = np.where(left > 1e-12, (1 / left - self._stretch) / divisor, 0)
        self._rate, self.value = rate, rate * self._stretch

    def by_rate(self, by_rise: Floats) -> Floats:
        """Turn derivatives in the rises into derivatives in dA, each (steps, kinds)."""
        return by_rise * self._stretch + (by_rise * self._rate) @ self._same_origin * self._slope


def observed_curve(data: SurvivalData, rows: list[Ints], process: Process, times: Floats) -> Floats:
    """Return the nonparametric curve at these sorted times; ``rows`` lists each kind's."""
    steps, rate = _rates(data, rows)
    rise, taken = _Rises(process, rate).value, steps.searchsorted(times, "right")
    return follow_states(process, rise, np.ones((1, len(rows))), taken)[0][0]


def observed_band(
    fit: Fit, rows: list[Ints], asked: Quantity, times: Floats, curve: Floats, alpha: float
) -> dict[str, Floats]:
    """Return the ``se``, ``lower`` and ``upper`` of these rows' observed ``curve`` at the times.

    The limits are on the scale of the model's own bands, with Student's t for the clusters.
    """
    data = fit.rows("plot_observed").data
    steps, rate = _rates(data, rows)
    rises, together = _Rises(asked.process, rate), _Residuals(fit, np.concatenate(rows))
    kinds = {k: _Residuals(fit, own) for k, own in enumerate(rows) if data.status[own].any()}
    places = {k: steps.searchsorted(own.steps) for k, own in kinds.items()}

    def variance(taken: int) -> float:
        if not taken:
            return 0.0
        one_node = np.ones((1, len(rows)))
        by_rise = follow_states(asked.process, rises.value, one_node, np.array([taken]), np.ones(1))
        by_rate, influence = rises.by_rate(by_rise[1][0]), [np.zeros(len(own)) for own in rows]
        for k, own in kinds.items():
            influence[k] = own.of(by_rate[places[k], k] / own.at_risk, len(own.steps))
        return float(together.sampling.variance(together.by_cell(np.concatenate(influence))))

    passed, place = np.unique(steps.searchsorted(times, "right"), return_inverse=True)
    se, clusters = np.sqrt([variance(taken) for taken in passed])[place], together.sampling.fewest
    # A chance that has run its whole course has no band, and nor has a single cluster.
    spent = {"survival": curve < 1e-12, "risk": curve > 1 - 1e-12}.get(asked.scale, False)
    missing = np.logical_or(spent, clusters < 2)
    linked, slope = asked.linked(curve)
    reach = critical_value(alpha, np.array(max(clusters - 1, 1))) * se * slope
    lower, upper = asked.limits(curve, linked - reach, linked + reach)
    band = {"se": se, "lower": lower, "upper": upper}
    return {name: np.where(missing, np.nan, values) for name, values in band.items()}


def expected_curve(curves: JointCurves, asked: Quantity, weight: Floats, times: Floats) -> Floats:
    """Return the mean of the subjects' curves at these sorted times, with these weights."""
    grid, share = curves.grid(times), np.bincount(curves.profile, weight) / weight.sum()
    total = np.zeros(len(times))
    for profile, baselines in curves.each_profile(grid):
        total += share[profile] * curves.curve(profile, asked, grid, baselines, False)[0].mean
    return total
