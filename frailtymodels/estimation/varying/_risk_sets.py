"""Sums over risk sets when each row's risk score changes from one step to the next.

    R[i, k] = exp(offset_i + sum_j x_ij g_kj beta_j)

is the score of row i at step k. A plain ``Timeline`` multiplies by Y, which marks who is at risk.
``VaryingTimeline`` multiplies by Y R, entry by entry. Since R has a low rank, that is a few plain
running sums side by side, and no row is ever split.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum, scaled_rows
from frailtymodels._native.varying import Sweep
from frailtymodels._utils._sorting import find_slots
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.estimation._timeline import Timeline

from ._low_rank import Factors, factorise


class Covariates(NamedTuple):
    """The two halves of the covariates x_ij g_kj, on the user's scale but centred."""

    exog: Floats  # x, (rows, coefficients)
    offset: Floats  # (rows,)
    by_step: Floats  # g, (steps, coefficients)
    changes: Bools  # (coefficients,) whether g is anything but 1
    covariate: Ints  # (coefficients,): those with equal numbers differ at most in centre

    def groups(self, among: Bools) -> list[Ints]:
        """List these coefficients by the covariate that they multiply."""
        labels = np.unique(self.covariate[among])
        return [np.flatnonzero(among & (self.covariate == label)) for label in labels]

    def scores(self, coefficients: Floats) -> Factors:
        """Return R at these coefficients."""
        groups = self.groups(self.changes)
        constant = self.offset + self.exog @ (coefficients * ~self.changes)
        effects = np.column_stack([self.by_step[:, own] @ coefficients[own] for own in groups])
        return factorise(constant, self.exog[:, [own[0] for own in groups]], effects)

    def with_trends(self, trends: list[Floats]) -> "Covariates":
        """Add a copy of all the columns for each trend, (steps,), multiplied by it."""
        copies = 1 + len(trends)
        return Covariates(
            exog=np.tile(self.exog, copies),
            offset=self.offset,
            by_step=np.hstack([self.by_step, *(self.by_step * each[:, None] for each in trends)]),
            changes=np.append(self.changes, np.ones(len(self.changes) * len(trends), bool)),
            covariate=np.tile(self.covariate, copies),
        )


class CellTimeline(Timeline):
    """Cells of time as steps, and rows that are at risk from 0 to the end of one of them."""

    def __init__(self, ends: Floats, bounds: Ints, stratum: Ints, time: Floats) -> None:
        """``ends``, (cells,), are sorted within the strata that ``bounds`` sets apart."""
        self.step_time, self.bounds, self.steps = ends, bounds, len(ends)
        self.last = find_slots(ends, bounds, stratum, time * (1 + TIME_NOISE)).astype(np.intc)
        self._first, self._tie, self._slots = None, None, len(ends) + 1


class VaryingTimeline(Timeline):
    """A timeline whose sums are weighted by R, with their derivatives in the coefficients."""

    def __init__(self, plain: Timeline, scores: Factors) -> None:
        vars(self).update(vars(plain))
        self._plain, self._scores, self._sweep = plain, scores, None
        # Rows that are sorted, with no late entry and no Efron's ties, take one sweep in C.
        last, untied = plain.last, plain._tie is None or len(plain._tie_size) == plain.steps
        if plain._first is None and untied and len(last):
            last = np.where(last > plain.steps, last - plain.steps, last)
            if last[0] > 0 and np.all(last[1:] >= last[:-1]):
                self._sweep = Sweep(last, plain.bounds, *scores)

    def expose(self, jump: Floats) -> Floats:
        if jump.ndim > 1:
            return _by_column([self.expose(each) for each in jump.T], len(self.last))
        if self._sweep is not None:
            return self._sweep.expose(jump)
        by_row, by_step = self._scores
        return np.einsum("ij,ij->i", self._plain.expose(scaled_rows(by_step, jump)), by_row)

    def expose_groups(self, jump: Floats, scale: Floats, group: Ints, groups: int) -> Floats:
        return group_sum(group, groups, self.expose(jump), scale)

    def gather(
        self, values: Floats, scale: Floats | None = None, source: Ints | None = None
    ) -> Floats:
        if values.ndim > 1:
            return _by_column([self.gather(each, scale, source) for each in values.T], self.steps)
        values = values if source is None else values.take(source)
        values = np.ascontiguousarray(values if scale is None else values * scale)
        if self._sweep is not None:
            return self._sweep.gather(values)
        by_row, by_step = self._scores
        return np.einsum("ij,ij->i", self._plain.gather(by_row, values), by_step)

    def slopes(self, covariates: Covariates, jump: Floats) -> Floats:
        """Return the derivatives of ``expose(jump)``, (rows, coefficients)."""
        out = scaled_rows(covariates.exog, self.expose(jump))
        changing = np.flatnonzero(covariates.changes)
        for j in changing:
            out[:, j] = covariates.exog[:, j] * self.expose(covariates.by_step[:, j] * jump)
        return out

    def gathered_slopes(self, covariates: Covariates, pull: Floats) -> Floats:
        """Return the derivatives of ``gather(pull)``, (steps, coefficients)."""
        kind = 2 * covariates.covariate + covariates.changes
        _, first, which = np.unique(kind, return_index=True, return_inverse=True)
        return self.gather(covariates.exog[:, first], pull)[:, which] * covariates.by_step

    def curvature(
        self, covariates: Covariates, pull: Floats, jump: Floats, slopes: Floats
    ) -> Floats:
        """Return the second derivatives of ``pull @ expose(jump)``, given its ``slopes``."""
        exog, by_step, changes = covariates.exog, covariates.by_step, covariates.changes
        out = scaled_rows(exog, pull).T @ slopes  # right in the rows of constant effects
        out[np.ix_(changes, ~changes)] = out[np.ix_(~changes, changes)].T
        groups = covariates.groups(changes)
        for k, one in enumerate(groups):
            for other in groups[: k + 1]:
                weight = jump * self.gather(exog[:, one[0]] * exog[:, other[0]], pull)
                block = scaled_rows(by_step[:, one], weight).T @ by_step[:, other]
                out[np.ix_(one, other)], out[np.ix_(other, one)] = block, block.T
        return out


def _by_column(columns: list[Floats], length: int) -> Floats:
    """Put vectors side by side, (length, columns), even if there are none."""
    return np.array(columns).T if columns else np.empty((length, 0))
