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


def _terms(data: SurvivalData) -> Sequence[TermCells]:
    return data.cells.by_row() if data.cells else ()


def crossed(codes: Sequence[Ints]) -> Ints:
    def cross(a: Ints, b: Ints) -> Ints:
        return dense_rank(a * (int(b.max()) + 1) + b)

    return functools.reduce(cross, codes[1:], codes[0].astype(np.int64))


def innermost(data: SurvivalData, relatives: bool = False) -> Ints:
    """Codes for the rows that share all their groups; with ``relatives``, a family is one."""
    codes = [data.cluster if relatives and t.related else t.level for t in _terms(data)]
    return dense_rank(crossed(codes)) if codes else data.cluster.astype(np.int64)


def like_gap_times(data: SurvivalData) -> bool:
    """Looser than the rule that chooses the estimator: it allows split rows and odd subjects."""
    if data.left_truncation:
        return False
    group = innermost(data)
    spells = np.bincount(group, None if data.start is None else data.start == 0)
    if spells.min() == spells.max() or spells.min() == 0:
        return False
    censored = (spells - np.bincount(group, data.status))[spells > 1]
    return bool(np.mean(censored == 1) > 0.5 and np.mean((censored < 0) | (censored > 1)) <= 0.1)


def has_families(data: SurvivalData) -> bool:
    """Whether the independent blocks are enough to stand for sets of relatives."""
    return data.n_clusters >= FEW_CLUSTERS and 2 * np.bincount(data.cluster).max() < len(data.time)


def splits_families(data: SurvivalData) -> bool:
    """Whether ``fitted_groups`` has to take relatives as independent."""
    return any(term.related for term in _terms(data)) and not has_families(data)


def fitted_groups(data: SurvivalData) -> list[Ints]:
    """Each row's code in each grouping."""
    codes = [data.cluster if t.related and has_families(data) else t.level for t in _terms(data)]
    return codes or [data.cluster]


class Sampling(NamedTuple):
    """Clusters; or several crossed groupings, as in Cameron, Gelbach and Miller's variance."""

    cell: Ints  # of each row
    ways: list[Ints]  # of each cell, if there are several

    @classmethod
    def of(cls, codes: list[Ints]) -> "Sampling":
        outer: list[Ints] = []
        if len(codes) > 1:
            codes = sorted(map(dense_rank, codes), key=np.max)
        for code in codes:
            if not any(crossed([code, other]).max() == code.max() for other in outer):
                outer.append(code)
        if len(outer) == 1:
            return cls(outer[0], [])
        cell = crossed(outer)
        member = np.unique(cell, return_index=True)[1]
        return cls(cell, [code[member] for code in outer])

    @property
    def fewest(self) -> int:
        return min(int(np.count_nonzero(np.bincount(code))) for code in self.ways or [self.cell])

    def variance(self, by_cell: Floats) -> Floats:
        """Of the sum over the first axis."""
        sums = (group_sum(way, way.max() + 1, by_cell) for way in self.ways)
        own, *each = (np.einsum("i...,i...->...", x, x) for x in (by_cell, *sums))
        return np.maximum(sum(each) - (len(each) - 1) * own, np.max(each, axis=0)) if each else own
