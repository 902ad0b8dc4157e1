"""Which row of one fit is which row of another, when the frames were in different orders."""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.fit._fit import Fit


class Matching(NamedTuple):
    """A pairing of two fits' rows, with an entry for each row of the second."""

    source: Ints  # its row in the first fit
    sure: Bools  # whether that is beyond doubt


def match_rows(first: Fit, second: Fit) -> Matching:
    """Find each of the second fit's rows in the first.

    The fits must have the same outcomes. Rows are told apart by whatever both fits hold.
    """
    first_rows, second_rows = first.rows("Comparing fits"), second.rows("Comparing fits")
    tables = []
    for data in (first_rows.data, second_rows.data):
        start = np.zeros(len(data.time)) if data.start is None else data.start
        tables.append([data.time, data.status, start, data.weights[data.cluster]])

    # Pairs of columns that may be the same in both fits, the most trustworthy first.
    columns = dict(zip(first.schema.design.names, first_rows.data.exog.T, strict=True))
    named = zip(second.schema.design.names, second_rows.data.exog.T, strict=True)
    candidates = [(columns[name], column) for name, column in named if name in columns]
    candidates += [
        (first_rows.data.cluster, second_rows.data.cluster),
        (first_rows.data.stratum, second_rows.data.stratum),
    ]
    if first_rows.index.is_unique and second_rows.index.is_unique:
        candidates.append(
            (np.arange(len(first_rows.index)), first_rows.index.get_indexer(second_rows.index))
        )
    candidates.append((np.arange(len(first_rows.index)),) * 2)

    # A column joins the key if the two tables of keys then still hold the same rows.
    keys = [_refined_key(None, table) for table in tables]
    for pair in candidates:
        trial = [_refined_key(key, [column]) for key, column in zip(keys, pair, strict=True)]
        orders = [np.argsort(key) for key in trial]
        if all(np.array_equal(x[orders[0]], y[orders[1]]) for x, y in (keys, pair)):
            keys = trial
    source = np.empty(len(keys[1]), np.intp)
    source[np.argsort(keys[1], kind="stable")] = np.argsort(keys[0], kind="stable")
    finer = _refined_key(
        keys[1], [*second_rows.data.exog.T, second_rows.data.offset, second_rows.data.stratum]
    )
    kinds = np.bincount(keys[1][np.unique(finer, return_index=True)[1]])
    # Rows that share a key can be swapped without harm if the second fit sees no difference.
    return Matching(source, sure=kinds[keys[1]] == 1)


def _refined_key(key: Ints | None, columns: list[Floats]) -> Ints:
    """Return the rows' dense ranks by the key and then by each column."""
    out = np.zeros(len(columns[0]), np.int64) if key is None else key
    for column in columns:
        # Complex numbers sort by the real part and then by the imaginary one.
        out = np.unique(out + 1j * column, return_inverse=True)[1]
    return out
