"""The numbers at risk, below a plot against time. This module imports matplotlib."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.offsetbox import AnnotationBbox, DrawingArea
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import blended_transform_factory as blend

from frailtymodels._utils._types import Floats

from ._canvas import key
from ._layout import give_way, in_points, points, room, text_width, wrap
from ._style import VERBATIM

_SAMPLE = 22  # the length, in points, of the piece of a curve that stands for its name


class _TableTicks(FixedLocator):
    """Ticks that one table chose for these limits. Tables on shared axes keep to them."""

    def __init__(self, ticks: Any, table: "RiskTable", limits: tuple[float, float]) -> None:
        super().__init__(ticks)
        self.table, self.limits = table, limits


def _sample(line: Any, start: tuple[float, float], transform: Any) -> Any:
    """Draw a short piece of line in this line's style, from ``start``, and return it."""
    area, copy = DrawingArea(_SAMPLE, 2), key()
    copy.update_from(line)
    copy.set(data=([0, _SAMPLE], [1, 1]), transform=area.get_transform(), clip_on=False)
    area.add_artist(copy)
    style: dict[str, Any] = {"frameon": False, "pad": 0, "box_alignment": (0, 0.5)}
    return line.axes.add_artist(AnnotationBbox(area, start, xycoords=transform, **style))


class RiskTable:
    """A table of the numbers at risk, which stand below the ticks and follow the x limits.

    The groups' names stand beside the numbers. Long names go above them or, for want of height,
    give way to samples of the curves. Each group has a name, a line, and a counter, which takes
    times and returns the numbers at risk.
    """

    def __init__(
        self,
        ax: Any,
        end: float,
        names: list[str],
        counters: list[Callable[[Floats], Floats]],
        lines: list[Any],
    ) -> None:
        self.ax, self.names, self.counters, self.lines = ax, names, counters, lines
        self.most = max(count(np.linspace(0, end, 50)).max() for count in counters)
        self.texts: list[Any] = []
        # matplotlib holds a callback weakly, so the axes must keep the table alive.
        ax.frailtymodels_risk_table = self
        ax.callbacks.connect("xlim_changed", self._follow_limits)

    def _follow_limits(self, ax: Any) -> None:
        if self.texts:
            self.place()

    def _ticks(self, bins: int) -> Floats:
        """Return round times within the limits, or those that the user or another table fixed."""
        low, high = sorted(self.ax.get_xlim())
        locator = self.ax.xaxis.get_major_locator()
        if isinstance(locator, _TableTicks):
            keep = locator.table is not self and locator.limits == (low, high)
        else:
            keep = isinstance(locator, FixedLocator)
        ticks = np.asarray(
            locator() if keep else MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high)
        )
        slack = 1e-9 * (high - low)
        ticks = ticks[(ticks >= max(low, 0) - slack) & (ticks <= high + slack)]
        if not keep:
            self.ax.xaxis.set_major_locator(_TableTicks(ticks, self, (low, high)))
        return ticks

    def place(self) -> None:
        """Remove whatever was written before, and write the table to suit its present room."""
        ax, first, (width, height) = self.ax, not self.texts, room(self.ax)
        short = height < 75 * len(self.names)  # so that names above would crowd out the curves
        size = points("x-small" if short and width < 350 else "small")
        while self.texts:
            self.texts.pop().remove()
        last = f"{max(ax.get_xlim()):.0f}"
        cell_width = max(text_width(f"{self.most:,}", size), text_width(last, "medium"))
        longest = max(text_width(name, size) for name in self.names)
        names_beside = longest <= max(0.2 * width, min(0.36 * width, 90) * short)
        if use_samples := short and not names_beside:
            names_beside, longest = True, _SAMPLE
        left = longest + cell_width / 2 + 8 if names_beside else cell_width / 2
        bins = int(np.clip((width - max(left, 45)) / (cell_width + 16), 2, 8))
        ticks = self._ticks(bins)

        def write(x: float, y: float, text: str, transform: Any, **style: Any) -> None:
            style |= {"fontsize": size, "va": "top", "transform": transform, **VERBATIM}
            self.texts.append(ax.text(x, y, text, **style))

        corner, y = in_points(ax, 0, 0), -14 - 2.4 * points("medium")
        write(
            -left if longest and names_beside else -cell_width / 2,
            y,
            "Number at risk",
            corner,
            weight="bold",
        )
        for name, count, line in zip(self.names, self.counters, self.lines, strict=True):
            y -= 1.4 * size
            name = name if names_beside else wrap(name, width - 55, size)
            if use_samples:
                self.texts.append(_sample(line, (-left, y - 0.4 * size), corner))
            else:
                write(-left, y, name, corner, style="normal" if names_beside else "italic")
            y -= 0 if names_beside else 1.25 * size * (1 + name.count("\n"))
            for tick, number in zip(ticks, count(ticks), strict=True):
                write(tick, y, f"{number:,}", blend(ax.transData, corner), ha="center")
        give_way(ax, left=(left - 35) * first, below=(-y + size - 28) * first)
