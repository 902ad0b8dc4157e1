"""Interpolation nodes: a few points that stand for many values of a log hazard.

    f(x_i) = sum_j L_j(x_i) f(node_j),

where the L_j are the Lagrange polynomials on the Chebyshev nodes of the panel that holds x_i. A
costly smooth f then needs evaluating only at the nodes.
"""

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
    """Nodes, sorted by group, such that ``f(values)`` is ``matrix @ f(place)``."""

    place: Floats
    source: Ints  # for each node, one of the values of its group
    matrix: Any  # sparse, (values, nodes)


def choose_nodes(values: Floats, group: Ints | None = None) -> Nodes:
    """Choose Chebyshev nodes where values are dense, and elsewhere the values themselves.

    Values of different groups never share a node.
    """
    from scipy import sparse

    # Cut each group's values into panels of one width, and find the range within each.
    key = np.floor(np.clip(values, -_FAR, _FAR) / _WIDTH).astype(np.int64)
    if group is not None:
        key += group * int(4 * _FAR / _WIDTH)
    panel, keys = pd.factorize(key, sort=True)
    size = np.bincount(panel)
    low, high = np.full((2, len(keys)), [[np.inf], [-np.inf]])
    np.minimum.at(low, panel, values)
    np.maximum.at(high, panel, values)
    middle, half_range = (high + low) / 2, (high - low) / 2
    member = np.empty(len(keys), np.intp)
    member[panel] = np.arange(len(values))

    # A panel with few values lists them as its nodes, and one whose values are equal has one node.
    listed = (size <= _ORDER) & (half_range > 0)
    count = np.where(half_range > 0, np.minimum(size, _ORDER), 1)
    first, panel_of_node = np.cumsum(count) - count, np.repeat(np.arange(len(keys)), count)
    place = (
        middle[panel_of_node]
        + half_range[panel_of_node]
        * _CHEBYSHEV[np.arange(len(panel_of_node)) - first[panel_of_node]]
    )
    listed_values, first_node_of_value = np.flatnonzero(listed[panel]), first[panel]
    listed_values = listed_values[np.argsort(panel[listed_values], kind="stable")]
    first_node_of_value[listed_values] = np.flatnonzero(listed[panel_of_node])
    place[first_node_of_value[listed_values]] = values[listed_values]

    # Each value has _ORDER weights on consecutive nodes. A value that is a node needs only one.
    scaled = (values - middle[panel]) / np.where(half_range > 0, half_range, 1)[panel]
    weights = np.polynomial.chebyshev.chebvander(scaled, _ORDER - 1) @ _TO_LAGRANGE
    weights[np.flatnonzero((listed | (half_range == 0))[panel])] = np.eye(_ORDER)[0]
    columns = first_node_of_value.astype(np.intc)[:, None] + np.arange(_ORDER, dtype=np.intc)
    np.minimum(columns, len(place) - 1, out=columns)
    entries = weights.ravel(), columns.ravel(), _ORDER * np.arange(len(values) + 1)
    matrix = sparse.csr_array(entries, (len(values), len(place)))
    matrix.eliminate_zeros()
    return Nodes(place, member[panel_of_node], matrix)
