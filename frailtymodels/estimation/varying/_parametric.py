"""Maximum likelihood with a parametric baseline, when effects change with time.

The likelihood is that of ``likelihood/_rowwise.py``. A row's cumulative hazard to the time t is

    integral of R_i(s) dH0(s) = sum over the cells k up to t of   R_i(middle_k) rise_k,

where rise_k is the baseline's exact rise over cell k. The cells end at every row's times, and at
those of ``Varying.cell_ends``. The sum is exact for effects by period, and otherwise good to about
five digits.
"""

import copy
from typing import Any

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._forms import RowExpansion
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._sample import Scaling
from frailtymodels.estimation.likelihood._rowwise import Rowwise, RowwisePoint

from ._risk_sets import CellTimeline, VaryingTimeline
from ._setup import LevelParts, split_sample, varying_of


class VaryingParametric(Rowwise):
    """The likelihood with a parametric baseline and changing effects. See ``Parametric`` for x."""

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        super().prepare(data, scaling, turn)
        self.scaling, blocks = scaling, np.arange(len(self.fitted))
        term_time, common = self.response.terms.time, varying_of(data).cell_ends()
        # A complex number holds a block and a time, so that one sort finds the distinct pairs.
        ends = np.unique(
            np.append(self.terms.block + 1j * term_time, blocks[:, None] + 1j * common)
        )
        self.cell_block, self._ends = ends.real.astype(np.intc), ends.imag.copy()
        self._bounds = np.searchsorted(self.cell_block, np.arange(len(blocks) + 1))
        middles = self._ends - self.rises(self._ends) / 2
        self.sample, self._of_spells = split_sample(data, self.sample, scaling, middles)
        self.at_ends = self.baseline.cumhaz_at(self._ends / self.time_unit)

        spell = self.terms.spell
        own = self._of_spells
        self.covariates = own._replace(exog=own.exog[spell], offset=own.offset[spell])
        self.cells = CellTimeline(self._ends, self._bounds, self.terms.block, term_time)

    def rises(self, at_ends: Floats) -> Floats:
        """Turn a function's values at the cells' ends into its rises from 0 at time 0."""
        out = np.diff(at_ends, prepend=0)
        out[self._bounds[:-1]] = at_ends[self._bounds[:-1]]
        return out

    def weights_at_ends(self, of_rises: Floats) -> Floats:
        """Turn weights on the rises into the weights on the values that give the same sum."""
        out = -np.diff(of_rises, append=0)
        out[self._bounds[1:] - 1] = of_rises[self._bounds[1:] - 1]
        return out

    def hazard_of_spells(self, coefficients: Floats, rise: Floats) -> Floats:
        """Return each spell's cumulative hazard between its entry and its exit."""
        scores = self._of_spells.scores(coefficients)

        def until(time: Floats) -> Floats:
            cells = CellTimeline(self._ends, self._bounds, self.block, time * self.time_unit)
            return VaryingTimeline(cells, scores).expose(rise)

        return until(self.time) - (0 if self.entry is None else until(self.entry))

    def evaluate(self, x: Floats, theta: Theta) -> Any:
        return VaryingParametricPoint(self, x, theta)


class VaryingParametricPoint(RowwisePoint):
    """That log-likelihood, and its derivatives, at one point.

    The parent class deals with the exact events, and this one with the cumulative hazards.
    """

    estimator: VaryingParametric

    def __init__(self, estimator: VaryingParametric, x: Floats, theta: Theta) -> None:
        beta, working = np.split(x, [estimator.sample.exog.shape[1]])
        working = working.reshape(len(estimator.fitted), -1)
        self._coefficients = estimator.scaling.coefficients(beta)
        scores = estimator.covariates.scores(self._coefficients)
        self._cells = VaryingTimeline(estimator.cells, scores)
        by_cell = working[0] if len(working) == 1 else working.T[:, estimator.cell_block]
        self._baseline = estimator.at_ends(by_cell)
        self._rise = estimator.rises(self._baseline.value)

        value = self._cells.expose(self._rise)
        terms = RowExpansion(value, value, value, (), (), self._baseline.curvature)
        at_x = copy.copy(estimator)
        at_x.terms = estimator.terms._replace(expand=lambda working, linear: terms)
        super().__init__(at_x, x, theta)

    def _parts(self) -> list[Any]:
        return super()._parts()[1:]

    @cached
    def _rise_slopes(self) -> list[Floats]:
        """The rises' derivatives in each of the baseline's parameters."""
        count = len(self._rise)
        return [self.estimator.rises(np.broadcast_to(each, count)) for each in self._baseline.first]

    @cached
    def _term_slopes(self) -> Floats:
        """The terms' derivatives in the user's coefficients, (terms, coefficients)."""
        return self._cells.slopes(self.estimator.covariates, self._rise)

    @cached
    def _rise_pull(self) -> Floats:
        """The slope of the log-likelihood in each cell's rise."""
        return self._cells.gather(self.term_pull)

    def _load(self) -> Floats:
        estimator, terms, count = self.estimator, self.response.terms, len(self.inputs)
        by_coefficients = group_sum(terms.input, count, self._term_slopes, terms.share)
        firsts = tuple(self._cells.expose(each) for each in self._rise_slopes)
        block = estimator.terms.block
        by_baseline = estimator.by_block(terms.input, count, block, firsts, terms.share)
        return np.hstack([by_coefficients @ estimator.scaling.basis, by_baseline])

    def _gradient_in_x(self) -> Floats:
        estimator, blocks = self.estimator, len(self.working)
        by_coefficients = self.term_pull @ self._term_slopes @ estimator.scaling.basis
        by_baseline = [
            group_sum(estimator.cell_block, blocks, each, self._rise_pull)
            for each in self._rise_slopes
        ]
        return super()._gradient_in_x() + np.append(by_coefficients, np.transpose(by_baseline))

    def _over_rows(self) -> Floats:
        estimator, cells, (blocks, per_block) = self.estimator, self._cells, self.working.shape
        covariates, basis, out = estimator.covariates, estimator.scaling.basis, super()._over_rows()
        p, block = basis.shape[1], estimator.cell_block
        twice = cells.curvature(covariates, self.term_pull, self._rise, self._term_slopes)
        out[:p, :p] += basis.T @ twice @ basis
        pulls = cells.gathered_slopes(covariates, self.term_pull) @ basis
        for k, each in enumerate(self._rise_slopes):
            out[p + k :: per_block, :p] += group_sum(block, blocks, pulls, each)
        out[:p, p:] = out[p:, :p].T
        own = p + np.arange(blocks * per_block).reshape(blocks, per_block)
        weight = estimator.weights_at_ends(self._rise_pull)
        out[own[:, :, None], own[:, None]] += self._baseline.curvature(block, blocks, weight)
        return out

    def level_parts(self) -> LevelParts:
        """Return what the restricted likelihood needs."""
        estimator, terms, slopes = self.estimator, self.response.terms, self._term_slopes
        basis = estimator.scaling.basis
        curvature = self._cells.curvature(estimator.covariates, -self.term_pull, self._rise, slopes)
        return LevelParts(
            value=self._at_terms.value * terms.share,
            slopes=slopes @ basis * terms.share[:, None],
            curvature=basis.T @ curvature @ basis,
            stratum=estimator.sample.stratum[estimator.terms.spell],
            input=terms.input,
            weight=self.weight[self.response.unit_of_input],
            mean=self.at.mean,
        )

    def row_hazard(self) -> Floats:
        return self.estimator.hazard_of_spells(self._coefficients, self._rise)
