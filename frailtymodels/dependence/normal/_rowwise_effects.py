"""The posterior of a row's normal effects, when the cells' likelihoods have no closed form.

A row that would join a fitted cell has that cell's cavity, tilted by the cell's own likelihood.
Any other row's posterior is normal.
"""

import numpy as np
from scipy import sparse

from frailtymodels._native.units import Grid, Law, tabulate_units
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._forms import standard_cumhaz
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._response import response_of
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence.rowwise._posterior import TabulatedEffects

from ._group_effects import NormalGroupEffects
from ._new_rows import prior_variance
from ._posterior import cavity
from ._rowwise import RowwiseFixedPoint


class RowwiseGroupEffects(TabulatedEffects, NormalGroupEffects):
    """The posterior of the effects that some rows owe to groups of the fit.

    ``new_variance``, (rows,), is what their new groups add, and ``new_slopes`` holds its
    derivatives in theta, (parameters, rows).
    """

    _point: RowwiseFixedPoint

    def __init__(
        self, theta: Floats, rows: NewRows, data: SurvivalData, point: RowwiseFixedPoint
    ) -> None:
        effects = list(rows.effects)
        super().__init__(theta, effects, data=data, hazard=point.inputs, point=point)
        self.kind, self._data, self._stratum = self._kind, data, rows.stratum
        new = [term.level < 0 for term in effects]
        self.new_variance, self.new_slopes = prior_variance(point.source.terms, theta, effects, new)

    def grid(self, with_new_groups: bool = False) -> Grid:
        point = self._point
        mean, variance = cavity(point, self._cell, self._mean, self._variance)
        if with_new_groups:
            variance[self.kind] += self.new_variance
        law = Law("normal", mean, variance)
        return tabulate_units(point.source.units, point.inputs, law, self._cell)

    def by_inputs(self, kinds: Ints) -> sparse.csr_array:
        return sparse.csr_array(self._point.onto_cells.T @ self._sums.by_hazard(self._point, kinds))

    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        return super().mean_slopes(self._point.onto_cells @ hazard_slopes)

    def _cumhaz_given(self, survived: Floats, u: Floats) -> Floats:
        """On log time, ``survived`` is the exponential of the standardised log time."""
        data = self._data
        if data.log_time_law is None:
            return super()._cumhaz_given(survived, u)
        terms, shape = response_of(data).terms, np.ones(data.n_strata)
        of_shape = (terms.input - data.n_units) % 3 == 2
        shape[data.stratum[terms.row[of_shape]]] = self._point.inputs[terms.input[of_shape]]
        z = np.log(np.maximum(survived, 1e-300))[:, None] - shape[self._stratum, None] * u
        return standard_cumhaz(data.log_time_law)(np.minimum(z, 300))[0]
