"""The calibration of predicted risks, and their Brier score over time."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels.scores._scored import Scored, calibration_table, null_brier
from frailtymodels.tables._labels import show

from ._canvas import curve, finish, panels, rug
from ._style import ink


def plot_calibration(scored: Scored, k: int, bins: int, alpha: float, ax: Any) -> Any:
    """Draw each group's observed risk against its predicted one, at time number ``k``."""
    table, is_new_figure = calibration_table(scored, k, bins, alpha), ax is None
    (ax,) = panels(ax, 1, height=4.4)
    if is_new_figure:
        ax.figure.set_figwidth(4.6)
    x, y, lower, upper = table[["predicted", "observed", "lower", "upper"]].to_numpy().T
    ax.plot([0, 1], [0, 1], color=ink(ax, 0.55), linewidth=0.7, zorder=1.2)
    line = curve(ax, x, y, marker="o", markersize=4, linewidth=1)
    ax.vlines(x, lower, upper, color=line.get_color(), linewidth=1)
    rug(ax, scored.risk[k], line.get_color())
    top = min(1, 1.05 * np.nanmax([x, y, upper]))
    ax.set(xlim=(0, top), ylim=(0, top))
    by_then = f"({scored.time_name} = {show(scored.times[k])})"
    return finish(ax, f"Predicted risk {by_then}", f"Observed risk {by_then}", table)


def plot_brier(scored: Scored, brier: pd.DataFrame, ax: Any) -> Any:
    """Draw the Brier scores, with a row for each time, below those of a model with no covariate."""
    table = brier.assign(null=null_brier(scored)).reset_index()
    (ax,) = panels(ax, 1)
    time, few = table["time"].to_numpy(), len(table) <= 12
    marks: dict[str, Any] = {"marker": "o", "markersize": 4} if few else {}
    band = table["lower"].to_numpy(), table["upper"].to_numpy()
    line = curve(ax, time, table["estimate"].to_numpy(), None if few else band, **marks)
    if few:
        ax.vlines(time, *band, color=line.get_color(), linewidth=1)
    null = curve(ax, time, table["null"].to_numpy(), color=ink(ax, 0.55), linestyle="--", **marks)
    top = 1.08 * table[["estimate", "upper", "null"]].max(axis=None)
    ax.set(xlim=(0, 1.03 * time[-1] or 1), ylim=(0, top))
    names = ["Model", "The same risk for everyone"]
    return finish(ax, scored.time_name, "Brier score", table, [line, null], names)
