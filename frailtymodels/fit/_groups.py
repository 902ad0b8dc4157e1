"""The sets of rows over which a mean's sampling error is taken."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._survival import SurvivalData

from ._cautions import FEW_CLUSTERS


def _terms_by_row(data: SurvivalData) -> Sequence[TermCells]:
    """Return each random term's levels by row; a model with one frailty has no such term."""
    return data.cells.by_row() if data.cells else ()


def crossed(codes: Sequence[Ints]) -> Ints:
    """Number the combinations of several codes, each (rows,)."""

    def cross(a: Ints, b: Ints) -> Ints:
        return dense_rank(a * (int(b.max()) + 1) + b)

    return functools.reduce(cross, codes[1:], codes[0].astype(np.int64))


def innermost(data: SurvivalData, relatives: bool = False) -> Ints:
    """Number the sets of rows that share all their groups, (rows,).

    With ``relatives``, a term that has a relatedness counts a whole family as one group.
    """
    codes = [
        data.cluster if relatives and term.related else term.level for term in _terms_by_row(data)
    ]
    return dense_rank(crossed(codes)) if codes else data.cluster.astype(np.int64)


def like_gap_times(data: SurvivalData) -> bool:
    """Say whether most of the innermost groups look like subjects with recurring gap times.

    ``SurvivalData.like_gap_times``, which chooses the estimator, is a stricter test. Unlike it,
    this one allows split rows, several random terms, and a tenth of subjects who break the
    pattern.
    """
    if data.left_truncation:
        return False
    group = innermost(data)
    spells = np.bincount(group, None if data.start is None else data.start == 0)
    if spells.min() == spells.max() or spells.min() == 0:
        return False
    censored = (spells - np.bincount(group, data.status))[spells > 1]
    share_usual = np.mean(censored == 1)
    share_odd = np.mean((censored < 0) | (censored > 1))
    return bool(share_usual > 0.5 and share_odd <= 0.1)


def has_families(data: SurvivalData) -> bool:
    """Say whether the independent blocks are many and even enough to stand for families."""
    return data.n_clusters >= FEW_CLUSTERS and 2 * np.bincount(data.cluster).max() < len(data.time)


def splits_families(data: SurvivalData) -> bool:
    """Say whether ``fitted_groups`` has to take relatives as independent."""
    return any(term.related for term in _terms_by_row(data)) and not has_families(data)


def fitted_groups(data: SurvivalData) -> list[Ints]:
    """Return each row's code in each grouping of the fit, a (rows,) array for each."""
    codes = [
        data.cluster if term.related and has_families(data) else term.level
        for term in _terms_by_row(data)
    ]
    return codes or [data.cluster]


class Sampling(NamedTuple):
    """The groups that were sampled: clusters, or several crossed groupings.

    With k crossed groupings, a sum has Cameron, Gelbach and Miller's variance

        V = V_1 + ... + V_k - (k - 1) V_cells,

    where each term adds up the squared totals of one grouping's groups, or of the cells. V is not
    allowed to fall below any one grouping's term.
    """

    cell: Ints  # (rows,), numbers the sets of rows that share every grouping
    ways: list[Ints]  # each cell's code in each grouping; empty if there is only one grouping

    @classmethod
    def of(cls, codes: list[Ints]) -> "Sampling":
        """Keep those of the groupings, each (rows,), that are not nested in another."""
        outermost: list[Ints] = []
        if len(codes) > 1:
            codes = sorted(map(dense_rank, codes), key=np.max)
        for code in codes:
            nested = any(crossed([code, other]).max() == code.max() for other in outermost)
            if not nested:
                outermost.append(code)
        if len(outermost) == 1:
            return cls(cell=outermost[0], ways=[])
        cell = crossed(outermost)
        member = np.unique(cell, return_index=True)[1]
        return cls(cell=cell, ways=[code[member] for code in outermost])

    @property
    def fewest(self) -> int:
        """The number of groups in the grouping that has the fewest."""
        return min(int(np.count_nonzero(np.bincount(code))) for code in self.ways or [self.cell])

    def variance(self, by_cell: Floats) -> Floats:
        """Return the variance of the sum of centred values, (cells, ...), over the cells."""
        sums = (group_sum(way, way.max() + 1, by_cell) for way in self.ways)
        of_cells, *of_ways = (np.einsum("i...,i...->...", x, x) for x in (by_cell, *sums))
        if not of_ways:
            return of_cells
        # Every grouping counts the cells' own variance, which should be counted once.
        combined = sum(of_ways) - (len(of_ways) - 1) * of_cells
        return np.maximum(combined, np.max(of_ways, axis=0))
