"""A few points that stand for many, for functions that are smooth in a log hazard."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats, Ints

# Any mixture of exp(-exp(x)) is analytic within pi / 2 of the real line, so these
# interpolate it to about 1e-10.
_WIDTH, _ORDER = 1.0, 12
_FAR = 2000  # past this, any hazard is 0 or overflows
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

    key = np.floor(np.clip(values, -_FAR, _FAR) / _WIDTH).astype(np.int64)
    if group is not None:
        key += group * int(4 * _FAR / _WIDTH)
    panel, keys = pd.factorize(key, sort=True)
    size, (low, high) = np.bincount(panel), np.full((2, len(keys)), [[np.inf], [-np.inf]])
    np.minimum.at(low, panel, values)
    np.maximum.at(high, panel, values)
    middle, half, member = (high + low) / 2, (high - low) / 2, np.empty(len(keys), np.intp)
    member[panel] = np.arange(len(values))

    listed = (size <= _ORDER) & (half > 0)
    count = np.where(half > 0, np.minimum(size, _ORDER), 1)
    first, owner = np.cumsum(count) - count, np.repeat(np.arange(len(keys)), count)
    place = middle[owner] + half[owner] * _CHEBYSHEV[np.arange(len(owner)) - first[owner]]
    own, lowest = np.flatnonzero(listed[panel]), first[panel]
    own = own[np.argsort(panel[own], kind="stable")]
    lowest[own] = np.flatnonzero(listed[owner])
    place[lowest[own]] = values[own]

    scaled = (values - middle[panel]) / np.where(half > 0, half, 1)[panel]
    weights = np.polynomial.chebyshev.chebvander(scaled, _ORDER - 1) @ _TO_LAGRANGE
    weights[np.flatnonzero((listed | (half == 0))[panel])] = np.eye(_ORDER)[0]
    columns = lowest.astype(np.intc)[:, None] + np.arange(_ORDER, dtype=np.intc)
    np.minimum(columns, len(place) - 1, out=columns)
    entries = weights.ravel(), columns.ravel(), _ORDER * np.arange(len(values) + 1)
    matrix = sparse.csr_array(entries, (len(values), len(place)))
    matrix.eliminate_zeros()
    return Nodes(place, member[owner], matrix)
