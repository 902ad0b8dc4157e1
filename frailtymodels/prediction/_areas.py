"""Values of a curve, and areas under it, as weighted sums over points in time.

    integral of f(H0(t)) dt = sum_i weight_i f(H0(time_i)),

where H0 is the cumulative baseline. The sum is exact for a step baseline. A smooth one gets
Lobatto's rule on panels that are halved until it is accurate.
"""

from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.fit._fit import Fit, stratum_names

from ._nodes import choose_nodes

# Lobatto's rule. It includes the ends, so no kink of a baseline can hide from it.
_LEGENDRE = np.polynomial.Legendre.basis(7)
_PLACES = np.r_[-1, np.sort(_LEGENDRE.deriv().roots().real), 1]  # complex from NumPy 2.5
_WEIGHTS = 1 / (56 * _LEGENDRE(_PLACES) ** 2)


class Points(NamedTuple):
    """The points of several sums over time, in one stratum.

    Sum k adds ``weight * f(cumhaz)`` over the points whose ``part`` is k.
    """

    part: Ints
    time: Floats
    weight: Floats
    cumhaz: Floats  # of the baseline, since the start
    nodes: Floats  # a few values of cumhaz, at which f is evaluated
    spread: Any  # interpolates from the nodes to the points: sparse, (points, nodes)

    def collect(self, parts: int) -> Any:
        """Return each sum's weights on the nodes: sparse, (parts, nodes)."""
        from scipy import sparse

        shape = parts, len(self.part)
        return (
            sparse.csr_array((self.weight, (self.part, np.arange(shape[1]))), shape) @ self.spread
        )

    def per_cumhaz(self) -> Floats:
        """Return ``weight / cumhaz``, which turns slopes in log H0 into slopes in H0."""
        begun = self.cumhaz > 1e-280
        return np.divide(self.weight, self.cumhaz, np.zeros(len(self.time)), where=begun)


def points_at(fit: Fit, stratum: int, times: Floats) -> Points:
    """Return the points whose sum k is the curve's value at time k."""
    from scipy import sparse

    count, cumhaz = len(times), _cumhaz_since(fit, stratum, times, 0)
    identity = sparse.csr_array(sparse.identity(count))
    return Points(
        part=np.arange(count),
        time=times,
        weight=np.ones(count),
        cumhaz=cumhaz,
        nodes=cumhaz,
        spread=identity,
    )


def points_under(fit: Fit, stratum: int, ends: Floats, start: float = 0) -> Points:
    """Return the points whose sum k is the area up to the k-th of the sorted ``ends``.

    Each area begins at the end before it, and the first at ``start``.
    """
    curve, edges = fit.parameters.curve, np.unique(np.append(np.maximum(ends, start), start))
    if not curve.continuous:
        steps = curve.breaks(stratum)
        edges = np.union1d(edges, steps[(steps > start) & (steps < edges[-1])])
        time, weight, part = edges[:-1], np.diff(edges), np.searchsorted(ends, edges[1:])
    else:
        if fit.varying is not None:  # the curves have kinks where an effect jumps
            cuts = fit.varying.cuts
            edges = np.union1d(edges, cuts[(cuts > start) & (cuts < edges[-1])])
        edges = _refined_edges(fit, stratum, edges)
        time, weight = (values.ravel() for values in _lobatto(edges[:-1], edges[1:]))
        part = np.searchsorted(ends, edges[1:]).repeat(len(_PLACES))
    cumhaz = _cumhaz_since(fit, stratum, time, start)
    nodes = choose_nodes(np.log(np.maximum(cumhaz, 1e-300)))
    values = np.where(nodes.place > -690, np.exp(nodes.place), 0)
    return Points(part, time, weight, cumhaz, nodes=values, spread=nodes.matrix)


def _cumhaz_since(fit: Fit, stratum: int, time: Floats, start: float) -> Floats:
    """Return the rise of the cumulative baseline from ``start`` to each time."""
    at = fit.parameters.curve.at(np.full(time.size + 1, stratum), np.append(time, start))
    return np.clip(at[:-1] - (at[-1] if start else 0), 0, 1e100).reshape(time.shape)


def _lobatto(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the times and weights of Lobatto's rule on each panel, (panels, 8)."""
    width = (high - low)[:, None]
    return low[:, None] + width * (_PLACES + 1) / 2, width * _WEIGHTS


def _refined_edges(fit: Fit, stratum: int, edges: Floats) -> Floats:
    """Add edges until the baseline is smooth, and less than doubles, over each panel.

    The first panel is tiny, since the hazard may be infinite at 0.
    """
    start = edges[0]
    edges = np.union1d(edges, start + (edges[1:2] - start) * 0.5 ** np.arange(1, 34)[:, None])
    low, high, added = edges[1:-1], edges[2:], [edges]

    def area(low: Floats, high: Floats) -> Floats:
        time, weight = _lobatto(low, high)
        return np.sum(_cumhaz_since(fit, stratum, time, start) * weight, axis=1)

    for _ in range(30):
        middle = (low + high) / 2
        first, last = (_cumhaz_since(fit, stratum, time, start) for time in (low, high))
        error = np.abs(area(low, high) - area(low, middle) - area(middle, high))
        rough = (last > 2 * first) | (error > 1e-11 * last * high)
        rough &= (last > 1e-20) & (first < 1e20) & (high - low > 1e-9 * high)
        if not rough.any():
            break
        added.append(middle[rough])
        low, high = np.append(low[rough], added[-1]), np.append(added[-1], high[rough])
    return np.unique(np.concatenate(added))


def check_follow_up(fit: Fit, strata: Ints, end: float) -> None:
    """Refuse an ``end`` beyond a stratum's follow-up, of which a step baseline says nothing.

    Warn if the times are grouped, since the area under their steps is too large.
    """
    if fit.settings.ties == "grouped":
        warn(
            "With ties='grouped' a restricted mean counts each event at the end of its interval, "
            "and so is too long. For the time to the event itself, fit the intervals with "
            "Surv(lower, upper, type='interval2').",
            FrailtyWarning,
        )
    if fit.parameters.curve.extrapolates:
        return
    last = np.full(len(fit.parameters.center), fit.counts.last_time)
    if fit.data is not None and len(last) > 1:
        last[:] = 0
        np.maximum.at(last, fit.data.stratum, fit.data.time)
    for stratum in strata[last[strata] * (1 + TIME_NOISE) < end]:
        name = stratum_names(fit.schema)[stratum]
        raise ValueError(
            f"A restricted mean up to {end:g} is beyond the follow-up, which ends at "
            f"{last[stratum]:g}{f' in the stratum {name}' if name else ''}. Choose an earlier "
            "time, or a parametric baseline."
        )
