"""The baseline recursion of the pseudo-likelihood, and its adjoint. See csrc/frailty.h."""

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
    """The fields of ``fm_schedule``."""

    nested: bool
    stage_step: Ints
    stage_row: Ints
    step_stratum: Ints
    row_cell: Ints
    row_status: Ints
    cell_stratum: Ints
    cell_sibling: Ints
    stratum_cell: Ints
    stratum_stop: Ints

    def __reduce__(self) -> Any:
        return type(self), self._fields()

    def _fields(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def native(self) -> tuple[Any, list[Any]]:
        """The struct, and the pointers that keep its arrays alive."""
        order = [integers(array) for array in self._fields()[1:]]
        counts = len(self.row_cell), len(self.cell_stratum), len(self.stage_step) - 1
        sizes = *counts, len(self.stratum_stop), self.nested
        return ffi.new("fm_schedule *", [*sizes, *order]), order


class Adjoint(NamedTuple):
    """Derivatives of each seeded sum of jumps; a column for each."""

    step: Floats
    log_risk: Floats
    cell_weight: Floats
    theta: Floats


class Recursion:
    """Runs the forward pass when made. ``jump`` and ``exposure`` are the results."""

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
            np.ascontiguousarray(seeds),
            np.empty((self._rows, columns)),
            np.empty((self._cells, columns)),
            np.empty(columns),
        )
        pointers = [doubles(array) for array in out]
        struct = ffi.new("fm_adjoint *", [columns, *pointers])
        with owned(lib.fm_backward_new(*self._arguments, struct), lib.fm_backward_free) as backward:
            run(lib.fm_backward_run, backward)
        return out
