"""The steps that all plots share. Users' text is never read as mathematics.

A plot takes its axes from ``panels``, draws with ``curve``, ``rug`` and ``guide``, sets its
limits, and ends with ``finish``.

matplotlib is slow to import, so it is imported only inside functions. The same goes for
``_layout``, ``_legend`` and ``_risk_table``, which import it.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._style import VERBATIM, curve_style, ink

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 2000  # that are drawn of one curve, rug or scatter

# Attributes left on matplotlib's objects, by which a later plot knows an earlier one.
_CURVE = "frailtymodels_curve"  # on a line that has used up one of the looks
_LIMITS = "frailtymodels_limits"  # on axes: the scale and limits that their own plot needs


def panels(ax: Any, count: int, height: float = 4.0, stacked: bool = False) -> list["Axes"]:
    """Return ``count`` axes: the user's, or those of a new figure.

    ``height`` is that of a figure with one panel, in inches. ``stacked`` panels form one column.
    """
    from matplotlib import axes, pyplot

    from ._layout import Responsive, regrid

    if ax is not None:
        given = list(np.ravel(ax))
        if not all(isinstance(each, axes.Axes) for each in given):
            raise ValueError(f"ax must be matplotlib axes; got a {type(ax).__name__}.")
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} axes.")
        return given[:count]
    side_by_side = 2 if count == 4 else min(count, 3)
    columns = 1 if stacked else side_by_side
    rows = math.ceil(count / columns)
    size = (6.4, height) if count == 1 else (7.0, (2.4 if columns == 3 else 2.9) * rows)
    figure = pyplot.figure(figsize=size, layout=(engine := Responsive()))
    out = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in out:
        panel.spines[["top", "right"]].set_visible(False)
    if count > 1 and not stacked:
        engine.steps.append(partial(regrid, out))
    return out


def curve(ax: "Axes", x: Any, y: Any, band: Any = None, steps: bool = False, **style: Any) -> Any:
    """Draw a line over a ``band`` of (lower, upper), and return the line.

    Unless ``style`` has a colour, the line takes the next look that these axes have not used.
    """
    takes_next_look = "color" not in style
    if takes_next_look:
        style = curve_style(sum(hasattr(line, _CURVE) for line in ax.lines), ax) | style
    (line,) = ax.plot(x, y, drawstyle="steps-post" if steps else "default", **style)
    if takes_next_look:
        setattr(line, _CURVE, True)
    if band is not None:
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.16, "linewidth": 0}
        ax.fill_between(x, band[0], band[1], step="post" if steps else None, **shade)
    return line


def key(**style: Any) -> Any:
    """Return a line that appears in the legend alone."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def rug(ax: "Axes", values: Any, color: Any = None, row: int = 0) -> None:
    """Mark values along the foot of the axes, in the given row, and leave the limits alone."""
    from matplotlib.collections import LineCollection

    values = np.sort(values)
    values = np.unique(np.append(values[:: len(values) // MOST_POINTS + 1], values[-1:]))
    marks = [[(x, 0.025 * row), (x, 0.025 * row + 0.022)] for x in values]
    style: dict[str, Any] = {"colors": color or ink(ax, 0.75), "linewidths": 0.5, "alpha": 0.6}
    ax.add_collection(
        LineCollection(marks, transform=ax.get_xaxis_transform(), **style), autolim=False
    )


def reference_line(draw: Any, at: float) -> None:
    """Draw a thin line to compare with. ``draw`` is ``ax.axhline`` or ``ax.axvline``."""
    draw(at, color=ink(draw.__self__, 0.55), linewidth=0.7, zorder=1.2)


def reach(estimate: Any, ends: Any, most: float = 0.6) -> tuple[float, float]:
    """Return limits that hold all the estimates, and as much of their bands as is sensible.

    The limits follow the bands' ``ends`` for up to ``most`` times the range of the estimates.
    """
    estimate, ends = (np.asarray(v, float)[np.isfinite(v)] for v in (estimate, ends))
    if not estimate.size:
        return 0.0, 1.0
    low, high, both = estimate.min(), estimate.max(), np.append(estimate, ends)
    room = most * (high - low) or np.inf
    low, high = max(both.min(), low - room), min(both.max(), high + room)
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


def label(ax: "Axes", x: str, y: str) -> Any:
    """Label the axes, and return the figure that holds them."""
    from matplotlib.ticker import AutoLocator

    from ._layout import SpacedLocator, adapt, keep_on_page, wrap_labels

    if type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(SpacedLocator())
    ax.set_xlabel(x, **VERBATIM)
    ax.set_ylabel(y, **VERBATIM)
    adapt(ax, partial(wrap_labels, ax, x, y))
    keep_on_page(ax)
    return ax.figure.figure


def title(ax: "Axes", text: str) -> None:
    """Give the axes a title that wraps to their width."""
    from ._layout import adapt, wrap_title

    ax.set_title(text, **VERBATIM)
    adapt(ax, partial(wrap_title, ax, text))


def legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], title: str | None = None
) -> None:
    """Name these, after any that an earlier plot named here, in a place where nothing is drawn."""
    from ._legend import add_legend

    add_legend(ax, list(handles), list(names), title)


def axes_sharing(ax: Any, axis: str) -> list[Any]:
    """Return the other axes that share this one's "x" or "y" axis and have something drawn."""
    group = ax.get_shared_x_axes() if axis == "x" else ax.get_shared_y_axes()
    return [other for other in group.get_siblings(ax) if other is not ax and other.has_data()]


def _hold_shared_plots(ax: Any) -> None:
    """Widen a shared axis, so that it still holds the plots that were drawn on it earlier."""
    own = {"x": (ax.get_xscale(), ax.get_xlim()), "y": (ax.get_yscale(), ax.get_ylim())}
    setattr(ax, _LIMITS, own)
    for axis, (scale, ends) in own.items():
        earlier = [getattr(x, _LIMITS)[axis] for x in axes_sharing(ax, axis) if hasattr(x, _LIMITS)]
        if others := [theirs for their_scale, theirs in earlier if their_scale == scale]:
            widest = np.min([ends, *others]), np.max([ends, *others])
            ax.set(**{f"{axis}lim": widest if ends[0] < ends[1] else widest[::-1]})


def finish(
    ax: "Axes",
    x: str,
    y: str,
    data: pd.DataFrame,
    handles: Sequence[Any] = (),
    names: Sequence[str] = (),
    title: str | None = None,
) -> Any:
    """Label the axes, name any ``handles`` in a legend with this title, and return the figure.

    ``data`` has the numbers drawn, which the user finds as ``plot_data`` on the figure and the
    axes.
    """
    _hold_shared_plots(ax)
    figure = label(ax, x, y)
    if len(names):
        legend(ax, handles, names, title)
    figure.plot_data = ax.plot_data = data  # type: ignore[attr-defined]
    return figure


def plain_log_axis(axis: Any) -> None:
    """Give a log axis ticks such as 0.5, 1 and 2, as many as there is room for."""
    from matplotlib.ticker import NullLocator

    from ._layout import PlainLogFormatter, PlainLogLocator

    axis.set_major_locator(PlainLogLocator())
    axis.set_major_formatter(PlainLogFormatter())
    axis.set_minor_locator(NullLocator())
