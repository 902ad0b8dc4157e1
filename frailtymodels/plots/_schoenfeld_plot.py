"""Scaled Schoenfeld residuals, and each coefficient's course over time."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels.diagnostics._proportionality import NoTrendError, coefficients_over_time
from frailtymodels.diagnostics._residuals import schoenfeld
from frailtymodels.fit._fit import Fit
from frailtymodels.tables import _terms
from frailtymodels.tables._labels import Labels
from frailtymodels.uncertainty._intervals import critical_value

from ._canvas import MOST_POINTS, curve, finish, panels, reach, reference_line, title
from ._curve_tables import stack, usual_end


def _chosen_columns(fit: Fit, names: Any) -> list[int]:
    """Return the design's columns for these names, each a coefficient's or else a term's."""
    known, spans = fit.schema.design.names, fit.schema.design.term_columns()
    names = _terms.choose_terms(None, [fit]) if names is None else names
    columns = []
    for name in [names] if isinstance(names, str) else names:
        if name in known:
            columns.append(known.index(name))
        else:
            terms = _terms.choose_terms([name], [fit], "names", also=known)
            columns += [k for term in terms for k in spans[term]]
    if not columns:
        raise ValueError("names must be among the coefficients, and there is none to plot.")
    return columns


def plot_schoenfeld(
    fit: Fit, names: Any, ax: Any, alpha: float, user_labels: Any, transform: str = "rank"
) -> Any:
    """Draw a panel for each coefficient: its residuals, and its trend in time with a band."""
    labels, columns = Labels(user_labels, fit), _chosen_columns(fit, names)
    data, z = fit.rows("A residual").data, critical_value(alpha)
    time, scaled = data.time[data.status], schoenfeld(fit).scaled[data.status]
    try:
        basis, course, se = coefficients_over_time(fit, time, transform)
        # The residuals take the frailties as known, which flattens a trend: keep their scatter.
        scaled += course - basis @ np.linalg.lstsq(basis, scaled, rcond=None)[0]
    except NoTrendError as error:
        warn(f"{error} Only the residuals are drawn.", FrailtyWarning)
        course = se = np.full(scaled.shape, np.nan)
    shown = np.argsort(time)[:: len(time) // MOST_POINTS + 1]
    titles, tables = _terms.coefficient_titles(fit, labels), []
    for k, panel in zip(columns, panels(ax, len(columns)), strict=True):
        trend, half_width = course[shown, k], z * se[shown, k]
        values = {"time": time[shown], "residual": scaled[shown, k], "estimate": trend}
        tables.append(
            pd.DataFrame(values | {"lower": trend - half_width, "upper": trend + half_width})
        )
        _draw_panel(panel, tables[-1], fit.parameters.coefficients[k])
        title(panel, titles[k])
        figure = finish(
            panel, labels.time(fit.schema), "Coefficient", stack(tables[-1:], [titles[k]])
        )
    figure.plot_data = stack(tables, [titles[k] for k in columns])
    return figure


def _draw_panel(ax: Any, table: pd.DataFrame, coefficient: float) -> None:
    """Draw the trend and most residuals. The other residuals are marked at the axes' edges."""
    time, residual = table["time"].to_numpy(), table["residual"].to_numpy()
    core = [coefficient, *np.quantile(residual, [0.1, 0.9]), *table["estimate"]]
    low, high = reach(core, table[["residual", "lower", "upper"]], 0.4)
    ax.plot(time, residual, ".", color="0.65", markersize=3, markeredgewidth=0)
    curve(ax, time, table["estimate"].to_numpy(), [table["lower"], table["upper"]])
    reference_line(ax.axhline, coefficient)
    style = {"color": "0.5", "markersize": 3, "markeredgewidth": 0}
    for beyond, place, marker in (residual < low, 0.015, "v"), (residual > high, 0.985, "^"):
        ax.plot(
            time[beyond],
            [place] * beyond.sum(),
            marker,
            transform=ax.get_xaxis_transform(),
            **style,
        )
    ax.set_ylim(low, high)
    if (late := time > (end := usual_end(time))).any():
        ax.set_xlim(-0.04 * end, 1.04 * end)
        ax.plot(
            [0.985] * late.sum(), residual[late], ">", transform=ax.get_yaxis_transform(), **style
        )
