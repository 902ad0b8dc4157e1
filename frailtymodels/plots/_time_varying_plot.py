"""The hazard ratio of a ``tv()`` term against time."""

from typing import Any

import numpy as np

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Floats
from frailtymodels.data._varying import Periods
from frailtymodels.fit._fit import Fit
from frailtymodels.inference._time_varying import VaryingTerm, effects_over_time, find_term
from frailtymodels.tables._labels import Labels
from frailtymodels.tables._terms import varying_levels

from . import _canvas
from ._canvas import finish, panels, plain_log_axis, reference_line
from ._curve_tables import checked_end, draw_curves, hold_in_view, stack, y_limits


def _times(fit: Fit, term: VaryingTerm, end: float) -> Floats:
    """Return the times to draw: both sides of each cut, or a grid from the first event on."""
    if isinstance(term.function, Periods):
        cuts = term.function.cuts[term.function.cuts < end]
        return np.unique([0, *cuts, *cuts * (1 + 1e-9), end])
    assert fit.varying is not None
    first = fit.varying.first * (fit.varying.first < end)
    return first + (end - first) * np.linspace(0, 1, 200) ** 1.5


def plot_time_varying_effect(
    fit: Fit,
    variable: Any,
    ax: Any,
    *,
    end: float | None,
    alpha: float | None,
    rug: bool,
    user_labels: Any,
) -> Any:
    """Draw the term's hazard ratio, with a curve for each level of a factor but its reference."""
    term, labels = find_term(fit, variable), Labels(user_labels, fit)
    if alpha is not None:
        check_alpha(alpha)
    if end is None and fit.data is not None:  # after the last event the data say nothing
        end = min(checked_end(fit, None), fit.data.time[fit.data.status].max())
    end = checked_end(fit, end)
    found = effects_over_time(fit, term, _times(fit, term, end), alpha or 0.05)
    columns = ["hazard_ratio"] if alpha is None else ["hazard_ratio", "lower", "upper"]
    tables = [
        each[columns].rename(columns={"hazard_ratio": "estimate"}).reset_index()
        for each in found.values()
    ]
    names, name = varying_levels(fit, labels, term.place), labels.variable(term.factor.expression)

    (ax,) = panels(ax, 1)
    lines, drawn = draw_curves(ax, tables, steps=False), stack(tables, [n or name for n in names])
    low, high = y_limits(ax, hold_in_view(lines, drawn), null=1, log=True)
    reference_line(ax.axhline, 1)
    if rug and fit.data is not None:
        events = fit.data.time[fit.data.status]
        _canvas.rug(ax, events[events <= end])
        low *= (low / high) ** 0.027  # room for the rug
    ax.set(yscale="log", ylim=(low, high), xlim=(0, end))
    plain_log_axis(ax.yaxis)
    shown = names * any(names)
    y = "Hazard ratio" if shown else f"Hazard ratio for {name}"
    return finish(ax, labels.time(fit.schema), y, drawn, lines, shown, name if shown else None)
