"""The baseline recursion of the pseudo-likelihood, and its derivatives.

    jump_k = events_k / sum_i weight_i R_ik psi_ik

At step k, R_ik is the total risk score of cell i's rows at risk, and psi_ik is the posterior
mean frailty of its cluster, which depends on all earlier jumps. See csrc/forward.c and
csrc/backward.c.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib, owned, run
from .kernel import Kernel

_STRATEGIES = {"cheapest": lib.FM_CHEAPEST, "direct": lib.FM_DIRECT, "windows": lib.FM_WINDOWS}


@dataclass(frozen=True)
class Schedule:
    """The order in which the recursion meets the rows; ``fm_schedule`` in csrc/frailty.h.

    A step is one jump of one stratum's baseline, and a stage is the steps that happen at once.
    A cell is the rows that one cluster has in one stratum. Rows are sorted by the stage after
    which they exit, and cells by stratum and then by last exit, latest first.
    """

    nested: bool  # whether every cluster lies within one stratum
    stage_step: Ints  # (stages + 1,): the bounds of each stage's steps
    stage_row: Ints  # (stages + 1,): the bounds of the rows that exit after each stage
    step_stratum: Ints  # (steps,)
    row_cell: Ints  # (rows,)
    row_status: Ints  # (rows,): 1 for an event
    cell_stratum: Ints  # (cells,)
    cell_sibling: Ints  # (cells,): the cluster's next cell, in a ring
    stratum_cell: Ints  # (strata + 1,): the bounds of each stratum's cells
    stratum_stop: Ints  # (strata,): one past each stratum's last stage

    def __reduce__(self) -> Any:
        """Pickle the fields alone, since the cached C struct cannot be pickled."""
        return type(self), self._fields()

    def _fields(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def native(self) -> tuple[Any, list[Any]]:
        """The struct, and the pointers that keep its arrays alive."""
        arrays = [integers(array) for array in self._fields()[1:]]
        rows, cells = len(self.row_cell), len(self.cell_stratum)
        stages, strata = len(self.stage_step) - 1, len(self.stratum_stop)
        struct = ffi.new("fm_schedule *", [rows, cells, stages, strata, self.nested, *arrays])
        return struct, arrays


class Adjoint(NamedTuple):
    """The derivatives of several weighted sums of the jumps, with a column for each sum."""

    step: Floats  # (steps, columns): in each jump, counting its effect on later ones
    log_risk: Floats  # (rows, columns)
    cell_weight: Floats  # (cells, columns): with the steps' event counts held fixed
    theta: Floats  # (columns,)


class Recursion:
    """One forward pass, which runs when the object is made.

    The inputs are in the schedule's order: ``risk`` is (rows,), ``cell_weight`` is (cells,),
    and ``step_events``, the weighted event counts, is (steps,). The results are ``jump``,
    (steps,), and ``exposure``, (rows,), the cumulative baseline at each row's exit.
    ``with_adjoint`` also records what :meth:`adjoint` needs.
    """

    def __init__(
        self,
        schedule: Schedule,
        kernel: Kernel,
        risk: Floats,
        cell_weight: Floats,
        step_events: Floats,
        strategy: str = "cheapest",
        with_adjoint: bool = True,
    ) -> None:
        steps, stages = len(step_events), len(schedule.stage_step) - 1
        self._rows, self._cells = len(risk), len(cell_weight)
        self.jump, self.exposure = np.empty(steps), np.empty(self._rows)
        values = [*map(doubles, (risk, cell_weight, step_events, self.jump, self.exposure))]
        self._with_adjoint = with_adjoint
        if with_adjoint:
            # These are the fields before, slope, window, row_spent and stage_window of
            # fm_recursion.
            values += [doubles(np.empty(n)) for n in (steps, steps, 3 * stages, self._rows)]
            values.append(integers(np.empty(stages, np.intc)))
        self._alive = schedule, values, kernel
        self._arguments: tuple[Any, ...] = (
            schedule.native[0],
            kernel.pointer,
            ffi.new("fm_recursion *", values),
        )
        started = lib.fm_forward_new(*self._arguments, _STRATEGIES[strategy])
        with owned(started, lib.fm_forward_free) as forward:
            run(lib.fm_forward_run, forward)

    def adjoint(self, seeds: Floats) -> Adjoint:
        """Differentiate ``seeds.T @ jump``. The seeds, (steps, columns), are overwritten."""
        assert self._with_adjoint
        columns = seeds.shape[1]
        out = Adjoint(
            step=np.ascontiguousarray(seeds),
            log_risk=np.empty((self._rows, columns)),
            cell_weight=np.empty((self._cells, columns)),
            theta=np.empty(columns),
        )
        pointers = [doubles(array) for array in out]
        struct = ffi.new("fm_adjoint *", [columns, *pointers])
        with owned(lib.fm_backward_new(*self._arguments, struct), lib.fm_backward_free) as backward:
            run(lib.fm_backward_run, backward)
        return out
