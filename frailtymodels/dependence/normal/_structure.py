"""The nodes u of the effects, their order, and where the cells load on them: eta = B u.

A term has a node for each of its effects at each level, or each node of its relatedness. The
nodes' precision Q holds no parameter: the variances are all in B, so 0 is no singularity.
"""

import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.cholesky import Factor, Fill, Loadings, Pattern, analyse
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import Cells, TermCells

_MOST_SECONDS = 6.0  # for one factorisation, as modelled: a dense corner of about 5,000
_MOST_PAIRS = 3e8


class Entries(NamedTuple):
    """Of B, by rows. Each is ``share * load.flat[slot]``; load has a column for each effect."""

    start: Ints
    node: Ints
    slot: Ints | None  # None if the entries are the loads themselves
    share: Floats | None

    def values(self, load: Floats) -> Floats:
        return load.ravel() if self.slot is None else load.ravel()[self.slot] * self.share

    def to_loads(self, by_entry: Floats, shape: tuple[int, ...]) -> Floats:
        """The transpose of ``values``."""
        if self.slot is not None:
            by_entry = np.bincount(self.slot, by_entry * self.share, shape[0] * shape[1])
        return by_entry.reshape(shape)


class Structure:
    def __init__(self, cells: Cells) -> None:
        terms = self._terms = cells.terms
        self._widths = [term.z.shape[1] for term in terms]
        priors = [
            sparse.coo_array(sparse.kron(term.related.precision, np.ones((q, q))))
            if term.related
            else None
            for term, q in zip(terms, self._widths, strict=True)
        ]
        counts = [
            term.related.precision.shape[0] if term.related else term.n_levels for term in terms
        ]
        # The finest term goes first: nested terms then leave no fill, and crossed ones a corner.
        self._first, self.nodes = [0] * len(terms), 0
        for k in sorted(range(len(terms)), key=lambda k: (-counts[k], priors[k] is not None)):
            self._first[k], self.nodes = self.nodes, self.nodes + counts[k] * self._widths[k]
        self._place: Ints | None = None
        entries = self.entries(terms)
        if np.sum(np.diff(entries.start) ** 2.0) / 2 > _MOST_PAIRS:
            raise ValueError(
                "The random terms are too wide for this many rows. If a matrix of relatedness is "
                "singular, add a little to its diagonal."
            )
        links = np.hstack(
            [np.empty((2, 0), np.intc)]
            + [
                np.add([p.row, p.col], f)
                for p, f in zip(priors, self._first, strict=True)
                if p is not None
            ]
        )
        self.pattern = Pattern(self._order(entries, links))
        self.own = entries if self._place is None else self.entries(terms)
        self.loadings = Loadings(self.pattern, self.own.start, self.own.node)
        self.prior = np.zeros(self.pattern.size)
        self.prior[self.pattern.diagonal] = 1
        for prior, first, q in zip(priors, self._first, self._widths, strict=True):
            if prior is not None:
                ends = (self._placed(first + side) for side in (prior.row, prior.col))
                self.prior[self.pattern.locate(*ends)] = prior.data * (
                    prior.row % q == prior.col % q
                )
        self.prior_factor = Factor(self.pattern, self.prior.copy()) if links.size else None
        self._links = self._placed(links)

    def _placed(self, node: Ints) -> Ints:
        return node if self._place is None else self._place[node]

    def _order(self, entries: Entries, links: Ints) -> Fill:
        """Keep the terms' own order, unless another leaves less fill."""
        fill = self._analyse(entries, links)
        least = 1e-9 * np.sum(np.diff(entries.start) ** 2.0)
        if fill is None or fill.seconds > (2e-4 if links.size else 0.1) + 10 * least:
            graph = self._graph(entries, links)
            self._place = _minimum_degree(graph) if links.size else _banded(graph, self._first)
            other = self._analyse(
                entries._replace(node=self._place[entries.node]), self._place[links]
            )
            if fill is None or (other is not None and other.seconds < fill.seconds):
                fill = other
            else:
                self._place = None
        if fill is None or fill.seconds > _MOST_SECONDS:
            raise ValueError(
                "The random terms link too many groups with each other. The limit is about 5,000 "
                "effects in the smaller of two crossed terms, or in a family of close relatives. "
                "Merge groups, or leave out a term."
            )
        return fill

    def _analyse(self, entries: Entries, links: Ints) -> Fill | None:
        # Eliminating a cell's first node links all its others, so a star stands for its clique.
        first = np.repeat(
            np.minimum.reduceat(entries.node, entries.start[:-1]), np.diff(entries.start)
        )
        row, column = np.append(entries.node, links[0]), np.append(first, links[1])
        below = row > column
        ones, ends = np.ones(below.sum(), bool), (row[below], column[below])
        return analyse(sparse.csr_array((ones, ends), (self.nodes,) * 2))

    def _graph(self, entries: Entries, links: Ints) -> Any:
        shape = len(entries.start) - 1, self.nodes
        b = sparse.csr_array((np.ones(len(entries.node)), entries.node, entries.start), shape)
        return b.T @ b + sparse.csr_array(
            (np.ones(links.shape[1]), tuple(links)), (self.nodes,) * 2
        )

    @cached_property
    def node_cell(self) -> Ints:
        """For each node a cell of its independent block, or any cell if the block has none."""
        from scipy.sparse import csgraph

        block = csgraph.connected_components(self._graph(self.own, self._links), directed=False)[1]
        cell = np.zeros(self.nodes, np.intp)
        cell[block[self.own.node[self.own.start[:-1]]]] = np.arange(self.loadings.cells)
        return cell[block]

    def entries(self, rows: list[TermCells]) -> Entries:
        """Of any rows. A level of -1 has none."""
        count, width = len(rows[0].level), sum(self._widths)
        if not any(term.related for term in self._terms) and all(r.level.min() >= 0 for r in rows):
            node = np.column_stack(
                [
                    term.level * q + (first + c)
                    for term, first, q in zip(rows, self._first, self._widths, strict=True)
                    for c in range(q)
                ]
            )
            start = np.arange(count + 1, dtype=np.intc) * width
            return Entries(start, self._placed(node.ravel()), None, None)
        parts, column = [], 0
        for term, given, first, q in zip(self._terms, rows, self._first, self._widths, strict=True):
            row = np.flatnonzero(given.level >= 0)
            node, share = given.level[row], np.ones(len(row))
            if term.related:
                found = term.related.loading[node].tocoo()
                row, node, share = row[found.row], found.col, found.data
            parts += [(row * width + column + c, first + node * q + c, share) for c in range(q)]
            column += q
        slot, node, share = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(slot, kind="stable")
        start = np.searchsorted(slot[order], np.arange(count + 1) * width)
        return Entries(start, self._placed(node[order]), slot[order], share[order])


def _banded(graph: Any, first: list[int]) -> Ints:
    """Each node's place, with the second term's in an order that suits local crossing."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = np.arange(graph.shape[0], dtype=np.intc)
    _, low, high, *_ = [*sorted(first), len(place), len(place)]
    order = reverse_cuthill_mckee(sparse.csr_matrix(graph[:high, :high]), symmetric_mode=True)
    place[order[order >= low]] = np.arange(low, high)
    return place


def _minimum_degree(graph: Any) -> Ints:
    """Each node's place. SuperLU orders before it factors, and is told to drop all the fill."""
    from scipy.sparse.linalg import spilu

    matrix = sparse.csc_matrix(graph + sparse.diags(np.ravel(graph.sum(axis=1)) + 1))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True}
    return spilu(matrix, 1.0, 1.0, None, "MMD_AT_PLUS_A", 0.0, options=options).perm_c.copy()


_KNOWN: "weakref.WeakKeyDictionary[Cells, Structure]" = weakref.WeakKeyDictionary()


def structure_of(cells: Cells) -> Structure:
    """Analysed once, and kept for as long as the cells are."""
    if cells not in _KNOWN:
        _KNOWN[cells] = Structure(cells)
    return _KNOWN[cells]
