"""The coefficients of an elastic net, and the criterion that chose among them, along alpha."""

from typing import Any

import numpy as np
import pandas as pd

from ._canvas import curve, finish, panels, reference_line
from ._style import ink

_MOST_NAMED = 6


def plot_path(path: pd.DataFrame, chosen: float, ax: Any) -> Any:
    """Draw a table that ``results.path`` gave, with a line at the ``chosen`` alpha."""
    left, right = panels(ax, 2)
    alpha, rule = path.index.to_numpy(), path.columns[1]
    coefficients = path.iloc[:, 3:]
    criterion, se = path.iloc[:, 1:3].to_numpy().T
    size = coefficients.iloc[np.abs(np.log(alpha / chosen)).argmin()].abs()
    named = size[size > 0].nlargest(_MOST_NAMED).index
    left.plot(alpha, coefficients.drop(columns=named), color=ink(left, 0.3), linewidth=0.6)
    lines = [curve(left, alpha, coefficients[name].to_numpy()) for name in named]
    band = (criterion - se, criterion + se) if rule == "cv" else None
    curve(right, alpha, criterion, band, color=ink(right))
    room = (alpha[0] / alpha[-1]) ** 0.03  # so that the line shows at an end of the path too
    for each in (left, right):
        each.set(xscale="log", xlim=(alpha[0] * room, alpha[-1] / room))
        reference_line(each.axvline, chosen)
    table = path.reset_index()
    finish(right, "alpha", "Cross-validated deviance" if rule == "cv" else "BIC", table)
    return finish(left, "alpha", "Coefficient", table, lines, list(named))
