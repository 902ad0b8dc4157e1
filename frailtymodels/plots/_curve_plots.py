"""Plots of the baseline, survival, expected events and standardized curves against time.

The results' methods of the same names name_rows the arguments.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._base import STEPS
from frailtymodels.data._survival import SurvivalData
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import (
    require_constant_effects,
    require_event_times,
    require_proportional,
)
from frailtymodels.prediction._baseline_table import baseline_cumhaz, baseline_table
from frailtymodels.prediction._choose import curves_of_rows
from frailtymodels.prediction._curves import Curves
from frailtymodels.prediction._events import expected_events
from frailtymodels.prediction._standardize import standardize
from frailtymodels.tables._labels import Labels
from frailtymodels.uncertainty._bootstrap import Bootstrap

from . import _canvas
from ._canvas import curve, finish, panels, plain_log_axis, reference_line
from ._curve_tables import (
    band_starts,
    banded_from,
    checked_end,
    curve_ends,
    cut_at_ends,
    draw_curves,
    hold_in_view,
    is_steps,
    prediction_frames,
    stack,
    time_grid,
    y_limits,
)
from ._row_names import listed_names, name_rows, name_settings
from ._style import ink
from ._tail import tail_starts, without_wild_tails

#: The words on the y axis for each quantity that can be standardized.
_STANDARDIZED = {
    "survival": "survival",
    "risk": "risk",
    "rmst": "restricted mean",
    "events": "number of events",
}


def plot_cumhaz(
    fit: Fit,
    ax: Any,
    end: float | None,
    alpha: float | None,
    rug: bool,
    nonparametric: bool,
    bootstrap: Bootstrap | None,
    user_labels: Any,
) -> Any:
    """Draw each stratum's cumulative baseline hazard, and the step estimate if asked."""
    labels, end = Labels(user_labels, fit), checked_end(fit, end)
    tables, names = _baseline_tables(fit, end, alpha, bootstrap), labels.strata(fit.schema)
    names = names if fit.schema.strata else [fit.settings.baseline.name]
    steps = (
        _baseline_tables(_with_step_baseline(fit), end, alpha=None, bootstrap=None)
        if nonparametric
        else []
    )

    (ax,) = panels(ax, 1)
    lines = draw_curves(ax, tables, is_steps(fit))
    if rug and fit.data is not None and fit.data.intervals is None:
        _draw_event_rugs(ax, fit.data, lines, end)
    drawn = stack(tables + steps, names + [f"{name} (steps)" for name in names[: len(steps)]])
    tails = tail_starts(fit, end).tolist()
    held = hold_in_view(
        lines, without_wild_tails(tables + steps, tails + tails[: len(steps)], null=0)
    )
    for line, table in zip(lines, steps, strict=False):
        color = line.get_color() if fit.schema.strata else ink(ax)
        thin = curve(ax, table.time, table.estimate, steps=True, color=color, linewidth=0.7)
        hold_in_view([thin], held)
    if steps:
        lines.append(_canvas.key(color=ink(ax), linewidth=0.7))
        names.append("nonparametric (steps)")
    top = y_limits(ax, held, null=0)[1]
    # This share of the axis lies below 0, to hold the rugs.
    foot = 0.027 * (len(tables) if len(tables) <= 3 else 1) if rug else 0.02
    ax.set(xlim=(0, end), ylim=(-foot * top / (1 - foot), top))
    title, named = labels.strata_title(fit.schema) or None, len(lines) > 1
    y = "Cumulative baseline hazard"
    return finish(ax, labels.time(fit.schema), y, drawn, lines, names * named, title)


def _draw_event_rugs(ax: Any, data: SurvivalData, lines: list[Any], end: float) -> None:
    """Mark the event times. Two or three strata get a row each, in their curves' colours."""
    events = data.status & (data.time <= end)
    if not 1 < len(lines) <= 3:
        _canvas.rug(ax, data.time[events])
        return
    for stratum, line in enumerate(lines):
        times = data.time[events & (data.stratum == stratum)]
        _canvas.rug(ax, times, color=line.get_color(), row=stratum)


def _baseline_tables(
    fit: Fit, end: float, alpha: float | None, bootstrap: Bootstrap | None
) -> list[pd.DataFrame]:
    """Return each stratum's cumulative baseline hazard, with a band unless alpha is None."""
    ends = curve_ends(fit, end)
    times = time_grid(fit, ends)
    columns = {"estimate": pd.DataFrame(baseline_cumhaz(fit, times)).to_numpy().T}
    if alpha is not None:
        table = baseline_table(fit, times, "cumhaz", False, alpha, bootstrap)
        columns |= {k: table[k].to_numpy().reshape(len(ends), -1) for k in ("lower", "upper")}
    return banded_from(cut_at_ends(times, columns, ends), band_starts(fit))


def _with_step_baseline(fit: Fit) -> Fit:
    """Refit with a step baseline at the same coefficients and theta, so only shapes differ."""
    if fit.settings.baseline.jumps_at_events:
        raise ValueError("nonparametric=True is for a fit with a parametric baseline.")
    require_event_times(fit, "nonparametric=True", "plot_observed(), for Turnbull's curve")
    require_proportional(fit, "nonparametric=True", "plot_observed()")
    require_constant_effects(fit, "nonparametric=True", "plot_observed()")
    data, fitted = fit.rows("The nonparametric curve").data, fit.parameters
    data = replace(
        data, exog=data.exog[:, :0], offset=data.offset + data.exog @ fitted.coefficients
    )
    none = np.zeros(len(fitted.coefficients), bool)
    steps = fit.refit(data=data, columns=none, baseline=STEPS, ties="random", theta=fitted.theta)
    return replace(fit, estimate=steps.estimate)


def plot_survival(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, alpha: float | None, labels: Any
) -> Any:
    """Draw the survival of each row of ``data``."""

    def predict(curves: Curves, times: Floats) -> Any:
        return curves.at_times(times, True, alpha)

    return _plot_rows(fit, data, ax, kind, end, labels, predict, what="Survival", ylim=(0, 1.02))


def plot_events(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, alpha: float | None, labels: Any
) -> Any:
    """Draw the expected number of events of each row of ``data``."""

    def predict(curves: Curves, times: Floats) -> Any:
        return expected_events(curves, times, alpha)

    return _plot_rows(fit, data, ax, kind, end, labels, predict, what="Expected events")


def _plot_rows(
    fit: Fit,
    data: Any,
    ax: Any,
    kind: str,
    end: float | None,
    user_labels: Any,
    predict: Callable[[Curves, Floats], Any],
    what: str,
    ylim: tuple[float, float] | None = None,
) -> Any:
    """Draw the curve that ``predict`` gives for each row of ``data``.

    ``user_labels`` is the usual dict, or a name for each row. ``what`` goes on the y axis.
    """
    curves, end = curves_of_rows(fit, data, kind), checked_end(fit, end)
    listed = listed_names(user_labels)
    labels, rows = Labels(user_labels if listed is None else None, fit), curves.rows
    if not rows.complete.any():
        raise ValueError("data has no complete row to plot.")
    if listed is not None and len(listed) != len(rows.index):
        raise ValueError(f"There are {len(rows.index)} rows but {len(listed)} labels.")
    names, title = name_rows(fit, data, kind, labels) if listed is None else (listed, None)
    ends = curve_ends(fit, end)[rows.stratum]
    times = time_grid(fit, ends)
    frames = prediction_frames(predict(curves, times))
    columns = {name: frame.to_numpy().T[rows.complete] for name, frame in frames.items()}
    names = [name for name, complete in zip(names, rows.complete, strict=True) if complete]
    # Rows that are alike in name and curve are drawn once.
    alike = {(name, columns["estimate"][k].tobytes()): k for k, name in enumerate(names)}
    kept = list(alike.values())
    tables = cut_at_ends(times, {name: each[kept] for name, each in columns.items()}, ends[kept])
    tables = banded_from(tables, band_starts(fit)[rows.stratum][kept])
    names = [names[k] for k in kept]

    (ax,) = panels(ax, 1)
    lines, drawn = draw_curves(ax, tables, is_steps(fit)), stack(tables, names)
    held = hold_in_view(
        lines, without_wild_tails(tables, tail_starts(fit, end)[rows.stratum][kept], null=0)
    )
    ax.set(xlim=(0, end), ylim=ylim or (0, y_limits(ax, held, null=0)[1]))
    shown = names * (len(names) > 1 or listed is not None)
    return finish(ax, labels.time(fit.schema), f"{what} ({kind})", drawn, lines, shown, title)


def plot_standardized(
    fit: Fit,
    at: Any,
    ax: Any,
    which: str,
    contrast: str | None,
    data: Any,
    end: float | None,
    alpha: float | None,
    user_labels: Any,
) -> Any:
    """Draw the population's mean curve at each setting of ``at``, or contrasts with the first."""
    labels, right = Labels(user_labels, fit), checked_end(fit, end)
    ends = curve_ends(fit, right)
    # The mean is over all the strata, so by default it stops with the first of them.
    last = ends.min() if end is None and is_steps(fit) else ends.max()
    times = time_grid(fit, np.array([last]), 300)
    found = standardize(fit, at, times, which, contrast, data, 0.05 if alpha is None else alpha)
    found = found[["estimate", *["lower", "upper"] * (alpha is not None)]]
    firsts = found.index[:: len(times)]  # each setting's first row
    settings = {name: firsts.get_level_values(name).tolist() for name in at}
    names, title = name_settings(settings, labels) or ([""] * len(firsts), None)
    columns = {name: found[name].to_numpy().reshape(len(firsts), -1) for name in found}
    tables, y = cut_at_ends(times, columns, np.full(len(firsts), last)), _STANDARDIZED[which]
    shown = names
    if contrast:
        reference, *shown = names
        tables, names = tables[1:], [f"{name} vs {reference}" for name in shown]
        if len(shown) > 1:
            title = f"{title} (vs {reference})" if title else f"Against {reference}"
        else:
            shown = names
    opening = {None: "", "difference": "difference in ", "ratio": "ratio of "}[contrast]
    y = f"{opening}standardized {y}".capitalize()

    (ax,) = panels(ax, 1)
    lines, drawn = draw_curves(ax, tables, is_steps(fit) and which != "rmst"), stack(tables, names)
    # As a number, ``ratio`` is the value of no effect: 1 for a ratio, and otherwise 0.
    ratio, tails = contrast == "ratio", [tail_starts(fit, right).min()] * len(tables)
    held = hold_in_view(lines, without_wild_tails(tables, tails, null=ratio, log=ratio))
    ylim = y_limits(ax, held, null=ratio, log=ratio)
    if contrast:
        reference_line(ax.axhline, contrast == "ratio")
    else:
        ylim = 0, (1.02 if which == "survival" else ylim[1])
    if contrast == "ratio":
        ax.set_yscale("log")
        plain_log_axis(ax.yaxis)
    ax.set(xlim=(0, last if end is None else right), ylim=ylim)
    return finish(ax, labels.time(fit.schema), y, drawn, lines, shown * any(shown), title)
