"""The sums over rows in the pseudo-likelihood's estimating equations. See csrc/score.c.

    load[unit] = sum over the unit's rows of risk * exposure * exog

A unit is the rows that share a frailty, and a row's exposure is its cumulative baseline hazard.
"""

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib
from .kernel import Posterior


class RowSums:
    """Each unit's ``hazard``, (units,), and ``load``, (units, columns).

    ``unit``, ``risk`` and ``exposure`` are (rows,), and ``exog`` is (rows, columns), in any
    order.
    """

    def __init__(
        self, unit: Ints, units: int, risk: Floats, exposure: Floats, exog: Floats
    ) -> None:
        self._alive = integers(unit), doubles(risk), doubles(exposure), doubles(exog)
        self._rows = ffi.new("fm_rows *", [*exog.shape, *self._alive])
        self._sums = np.zeros((units, exog.shape[1] + 1))
        lib.fm_unit_loads(self._rows, doubles(self._sums))
        self.load, self.hazard = self._sums[:, :-1], self._sums[:, -1]

    def pulls(self, weight: Floats, at: Posterior, slot: Ints, slots: int) -> tuple[Floats, Floats]:
        """Return the equations' derivatives in each slot's exposure, and in each row's log risk.

        ``weight`` and the posterior ``at`` are (units,). ``slot``, (rows,), groups the rows
        whose exposures move together. The results are (slots, columns + 1) and (rows, columns +
        1); their last column is theta's equation.
        """
        units, width = self._sums.shape
        pull = doubles(np.empty((units, width + 1)))
        moments = map(doubles, (weight, at.mean, at.variance, at.dmean, self._sums))
        lib.fm_unit_pulls(units, width - 1, *moments, pull)
        by_slot, by_log_risk = np.zeros((slots, width)), np.empty((len(slot), width))
        lib.fm_row_pulls(self._rows, integers(slot), pull, doubles(by_slot), doubles(by_log_risk))
        return by_slot, by_log_risk
