"""The rows of a model with several normal effects, pooled into cells that share them all."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Related:
    """Levels whose effects are ``loading @ u``, where u has this precision. Both are CSR."""

    precision: Any
    loading: Any  # (levels, nodes)
    typical: float  # the variance of a newcomer's effect, as a multiple of the term's

    def times(self, by_level: Floats) -> Floats:
        """The levels' covariance, times this."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        precision = sparse.csc_matrix(self.precision)
        solver = splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return self.loading @ solver.solve(self.loading.T @ by_level)


@dataclass(frozen=True, eq=False)
class TermCells:
    """One term, with a row for each cell or each row. Its effect there is ``z @ b[level]``."""

    level: Ints  # -1 for one that the fit has not seen
    z: Floats
    n_levels: int
    related: Related | None = None

    @property
    def typical(self) -> float:
        return self.related.typical if self.related else 1.0

    def take(self, which: Ints) -> "TermCells":
        return replace(self, level=self.level[which], z=self.z[which])


@dataclass(frozen=True, eq=False)
class Cells:
    of_row: Ints
    cluster: Ints  # of each cell. A cluster is a block of rows independent of all the others
    terms: list[TermCells]
    #: For a term with twins, who share a cell, each row's own level.
    own_levels: dict[int, Ints] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: list[TermCells], cluster: Ints) -> "Cells":
        """From the terms and the clusters by row."""
        first, of_row = distinct(terms)
        own = {
            k: term.level
            for k, term in enumerate(terms)
            if term.related and np.any(term.level[first][of_row] != term.level)
        }
        return cls(of_row.astype(np.intc), cluster[first], [t.take(first) for t in terms], own)

    def levels(self, term: int) -> Ints:
        """By row."""
        return self.own_levels.get(term, self.terms[term].level[self.of_row])

    def are_sparse(self, events: int) -> bool:
        """Whether a few cells with few events share an effect, where propagation is least exact."""
        finest = max(self.terms, key=lambda term: term.n_levels)
        shared = finest.related is not None or finest.n_levels < len(self.cluster)
        return shared and events < 10 * finest.n_levels

    def thinned(self) -> Ints | None:
        """The rows of every sixteenth level of the finest term, if it has plenty."""
        finest = max(self.terms, key=lambda term: term.n_levels)
        if finest.n_levels < 8000 or any(term.related for term in self.terms):
            return None
        return np.flatnonzero((finest.level % 16 == 0)[self.of_row])

    def of_rows(self, rows: Ints) -> "Cells":
        """As one cluster, with only the levels that these rows have."""
        terms = []
        for term in self.terms:
            part = term.take(self.of_row[rows])
            level, count = _compact(part.level)
            terms.append(TermCells(level.astype(np.intc), part.z, count))
        return Cells.of(terms, np.zeros(len(rows), np.intc))

    def with_terms(self, terms: list[TermCells], order: Any = slice(None)) -> "Cells":
        """Other terms by row, on cells no coarser than these; ``order`` matches the rows."""
        own = TermCells(self.of_row[order], np.empty((len(self.of_row), 0)), len(self.cluster))
        finer = Cells.of([*terms, own], self.cluster[own.level])
        return replace(finer, terms=finer.terms[:-1])

    def by_row(self) -> list[TermCells]:
        return [
            replace(term, level=self.levels(k), z=term.z[self.of_row])
            for k, term in enumerate(self.terms)
        ]


def distinct(terms: list[TermCells]) -> tuple[Ints, Ints]:
    """One row of each kind, and each row's kind. Identical twins are of one kind."""
    code, kinds = np.zeros(len(terms[0].level), np.int64), 1
    for term in sorted(terms, key=lambda term: -term.n_levels):
        level = term.level
        if term.related is not None:
            loading = term.related.loading
            alone = (np.diff(loading.indptr) == 1) & (loading.data[loading.indptr[:-1]] == 1)
            own = loading.shape[1] + np.arange(len(alone))
            level = np.append(np.where(alone, loading.indices[loading.indptr[:-1]], own), -1)[level]
        for column in (level, *term.z.T):
            seen = np.empty(kinds, column.dtype)
            seen[code] = column
            if np.any(seen[code] != column):
                rank = column + 1 if column is level else np.unique(column, return_inverse=True)[1]
                code, kinds = _compact(code * (int(rank.max()) + 1) + rank)
    member = np.empty(kinds, np.intp)
    member[code] = np.arange(len(code))
    return member, code


def _compact(code: Ints) -> tuple[Ints, int]:
    if code.max() > 4 * len(code):
        values, code = np.unique(code, return_inverse=True)
        return code, len(values)
    place = np.cumsum(np.bincount(code) > 0)
    return place[code] - 1, int(place[-1])


def independent_blocks(terms: list[TermCells]) -> Ints:
    """For each row, its set among those that share no effect and no relative."""
    from scipy import sparse
    from scipy.sparse import csgraph

    groups = []
    for term in terms:
        group = term.level
        if term.related is not None:
            loading = term.related.loading
            graph = sparse.bmat([[None, loading], [loading.T, term.related.precision]])
            group = csgraph.connected_components(graph, directed=False)[1][group]
        groups.append(_compact(group))
    groups.sort(key=lambda pair: pair[1])
    block, count = groups[0]
    for group, size in groups[1:]:
        home = np.empty(size, np.intp)
        home[group] = block
        if len(links := np.flatnonzero(home[group] != block)):
            ends = block[links], home[group[links]]
            graph = sparse.coo_array((np.ones(len(links), bool), ends), (count, count))
            block = csgraph.connected_components(graph, directed=False)[1][block]
    return block.astype(np.intc)
