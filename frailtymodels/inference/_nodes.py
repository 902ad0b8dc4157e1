"""A few points that stand for many, for functions that are smooth in a log hazard."""

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints

# Any mixture of exp(-exp(x)) is analytic within pi / 2 of the real line, so these
# interpolate it to about 1e-10.
_WIDTH, _ORDER = 1.0, 12
_CHEBYSHEV = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_LAGRANGE = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, _ORDER - 1))


class Nodes(NamedTuple):
    """``f(values)`` is ``matrix @ f(place)``. Nodes are sorted by group."""

    place: Floats
    source: Ints  # for each node, one of the values of its group
    matrix: Any  # sparse, (values, nodes)


def choose_nodes(values: Floats, group: Ints | None = None) -> Nodes:
    """Chebyshev points where a group's values are dense, and elsewhere those values themselves."""
    from scipy import sparse

    order = np.argsort(values)
    if group is not None and np.any(group != group[:1]):
        order = order[np.argsort(group[order], kind="stable")]
    x, label = values[order], np.zeros(len(order)) if group is None else group[order]
    opens = np.ones(len(x), bool)  # a panel
    opens[1:] = (np.diff(np.floor(x / _WIDTH)) != 0) | (np.diff(label) != 0)
    distinct = opens | (np.diff(x, prepend=0) != 0)
    x, member, opens = x[distinct], order[distinct], opens[distinct]

    panel, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    size = np.bincount(panel)
    dense, count = size > _ORDER, np.minimum(size, _ORDER)
    middle, half = (x[first + size - 1] + x[first]) / 2, (x[first + size - 1] - x[first]) / 2
    dense_first = np.cumsum(count) - count
    owner = np.repeat(np.arange(len(size)), count)
    rank = np.arange(len(owner)) - dense_first[owner]
    own = first[owner] + rank
    place = np.where(dense[owner], middle[owner] + half[owner] * _CHEBYSHEV[rank], x[own])

    which = np.empty(len(values), np.intp)
    which[order] = np.cumsum(distinct) - 1
    panel = panel[which]
    spread = dense[panel]
    entries = np.where(spread, _ORDER, 1)
    pointers = np.append(0, np.cumsum(entries))
    lowest = dense_first[panel] + np.where(spread, 0, which - first[panel])
    columns = np.repeat(lowest - pointers[:-1], entries) + np.arange(pointers[-1])
    weights, panel = np.ones(len(columns)), panel[spread]
    scaled = (values[spread] - middle[panel]) / half[panel]
    lagrange = np.polynomial.chebyshev.chebvander(scaled, _ORDER - 1) @ _TO_LAGRANGE
    weights[np.repeat(spread, entries)] = lagrange.ravel()
    matrix = sparse.csr_array((weights, columns, pointers), (len(values), len(place)))
    return Nodes(place, member[own], matrix)
