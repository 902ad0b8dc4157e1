"""Fitting text to the room that there is. Lengths are in points, 72 to the inch.

This module imports matplotlib, so others import it only inside functions.
"""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine, PlaceHolderLayoutEngine
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation


class Responsive(ConstrainedLayoutEngine):
    """The layout of the figures made here. It fits their text again when they are resized."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Callable[[], None]] = []
        self.size: tuple[float, ...] | None = None

    def execute(self, fig: Any) -> Any:
        """Repeat the steps that fit the text if the size has changed, and then lay out."""
        before, self.size = self.size, tuple(fig.get_size_inches())
        if before not in (None, self.size):
            for step in self.steps:
                step()
        return super().execute(fig)


def adapt(ax: Any, step: Callable[[], None]) -> None:
    """Take a step that depends on the figure's size: now, and if that changes."""
    figure = ax.figure.figure
    if isinstance(engine := figure.get_layout_engine(), Responsive):
        engine.size = engine.size or tuple(figure.get_size_inches())
        step()
        engine.steps.append(step)
    else:
        step()


def is_laid_out(ax: Any) -> bool:
    """Say whether a layout engine places these axes, and so makes room for their text."""
    engine = ax.figure.figure.get_layout_engine()
    return engine is not None and not isinstance(engine, PlaceHolderLayoutEngine)


def settle(ax: Any) -> None:
    """Put the axes where they would be drawn."""
    if is_laid_out(ax):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what is still wrong at the end is said on drawing
            ax.figure.figure.get_layout_engine().execute(ax.figure.figure)


def room(ax: Any) -> tuple[float, float]:
    """Return the width and height that the axes have, together with their labels."""
    spec, figure = ax.get_subplotspec(), ax.figure
    width, height = figure.bbox.size * 72 / figure.dpi
    if spec is None:
        return ax.get_position().width * width + 45, ax.get_position().height * height + 35
    while True:  # take the axes' share of each grid, from the innermost outwards
        grid = spec.get_gridspec()
        across, down = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
        width *= across[spec.colspan].sum() / across.sum()
        height *= down[spec.rowspan].sum() / down.sum()
        if (spec := getattr(grid, "_subplot_spec", None)) is None:
            return width, height


def give_way(
    ax: Any, left: float = 0, right: float = 0, below: float = 0, above: float = 0
) -> None:
    """Shrink axes that no layout manages, as a colour bar does, for text beside them."""
    if is_laid_out(ax):
        return
    box, figure_size = ax.get_position(), ax.figure.bbox.size * 72 / ax.figure.dpi
    cuts = np.maximum([[left, below], [right, above]], 0) / figure_size
    cuts *= np.minimum(1, 0.85 * box.size / np.maximum(cuts.sum(axis=0), 1e-9))
    ax.set_position(Bbox(box.get_points() + cuts * [[1], [-1]]))
    ax.set_in_layout(True)  # for a later tight_layout()


def keep_on_page(ax: Any) -> None:
    """Shrink axes that no layout manages, if their labels run off the figure."""
    if not is_laid_out(ax):
        page, box = ax.figure.figure.bbox, ax.get_tightbbox()
        beyond = np.array([page.x0 - box.x0, box.x1 - page.x1, page.y0 - box.y0, box.y1 - page.y1])
        if np.any(beyond > 0):
            give_way(ax, *np.where(beyond > 0, beyond * 72 / ax.figure.dpi + 3, 0))


def in_points(ax: Any, x: float, y: float) -> Any:
    """Return a transform that measures in points from (x, y) in the axes' own coordinates."""
    to_pixels = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
    return to_pixels + ScaledTranslation(x, y, ax.transAxes)


def points(size: Any) -> float:
    """Return a size of type, such as "small", in points."""
    return float(FontProperties(size=size).get_size_in_points())


def text_width(text: str, size: Any, bold: bool = False) -> float:
    """Return the width of the text's longest line, with a little to spare."""
    font = FontProperties(size=size, weight="bold" if bold else "normal")
    return 1.03 * max(_line_width(line, font) if line else 0 for line in text.split("\n"))


@functools.lru_cache(4096)
def _line_width(line: str, font: FontProperties) -> float:
    return float(text_to_path.get_text_width_height_descent(line, font, False)[0])


def wrap(text: str, width: float, size: Any, bold: bool = False) -> str:
    """Wrap text at spaces, or after punctuation in a long word, or failing that anywhere."""

    def fits(part: str) -> bool:
        return text_width(part.rstrip(), size, bold) <= width

    if fits(text):
        return text
    pieces = [text]
    for pattern in (r"[^ ]+ *| +", r"[^_:(/,-]+[_:(/,-]* *|.", r"(?s). *"):
        pieces = [p for old in pieces for p in ([old] if fits(old) else re.findall(pattern, old))]
    lines = [""]
    for piece in pieces:
        if lines[-1] and not fits(lines[-1] + piece):
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def is_wrapped(shown: str, text: str) -> bool:
    """Say whether ``shown`` is this text, apart from its spaces and line breaks."""
    return "".join(shown.split()) == "".join(text.split())


def _small_type(ax: Any) -> float | None:
    """Return the size of type for one of several panels made here, and otherwise None."""
    figure = ax.figure.figure
    if isinstance(figure.get_layout_engine(), Responsive) and len(figure.axes) > 1:
        return points("medium") * float(np.clip(min(room(ax)) / 190, 0.62, 1))
    return None


def wrap_labels(ax: Any, x: str, y: str) -> None:
    """Wrap the axes' labels to their room, and shrink the type of a small panel."""
    if size := _small_type(ax):
        ax.tick_params(labelsize=size, pad=0.3 * size)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(size)
            axis.labelpad = 0.3 * size
    for axis, text, length in zip((ax.xaxis, ax.yaxis), (x, y), room(ax), strict=True):
        if is_wrapped(axis.label.get_text(), text):  # and not one that the user has set since
            axis.label.set_text(wrap(text, max(length - 48, 70), axis.label.get_fontsize()))


def wrap_title(ax: Any, text: str) -> None:
    """Wrap the title to the axes' width, unless the user has replaced it since."""
    if is_wrapped(ax.get_title(), text):
        size = _small_type(ax) or points("medium" if room(ax)[0] > 200 else "small")
        ax.title.set(text=wrap(text, max(room(ax)[0] - 4.5 * size, 50), size), fontsize=size)


def regrid(axes: list[Any]) -> None:
    """Arrange the panels to suit the figure's shape."""
    figure, count = axes[0].figure, len(axes)
    if figure.axes != axes:
        return
    width, height = figure.get_size_inches()
    columns = max(
        range(1, count + 1), key=lambda n: min(width / n, 1.15 * height / math.ceil(count / n))
    )
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    for k, ax in enumerate(axes):
        ax.set_subplotspec(grid[k])


class SpacedLocator(ticker.AutoLocator):
    """The usual ticks of an x axis, or fewer if long labels would meet."""

    def __call__(self) -> Any:
        """Return the first set of ticks, from finest to coarsest, whose labels stay apart."""
        axis: Any = self.axis
        low, high = axis.get_view_interval()
        points_per_unit = axis.axes.bbox.width * 72 / axis.axes.figure.dpi / (abs(high - low) or 1)
        size = axis.get_major_ticks(1)[0].label1.get_fontsize()
        for bins in ("auto", 5, 4, 3, 2):
            self.set_params(nbins=bins)
            ticks = self.tick_values(low, high)
            longest = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            if (ticks[1] - ticks[0]) * points_per_unit >= (0.64 * longest + 1) * size:
                break
        return ticks


class PlainLogFormatter(ticker.Formatter):
    """Tick labels as plain numbers, such as 0.5 and 2,000, and not as powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.0f}" if 1000 <= x < 1e7 else f"{x:g}"


class PlainLogLocator(ticker.Locator):
    """The finest round ticks whose labels stay apart."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        if not 0 < low < high < np.inf:
            return []
        across, span = axis.axis_name == "x", math.log(high / low)
        length = axis.axes.bbox.size[int(not across)] * 72 / axis.axes.figure.dpi
        size = axis.get_major_ticks(1)[0].label1.get_fontsize()
        for ticks in _round_log_ticks(low, high):
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            # The room that each label needs and the gaps between ticks are in sizes of the type.
            need = [0.62 * len(f"{t:g}") + 0.8 if across else 1.8 for t in ticks]
            gaps = np.diff(np.log(ticks)) / span * length / size
            pairs = zip(gaps, itertools.pairwise(need), strict=True)
            if len(ticks) <= 9 and all(gap >= sum(pair) / 2 for gap, pair in pairs):
                break
        return ticks


def _round_log_ticks(low: float, high: float) -> list[Any]:
    """Return sets of round ticks that cover these limits, from the finest to the coarsest."""
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices: list[Any] = []
    if high < 3 * low:  # so short an axis is nearly linear
        locators = (ticker.MaxNLocator(bins, steps=[1, 2, 5, 10]) for bins in (6, 4, 2))
        choices += [locator.tick_values(low, high) for locator in locators]
    for multiples in (1, 1.5, 2, 3, 5, 7), (1, 2, 5):
        choices.append(np.outer(10.0**powers, multiples).ravel())
    if low > 1 / 17 and high < 20:
        choices += [2.0 ** np.arange(-4, 5, step) for step in (1, 2)]
    return choices + [10.0 ** powers[powers % step == 0] for step in (1, 2, 3, 5, 10, 50, 100)]
