"""The rows of a model with several normal effects, pooled into cells.

Random term k adds ``z_k @ b_k[level_k]`` to a row's log hazard, where ``b_k`` holds the effects of
the term's levels and ``z_k`` is the row's 1 for an intercept and its values of the slopes. Rows
that agree in every term's level and z have the same frailty, and form a *cell*. A *cluster* is a
block of cells that share no effect and no relative with the others.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Related:
    """The correlation between the levels of a term whose levels are relatives.

    The levels' effects are ``loading @ u``. The entries of u are called nodes, and have the
    inverse covariance ``precision``. Identical twins share a node. Both matrices are sparse, in
    CSR form.
    """

    precision: Any  # (nodes, nodes)
    loading: Any  # (levels, nodes)
    typical: float  # the variance of a newcomer's effect, as a multiple of the term's

    def times(self, by_level: Floats) -> Floats:
        """Return the levels' covariance matrix multiplied by ``by_level``, (levels, ...)."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        precision = sparse.csc_matrix(self.precision)
        solver = splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return self.loading @ solver.solve(self.loading.T @ by_level)


@dataclass(frozen=True, eq=False)
class TermCells:
    """One random term's values in each cell, or in each row before rows are pooled.

    The term's effect there is ``z @ b[level]``.
    """

    level: Ints  # (cells,); -1 for a level that the fit has not seen
    z: Floats  # (cells, effects of one level)
    n_levels: int
    related: Related | None = None  # None if the levels are independent

    @property
    def typical(self) -> float:
        """The variance of a new level's effect, as a multiple of the term's variance."""
        return self.related.typical if self.related else 1.0

    def take(self, which: Ints) -> "TermCells":
        """Return the term at the cells or rows with these positions."""
        return replace(self, level=self.level[which], z=self.z[which])


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a data set, and each random term's values in them."""

    of_row: Ints  # (rows,) the cell of each row
    cluster: Ints  # (cells,) the cluster of each cell
    terms: list[TermCells]
    #: For a term with twins, who share a cell, each row's own level.
    own_levels: dict[int, Ints] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: list[TermCells], cluster: Ints) -> "Cells":
        """Pool rows into cells, given the terms and the cluster of each row."""
        first, of_row = distinct(terms)
        own = {
            k: term.level
            for k, term in enumerate(terms)
            if term.related and np.any(term.level[first][of_row] != term.level)
        }
        return cls(of_row.astype(np.intc), cluster[first], [t.take(first) for t in terms], own)

    def levels(self, term: int) -> Ints:
        """Return each row's level of the random term with this position."""
        return self.own_levels.get(term, self.terms[term].level[self.of_row])

    def are_sparse(self, events: int) -> bool:
        """Return whether effects are shared by a few cells with few events.

        Expectation propagation is least exact for such data.
        """
        finest = max(self.terms, key=lambda term: term.n_levels)
        shared = finest.related is not None or finest.n_levels < len(self.cluster)
        return shared and events < 10 * finest.n_levels

    def thinned(self) -> Ints | None:
        """Return the rows of every sixteenth level of the term with the most levels.

        The answer is None if that term has too few levels to thin, or if any levels are related.
        """
        finest = max(self.terms, key=lambda term: term.n_levels)
        if finest.n_levels < 8000 or any(term.related for term in self.terms):
            return None
        return np.flatnonzero((finest.level % 16 == 0)[self.of_row])

    def of_rows(self, rows: Ints) -> "Cells":
        """Return the cells of these rows as one cluster, with only the levels they have."""
        terms = []
        for term in self.terms:
            part = term.take(self.of_row[rows])
            level, count = _renumbered(part.level)
            terms.append(TermCells(level.astype(np.intc), part.z, count))
        return Cells.of(terms, np.zeros(len(rows), np.intc))

    def with_terms(self, terms: list[TermCells], order: Any = slice(None)) -> "Cells":
        """Return cells for other terms, given by row, that are no coarser than these.

        ``order`` picks, for each row of ``terms``, the matching row of these cells.
        """
        # An extra term whose levels are the present cells keeps those cells apart.
        present_cells = TermCells(
            level=self.of_row[order], z=np.empty((len(self.of_row), 0)), n_levels=len(self.cluster)
        )
        finer = Cells.of([*terms, present_cells], self.cluster[present_cells.level])
        return replace(finer, terms=finer.terms[:-1])

    def by_row(self) -> list[TermCells]:
        """Return the terms with an entry for each row, in place of each cell."""
        return [
            replace(term, level=self.levels(k), z=term.z[self.of_row])
            for k, term in enumerate(self.terms)
        ]


def distinct(terms: list[TermCells]) -> tuple[Ints, Ints]:
    """Return one row of each kind, (kinds,), and each row's kind, (rows,).

    Rows are of one kind if they agree in every term's level and z. Identical twins agree.
    """
    kind, n_kinds = np.zeros(len(terms[0].level), np.int64), 1
    # The finest term goes first, since the others then seldom divide a kind further.
    for term in sorted(terms, key=lambda term: -term.n_levels):
        level = _levels_with_twins_merged(term)
        for column in (level, *term.z.T):
            value_in_kind = np.empty(n_kinds, column.dtype)
            value_in_kind[kind] = column
            if np.any(value_in_kind[kind] != column):
                rank = column + 1 if column is level else np.unique(column, return_inverse=True)[1]
                kind, n_kinds = _renumbered(kind * (int(rank.max()) + 1) + rank)
    member = np.empty(n_kinds, np.intp)
    member[kind] = np.arange(len(kind))
    return member, kind


def _levels_with_twins_merged(term: TermCells) -> Ints:
    """Return codes for the rows' levels, equal where the effects are one and the same node."""
    if term.related is None:
        return term.level
    loading = term.related.loading
    first_entry = loading.indptr[:-1]
    is_one_node = (np.diff(loading.indptr) == 1) & (loading.data[first_entry] == 1)
    code_of_its_own = loading.shape[1] + np.arange(len(is_one_node))
    code_of_level = np.where(is_one_node, loading.indices[first_entry], code_of_its_own)
    return np.append(code_of_level, -1)[term.level]  # an unseen level stays -1


def _renumbered(code: Ints) -> tuple[Ints, int]:
    """Return the codes renumbered from 0 without gaps, and how many different ones there are."""
    if code.max() > 4 * len(code):
        values, code = np.unique(code, return_inverse=True)
        return code, len(values)
    place = np.cumsum(np.bincount(code) > 0)
    return place[code] - 1, int(place[-1])


def independent_blocks(terms: list[TermCells]) -> Ints:
    """Return each row's block, where blocks share no effect and no relative."""
    from scipy import sparse
    from scipy.sparse import csgraph

    groups = []
    for term in terms:
        group = term.level
        if term.related is not None:
            loading = term.related.loading
            graph = sparse.bmat([[None, loading], [loading.T, term.related.precision]])
            group = csgraph.connected_components(graph, directed=False)[1][group]
        groups.append(_renumbered(group))
    # Start from the coarsest grouping, and join the blocks that a finer group straddles.
    groups.sort(key=lambda pair: pair[1])
    block, count = groups[0]
    for group, size in groups[1:]:
        block_of_group = np.empty(size, np.intp)
        block_of_group[group] = block
        if len(links := np.flatnonzero(block_of_group[group] != block)):
            ends = block[links], block_of_group[group[links]]
            graph = sparse.coo_array((np.ones(len(links), bool), ends), (count, count))
            block = csgraph.connected_components(graph, directed=False)[1][block]
    return block.astype(np.intc)
