"""Legends that cover nothing: in a free corner, or else outside. This module imports matplotlib."""

import math
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ._canvas import MOST_CURVES, VERBATIM
from ._layout import Responsive, adapt, give_way, points, room, settle, text_width, wrap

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
_KEY = "frailtymodels_key"


def add_legend(ax: Any, handles: list[Any], names: list[str], title: str | None) -> None:
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(name)  # for a legend that the user makes
    earlier = getattr(ax.get_legend(), _KEY, None)
    if earlier is not None:
        handles, names = earlier.handles + handles, earlier.names + names
        title = title if title == earlier.title else None
    key = _Key(ax, handles, names, title)
    adapt(ax, key.place)


class _Key:
    def __init__(self, ax: Any, handles: list[Any], names: list[str], title: str | None) -> None:
        self.ax, self.handles, self.names, self.title = ax, handles, names, title
        self.size = points("small" if len(names) <= 10 else "x-small")
        self.box: Any = None

    def _make(self, width: float, columns: int, **where: Any) -> tuple[float, float]:
        """Returns the size in points."""
        handles, names, most = self.handles, self.names, MOST_CURVES
        if len(names) > most + 2:
            handles = [*handles[:most], Line2D([], [], color="0.75", linewidth=0.6)]
            names = [*names[:most], f"{len(names) - most:,} more"]
        # matplotlib hides a label that starts with an underscore, so the text is set afterwards.
        style = {"fontsize": self.size, "title_fontsize": self.size, **_STYLE, **where}
        self.box = self.ax.legend(handles, ["label"] * len(names), ncols=columns, **style)
        setattr(self.box, _KEY, self)
        if self.title:
            self.box.set_title(wrap(self.title, width, self.size))
        self.box.get_title().update(VERBATIM)
        for text, name in zip(self.box.get_texts(), names, strict=True):
            text.update({"text": wrap(name, width - 3.5 * self.size, self.size), **VERBATIM})
        return tuple(self.box.get_window_extent().size * 72 / self.ax.figure.dpi)

    def place(self) -> None:
        ax, first = self.ax, self.box is None
        if not first and ax.get_legend() is not self.box:
            return  # removed or replaced since
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        settle(ax)
        width, height = ax.bbox.size * 72 / ax.figure.dpi
        if len(self.names) <= 10 and self._inside(width - 8):
            return
        shown = self.names[:MOST_CURVES]
        column = max(text_width(name, self.size) for name in shown) + 4.2 * self.size
        if column < 0.33 * room(ax)[0] and width > 280:
            beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
            size = self._make(0.33 * room(ax)[0], 1, **beside)
            if size[1] <= height:
                give_way(ax, right=size[0] * first)
                return
        count = len(shown) + (len(self.names) > len(shown))
        columns = math.ceil(count / math.ceil(count / max(1, int(width / column))))
        lift = 1 + (4 + 18 * bool(ax.get_title())) / height
        above = {"loc": "lower left", "bbox_to_anchor": (0, lift), "borderaxespad": 0}
        size, figure = self._make(width, columns, **above), ax.figure.figure
        give_way(ax, above=(size[1] - 14) * first)
        engine = figure.get_layout_engine()
        if first and isinstance(engine, Responsive) and len(figure.axes) == 1 and size[1] > 60:
            figure.set_figheight(figure.get_figheight() + (size[1] - 40) / 72)
            engine.size = tuple(figure.get_size_inches())

    def _inside(self, width: float) -> bool:
        self._make(width, 1, loc=_PLACES[0])
        drawn = _drawn(self.ax)
        for place in _PLACES:
            self.box.set_loc(place)
            box = self.box.get_window_extent()
            within = all(self.ax.bbox.contains(*corner) for corner in box.get_points())
            box = box.padded(2 * self.ax.figure.dpi / 72)
            if within and not any(path.intersects_bbox(box, filled) for path, filled in drawn):
                return True
        return False


def _drawn(ax: Any) -> list[tuple[Any, bool]]:
    """The paths on these axes and their twins, in pixels, and whether each is filled."""
    out = []
    for each in (a for a in ax.figure.axes if np.array_equal(a.bbox.bounds, ax.bbox.bounds)):
        each.get_xlim(), each.get_ylim()  # brings the limits up to date
        for artist in [*each.lines, *each.patches]:
            path = artist.get_transform().transform_path(artist.get_path())
            out.append((path, not isinstance(artist, Line2D)))
        for group in each.collections:
            filled = not isinstance(group, LineCollection)
            out += [(group.get_transform().transform_path(p), filled) for p in group.get_paths()]
    return [(path, filled) for path, filled in out if len(path.vertices)]
