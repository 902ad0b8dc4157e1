"""Plots of fitted curves against time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._base import STEPS
from frailtymodels.data._frames import Table
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._baseline_table import baseline_cumhaz, baseline_table, event_times
from frailtymodels.prediction._curves import Curves, Prediction
from frailtymodels.prediction._events import expected_events
from frailtymodels.prediction._standardize import standardize
from frailtymodels.tables._labels import Labels, show
from frailtymodels.uncertainty._bootstrap import Bootstrap

from . import _canvas
from ._canvas import MOST_POINTS, curve, finish, guide, ink, panels, plain_log_axis, reach
from ._tail import tail_starts, without_wild_tails

_MOST_BANDS = 6  # more would hide each other
_HELD = "frailtymodels_held"  # the lowest and highest of a line's values that the axis holds
_LONGEST_NAME = 40  # of a curve, before the columns' names move to the legend's title
_STANDARDIZED = {
    "survival": "survival",
    "risk": "risk",
    "rmst": "restricted mean",
    "events": "number of events",
}


def is_steps(fit: Fit) -> bool:
    return not fit.parameters.curve.continuous


def usual_end(times: Floats) -> float:
    """The last time, unless the last one in a hundred would take more than half the axis."""
    most = np.quantile(times, 0.99, method="higher")
    return float(most if 0 < most < times.max() / 2 else times.max())


def checked_end(fit: Fit, end: float | None) -> float:
    if end is None:
        end = fit.counts.last_time if fit.data is None else usual_end(fit.data.time)
    if not (isinstance(end, int | float | np.number) and 0 < end < np.inf):
        raise ValueError(f"end must be a time above 0; got {end!r}.")
    return float(end)


def curve_ends(fit: Fit, end: float) -> Floats:
    """Where each stratum's curve stops: with its follow-up, unless asked to extrapolate."""
    fitted, last = fit.parameters.curve, np.full(len(fit.parameters.center), fit.counts.last_time)
    if end > fit.counts.last_time and fitted.extrapolates:
        last[:] = end
    elif fit.data is not None:
        last[:] = 0
        np.maximum.at(last, fit.data.stratum, fit.data.time)
    elif not fitted.continuous and len(last) > 1:  # only the last events are known
        last = np.array([fitted.breaks(stratum).max(initial=0) for stratum in range(len(last))])
    return np.minimum(last, end)


def time_grid(fit: Fit, ends: Floats, most: int = MOST_POINTS) -> Floats:
    """Where to evaluate curves that stop at these times."""
    if not is_steps(fit):
        return np.union1d(ends.max() * np.linspace(0, 1, 200) ** 2, ends)
    times = event_times(fit)
    times = times[times < ends.max()]
    return np.unique([0, *times[:: len(times) // most + 1], *times[-1:], *ends])


def band_starts(fit: Fit) -> Floats:
    """For each stratum. Before its first event nothing holds a spline, and its band can spike."""
    first = np.full(len(fit.parameters.center), np.inf)
    if fit.data is not None and fit.settings.baseline.loose_before_events:
        events = fit.data.status
        np.minimum.at(first, fit.data.stratum[events], fit.data.time[events])
    return np.where(np.isfinite(first), first, 0)


def banded_from(tables: list[pd.DataFrame], starts: Floats) -> list[pd.DataFrame]:
    """The tables, with no band before these times."""
    return [
        t.assign(**{k: t[k].where(t["time"] >= start) for k in ("lower", "upper") if k in t})
        for t, start in zip(tables, starts, strict=True)
    ]


def draw_curves(ax: Any, tables: list[pd.DataFrame], steps: bool, x: str = "time") -> list[Any]:
    """Each table has ``x`` and an estimate, and may have lower and upper."""
    banded = len(tables) <= _MOST_BANDS and "lower" in tables[0]
    return [
        curve(
            ax,
            t[x].to_numpy(),
            t["estimate"].to_numpy(),
            [t.lower, t.upper] if banded else None,
            steps,
        )
        for t in tables
    ]


def stack(tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """One long frame, with the name of each ``curve``."""
    out = pd.concat(tables, ignore_index=True)
    out.insert(0, "curve", np.repeat(names, [len(table) for table in tables]))
    return out


def hold(lines: Sequence[Any], held: pd.DataFrame) -> pd.DataFrame:
    """Mark these rows as all that the y axis need hold of the lines, and drop any unseen band."""
    for line in lines:
        setattr(line, _HELD, (held["estimate"].min(), held["estimate"].max()))
    return held if len(lines) <= _MOST_BANDS else held[["estimate"]]


def limits(ax: Any, drawn: pd.DataFrame, null: float, log: bool = False) -> tuple[float, float]:
    """For the y axis: the rows of ``drawn`` fill it, whatever their bands do.

    It holds the value ``null``, and earlier plots' lines.
    """
    others = [np.asarray(getattr(x, _HELD, x.get_ydata()), float) for x in ax.lines]
    bands = drawn.filter(["lower", "upper"])
    values = np.concatenate([[null], drawn["estimate"], *others]), bands
    if not log:
        return reach(*values)
    with np.errstate(all="ignore"):
        estimate, ends = (np.log(np.asarray(each, float)) for each in values)
    # A flat curve must not cut its band short.
    spread = np.clip(ends[np.isfinite(ends)], -0.7, 0.7)
    low, high = np.exp(reach(np.append(estimate, spread), ends, 0.5))
    return low, high


def plot_cumhaz(
    fit: Fit,
    ax: Any,
    end: float | None,
    alpha: float | None,
    rug: bool,
    nonparametric: bool,
    bootstrap: Bootstrap | None,
    given: Any,
) -> Any:
    labels, end = Labels(given, fit), checked_end(fit, end)
    tables, names = _baselines(fit, end, alpha, bootstrap), labels.strata(fit.schema)
    names = names if fit.schema.strata else [fit.settings.baseline.name]
    steps = _baselines(_with_step_baseline(fit), end, None, None) if nonparametric else []

    (ax,) = panels(ax, 1)
    lines = draw_curves(ax, tables, is_steps(fit))
    if rug and fit.data is not None:
        apart = 1 < len(lines) <= 3
        events = fit.data.status & (fit.data.time <= end)
        for s, line in enumerate(lines if apart else lines[:1]):
            times = fit.data.time[events & (fit.data.stratum == s) if apart else events]
            _canvas.rug(ax, times, line.get_color() if apart else None, s)
    drawn = stack(tables + steps, names + [f"{name} (steps)" for name in names[: len(steps)]])
    tails = tail_starts(fit, end).tolist()
    held = hold(lines, without_wild_tails(tables + steps, tails + tails[: len(steps)], 0))
    for line, table in zip(lines, steps, strict=False):
        color = line.get_color() if fit.schema.strata else ink(ax)
        hold([curve(ax, table.time, table.estimate, None, True, color=color, linewidth=0.7)], held)
    if steps:
        lines.append(_canvas.key(color=ink(ax), linewidth=0.7))
        names.append("nonparametric (steps)")
    top = limits(ax, held, 0)[1]
    foot = 0.027 * (len(tables) if len(tables) <= 3 else 1) if rug else 0.02
    ax.set(xlim=(0, end), ylim=(-foot * top / (1 - foot), top))
    title, named = labels.strata_title(fit.schema) or None, len(lines) > 1
    y = "Cumulative baseline hazard"
    return finish(ax, labels.time(fit.schema), y, drawn, lines, names * named, title)


def _baselines(
    fit: Fit, end: float, alpha: float | None, bootstrap: Bootstrap | None
) -> list[pd.DataFrame]:
    ends = curve_ends(fit, end)
    times = time_grid(fit, ends)
    columns = {"estimate": pd.DataFrame(baseline_cumhaz(fit, times)).to_numpy().T}
    if alpha is not None:
        table = baseline_table(fit, times, "cumhaz", False, alpha, bootstrap)
        columns |= {k: table[k].to_numpy().reshape(len(ends), -1) for k in ("lower", "upper")}
    return banded_from(_cut(times, columns, ends), band_starts(fit))


def _cut(times: Floats, columns: dict[str, Floats], ends: Floats) -> list[pd.DataFrame]:
    """A table for each row of the ``columns``, up to its end."""
    return [
        pd.DataFrame({"time": times} | {name: v[k] for name, v in columns.items()})[times <= end]
        for k, end in enumerate(ends)
    ]


def _with_step_baseline(fit: Fit) -> Fit:
    """The step baseline at the fit's own coefficients and theta, so only the shapes differ."""
    if fit.settings.baseline.jumps_at_events:
        raise ValueError("nonparametric=True is for a fit with a parametric baseline.")
    data, fitted = fit.rows("The nonparametric curve").data, fit.parameters
    data = replace(
        data, exog=data.exog[:, :0], offset=data.offset + data.exog @ fitted.coefficients
    )
    steps = fit.refit(data=data, baseline=STEPS, ties="random", theta=fitted.theta)
    return replace(fit, estimate=steps.estimate)


def plot_survival(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, alpha: float | None, labels: Any
) -> Any:
    def predict(curves: Curves, times: Floats) -> Any:
        return curves.at_times(times, True, alpha)

    return plot_rows(fit, data, ax, kind, end, labels, predict, "Survival", (0, 1.02))


def plot_events(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, alpha: float | None, labels: Any
) -> Any:
    def predict(curves: Curves, times: Floats) -> Any:
        return expected_events(curves, times, alpha)

    return plot_rows(fit, data, ax, kind, end, labels, predict, "Expected events")


def plot_rows(
    fit: Fit,
    data: Any,
    ax: Any,
    kind: str,
    end: float | None,
    given: Any,
    predict: Callable[[Curves, Floats], Any],
    what: str,
    ylim: tuple[float, float] | None = None,
) -> Any:
    """A curve for each row of ``data``. ``given`` is the usual labels, or a name for each row."""
    curves, end, listed = Curves(fit, data, kind), checked_end(fit, end), _as_names(given)
    labels, rows = Labels(given if listed is None else None, fit), curves.rows
    if not rows.complete.any():
        raise ValueError("data has no complete row to plot.")
    if listed is not None and len(listed) != len(rows.index):
        raise ValueError(f"There are {len(rows.index)} rows but {len(listed)} labels.")
    names, title = describe(fit, data, kind, labels) if listed is None else (listed, None)
    ends = curve_ends(fit, end)[rows.stratum]
    times = time_grid(fit, ends)
    found = predict(curves, times)
    frames = {"estimate": found}
    if isinstance(found, Prediction):
        frames = {name: getattr(found, name) for name in ("estimate", "lower", "upper")}
    columns = {name: frame.to_numpy().T[rows.complete] for name, frame in frames.items()}
    names = [name for name, complete in zip(names, rows.complete, strict=True) if complete]
    # Rows that are alike in name and curve are drawn once.
    alike = {(name, columns["estimate"][k].tobytes()): k for k, name in enumerate(names)}
    kept = list(alike.values())
    tables = _cut(times, {name: each[kept] for name, each in columns.items()}, ends[kept])
    tables = banded_from(tables, band_starts(fit)[rows.stratum][kept])
    names = [names[k] for k in kept]

    (ax,) = panels(ax, 1)
    lines, drawn = draw_curves(ax, tables, is_steps(fit)), stack(tables, names)
    held = hold(lines, without_wild_tails(tables, tail_starts(fit, end)[rows.stratum][kept], 0))
    ax.set(xlim=(0, end), ylim=ylim or (0, limits(ax, held, 0)[1]))
    shown = names * (len(names) > 1 or listed is not None)
    return finish(ax, labels.time(fit.schema), f"{what} ({kind})", drawn, lines, shown, title)


def _as_names(given: Any) -> list[str] | None:
    if given is None or isinstance(given, Mapping):
        return None
    return [given] if isinstance(given, str) else list(map(str, given))


def describe(fit: Fit, data: Any, kind: str, labels: Labels) -> tuple[list[str], str | None]:
    """Each row by its index if that is text, or else by the values that set it apart."""
    if data is None:
        return list(map(show, fit.rows("A plot of the fitted rows").index)), None
    if isinstance(data, np.ndarray | list):
        data = dict(
            zip(
                fit.schema.design.names,
                np.reshape(data, (-1, len(fit.schema.design.names))).T,
                strict=True,
            )
        )
    table = Table(data)
    if all(isinstance(name, str) for name in table.index):
        return list(table.index), None
    used = (name for e in fit.schema.expressions(True, kind == "cluster") for name in e.columns)
    columns = {name: table.column(name).tolist() for name in used if name in table.names}
    return name_settings(columns, labels) or (list(map(show, table.index)), None)


def name_settings(
    columns: Mapping[str, list[Any]], labels: Labels
) -> tuple[list[str], str | None] | None:
    """Names for the rows and a title for them, from the columns that vary; None if none does."""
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
    return float(f"{value:.6g}") if isinstance(value, float) and abs(value) < 1e5 else value


def plot_standardized(
    fit: Fit,
    at: Any,
    ax: Any,
    which: str,
    contrast: str | None,
    data: Any,
    end: float | None,
    alpha: float | None,
    given: Any,
) -> Any:
    labels, right = Labels(given, fit), checked_end(fit, end)
    ends = curve_ends(fit, right)
    # The mean is over all the strata, so by default it stops with the first of them.
    last = ends.min() if end is None and is_steps(fit) else ends.max()
    times = time_grid(fit, np.array([last]), 300)
    found = standardize(fit, at, times, which, contrast, data, 0.05 if alpha is None else alpha)
    found = found[["estimate", *["lower", "upper"] * (alpha is not None)]]
    firsts = found.index[:: len(times)]
    settings = {name: firsts.get_level_values(name).tolist() for name in at}
    names, title = name_settings(settings, labels) or ([""] * len(firsts), None)
    columns = {name: found[name].to_numpy().reshape(len(firsts), -1) for name in found}
    tables, y = _cut(times, columns, np.full(len(firsts), last)), _STANDARDIZED[which]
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
    ratio, tails = contrast == "ratio", [tail_starts(fit, right).min()] * len(tables)
    held = hold(lines, without_wild_tails(tables, tails, null=ratio, log=ratio))
    ylim = limits(ax, held, null=ratio, log=ratio)
    if contrast:
        guide(ax.axhline, contrast == "ratio")
    else:
        ylim = 0, 1.02 if which == "survival" else ylim[1]
    if contrast == "ratio":
        ax.set_yscale("log")
        plain_log_axis(ax.yaxis)
    ax.set(xlim=(0, last if end is None else right), ylim=ylim)
    return finish(ax, labels.time(fit.schema), y, drawn, lines, shown * any(shown), title)
