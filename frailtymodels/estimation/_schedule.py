"""Arranges steps and rows as the C recursion wants them. See csrc/frailty.h."""

from typing import NamedTuple

import numpy as np

from .._native.recursion import Schedule
from .._types import Ints
from ._sample import Sample
from ._ties import dense_rank
from ._timeline import Timeline


class Arrangement(NamedTuple):
    schedule: Schedule
    cell_unit: Ints
    #: The timeline's steps and rows in the schedule's order, and the ways back.
    steps: Ints | slice
    rows: Ints | slice
    steps_back: Ints | slice
    rows_back: Ints | slice


def arrange(sample: Sample, timeline: Timeline) -> Arrangement:
    strata, units = len(timeline.bounds) - 1, len(sample.unit_events)
    home = np.zeros(units, sample.stratum.dtype)
    home[sample.unit] = sample.stratum
    nested = strata == 1 or bool(np.all(home[sample.unit] == sample.stratum))

    # Rows are sorted by stratum and exit, so a cell's last row says where the cell goes.
    key = sample.unit
    if not nested:
        key = dense_rank(key.astype(np.int64) * strata + sample.stratum)
    final = np.full(key.max() + 1, -1)
    np.maximum.at(final, key, np.arange(len(key)))
    final = np.sort(final[final >= 0])[::-1]
    final = final[np.argsort(sample.stratum[final], kind="stable")]
    cell_of = np.empty(key.max() + 1, np.intc)
    cell_of[key[final]] = np.arange(len(final))
    cell_unit, cell_stratum = sample.unit[final], sample.stratum[final]

    sibling = np.arange(len(final))
    stage = np.arange(timeline.steps)
    orders: tuple[Ints | slice, ...] = (slice(None),) * 4
    if not nested:
        stage = dense_rank(timeline.step_turn)
        steps = np.argsort(stage, kind="stable")
        rows = np.argsort(stage[timeline.last - 1], kind="stable")
        orders = steps, rows, np.argsort(steps), np.argsort(rows)
        ring = np.argsort(cell_unit, kind="stable")
        owner = cell_unit[ring]
        closes = np.append(owner[1:] != owner[:-1], True)
        sibling[ring] = ring[np.where(closes, np.searchsorted(owner, owner), sibling + 1)]

    def bounds(codes: Ints, count: int) -> Ints:
        return np.append(0, np.cumsum(np.bincount(codes, minlength=count)))

    stages = stage.max() + 1
    fields = (
        bounds(stage, stages),
        bounds(stage[timeline.last - 1], stages),
        timeline.step_stratum[orders[0]],
        cell_of[key][orders[1]],
        sample.status[orders[1]],
        cell_stratum,
        sibling,
        bounds(cell_stratum, strata),
        np.append(0, stage + 1)[timeline.bounds[1:]],
    )
    schedule = Schedule(nested, *(field.astype(np.intc) for field in fields))
    return Arrangement(schedule, cell_unit, *orders)
