"""The pseudo-likelihood's sums over rows. See csrc/frailty.h."""

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib
from .kernel import Posterior


class RowSums:
    """``load`` is each unit's sum of hazard times ``exog``, and ``hazard`` its plain sum."""

    def __init__(
        self, unit: Ints, units: int, risk: Floats, exposure: Floats, exog: Floats
    ) -> None:
        self._alive = integers(unit), doubles(risk), doubles(exposure), doubles(exog)
        self._rows = ffi.new("fm_rows *", [*exog.shape, *self._alive])
        self._sums = np.zeros((units, exog.shape[1] + 1))
        lib.fm_unit_loads(self._rows, doubles(self._sums))
        self.load, self.hazard = self._sums[:, :-1], self._sums[:, -1]

    def pulls(self, weight: Floats, at: Posterior, slot: Ints, slots: int) -> tuple[Floats, Floats]:
        """The equations' derivatives in the exposure of each slot's rows, and each log risk."""
        units, width = self._sums.shape
        pull = doubles(np.empty((units, width + 1)))
        moments = map(doubles, (weight, at.mean, at.variance, at.dmean, self._sums))
        lib.fm_unit_pulls(units, width - 1, *moments, pull)
        out = np.zeros((slots, width)), np.empty((len(slot), width))
        lib.fm_row_pulls(self._rows, integers(slot), pull, *map(doubles, out))
        return out
