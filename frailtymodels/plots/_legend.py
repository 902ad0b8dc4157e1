"""Legends that cover nothing: in a free corner, or else outside. This module imports matplotlib."""

import math
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ._canvas import MOST_CURVES, VERBATIM, faint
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


def _as_label(name: str) -> str:
    """What matplotlib's own legend shows as this name: it hides _x, and typesets $x$."""
    if rcParams["text.parse_math"] or rcParams["text.usetex"]:
        name = name.replace("$", r"\$")
    return " " + name if name.startswith("_") else name


def add_legend(ax: Any, handles: list[Any], names: list[str], title: str | None) -> None:
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(_as_label(name))  # for a legend that the user makes
    if (earlier := getattr(ax.get_legend(), _KEY, None)) is not None:
        handles, names = (
            earlier.handles[: earlier.ours] + handles,
            earlier.names[: earlier.ours] + names,
        )
        title = title if title == earlier.title else None
    # What the user has labelled stays in the legend.
    theirs = [each for each in ax.get_legend_handles_labels()[0] if each not in handles]
    labels = [each.get_label() for each in theirs]
    key = _Key(ax, handles + theirs, names + labels, title, ours=len(names))
    adapt(ax, key.place)
    keep_on_page(ax)  # shorter axes may have wider ticks


class _Key:
    def __init__(
        self, ax: Any, handles: list[Any], names: list[str], title: str | None, ours: int
    ) -> None:
        self.ours = ours  # how many names are plain text; the user's own labels follow
        self.ax, self.handles, self.names, self.title = ax, handles, names, title
        self.size = 0.0  # of the type
        self.box: Any = None

    def _make(self, width: float, columns: int, **where: Any) -> tuple[float, float]:
        """Returns the size in points."""
        handles, names, most = self.handles, self.names, MOST_CURVES
        if len(names) > most + 2:
            handles = [*handles[:most], Line2D([], [], **faint(self.ax))]
            names = [*names[:most], f"{len(names) - most:,} more"]
        # matplotlib hides a label that starts with an underscore, so the text is set afterwards.
        style = {"fontsize": self.size, "title_fontsize": self.size, **_STYLE, **where}
        self.box = self.ax.legend(handles, ["label"] * len(names), ncols=columns, **style)
        setattr(self.box, _KEY, self)
        if self.title:
            self.box.set_title(wrap(self.title, width, self.size))
        self.box.get_title().update(VERBATIM)
        for k, (text, name) in enumerate(zip(self.box.get_texts(), names, strict=True)):
            if k >= self.ours and "$" in name:
                text.set_text(name)  # their mathematics is typeset, and cannot be wrapped
            else:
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
        usual = points("small" if len(self.names) <= 10 else "x-small")
        for self.size in (usual, 0.85 * usual) if width < 280 else (usual,):
            if len(self.names) <= 16 and self._inside(width - 8):
                return
        if width > 280 and len(self.names) > 3 and len(_twins(ax)) == 1:
            beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
            size = self._make(0.36 * room(ax)[0], 1, **beside)
            if size[1] <= height and width - size[0] > 0.45 * room(ax)[0]:
                give_way(ax, right=size[0] * first)
                return
        figure, tall = ax.figure.figure, self._above(width, height)
        engine = figure.get_layout_engine()
        if first and isinstance(engine, Responsive):
            figure.set_figheight(figure.get_figheight() + max(tall - 40, 0) / 72)
            engine.size = tuple(figure.get_size_inches())
            return
        while tall > 0.4 * height and self.size > 5.5:
            self.size -= 0.5
            tall = self._above(width, height)
        give_way(ax, above=(tall - 14) * first)

    def _above(self, width: float, height: float) -> float:
        shown, ax = self.names[:MOST_CURVES], self.ax
        column = max(text_width(name, self.size) for name in shown) + 4.2 * self.size
        count = len(shown) + (len(self.names) > len(shown))
        columns = math.ceil(count / math.ceil(count / max(1, int(width / column))))
        lift = 1 + (4 + 18 * bool(ax.get_title())) / height
        above = {"loc": "lower left", "bbox_to_anchor": (0, lift), "borderaxespad": 0}
        return self._make(width, columns, **above)[1]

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


def _twins(ax: Any) -> list[Any]:
    return [ax] + [
        other
        for other in ax.figure.axes
        if other is not ax and np.array_equal(other.bbox.bounds, ax.bbox.bounds)
    ]


def _drawn(ax: Any) -> list[tuple[Any, bool]]:
    """The paths on these axes and their twins, in pixels, and whether each is filled."""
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
