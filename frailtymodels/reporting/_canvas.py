"""What all plots share. Users' text is never read as mathematics."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keywords for any text that may hold a user's names.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(ax: Any, count: int, height: float = 4.0) -> list["Axes"]:
    """The user's axes, or a new figure with this many."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} axes.")
        return axes[:count]
    from matplotlib import pyplot

    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    size = (6.4, height) if count == 1 else (3.8 * columns, 3.2 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label(ax: "Axes", x: str, y: str) -> Any:
    """Label the axes, and return the figure that holds them."""
    ax.set_xlabel(x, **VERBATIM)
    ax.set_ylabel(y, **VERBATIM)
    return ax.figure.figure


def legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], title: str | None = None
) -> None:
    """matplotlib hides a label that starts with an underscore, so the text is set afterwards."""
    box = ax.legend(handles, ["label"] * len(handles), title=title, edgecolor="none")
    box.get_title().update(VERBATIM)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.update({"text": name, **VERBATIM})


def plain_log_axis(axis: Any) -> None:
    """Ticks such as 0.5, 1, 2, not powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    span = high / low
    steps = (1,) if span > 300 else (1, 2, 5) if span > 6 else (1, 1.5, 2, 3, 4, 6, 8)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if span > 2 else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())
