"""Legends that cover nothing: in a free corner, or else outside. This module imports matplotlib."""

import math
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ._layout import (
    Responsive,
    adapt,
    give_way,
    keep_on_page,
    points,
    room,
    settle,
    text_width,
    wrap,
)
from ._style import MOST_CURVES, VERBATIM, faint

_PLACES = "upper right", "upper left", "lower left", "lower right", "upper center", "lower center"
_STYLE = {
    "frameon": False,
    "alignment": "left",
    "handlelength": 2.4,
    "handletextpad": 0.5,
    "labelspacing": 0.3,
    "columnspacing": 1.2,
    "borderpad": 0.2,
}
_OWNER = "frailtymodels_key"  # the attribute that leads from matplotlib's legend to its _Legend


def _as_label(name: str) -> str:
    """Escape a name for matplotlib's own legend, which would hide _x and typeset $x$."""
    if rcParams["text.parse_math"] or rcParams["text.usetex"]:
        name = name.replace("$", r"\$")
    return " " + name if name.startswith("_") else name


def add_legend(ax: Any, handles: list[Any], names: list[str], title: str | None) -> None:
    """Make a legend of an earlier plot's entries, then these, and then the user's own."""
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(_as_label(name))  # for a legend that the user makes
    if (earlier := getattr(ax.get_legend(), _OWNER, None)) is not None:
        handles, names = (
            earlier.handles[: earlier.plain_count] + handles,
            earlier.names[: earlier.plain_count] + names,
        )
        title = title if title == earlier.title else None
    # What the user has labelled stays in the legend.
    theirs = [each for each in ax.get_legend_handles_labels()[0] if each not in handles]
    labels = [each.get_label() for each in theirs]
    key = _Legend(ax, handles + theirs, names + labels, title, plain_count=len(names))
    adapt(ax, key.place)
    keep_on_page(ax)  # shorter axes may have wider ticks


class _Legend:
    """A legend's entries, which can be laid out again when the figure changes size.

    Lengths are in points. ``box`` is matplotlib's legend, once there is one.
    """

    def __init__(
        self, ax: Any, handles: list[Any], names: list[str], title: str | None, plain_count: int
    ) -> None:
        self.plain_count = (
            plain_count  # how many names are plain text; the user's own labels follow
        )
        self.ax, self.handles, self.names, self.title = ax, handles, names, title
        self.font_size = 0.0
        self.box: Any = None

    def _make(self, width: float, columns: int, **where: Any) -> tuple[float, float]:
        """Make the legend at the place given, and return its width and height."""
        handles, names, most = self.handles, self.names, MOST_CURVES
        if len(names) > most + 2:
            handles = [*handles[:most], Line2D([], [], **faint(self.ax))]
            names = [*names[:most], f"{len(names) - most:,} more"]
        # matplotlib hides a label that starts with an underscore, so the text is set afterwards.
        style = {"fontsize": self.font_size, "title_fontsize": self.font_size, **_STYLE, **where}
        self.box = self.ax.legend(handles, ["label"] * len(names), ncols=columns, **style)
        setattr(self.box, _OWNER, self)
        if self.title:
            self.box.set_title(wrap(self.title, width, self.font_size))
        self.box.get_title().update(VERBATIM)
        for k, (text, name) in enumerate(zip(self.box.get_texts(), names, strict=True)):
            if k >= self.plain_count and "$" in name:
                text.set_text(name)  # their mathematics is typeset, and cannot be wrapped
            else:
                text.update(
                    {"text": wrap(name, width - 3.5 * self.font_size, self.font_size), **VERBATIM}
                )
        return tuple(self.box.get_window_extent().size * 72 / self.ax.figure.dpi)

    def place(self) -> None:
        """Put the legend inside the axes if it fits, or else beside them, or else above them."""
        ax, first = self.ax, self.box is None
        if not first and ax.get_legend() is not self.box:
            return  # removed or replaced since
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        settle(ax)
        width, height = ax.bbox.size * 72 / ax.figure.dpi
        usual = points("small" if len(self.names) <= 10 else "x-small")
        for self.font_size in (usual, 0.85 * usual) if width < 280 else (usual,):
            if len(self.names) <= 16 and self._try_inside(width - 8):
                return
        if width > 280 and len(self.names) > 3 and len(_twins(ax)) == 1:
            beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
            size = self._make(0.36 * room(ax)[0], 1, **beside)
            if size[1] <= height and width - size[0] > 0.45 * room(ax)[0]:
                give_way(ax, right=size[0] * first)
                return
        figure, tall = ax.figure.figure, self._make_above(width, height)
        engine = figure.get_layout_engine()
        if first and isinstance(engine, Responsive):  # a figure made here may grow to make room
            figure.set_figheight(figure.get_figheight() + max(tall - 40, 0) / 72)
            engine.size = tuple(figure.get_size_inches())
            return
        while tall > 0.4 * height and self.font_size > 5.5:
            self.font_size -= 0.5
            tall = self._make_above(width, height)
        give_way(ax, above=(tall - 14) * first)

    def _make_above(self, width: float, height: float) -> float:
        """Make the legend above the axes, in as many columns as fit, and return its height."""
        shown, ax = self.names[:MOST_CURVES], self.ax
        column = max(text_width(name, self.font_size) for name in shown) + 4.2 * self.font_size
        count = len(shown) + (len(self.names) > len(shown))
        rows = math.ceil(count / max(1, int(width / column)))
        columns = math.ceil(count / rows)
        lift = 1 + (4 + 18 * bool(ax.get_title())) / height
        above = {"loc": "lower left", "bbox_to_anchor": (0, lift), "borderaxespad": 0}
        return self._make(width, columns, **above)[1]

    def _try_inside(self, width: float) -> bool:
        """Move the legend round the axes, and say whether it found a place that is free."""
        self._make(width, 1, loc=_PLACES[0])
        drawn = _drawn_paths(self.ax)
        for place in _PLACES:
            self.box.set_loc(place)
            box = self.box.get_window_extent()
            within = all(self.ax.bbox.contains(*corner) for corner in box.get_points())
            box = box.padded(2 * self.ax.figure.dpi / 72)
            if within and not any(path.intersects_bbox(box, filled) for path, filled in drawn):
                return True
        return False


def _twins(ax: Any) -> list[Any]:
    """Return these axes and any that lie exactly on them, as those of ``twinx`` do."""
    return [ax] + [
        other
        for other in ax.figure.axes
        if other is not ax and np.array_equal(other.bbox.bounds, ax.bbox.bounds)
    ]


def _drawn_paths(ax: Any) -> list[tuple[Any, bool]]:
    """Return each path on these axes and their twins, in pixels, and whether it is filled."""
    out = []
    for each in _twins(ax):
        each.get_xlim(), each.get_ylim()  # brings the limits up to date
        for artist in [*each.lines, *each.patches]:
            path = artist.get_transform().transform_path(artist.get_path())
            out.append((path, not isinstance(artist, Line2D)))
        for group in each.collections:
            filled = not isinstance(group, LineCollection)
            out += [(group.get_transform().transform_path(p), filled) for p in group.get_paths()]
    return [(path, filled) for path, filled in out if len(path.vertices)]
