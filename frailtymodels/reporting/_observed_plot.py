"""Observed curves under the model's, with the numbers at risk."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats, Ints
from ..data._values import sorted_levels
from ..inference._fit import Fit
from ..inference._observed import at_risk, observed
from ._canvas import MOST_CURVES, VERBATIM, curve, finish, key, panels
from ._columns import fitted_column, is_number
from ._curve_plots import checked_end, is_steps, stack
from ._labels import Labels, show, variable_of

_MOST_VALUES = 8  # of a number that is taken for a set of levels
_SAMPLE = 22  # points of a curve that stand for its name


def _split(column: pd.Series, name: str, factor: bool, labels: Labels) -> tuple[Ints, list[str]]:
    """A number with many values is cut into thirds."""
    if is_number(column) and not factor and column.nunique() > _MOST_VALUES:
        cuts = np.unique([float(f"{q:.4g}") for q in np.quantile(column, [1 / 3, 2 / 3])])
        inner = [f">{show(a)} to {show(b)}" for a, b in itertools.pairwise(cuts)]
        names = [f"\u2264{show(cuts[0])}", *inner, f">{show(cuts[-1])}"]
        return cuts.searchsorted(column.to_numpy(float)), names
    codes, levels = sorted_levels(column)
    return codes, [labels.level(name, level) for level in levels]


def _groups(fit: Fit, by: dict[str, pd.Series], labels: Labels) -> tuple[list[Ints], list[str]]:
    factors = [f.expression for f in fit.schema.design.factors.values() if f.levels is not None]
    factor = {*map(variable_of, factors + fit.schema.strata)}
    parts = [_split(column, name, name in factor, labels) for name, column in by.items()]
    if not parts:
        return [np.arange(fit.counts.rows)], ["All"]
    cells, group = np.unique([codes for codes, _ in parts], axis=1, return_inverse=True)
    if cells.shape[1] > MOST_CURVES:
        raise ValueError(f"by makes {cells.shape[1]} groups; a plot can show {MOST_CURVES}.")
    names = [", ".join(own[k] for (_, own), k in zip(parts, cell, strict=True)) for cell in cells.T]
    return [np.flatnonzero(group.ravel() == k) for k in range(len(names))], names


def plot_observed(
    fit: Fit,
    by: Any,
    ax: Any,
    which: str | None,
    kind: str | None,
    data: Any,
    end: float | None,
    counts: bool,
    given: Any,
) -> Any:
    from ._layout import adapt

    by = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(by, list | tuple) or not all(isinstance(name, str) for name in by):
        raise ValueError("by must be a column's name, or a list of names.")
    columns = {name: fitted_column(fit, name, data, "plot_observed") for name in by}
    labels, end = Labels(given, fit, also=columns), checked_end(fit, end)
    own, (groups, names) = fit.rows("plot_observed").data, _groups(fit, columns, labels)
    found = observed(fit, groups, which, kind, end)

    (ax,) = panels(ax, 1, height=4 + 0.17 * (len(groups) + 1) * counts)
    lines, pale = [], {"linewidth": 3.0, "alpha": 0.35, "zorder": 1.8, "solid_joinstyle": "miter"}
    for table in found.tables:
        time = table["time"].to_numpy()
        lines.append(curve(ax, time, table["model"].to_numpy(), None, is_steps(fit), linewidth=1.2))
        curve(
            ax, time, table["observed"].to_numpy(), None, True, color=lines[-1].get_color(), **pale
        )
    drawn, survival = stack(found.tables, names), found.which == "survival"
    top = 1.02 if survival else 1.05 * drawn[["observed", "model"]].max(axis=None) or 1
    ax.set(xlim=(0, end), ylim=(0, top))

    color = "black" if by else lines[0].get_color()
    handles = [*lines * bool(by), key(color=color, **pale), key(color=color, linewidth=1.2)]
    model = "Model" if found.kind == "marginal" else "Model, at the fitted frailties"
    texts = [*names * bool(by), "Kaplan\u2013Meier" if survival else "Observed", model]
    x, y = labels.time(fit.schema), "Survival" if survival else "Mean number of events"
    if counts:
        ax.set_xlabel(x, **VERBATIM)
        counters: list[Any] = [partial(at_risk, own, rows) for rows in groups]
        adapt(ax, _RiskTable(ax, end, names if by else [""], counters, lines).place)
    return finish(ax, x, y, drawn, handles, texts, ", ".join(map(labels.name, by)) or None)


def _sample(line: Any, start: tuple[float, float], transform: Any) -> Any:
    from matplotlib.offsetbox import AnnotationBbox, DrawingArea

    area, copy = DrawingArea(_SAMPLE, 2), key()
    copy.update_from(line)
    copy.set(data=([0, _SAMPLE], [1, 1]), transform=area.get_transform(), clip_on=False)
    area.add_artist(copy)
    style: dict[str, Any] = {"frameon": False, "pad": 0, "box_alignment": (0, 0.5)}
    return line.axes.add_artist(AnnotationBbox(area, start, xycoords=transform, **style))


class _RiskTable:
    """The numbers stand below the ticks, with the names beside them.

    Long names go above them or, for want of height, give way to samples of the curves.
    """

    def __init__(
        self,
        ax: Any,
        end: float,
        names: list[str],
        counters: list[Callable[[Floats], Floats]],
        lines: list[Any],
    ) -> None:
        self.ax, self.end, self.names, self.counters = ax, end, names, counters
        self.lines = lines
        self.texts: list[Any] = []

    def place(self) -> None:
        from matplotlib.ticker import MaxNLocator
        from matplotlib.transforms import blended_transform_factory as blend

        from ._layout import give_way, in_points, points, room, text_width, wrap

        ax, first, (width, height) = self.ax, not self.texts, room(self.ax)
        short = height < 75 * len(self.names)  # so that names above would crowd out the curves
        size = points("x-small" if short and width < 350 else "small")
        while self.texts:
            self.texts.pop().remove()
        most = max(count(np.linspace(0, self.end, 50)).max() for count in self.counters)
        cell = max(text_width(f"{most:,}", size), text_width(f"{self.end:.0f}", "medium"))
        longest = max(text_width(name, size) for name in self.names)
        beside = longest <= max(0.2 * width, min(0.36 * width, 90) * short)
        if sampled := short and not beside:
            beside, longest = True, _SAMPLE
        left = longest + cell / 2 + 8 if beside else cell / 2
        bins = int(np.clip((width - max(left, 45)) / (cell + 16), 2, 8))
        ticks: Any = MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(0, self.end)
        ticks, limits = ticks[ticks <= self.end * (1 + 1e-9)], ax.get_xlim()
        ax.set(xticks=ticks, xlim=limits)

        def write(x: float, y: float, text: str, transform: Any, **style: Any) -> None:
            style |= {"fontsize": size, "va": "top", "transform": transform, **VERBATIM}
            self.texts.append(ax.text(x, y, text, **style))

        corner, y = in_points(ax, 0, 0), -14 - 2.4 * points("medium")
        write(
            -left if longest and beside else -cell / 2, y, "Number at risk", corner, weight="bold"
        )
        for name, count, line in zip(self.names, self.counters, self.lines, strict=True):
            y -= 1.4 * size
            name = name if beside else wrap(name, width - 55, size)
            if sampled:
                self.texts.append(_sample(line, (-left, y - 0.4 * size), corner))
            else:
                write(-left, y, name, corner, style="normal" if beside else "italic")
            y -= 0 if beside else 1.25 * size * (1 + name.count("\n"))
            for tick, number in zip(ticks, count(ticks), strict=True):
                write(tick, y, f"{number:,}", blend(ax.transData, corner), ha="center")
        give_way(ax, left=(left - 35) * first, below=(-y + size - 28) * first)
