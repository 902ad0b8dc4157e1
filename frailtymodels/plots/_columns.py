"""The fitted rows' own values of a column, which plots group by or run along."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels.data._frames import Table, is_missing, plain
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction import _population


def fitted_column(fit: Fit, name: str, data: Any, purpose: str) -> pd.Series:
    """Return a column's values in the fitted rows, in the fit's order.

    They come from the fit itself, or from ``data``, the frame that was fitted. ``purpose`` names
    the caller in errors.
    """
    if data is None:
        if name not in (kept := _population.used_columns(fit)):
            raise ValueError(
                f"The model has no covariate {name!r}.{suggestion(str(name), kept)} It has "
                f"{listing(kept, 12) or 'none'}. For any other, pass the fitted frame as data=."
            )
        return pd.Series(_population.fitted_column(fit, name, purpose, "Pass data=."))
    table, fitted = Table(data), fit.rows(purpose)
    own, index = fitted.data, fitted.index
    if name not in table.names:
        raise unknown_column(name, table.names)
    place = np.arange(len(index))  # of each fitted row in the table, or -1 if it is not there
    if not table.index.equals(index):
        place = table.index.get_indexer(index) if table.index.is_unique else np.full_like(place, -1)
    same = bool(np.all(place >= 0))
    if same and fit.schema.time_name in table.names:
        time = table.column(fit.schema.time_name).take(place)
        same = time.dtype.kind not in "iuf" or np.allclose(
            time.to_numpy(float), own.time, rtol=1e-9, atol=0
        )
    if not same:
        raise ValueError("data must hold the rows that were fitted, under the same unique index.")
    column = table.column(name).take(place).reset_index(drop=True)
    if is_missing(column).any():
        raise ValueError(f"{name!r} is missing in some fitted rows. Fill in a label for those.")
    return plain(column)


def is_number(column: pd.Series) -> bool:
    """Say whether the column holds integers or floats. Booleans do not count."""
    return column.dtype.kind in "iuf"
