"""The nodes u of the effects, their order, and where the cells load on them: eta = B u.

A term has a node for each of its effects at each level, or each node of its relatedness. The
nodes' precision Q holds no parameter: the variances are all in B, so 0 is no singularity.
"""

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.cholesky import Factor, Fill, Loadings, Pattern, analyse
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import Cells, TermCells

_MOST_SECONDS = 6.0  # for one factorisation, as modelled: a dense corner of about 5,000
_MOST_PAIRS = 3e8  # of nodes that share a cell, counted over all the cells


class Entries(NamedTuple):
    """The places of the entries of the sparse matrix B, row by row.

    Each entry's value is ``share * load.flat[slot]``, where ``load``, (rows, effects), holds the
    covariates times the terms' Cholesky factors.
    """

    start: Ints  # (rows + 1,), where each row's entries begin
    node: Ints  # (entries,), the column of B
    slot: Ints | None  # None if the entries are the loads themselves
    share: Floats | None

    def values(self, load: Floats) -> Floats:
        """Return the values of the entries, (entries,), for these loads, (rows, effects)."""
        return load.ravel() if self.slot is None else load.ravel()[self.slot] * self.share

    def to_loads(self, by_entry: Floats, shape: tuple[int, ...]) -> Floats:
        """Carry derivatives in the entries back to the loads, as the transpose of ``values``."""
        if self.slot is not None:
            by_entry = np.bincount(self.slot, by_entry * self.share, shape[0] * shape[1])
        return by_entry.reshape(shape)


class Structure:
    """All that expectation propagation needs of the cells and that does not depend on theta.

    Attributes
    ----------
    nodes : int
        The length of u.
    own : Entries
        The places of the entries of B, for the fitted cells.
    pattern : Pattern
        The places of the entries of the Cholesky factor of the posterior precision.
    loadings : Loadings
        The compiled products with B.
    prior : ndarray
        The entries of Q, laid out as in ``pattern``.
    prior_factor : Factor or None
        The Cholesky factor of Q, or None if Q is the identity.
    """

    def __init__(self, cells: Cells) -> None:
        terms = self._terms = cells.terms
        self._widths = [term.z.shape[1] for term in terms]
        priors = [
            sparse.coo_array(sparse.kron(term.related.precision, np.ones((n_effects, n_effects))))
            if term.related
            else None
            for term, n_effects in zip(terms, self._widths, strict=True)
        ]
        counts = [
            term.related.precision.shape[0] if term.related else term.n_levels for term in terms
        ]
        # The finest term goes first: nested terms then leave no fill, and crossed ones a corner.
        self._first_node, self.nodes = [0] * len(terms), 0
        for k in sorted(range(len(terms)), key=lambda k: (-counts[k], priors[k] is not None)):
            self._first_node[k], self.nodes = self.nodes, self.nodes + counts[k] * self._widths[k]
        self._place: Ints | None = None
        entries = self.entries(terms)
        if np.sum(np.diff(entries.start) ** 2.0) / 2 > _MOST_PAIRS:
            raise ValueError(
                "The random terms are too wide for this many rows. If a matrix of relatedness is "
                "singular, add a little to its diagonal."
            )
        # The pairs of nodes that relatedness joins in Q, (2, pairs).
        links_by_term = [
            np.add([prior.row, prior.col], first)
            for prior, first in zip(priors, self._first_node, strict=True)
            if prior is not None
        ]
        links = np.hstack([np.empty((2, 0), np.intc), *links_by_term])
        self.pattern = Pattern(self._choose_order(entries, links))
        self.own = entries if self._place is None else self.entries(terms)
        self.loadings = Loadings(self.pattern, self.own.start, self.own.node)
        self.prior = np.zeros(self.pattern.size)
        self.prior[self.pattern.diagonal] = 1
        for prior, first, n_effects in zip(priors, self._first_node, self._widths, strict=True):
            if prior is not None:
                ends = (self._placed(first + side) for side in (prior.row, prior.col))
                same_effect = prior.row % n_effects == prior.col % n_effects
                self.prior[self.pattern.locate(*ends)] = prior.data * same_effect
        self.prior_factor = Factor(self.pattern, self.prior.copy()) if links.size else None
        self._links = self._placed(links)

    def _placed(self, node: Ints) -> Ints:
        """Convert nodes from the terms' own order to the order of elimination."""
        return node if self._place is None else self._place[node]

    def _choose_order(self, entries: Entries, links: Ints) -> Fill:
        """Keep the terms' own order unless another is quicker to factor, and return its fill."""
        fill = self._analyse(entries, links)
        unavoidable_seconds = 1e-9 * np.sum(np.diff(entries.start) ** 2.0)
        good_enough = (2e-4 if links.size else 0.1) + 10 * unavoidable_seconds
        if fill is None or fill.seconds > good_enough:
            graph = self._graph(entries, links)
            self._place = (
                _minimum_degree_order(graph)
                if links.size
                else _banded_order(graph, self._first_node)
            )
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
        """Return the fill that this order of the nodes leaves, or None if it is too great."""
        # Eliminating a cell's first node links all its others, so a star stands for its clique.
        first = np.repeat(
            np.minimum.reduceat(entries.node, entries.start[:-1]), np.diff(entries.start)
        )
        row, column = np.append(entries.node, links[0]), np.append(first, links[1])
        below = row > column
        ones, ends = np.ones(below.sum(), bool), (row[below], column[below])
        return analyse(sparse.csr_array((ones, ends), (self.nodes,) * 2))

    def _graph(self, entries: Entries, links: Ints) -> sparse.csr_array:
        """Return a matrix, (nodes, nodes), that joins nodes which share a cell or are related."""
        shape = len(entries.start) - 1, self.nodes
        incidence = sparse.csr_array(
            (np.ones(len(entries.node)), entries.node, entries.start), shape
        )
        related = sparse.csr_array((np.ones(links.shape[1]), tuple(links)), (self.nodes,) * 2)
        return incidence.T @ incidence + related

    @cached_property
    def node_cell(self) -> Ints:
        """A cell of each node's independent block, or any cell if the block has none, (nodes,)."""
        from scipy.sparse import csgraph

        block = csgraph.connected_components(self._graph(self.own, self._links), directed=False)[1]
        cell = np.zeros(self.nodes, np.intp)
        cell[block[self.own.node[self.own.start[:-1]]]] = np.arange(self.loadings.cells)
        return cell[block]

    def entries(self, rows: list[TermCells]) -> Entries:
        """Return the places of the entries of B for any rows. A level of -1 has no entry."""
        if not any(term.related for term in self._terms) and all(r.level.min() >= 0 for r in rows):
            return self._one_entry_per_effect(rows)
        return self._general_entries(rows)

    def _one_entry_per_effect(self, rows: list[TermCells]) -> Entries:
        """Return the entries of B when every level is known and no term has a relatedness."""
        count, width = len(rows[0].level), sum(self._widths)
        node = np.column_stack(
            [
                term.level * n_effects + (first + c)
                for term, first, n_effects in zip(rows, self._first_node, self._widths, strict=True)
                for c in range(n_effects)
            ]
        )
        start = np.arange(count + 1, dtype=np.intc) * width
        return Entries(start, self._placed(node.ravel()), slot=None, share=None)

    def _general_entries(self, rows: list[TermCells]) -> Entries:
        """Return the entries of B when a level may be new, or may load on several nodes."""
        count, width = len(rows[0].level), sum(self._widths)
        parts, column = [], 0
        for term, given, first, n_effects in zip(
            self._terms, rows, self._first_node, self._widths, strict=True
        ):
            row = np.flatnonzero(given.level >= 0)
            node, share = given.level[row], np.ones(len(row))
            if term.related:
                found = term.related.loading[node].tocoo()
                row, node, share = row[found.row], found.col, found.data
            for effect in range(n_effects):
                parts.append(
                    (row * width + column + effect, first + node * n_effects + effect, share)
                )
            column += n_effects
        slot, node, share = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(slot, kind="stable")
        start = np.searchsorted(slot[order], np.arange(count + 1) * width)
        return Entries(start, self._placed(node[order]), slot[order], share[order])


def _banded_order(graph: sparse.csr_array, first: list[int]) -> Ints:
    """Return each node's place, with the second term's in an order that suits local crossing."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = np.arange(graph.shape[0], dtype=np.intc)
    _, low, high, *_ = [*sorted(first), len(place), len(place)]
    order = reverse_cuthill_mckee(sparse.csr_matrix(graph[:high, :high]), symmetric_mode=True)
    place[order[order >= low]] = np.arange(low, high)
    return place


def _minimum_degree_order(graph: sparse.csr_array) -> Ints:
    """Return each node's place in an order of minimum degree.

    SciPy offers that order only through SuperLU, which is therefore told to drop all the fill.
    """
    from scipy.sparse.linalg import spilu

    matrix = sparse.csc_matrix(graph + sparse.diags(np.ravel(graph.sum(axis=1)) + 1))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True}
    factor = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options=options,
    )
    return factor.perm_c.copy()


_STRUCTURES: "weakref.WeakKeyDictionary[Cells, Structure]" = weakref.WeakKeyDictionary()


def structure_of(cells: Cells) -> Structure:
    """Return the cells' structure, which is found once and kept for as long as they are."""
    if cells not in _STRUCTURES:
        _STRUCTURES[cells] = Structure(cells)
    return _STRUCTURES[cells]
