"""Arranges steps and rows as the C recursion wants them. See csrc/frailty.h."""

from typing import NamedTuple

import numpy as np

from frailtymodels._native.recursion import Schedule
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Ints
from frailtymodels.estimation._sample import Sample
from frailtymodels.estimation._timeline import Timeline


class Arrangement(NamedTuple):
    """The recursion's schedule, and the orders that lead to it and back."""

    schedule: Schedule
    cell_unit: Ints
    #: The timeline's steps and rows in the schedule's order, and the ways back.
    steps: Ints | slice
    rows: Ints | slice
    steps_back: Ints | slice
    rows_back: Ints | slice


def is_nested(sample: Sample, timeline: Timeline) -> bool:
    """Say whether every cluster lies within one stratum."""
    if len(timeline.bounds) == 2:
        return True
    home = np.zeros(len(sample.unit_events), sample.stratum.dtype)
    home[sample.unit] = sample.stratum
    return bool(np.all(home[sample.unit] == sample.stratum))


def arrange(sample: Sample, timeline: Timeline, nested: bool) -> Arrangement:
    """Build the schedule of the recursion.

    A cell is a cluster's rows in one stratum. A stage is the steps that are taken together: one
    step if clusters are nested in strata, and otherwise those of all strata that share a turn.
    """
    strata = len(timeline.bounds) - 1
    # Rows are sorted by stratum and exit, so a cell's last row says where the cell goes.
    row_cell = sample.unit
    if not nested:
        row_cell = dense_rank(row_cell.astype(np.int64) * strata + sample.stratum)
    last_row = np.full(row_cell.max() + 1, -1, np.intc)
    np.maximum.at(last_row, row_cell, np.arange(len(row_cell), dtype=np.intc))
    cell_of, last_row = np.empty_like(last_row), np.sort(last_row[last_row >= 0])[::-1]
    if strata > 1:
        last_row = last_row[np.argsort(sample.stratum[last_row], kind="stable")]
    sibling = np.arange(len(last_row), dtype=np.intc)
    cell_of[row_cell.take(last_row)] = sibling
    cell_unit, cell_stratum = sample.unit.take(last_row), sample.stratum.take(last_row)

    def bounds(codes: Ints, count: int) -> Ints:
        out = np.zeros(count + 1, np.intc)
        np.cumsum(np.bincount(codes, minlength=count), out=out[1:])
        return out

    stages, row_stage = timeline.steps, timeline.last - 1
    stage_step, stops = np.arange(stages + 1, dtype=np.intc), timeline.bounds[1:]
    orders: tuple[Ints | slice, ...] = (slice(None),) * 4
    if not nested:
        stage = dense_rank(timeline.step_turn)
        steps = np.argsort(stage, kind="stable")
        stages, row_stage = stage.max() + 1, stage[row_stage]
        stage_step, stops = bounds(stage, stages), np.append(0, stage + 1)[stops]
        rows = np.argsort(row_stage, kind="stable")
        orders = steps, rows, np.argsort(steps), np.argsort(rows)
        # The cells of a cluster form a ring, in which each names the next as its sibling.
        ring = np.argsort(cell_unit, kind="stable")
        owner = cell_unit[ring]
        closes = np.append(owner[1:] != owner[:-1], True)
        sibling[ring] = ring[np.where(closes, np.searchsorted(owner, owner), sibling + 1)]

    fields = (
        stage_step,
        bounds(row_stage, stages),
        timeline.step_stratum[orders[0]],
        cell_of.take(row_cell)[orders[1]],
        sample.status[orders[1]],
        cell_stratum,
        sibling,
        np.searchsorted(cell_stratum, np.arange(strata + 1, dtype=cell_stratum.dtype)),
        stops,
    )
    schedule = Schedule(nested, *(field.astype(np.intc, copy=False) for field in fields))
    return Arrangement(schedule, cell_unit, *orders)
