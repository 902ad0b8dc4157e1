"""Plots of estimates, of the search, and of the families."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..families import Family, get_family
from ..inference._fit import Fit
from ..inference._wald import hazard_ratios
from ._canvas import VERBATIM, label, legend, panels, plain_log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 50
_MOST_BARS = 200


def plot_trace(trace: pd.DataFrame, ax: Any) -> Any:
    left, right = (ax, ax.twinx()) if hasattr(ax, "twinx") else panels(ax, 2)
    lines = left.plot(trace.index, trace.iloc[:, :-1].to_numpy(), marker=".")
    if len(lines) <= 10:
        legend(left, lines, trace.columns[:-1])
    right.plot(trace.index, trace.iloc[:, -1], marker=".", color="black")
    right.ticklabel_format(axis="y", useOffset=False)
    for panel in (left, right):
        panel.locator_params(axis="x", integer=True)
    label(left, "Iteration", "Estimate")
    return label(right, "Iteration", "Log-likelihood")


def _intervals(ax: Any, table: pd.DataFrame) -> Any:
    """A named row for each estimate, lower and upper, the first at the top."""
    (ax,) = panels(ax, 1, height=1.3 + len(table) * (0.3 if len(table) < 15 else 0.17))
    estimate, lower, upper = table.to_numpy().T
    place = np.arange(len(table))
    (dots,) = ax.plot(estimate, place, "o", markersize=4)
    ax.hlines(place, lower, upper, color=dots.get_color())
    ax.axvline(1, color="0.5", linestyle="--", linewidth=0.8)
    size = "medium" if len(table) < 15 else "small"
    ax.set_yticks(place, list(map(str, table.index)), fontsize=size, **VERBATIM)
    ax.set(xscale="log", ylim=(len(table) - 0.4, -0.6))
    plain_log_axis(ax.xaxis)
    return ax


def plot_hazard_ratios(fit: Fit, ax: Any, alpha: float) -> Any:
    table = hazard_ratios(fit, alpha).dropna()
    if table.empty:
        raise ValueError("The model has no coefficients with intervals to plot.")
    return label(
        _intervals(ax, table), f"Hazard ratio ({100 * (1 - alpha):g}% interval)", "Covariate"
    )


def plot_frailties(table: pd.DataFrame, ax: Any, alpha: float) -> Any:
    """``table`` has the columns mean, lower and upper, and the groups' labels as its index."""
    table = table[["mean", "lower", "upper"]].sort_values("mean")
    table = table[np.isfinite(table["mean"])].clip(lower=1e-12)
    name, title = (
        ", ".join(map(str, table.index.names)),
        f"Frailty ({100 * (1 - alpha):g}% interval)",
    )
    if len(table) <= _MOST_LABELS:
        return label(_intervals(ax, table[::-1]), title, name)
    # Bars for evenly spaced ranks stay apart however many clusters there are.
    (ax,) = panels(ax, 1)
    rank = np.arange(1, len(table) + 1)
    bars = np.linspace(0, len(table) - 1, min(len(table), _MOST_BARS)).astype(int)
    (line,) = ax.plot(rank, table["mean"].to_numpy())
    ends = table[["lower", "upper"]].to_numpy()[bars].T
    ax.vlines(rank[bars], *ends, color=line.get_color(), alpha=0.4, linewidth=0.8)
    ax.axhline(1, color="0.5", linestyle="--", linewidth=0.8)
    ax.set_yscale("log")
    plain_log_axis(ax.yaxis)
    shown = f" (intervals for {len(bars)} of {len(table):,})" * (len(bars) < len(table))
    return label(ax, f"{name}, ranked by frailty{shown}", title)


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
        A family that cannot reach it is named in the legend, and not drawn.
    families : sequence of str
    end : float
        The largest frailty shown.
    ax : matplotlib Axes, optional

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
    lines, names, top = [], [], 0.0
    for law in laws:
        try:
            theta = law.theta_from_tau(tau)
        except ValueError:
            lines += axes.plot([], [], linestyle="none")
            names.append(f"{law.title}: cannot reach this tau")
            continue
        density = law.pdf(w, theta)
        top = max(top, density[w > end / 100].max())  # some are infinite at 0
        lines += axes.plot(w, density)
        names.append(f"{law.title}, theta = {theta:.3f}")
    axes.set(xlim=(0, end), ylim=(0, 1.1 * top or 1))
    legend(axes, lines, names, f"Kendall's tau = {tau:g}")
    return label(axes, "Frailty", "Density")
