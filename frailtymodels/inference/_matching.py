"""Which row of one fit is which row of another, when the frames were in different orders."""

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.fit._fit import Fit


def match_rows(first: Fit, second: Fit) -> tuple[Ints, Bools]:
    """For each of the second's rows its row in the first, and whether that is beyond doubt.

    The fits must have the same outcomes. Rows are told apart by whatever both fits hold.
    """
    a, b = first.rows("Comparing fits"), second.rows("Comparing fits")
    tables = []
    for data in (a.data, b.data):
        start = np.zeros(len(data.time)) if data.start is None else data.start
        tables.append([data.time, data.status, start, data.weights[data.cluster]])
    columns = dict(zip(first.schema.design.names, a.data.exog.T, strict=True))
    named = zip(second.schema.design.names, b.data.exog.T, strict=True)
    candidates = [(columns[name], column) for name, column in named if name in columns]
    candidates += [(a.data.cluster, b.data.cluster), (a.data.stratum, b.data.stratum)]
    if a.index.is_unique and b.index.is_unique:
        candidates.append((np.arange(len(a.index)), a.index.get_indexer(b.index)))
    candidates.append((np.arange(len(a.index)),) * 2)

    # A column joins the key if the two tables of keys then still hold the same rows.
    keys = [_refined(None, table) for table in tables]
    for pair in candidates:
        trial = [_refined(key, [column]) for key, column in zip(keys, pair, strict=True)]
        orders = [np.argsort(key) for key in trial]
        if all(np.array_equal(x[orders[0]], y[orders[1]]) for x, y in (keys, pair)):
            keys = trial
    source = np.empty(len(keys[1]), np.intp)
    source[np.argsort(keys[1], kind="stable")] = np.argsort(keys[0], kind="stable")
    finer = _refined(keys[1], [*b.data.exog.T, b.data.offset, b.data.stratum])
    kinds = np.bincount(keys[1][np.unique(finer, return_index=True)[1]])
    return source, kinds[keys[1]] == 1  # rows that are alike in the second can be swapped


def _refined(key: Ints | None, columns: list[Floats]) -> Ints:
    """Dense ranks by the key and then by each column."""
    out = np.zeros(len(columns[0]), np.int64) if key is None else key
    for column in columns:
        out = np.unique(out + 1j * column, return_inverse=True)[1]
    return out
