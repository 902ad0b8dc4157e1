"""Plots of estimates, of the search, and of the families."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtymodels.families import Family, get_family
from frailtymodels.tables._labels import Labels, show
from frailtymodels.tables._terms import coefficient_titles

from ._canvas import axes_sharing, curve, finish, label, panels, plain_log_axis, reference_line
from ._style import VERBATIM, curve_style, ink, paper

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from frailtymodels.fit._fit import Fit

_MOST_LABELS = 50  # more groups are drawn by rank, without their names
_MOST_BARS = 200  # intervals that are drawn of ranked groups
_ROWS = "frailtymodels_rows"  # the attribute of the axes that lists their groups
_FARTHEST = 10  # times beyond the means that the axis follows an interval


def plot_trace(fit: "Fit", trace: pd.DataFrame, ax: Any, user_labels: Any) -> Any:
    """Draw the estimates and the log-likelihood at each iteration of the search.

    They take a panel each, or twin y axes if the user gives a single ``ax``.
    """
    labels = Labels(user_labels, fit)
    names = coefficient_titles(fit, labels)
    names += map(labels.name, trace.columns[len(names) : -1])
    twin = hasattr(ax, "twinx")
    left, right = (ax, ax.twinx()) if twin else panels(ax, 2, stacked=True)
    steps, (*estimates, llf) = trace.index.to_numpy(), trace.to_numpy().T
    lines = [curve(left, steps, values, marker=".") for values in estimates]
    last = curve(
        right,
        steps,
        llf,
        color=ink(left, 0.6),
        marker="o",
        markerfacecolor=paper(left),
        markersize=4,
    )
    right.ticklabel_format(axis="y", useOffset=False)
    for panel in (left, right):
        panel.locator_params(axis="x", integer=True)
    label(right, "Iteration", "Log-likelihood")
    lines, names = lines + [last] * twin, names + ["Log-likelihood"] * twin
    return finish(left, "Iteration", "Estimate", trace, lines, names)


def plot_frailties(table: pd.DataFrame, ax: Any, alpha: float, labels: Labels | None = None) -> Any:
    """Draw each group's frailty and its interval, by name if there is room and else by rank.

    ``table`` has the columns mean, lower and upper, and the groups' labels as its index.
    """
    from ._layout import adapt, give_way, room

    table = table[["mean", "lower", "upper"]].sort_values("mean")
    table, labels = table[np.isfinite(table["mean"])], labels or Labels(None)
    if table.empty:
        raise ValueError("No frailty has a finite mean to plot.")
    groups = [str(name or "Group") for name in table.index.names]
    name, what = labels.group(":".join(groups)), f"Frailty ({100 * (1 - alpha):g}% interval)"
    mean, lower, upper = table.to_numpy().T
    low = min(max(np.nanmin([*lower, 1]), mean.min() / _FARTHEST, 1e-4), 0.8)
    high = max(min(np.nanmax([*upper, 1]), mean.max() * _FARTHEST), 1.25)
    span = low * (low / high) ** 0.03, high * (high / low) ** 0.03
    mean, ends = mean.clip(low), np.clip([lower, upper], *span)
    count = len(table)

    named = count <= _MOST_LABELS
    (ax,) = panels(ax, 1, height=max(1.2 + 0.17 * count, 2.2) if named else 4)
    color = curve_style(0, ax)["color"]
    if named and room(ax)[1] - 45 >= 6 * count:
        texts = [labels.level(groups[0], x) if len(groups) == 1 else show(x) for x in table.index]
        place, texts = _shared_rows(ax, list(table.index), texts)
        ax.plot(mean, place, "o", color=color, markersize=3.5)
        ax.hlines(place, *ends, color=color, linewidth=1)
        reference_line(ax.axvline, 1)
        ax.set(xscale="log", xlim=span, ylim=(-0.7, len(texts) - 0.3))
        plain_log_axis(ax.xaxis)
        for each in [*(x for x in axes_sharing(ax, "y") if hasattr(x, _ROWS)), ax]:
            adapt(each, partial(_name_rows, each, texts))
        widest = max((text.get_window_extent().width for text in ax.get_yticklabels()), default=0)
        give_way(ax, left=widest * 72 / ax.figure.dpi - 20)
        return finish(ax, what, name, table)
    # Bars for evenly spaced ranks stay apart however many clusters there are.
    rank = np.arange(1, count + 1)
    bars = np.linspace(0, count - 1, min(count, _MOST_BARS)).astype(int)
    ax.plot(rank, mean, color=color)
    ax.vlines(rank[bars], *ends[:, bars], color=color, alpha=0.3, linewidth=0.7, snap=False)
    reference_line(ax.axhline, 1)
    ax.set(yscale="log", ylim=span)
    plain_log_axis(ax.yaxis)
    shown = f" (intervals for {len(bars)} of {count:,})" * (len(bars) < count)
    return finish(ax, f"{name}, ranked by frailty{shown}", what, table)


def _shared_rows(ax: Any, groups: list[Any], names: list[str]) -> tuple[list[int], list[str]]:
    """Return each group's row, and all the rows' names. On a shared axis a group keeps its row."""
    own = list(zip(groups, names, strict=True))
    earlier = max(
        (getattr(other, _ROWS, []) for other in axes_sharing(ax, "y")), key=len, default=[]
    )
    rows = list(dict.fromkeys(earlier + own))
    setattr(ax, _ROWS, rows)
    return [rows.index(row) for row in own], [name for _, name in rows]


def _name_rows(ax: Any, names: list[str]) -> None:
    """Write the names along the y axis, in the largest type at which they fit."""
    from ._layout import points, room, text_width

    width, height = room(ax)
    longest = max(text_width(name, 10) for name in names)
    size = min(
        points("small"), (height - 45) / len(names) / 1.15, max(5 * width / (longest or 1), 5)
    )
    ax.set_yticks(np.arange(len(names)), names, fontsize=max(size, 3), **VERBATIM)


def plot_densities(
    tau: float = 0.3,
    families: Sequence[str | Family] = ("gamma", "lognormal", "invgauss", "pvf", "posstab"),
    *,
    end: float = 4.0,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the densities of frailty families that share one Kendall's tau.

    Parameters
    ----------
    tau : float
        Kendall's tau, between 0 and 1. A family that cannot reach it is named in the legend,
        and not drawn.
    families : sequence of str or Family
        The families to draw.
    end : float
        The largest frailty shown.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Figure
        Its ``plot_data`` has the densities drawn, with a column for each family.

    Examples
    --------
    >>> figure = plot_densities(0.3, ["gamma", "lognormal"])
    """
    if not 0 < tau < 1:
        raise ValueError(f"tau must lie between 0 and 1; got {tau!r}.")
    laws = [
        get_family(family) for family in ([families] if isinstance(families, str) else families)
    ]
    (axes,) = panels(ax, 1)
    w = end * np.linspace(0, 1, 600)[1:] ** 2
    lines, names, top, drawn = [], [], 0.0, {}
    for law in laws:
        try:
            theta = law.theta_from_tau(tau)
        except ValueError:
            lines += axes.plot([], [], linestyle="none")
            names.append(f"{law.title}: cannot reach this tau")
            continue
        density = law.pdf(w, theta)
        top = max(top, density[w > end / 100].max())  # some are infinite at 0
        lines.append(curve(axes, w, density))
        drawn[law.title] = density
        names.append(f"{law.title}, \u03b8 = {theta:.3f}")
    axes.set(xlim=(0, end), ylim=(0, 1.1 * top or 1))
    table = pd.DataFrame(drawn, pd.Index(w, name="frailty"))
    return finish(axes, "Frailty", "Density", table, lines, names, f"Kendall's tau = {tau:g}")
