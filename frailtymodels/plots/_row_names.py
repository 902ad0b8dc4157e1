"""Names for the curves of a plot that has one for each row of some data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtymodels.data._frames import Table
from frailtymodels.fit._fit import Fit
from frailtymodels.tables._labels import Labels, show

_LONGEST_NAME = 40  # of a curve, before the columns' names move to the legend's title


def listed_names(user_labels: Any) -> list[str] | None:
    """Return the user's labels as a name for each row, or None if they are not a list or name."""
    if user_labels is None or isinstance(user_labels, Mapping):
        return None
    return [user_labels] if isinstance(user_labels, str) else list(map(str, user_labels))


def name_rows(fit: Fit, data: Any, kind: str, labels: Labels) -> tuple[list[str], str | None]:
    """Return a name for each row of ``data``, and a title for the legend or None.

    A row is named by its index if that is text, and otherwise by the values that set it apart.
    """
    if data is None:
        return list(map(show, fit.rows("A plot of the fitted rows").index)), None
    if isinstance(data, np.ndarray | list):
        covariates = fit.schema.design.names
        data = dict(zip(covariates, np.reshape(data, (-1, len(covariates))).T, strict=True))
    table = Table(data)
    if all(isinstance(name, str) for name in table.index):
        return list(table.index), None
    used = (name for e in fit.schema.expressions(True, kind == "cluster") for name in e.columns)
    columns = {name: table.column(name).tolist() for name in used if name in table.names}
    return name_settings(columns, labels) or (list(map(show, table.index)), None)


def name_settings(
    columns: Mapping[str, list[Any]], labels: Labels
) -> tuple[list[str], str | None] | None:
    """Return the rows' names and a title, from the columns that vary, or None if none does."""
    texts = {
        name: [labels.level(name, _rounded(value)) for value in column]
        for name, column in columns.items()
    }
    varying = {labels.name(name): column for name, column in texts.items() if len({*column}) > 1}
    if len(varying) < 2:
        return next(((column, name) for name, column in varying.items()), None)
    parts = ([f"{name} = {text}" for text in column] for name, column in varying.items())
    names = ["; ".join(row) for row in zip(*parts, strict=True)]
    if max(map(len, names)) <= _LONGEST_NAME:
        return names, None
    return ["; ".join(row) for row in zip(*varying.values(), strict=True)], "; ".join(varying)


def _rounded(value: Any) -> Any:
    """Round a float to six digits for a legend, and leave any other value alone."""
    return float(f"{value:.6g}") if isinstance(value, float) and abs(value) < 1e5 else value
