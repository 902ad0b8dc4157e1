"""Plots against time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing
from .._types import Floats
from ..data._frames import Table
from ..estimation._curves import StepCurve
from ..estimation._problem import Problem
from ..inference._baseline import baseline_cumhaz, baseline_table, event_times
from ..inference._bootstrap import Bootstrap
from ..inference._fit import Fit, stratum_names
from ..inference._prediction import Curves, Prediction
from ..inference._proportionality import coefficients_over_time
from ..inference._residuals import schoenfeld
from ..inference._wald import critical_value
from ._canvas import label, legend, panels

_MOST_CURVES = 10  # that a legend can tell apart
_MOST_POINTS = 2000


def _times(fit: Fit, end: float | None) -> tuple[Floats, str]:
    """Where to evaluate a curve, and how to join the points."""
    end = fit.counts.last_time if end is None else end
    if not 0 < end < np.inf:
        raise ValueError(f"end must be a time above 0; got {end!r}.")
    if not isinstance(fit.parameters.curve, StepCurve):
        return end * np.linspace(0, 1, 200) ** 2, "default"
    times = event_times(fit)
    times = times[times < end]
    return np.unique([0, *times[:: len(times) // _MOST_POINTS + 1], *times[-1:], end]), "steps-post"


def _draw(ax: Any, times: Floats, style: str, values: Any, band: Any) -> Any:
    (line,) = ax.plot(times, values, drawstyle=style)
    if band is not None:
        step = None if style == "default" else "post"
        ax.fill_between(times, *band, step=step, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlim(0, times[-1])
    return line


def plot_cumhaz(
    fit: Fit,
    ax: Any,
    end: float | None,
    alpha: float | None,
    rug: bool,
    nonparametric: bool,
    bootstrap: Bootstrap | None,
) -> Any:
    (times, style), names = _times(fit, end), stratum_names(fit.schema)
    curves = pd.DataFrame(baseline_cumhaz(fit, times)).to_numpy().T
    bands: Any = [None] * len(names)
    if alpha is not None:
        table = baseline_table(fit, times, "cumhaz", False, alpha, bootstrap)
        bands = table[["lower", "upper"]].to_numpy().reshape(len(names), -1, 2).swapaxes(1, 2)
    steps = _with_step_baseline(fit) if nonparametric else None

    (ax,) = panels(ax, 1)
    lines = [_draw(ax, times, style, *pair) for pair in zip(curves, bands, strict=True)]
    if rug and fit.data is not None:
        for s, line in enumerate(lines):
            events = np.unique(fit.data.time[fit.data.status & (fit.data.stratum == s)])
            events = events[events <= times[-1]][:: len(events) // _MOST_POINTS + 1]
            marks = {"colors": line.get_color(), "linewidth": 0.5, "alpha": 0.6}
            ax.vlines(events, 0, 0.025, transform=ax.get_xaxis_transform(), **marks)
    if steps is not None:
        times, style = _times(steps, min(times[-1], fit.counts.last_time))
        for line, values in zip(
            lines, pd.DataFrame(baseline_cumhaz(steps, times)).to_numpy().T, strict=True
        ):
            color = line.get_color() if fit.schema.strata else "black"
            (last,) = ax.plot(times, values, drawstyle=style, color=color, linewidth=0.8)
        lines.append(last)
        names = [*(name or fit.baseline_name for name in names), "nonparametric (steps)"]
    if 1 < len(lines) <= _MOST_CURVES + 1:
        legend(ax, lines, names, fit.schema.strata_title or None)
    return label(ax, fit.schema.time_name, "Cumulative baseline hazard")


def _with_step_baseline(fit: Fit) -> Fit:
    """The step baseline at the fit's own coefficients and theta, so only the shapes differ."""
    if fit.settings.baseline is None:
        raise ValueError("nonparametric=True is for a fit with a parametric baseline.")
    data, fitted = fit.rows("The nonparametric curve").data, fit.parameters
    data = replace(
        data, exog=data.exog[:, :0], offset=data.offset + data.exog @ fitted.coefficients
    )
    settings = replace(fit.settings, baseline=None, ties="random", theta=fitted.theta)
    return replace(fit, estimate=Problem(data, fit.dependence, settings).estimate(sandwich=False))


def plot_survival(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, alpha: float | None, labels: Any
) -> Any:
    times, style = _times(fit, end)
    predicted = Curves(fit, data, kind).at_times(times, True, alpha)
    estimate = predicted.estimate if isinstance(predicted, Prediction) else predicted
    count = estimate.shape[1]
    if labels is not None and len(labels) != count:
        raise ValueError(f"There are {count} rows but {len(labels)} labels.")
    (ax,) = panels(ax, 1)
    lines = []
    for k in range(count):
        band = (
            [end.iloc[:, k] for end in predicted[2:]] if isinstance(predicted, Prediction) else None
        )
        lines.append(_draw(ax, times, style, estimate.iloc[:, k], band))
    if labels is not None or 1 < count <= _MOST_CURVES:
        legend(ax, lines, _describe(fit, data, kind) if labels is None else list(map(str, labels)))
    ax.set_ylim(0, 1.02)
    return label(ax, fit.schema.time_name, f"Survival ({kind})")


def _describe(fit: Fit, data: Any, kind: str) -> list[str]:
    """Each row by its index if that is text, or else by the values that set it apart."""
    if isinstance(data, np.ndarray | list):
        return [str(row) for row in data]
    table = Table(data)
    if all(isinstance(name, str) for name in table.index):
        return list(table.index)
    used = fit.schema.expressions(True, kind == "cluster")
    columns = {name: table.column(name) for e in used for name in e.columns}
    varying = {name: column for name, column in columns.items() if column.nunique(dropna=False) > 1}
    return [
        ", ".join(
            f"{n} = {c[k]:g}" if isinstance(c[k], float) else f"{n} = {c[k]}"
            for n, c in varying.items()
        )
        or str(name)
        for k, name in enumerate(table.index)
    ]


def plot_schoenfeld(fit: Fit, names: Any, ax: Any, alpha: float) -> Any:
    known = fit.schema.design.names
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"names must be among the coefficients: {listing(known, 12) or 'none'}.")
    data, z = fit.rows("A residual").data, critical_value(alpha)
    time, scaled = data.time[data.status], schoenfeld(fit).scaled[data.status]
    basis, course, se = coefficients_over_time(fit, time)
    # The residuals take the frailties as known, which flattens a trend: keep only their scatter.
    scaled += course - basis @ np.linalg.lstsq(basis, scaled, rcond=None)[0]
    shown = np.argsort(time)[:: len(time) // _MOST_POINTS + 1]
    for name, panel in zip(names, panels(ax, len(names)), strict=True):
        column = known.index(name)
        values, trend, reach = scaled[:, column], course[:, column], z * se[:, column]
        panel.plot(time[shown], values[shown], ".", color="0.6", markersize=3)
        (line,) = panel.plot(time[shown], trend[shown])
        band = (trend - reach)[shown], (trend + reach)[shown]
        panel.fill_between(time[shown], *band, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.axhline(
            fit.parameters.coefficients[column], color="black", linestyle="--", linewidth=0.8
        )
        figure = label(panel, fit.schema.time_name, f"Coefficient of {name}")
    return figure
