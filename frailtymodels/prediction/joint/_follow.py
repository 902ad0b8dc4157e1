"""From the baselines, a row's risk scores and a law of the frailties, to one curve.

Given its multipliers m, a row has the hazard ``m_k * risk_k * d Lambda_k`` of kind k, and
csrc/states.c follows it through a grid of times. The curve is the mean over the law of m.

A step baseline is followed exactly, jump by jump: a state's loss at a step is shared among the
kinds that leave it in proportion to their hazards, and recurrent events at that step come first. A
smooth baseline is followed through a fine grid, as is a step one with very many jumps. Within each
interval the later kinds then take half of their hazard before the earlier kinds' and half after
(Strang's splitting), so the error falls as the square of the spacing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frailtymodels._native.joint import Process, follow_states
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import Curve
from frailtymodels.formula.joint._states import States
from frailtymodels.uncertainty._changing_hazards import ChangingHazards

from ._laws import Nodes

MOST_STEPS = 4000  # that are followed one by one
_SMOOTH_INTERVALS = 400


class Grid(NamedTuple):
    """The times through which a process is followed."""

    points: Floats  # (intervals + 1,), from the start
    reached: Ints  # (times,), the intervals up to each of the sorted times that were asked for
    share: Floats  # (stages, kinds), of an interval's hazard that each stage within it takes

    @classmethod
    def of(
        cls,
        curve: Curve,
        states: States,
        start: float,
        times: Floats,
        most: int = MOST_STEPS,
        cuts: ArrayLike = (),
    ) -> "Grid":
        """Lay a grid of about ``most`` intervals, or fewer, from ``start`` to the sorted times.

        ``cuts`` are times at which an effect jumps.
        """
        end, breaks = times.max(initial=start), curve.breaks()
        breaks = np.union1d(breaks, cuts) if curve.continuous else breaks
        breaks = breaks[(breaks < end) & ((breaks > start) | (start == 0))]
        exact = not curve.continuous and len(breaks) <= most
        if curve.continuous:
            count = min(most, _SMOOTH_INTERVALS)
            shares = np.append(np.linspace(0, 1, count), np.geomspace(1e-4, 1, count // 4))
            breaks = np.append(breaks, start + (end - start) * shares**2)
        elif not exact:
            breaks = breaks[:: len(breaks) // most + 1]
        # A step at time 0 must lie inside the first interval.
        origin = -1.0 if start == 0 and not curve.continuous else start
        points = np.unique(np.concatenate([[origin], breaks, np.maximum(times, start)]))
        share = np.ones((1, len(states.origin)))
        if not exact:
            depth = states.depth
            stages = np.abs(np.arange(-depth.max(), depth.max() + 1))[:, None]
            share = (stages == depth) * np.where(stages == 0, 1.0, 0.5)
        return cls(points, points.searchsorted(np.maximum(times, start)), share)

    def baselines(self, curve: Curve | ChangingHazards, stratum: Ints) -> Floats:
        """Return the cumulative baselines of these strata, one for each kind, (points, kinds)."""
        count = len(self.points)
        values = curve.at(np.tile(stratum, count), self.points.repeat(len(stratum)))
        return values.reshape(count, -1)


class Followed(NamedTuple):
    """A curve at the grid's times."""

    mean: Floats  # (times,)
    by_node: Floats  # (nodes, times), the curve given each node's multipliers
    by_baseline: Floats  # (times, points, kinds), the mean's derivatives; empty unless asked for


def follow(
    process: Process,
    grid: Grid,
    baselines: Floats,
    linear: Floats,
    law: Nodes,
    slopes: bool = False,
) -> Followed:
    """Return the curve of a row with these ``linear`` predictors, (kinds,), under this law.

    ``baselines``, (points, kinds), holds the cumulative baselines along the grid. A row whose
    covariates change puts its risk scores into their rises, and passes a ``linear`` of 0.
    """
    stages, kinds = grid.share.shape
    rise = np.maximum(np.diff(baselines, axis=0), 0)[:, None] * grid.share
    multiplier = np.exp(np.minimum(law.log_multiplier + linear, 300))
    by_node, by_rise = follow_states(
        process,
        rise.reshape(-1, kinds),
        multiplier,
        taken=grid.reached * stages,
        weight=law.weight if slopes else None,
    )
    if slopes:
        by_stage = by_rise.reshape(len(by_rise), *rise.shape)
        by_interval = np.einsum("tisk,sk->tik", by_stage, grid.share)
        by_rise = -np.diff(by_interval, axis=1, prepend=0, append=0)
    return Followed(law.weight @ by_node, by_node, by_rise)
