"""Sums over risk sets whose risk scores have a low rank; see ``csrc/frailty_varying.h``."""

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, integers, lib


class Sweep:
    """Rows that are at risk from the start, sorted by their ``last`` slots, with their scores."""

    def __init__(self, last: Ints, bounds: Ints, by_row: Floats, by_step: Floats) -> None:
        self._rows, self._steps, self._rank = len(last), len(by_step), by_row.shape[1]
        layout = len(last), integers(last), len(bounds) - 1, integers(bounds), self._rank
        self._arguments = *layout, doubles(by_row), doubles(by_step)

    def expose(self, jump: Floats) -> Floats:
        """Sum the scores times the jumps, (steps,), for each row."""
        out, running = np.empty(self._rows), np.empty(self._rank)
        lib.fm_varying_expose(*self._arguments, doubles(jump), doubles(running), doubles(out))
        return out

    def gather(self, values: Floats) -> Floats:
        """Sum the scores times the values, (rows,), for each step."""
        out, running = np.empty(self._steps), np.empty(self._rank)
        lib.fm_varying_gather(*self._arguments, doubles(values), doubles(running), doubles(out))
        return out
