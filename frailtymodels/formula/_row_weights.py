"""Reads the weights that multiply each row's log-likelihood, given its frailty."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._frames import Table, is_missing
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import as_numbers, where

#: A mean weight outside this range changes how much each cluster seems to have been seen.
_USUAL_MEAN = 0.8, 1.25


def row_weight_column(given: Any, table: Table) -> pd.Series:
    """Return the weight of every row of the frame, from a column's name or from its values."""
    if not isinstance(given, str):
        return table.aligned(given, "row_weights")
    if given not in table.names:
        raise unknown_column(given, table.names)
    return table.column(given)


def with_positive_weight(
    column: pd.Series, keep: Bools, index: pd.Index, notes: list[str]
) -> Bools:
    """Return ``keep`` less the rows of weight 0, which are counted. Refuse a negative weight."""
    known, weight = keep & ~is_missing(column), np.ones(len(keep))
    weight[known] = as_numbers(column[known], "row_weights", index[known])
    if np.any(weight < 0):
        raise ValueError(
            f"row_weights is negative in {where(index, weight < 0)}. A weight must be 0 or more."
        )
    if np.any(weight == 0):
        notes.append(f"Left out {np.sum(weight == 0)} rows whose weight is 0.")
    return keep & (weight > 0)


def scale_warning(weights: Floats) -> str | None:
    """Return a warning if the weights' mean is far from 1."""
    if _USUAL_MEAN[0] <= (mean := weights.mean()) <= _USUAL_MEAN[1]:
        return None
    return (
        f"The row weights have a mean of {mean:.3g}, so each cluster counts as seen {mean:.3g} "
        "times over, which changes the estimate of the dependence. Unless they count repeated "
        "rows, scale them to a mean of 1 within each cluster, and pass any weight of the whole "
        "cluster as weights=."
    )
