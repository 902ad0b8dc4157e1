"""Reads the user's weights as one for each cluster."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._frames import is_missing
from frailtymodels.data._values import as_numbers


def cluster_weights(weights: Any, cluster: Ints, labels: pd.Index, row_index: pd.Index) -> Floats:
    """Return the positive weight of each cluster, (clusters,).

    ``weights`` is None, an array with a value for each row in use, or a Series or dict by
    cluster label. ``cluster`` gives each row's position in ``labels``. ``row_index`` is the index
    of the user's whole frame, by which a column that was passed in error is recognised.
    """
    if weights is None:
        return np.ones(len(labels))
    if isinstance(weights, np.ndarray):
        by_cluster = _from_rows(weights, cluster, labels)
    else:
        by_cluster = _from_labels(pd.Series(weights), labels, row_index)
    if np.any(refused := by_cluster <= 0):
        raise ValueError(
            f"Weights must be above 0; they are not in the clusters {listing(labels[refused])}. "
            "Leave clusters out with subset=."
        )
    return by_cluster


def _from_rows(by_row: Floats, cluster: Ints, labels: pd.Index) -> Floats:
    """Return the weight that the rows of each cluster share, refusing any that differ."""
    by_cluster = np.empty(len(labels))
    by_cluster[cluster] = by_row
    if np.any(varies := np.abs(by_cluster[cluster] - by_row) > 1e-12 * np.abs(by_row)):
        raise ValueError(
            "Weights belong to clusters, the independent blocks of rows, and must be constant "
            f"within each; they vary in {listing(labels[np.unique(cluster[varies])])}."
        )
    return by_cluster


def _from_labels(series: pd.Series, labels: pd.Index, row_index: pd.Index) -> Floats:
    """Return the series' value at each cluster's label, refusing a cluster that has none."""
    if len(series) != len(labels) and series.index.equals(row_index):
        raise ValueError(
            "A Series of weights is matched by cluster label, but this one has the rows' "
            "index. Pass the column's name instead."
        )
    if not series.index.is_unique:
        raise ValueError("The index of weights must name each cluster once.")
    place = series.index.get_indexer(labels)
    # A label that is not found has the place -1, which picks the appended True.
    if np.any(absent := np.append(is_missing(series), True)[place]):
        raise ValueError(f"weights has no value for the clusters {listing(labels[absent])}.")
    return as_numbers(series.iloc[place], "weights", labels)
