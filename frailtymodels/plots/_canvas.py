"""What all plots share. Users' text is never read as mathematics.

A plot takes its axes from ``panels``, draws with ``curve``, ``rug`` and ``guide``, sets its limits,
and ends with ``finish``.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keywords for any text that may hold a user's names.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_CURVES = 30  # that get a look of their own, and a line in the legend
MOST_POINTS = 2000

_BLACK = "#000000"  # which gives way to white on a dark ground
#: Okabe and Ito's colours, less the yellow. Dashes tell the curves apart in greyscale.
_COLORS = "#0072B2", "#D55E00", "#009E73", _BLACK, "#CC79A7", "#E69F00", "#56B4E9"
_DASHES = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (3, *[1] * 5))
_CURVE = "frailtymodels_curve"
_LIMITS = "frailtymodels_limits"


def panels(ax: Any, count: int, height: float = 4.0, stacked: bool = False) -> list["Axes"]:
    """The user's axes, or a new figure with this many."""
    from matplotlib import axes, pyplot

    from ._layout import Responsive, regrid

    if ax is not None:
        given = list(np.ravel(ax))
        if not all(isinstance(each, axes.Axes) for each in given):
            raise ValueError(f"ax must be matplotlib axes; got a {type(ax).__name__}.")
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} axes.")
        return given[:count]
    columns = 1 if stacked else count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    size = (6.4, height) if count == 1 else (7.0, (2.4 if columns == 3 else 2.9) * rows)
    figure = pyplot.figure(figsize=size, layout=(engine := Responsive()))
    out = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in out:
        panel.spines[["top", "right"]].set_visible(False)
    if count > 1 and not stacked:
        engine.steps.append(partial(regrid, out))
    return out


def paper(*grounds: Any) -> Any:
    """The colour of the first of these axes or figures that is not transparent, as RGB."""
    from matplotlib import colors, rcParams

    for ground in grounds:
        if (color := colors.to_rgba(ground.get_facecolor()))[3] > 0:
            return np.array(color[:3])
    return 1 - np.array(colors.to_rgb(rcParams["text.color"]))


def ink(ax: Any, strength: float = 1.0) -> tuple[float, ...]:
    """A grey between the ground's colour, at 0, and black or white, whichever shows on it."""
    ground = paper(ax, ax.figure, ax.figure.figure)
    full = float(ground.mean() < 0.5)
    return tuple((ground + strength * (full - ground)).tolist())


def faint(ax: Any) -> dict[str, Any]:
    """The look of the curves that are too many to name."""
    return {"color": ink(ax, 0.25), "linestyle": "-", "linewidth": 0.6, "zorder": 1.5}


def look(k: int, ax: Any = None) -> dict[str, Any]:
    """The colour and dashes of curve number k. Colours that the user has set come first."""
    from matplotlib import rcParams, rcParamsDefault

    if k >= MOST_CURVES and ax is not None:
        return faint(ax)
    cycle, colors = rcParams["axes.prop_cycle"], _COLORS
    if cycle != rcParamsDefault["axes.prop_cycle"]:
        colors = cycle.by_key().get("color", colors)
    color: Any = colors[k % len(colors)]
    if color == _BLACK and ax is not None:
        color = ink(ax)
    return {"color": color, "linestyle": _DASHES[k % len(_DASHES)]}


def curve(ax: "Axes", x: Any, y: Any, band: Any = None, steps: bool = False, **style: Any) -> Any:
    """A line, over a ``band`` of (lower, upper). Without a colour it takes the axes' next look."""
    new = "color" not in style
    if new:
        style = look(sum(hasattr(line, _CURVE) for line in ax.lines), ax) | style
    (line,) = ax.plot(x, y, drawstyle="steps-post" if steps else "default", **style)
    if new:
        setattr(line, _CURVE, True)
    if band is not None:
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.16, "linewidth": 0}
        ax.fill_between(x, band[0], band[1], step="post" if steps else None, **shade)
    return line


def key(**style: Any) -> Any:
    """A line for the legend alone."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def rug(ax: "Axes", values: Any, color: Any = None, row: int = 0) -> None:
    """Marks along the foot of the axes, which leave the limits alone."""
    from matplotlib.collections import LineCollection

    values = np.sort(values)
    values = np.unique(np.append(values[:: len(values) // MOST_POINTS + 1], values[-1:]))
    marks = [[(x, 0.025 * row), (x, 0.025 * row + 0.022)] for x in values]
    style: dict[str, Any] = {"colors": color or ink(ax, 0.75), "linewidths": 0.5, "alpha": 0.6}
    ax.add_collection(LineCollection(marks, transform=ax.get_xaxis_transform(), **style), False)


def guide(draw: Any, at: float) -> None:
    """A line to compare with; ``draw`` is ``ax.axhline`` or ``ax.axvline``."""
    draw(at, color=ink(draw.__self__, 0.55), linewidth=0.7, zorder=1.2)


def reach(estimate: Any, ends: Any, most: float = 0.6) -> tuple[float, float]:
    """Limits that hold the estimates, and the bands' ends up to ``most`` of their range beyond."""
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
    from ._layout import adapt, wrap_title

    ax.set_title(text, **VERBATIM)
    adapt(ax, partial(wrap_title, ax, text))


def legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], title: str | None = None
) -> None:
    """Name these, after any that an earlier plot named here, in a place where nothing is drawn."""
    from ._legend import add_legend

    add_legend(ax, list(handles), list(names), title)


def sharing(ax: Any, axis: str) -> list[Any]:
    """The other axes that share this one's "x" or "y" axis, and have something drawn on them."""
    group = ax.get_shared_x_axes() if axis == "x" else ax.get_shared_y_axes()
    return [other for other in group.get_siblings(ax) if other is not ax and other.has_data()]


def _hold_shared_plots(ax: Any) -> None:
    """Widen a shared axis, so that it still holds the plots that were drawn on it earlier."""
    own = {"x": (ax.get_xscale(), ax.get_xlim()), "y": (ax.get_yscale(), ax.get_ylim())}
    setattr(ax, _LIMITS, own)
    for axis, (scale, ends) in own.items():
        earlier = [getattr(x, _LIMITS)[axis] for x in sharing(ax, axis) if hasattr(x, _LIMITS)]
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
    """Label the axes, name any ``handles``, and hand over the numbers drawn as ``plot_data``."""
    _hold_shared_plots(ax)
    figure = label(ax, x, y)
    if len(names):
        legend(ax, handles, names, title)
    figure.plot_data = ax.plot_data = data  # type: ignore[attr-defined]
    return figure


def plain_log_axis(axis: Any) -> None:
    """Ticks such as 0.5, 1, 2, not powers of ten, and as many as there is room for."""
    from matplotlib.ticker import NullLocator

    from ._layout import PlainLogFormatter, PlainLogLocator

    axis.set_major_locator(PlainLogLocator())
    axis.set_major_formatter(PlainLogFormatter())
    axis.set_minor_locator(NullLocator())
