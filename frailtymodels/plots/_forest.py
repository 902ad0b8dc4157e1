"""Forest plots: the report's table, and the groups of a meta-analysis."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, check_count, warn
from frailtymodels.fit._accelerated import in_own_words, with_own_columns
from frailtymodels.fit._fit import Fit
from frailtymodels.tables import _meta_analysis, _paper, _terms
from frailtymodels.tables._labels import Labels
from frailtymodels.tables._terms import Line

from ._canvas import axes_sharing, finish, panels, plain_log_axis, reference_line
from ._style import VERBATIM, curve_style, ink, paper

_FARTHEST = 10  # times beyond the estimates that the axis follows an interval
_STRIPE = 0.055  # of the way from a white ground to black, and twice that from a dark one
_FOREST = "frailtymodels_forest"


def plot_hazard_ratios(
    fit: Fit,
    ax: Any,
    alpha: float,
    user_labels: Any,
    terms: Any,
    columns: Any,
    span: Any,
    digits: int,
) -> Any:
    """Draw the rows of ``report()``, with a mark and an interval for each hazard ratio."""
    lines = _terms.lines(fit, Labels(user_labels, fit), _terms.choose_terms(terms, [fit]), alpha)
    return plot_lines(fit, lines, ax, alpha, columns, span, digits)


def plot_lines(
    fit: Fit, lines: list[Line], ax: Any, alpha: float, columns: Any, span: Any, digits: int
) -> Any:
    """Draw these lines as a forest plot, under the headings that suit the fit."""
    check_count("digits", digits)
    if not lines:
        raise ValueError("The model has no coefficients with intervals to plot.")
    for note in _paper.scale_notes(lines):
        warn(note, FrailtyWarning)
    chosen = _paper.choose_columns(columns, lines)
    # Unless the user chose the columns, a narrow plot drops the counts and then the p-values.
    column_choices = [chosen] if columns is not None else [chosen, chosen[-2:], chosen[-2:-1]]
    forest = partial(_Forest, headers=_paper.headers(fit, alpha), digits=digits)
    ax = _draw(forest, ax, lines, column_choices, span)
    return finish(
        ax, in_own_words(fit, "Hazard ratio"), "", with_own_columns(fit, _terms.as_frame(lines))
    )


def plot_hazard_ratios_by(
    fit: Fit, group: str, term: str, ax: Any, alpha: float, labels: Any, span: Any, digits: int
) -> Any:
    """Draw each group's ratio, the pooled one as a diamond, and the prediction interval."""
    check_count("digits", digits)
    table = _meta_analysis.meta_analysis(fit, group, term, Labels(labels, fit), alpha, digits)
    forest = partial(_GroupForest, headers={name: name for name in table.cells}, digits=digits)
    columns = list(table.cells)
    ax = _draw(partial(forest, cells=table.cells), ax, table.lines, [columns, columns[-1:]], span)
    return finish(ax, table.axis_title, "", with_own_columns(fit, table.data))


def _draw(make: Any, ax: Any, lines: list[Line], column_choices: list[list[str]], span: Any) -> Any:
    """Put the forest that ``make`` builds on these axes or on new ones, and return the axes."""
    from ._layout import adapt

    span, is_new_figure = _ratio_limits(lines, span), ax is None
    (ax,) = panels(ax, 1)
    if _forest_on(ax):
        raise ValueError(
            "These axes hold a forest plot already. Give each fit its own, as from "
            "subplots(1, 2, sharey=True), which lines up their rows."
        )
    ax.set(xscale="log", xlim=span)
    plain_log_axis(ax.xaxis)
    ax.spines[["left", "top", "right"]].set_visible(False)
    forest = make(ax, lines, column_choices, span=span)
    if is_new_figure:
        ax.figure.set_figwidth(7)
        plan = forest.plan(9)
        ax.figure.set_figheight((plan.heights.sum() * plan.size * 1.1 + 62) / 72)
    setattr(ax, _FOREST, forest)
    forest.join_neighbours()
    adapt(ax, forest.place)
    return ax


def _forest_on(ax: Any) -> "_Forest | None":
    """Return the forest plot on these axes, unless they have been cleared since."""
    forest = getattr(ax, _FOREST, None)
    return forest if forest and forest.artists[0] in ax.get_children() else None


def _row_key(line: Line) -> tuple[str, ...]:
    """Return what makes a line the same row in the plot of another fit."""
    return line.key, line.variable, line.text


def _all_rows(tables: Sequence[Sequence[Line]]) -> list[Line]:
    """Merge the rows of several plots, each once, with every level below its own variable."""
    rows = {_row_key(line): line for table in tables for line in table}.values()
    variables = list(dict.fromkeys((line.term, line.variable) for line in rows))
    return sorted(rows, key=lambda x: (variables.index((x.term, x.variable)), bool(x.level)))


def _ratio_limits(lines: Sequence[Line], span: Any) -> tuple[float, float]:
    """Return the limits of the x axis: the user's span, or ones that suit the intervals."""
    if span is not None:
        ends = np.asarray(span)
        if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not 0 < ends[0] < ends[1] < np.inf:
            raise ValueError(f"span must be two rising ratios, such as (0.1, 10); got {span!r}.")
        return ends[0], ends[1]
    values = np.array([[1, 0.99, 1.01], *([x.hazard_ratio, x.lower, x.upper] for x in lines)])
    estimate, lower, upper = np.log(values.clip(1e-9, 1e9)).T
    sure = estimate[~(upper - lower > 2 * np.log(100))]  # a wild estimate does not set the axis
    low = max(np.nanmin(lower), np.nanmin(sure) - np.log(_FARTHEST))
    high = min(np.nanmax(upper), np.nanmax(sure) + np.log(_FARTHEST))
    if high - low < 0.021:  # nothing to draw
        low, high = -0.7, 0.7
    return np.exp(low - 0.05 * (high - low)), np.exp(high + 0.05 * (high - low))


class _Plan(NamedTuple):
    """The layout of a forest plot's text at one size of type. Lengths are in points."""

    size: float  # of the type
    names: list[str]  # of the rows, wrapped
    left: float  # the width that the names take, to the left of the axes
    cells: list[list[str]]  # by column, with the header first
    edges: list[float]  # each column's right edge, from the right of the axes
    heights: Any  # (rows,), in units of the size


class _Forest:
    """A forest plot that can be drawn again when its figure or its neighbours change.

    Text stands outside the axes, so that their limits remain those of the ratios. Forests that
    share a y axis have the same rows, each blank where its fit lacks one.
    """

    def __init__(
        self,
        ax: Any,
        lines: list[Line],
        column_choices: list[list[str]],
        headers: dict[str, str],
        digits: int,
        span: tuple[float, float],
    ) -> None:
        self.ax, self.lines, self.column_choices, self.headers = ax, lines, column_choices, headers
        self.digits, self.span = digits, span
        self.artists: list[Any] = []
        self.rows = lines  # which give the names; ``lines`` has this fit's numbers for each
        self.own = {_row_key(line): line for line in lines}
        self.leader = self  # whose rows' heights and size of type this one takes
        self.yielded = np.zeros(2)  # the points that the axes have given up, left and right

    def join_neighbours(self) -> None:
        """Agree on the span and the rows with the forests on shared axes, and draw those again."""
        across, down = (
            [forest for other in axes_sharing(self.ax, axis) if (forest := _forest_on(other))]
            for axis in "xy"
        )
        if across:
            spans = [forest.span for forest in [*across, self]]
            for forest in [*across, self]:
                forest.span = np.min(spans), np.max(spans)
            self.ax.set_xlim(self.span)
        if down:
            self.leader = down[0].leader
            rows = _all_rows([down[0].rows, self.rows])
            for forest in [*down, self]:
                forest.rows = rows
                forest.lines = [
                    forest.own.get(_row_key(row), Line(row.term, row.key, "heading", row.variable))
                    for row in rows
                ]
        for forest in dict.fromkeys(across + down):
            forest.place()

    def _is_named(self) -> bool:
        """Say whether the rows' names show, as they do on only the first of shared axes."""
        return bool(self.ax.yaxis.get_major_ticks(1)[0].label1.get_visible())

    def _room(self) -> tuple[float, float]:
        """Return the width and height, in points, for the plot and its text together."""
        from ._layout import is_laid_out, room

        width, height = room(self.ax)
        return (width - 8, height) if is_laid_out(self.ax) else (0.78 * width + 20, 0.9 * height)

    def _cell(self, line: Line, column: str, columns: list[str]) -> str:
        """Return a cell's text. With no column of p-values, a joint test takes the ratio's."""
        if line.kind == "joint" and column == "hazard_ratio" and "pvalue" not in columns:
            return _paper.stated(line.pvalue)
        return _paper.cell(line, column, self.digits)

    def plan(self, size: float) -> _Plan:
        """Lay out the text at this size, with as many columns as leave room for the plot."""
        from ._layout import text_width, wrap

        width, indents = self._room()[0], [size * bool(line.level) for line in self.rows]
        natural = max(text_width(x.text, size) + k for x, k in zip(self.rows, indents, strict=True))
        for columns in self.column_choices:
            cells = [[self._cell(line, c, columns) for line in self.lines] for c in columns]
            cells = [[self.headers[c], *own] for c, own in zip(columns, cells, strict=True)]
            widths = [
                max(text_width(text, size, bold=k == 0) for k, text in enumerate(own)) + 1.1 * size
                for own in cells
            ]
            spare = 0.74 * width - sum(widths)
            if spare >= min(natural, 0.3 * width):
                break
        most = max(min(spare, 0.36 * width), 0.2 * width)
        names = [
            wrap(x.text.replace(" df)", "\u00a0df)"), most - k, size)
            for x, k in zip(self.rows, indents, strict=True)
        ]
        left = max(text_width(name, size) + k for name, k in zip(names, indents, strict=True))
        heights = np.array([1.55 + 1.15 * name.count("\n") for name in names])
        edges = np.cumsum(widths).tolist()
        return _Plan(size, names, left=left + size, cells=cells, edges=edges, heights=heights)

    def _fitting_plan(self) -> _Plan:
        """Return the plan with the largest type at which the rows fit."""
        from ._layout import points

        width, height = self._room()
        largest = points("medium") * (0.9 if width > 350 else 0.75)
        for size in np.arange(largest, min(4.9, largest - 0.1), -0.5):
            plan = self.plan(size)
            if plan.heights.sum() * size <= height - 55:
                break
        return plan

    def place(self) -> None:
        """Remove whatever was drawn before, and draw the plot to suit its present room."""
        from ._layout import give_way

        while self.artists:
            self.artists.pop().remove()
        ax, plan = self.ax, self.leader._fitting_plan()
        size = plan.size
        if self.leader is not self:
            own = self.plan(size)
            plan = plan._replace(cells=own.cells, edges=own.edges)
        if not self._is_named():
            plan = plan._replace(left=0)
        bounds = np.append(0, plan.heights.cumsum())
        middle, before = (bounds[1:] + bounds[:-1]) / 2, {*ax.get_children()}
        self._draw_marks(middle, size)
        self._draw_text(plan, bounds, middle)
        self.artists = [each for each in ax.get_children() if each not in before]
        ax.set_ylim(bounds[-1], 0)
        ax.tick_params(axis="x", labelsize=size)
        ax.xaxis.label.set_fontsize(size)
        needed = np.maximum([plan.left - 20, max(plan.edges, default=0)], self.yielded)
        give_way(ax, *(needed - self.yielded))
        self.yielded = needed

    def _draw_marks(self, middle: Any, size: float) -> None:
        """Draw squares and intervals at the heights ``middle``, with arrows where cut off."""
        ax, (low, high), color = self.ax, self.span, curve_style(0, self.ax)["color"]
        estimate, lower, upper = np.array(
            [[x.hazard_ratio, x.lower, x.upper] for x in self.lines]
        ).T
        fitted, references = (
            np.array([line.kind == kind for line in self.lines])
            for kind in ("estimate", "reference")
        )
        style = {"color": color, "markersize": 0.55 * size, "scalex": False}
        ax.plot(estimate[fitted], middle[fitted], "s", **style)
        ax.plot(estimate[references], middle[references], "s", markerfacecolor=paper(ax), **style)
        known = np.isfinite(estimate) & ~np.isnan(lower) & (fitted | references)
        ax.hlines(middle[known], *np.clip([lower[known], upper[known]], low, high), color, lw=1.2)
        for beyond, end, marker in (lower < low, low, "<"), (upper > high, high, ">"):
            if beyond.any():
                ax.plot([end] * beyond.sum(), middle[beyond], marker, clip_on=False, **style)
        reference_line(ax.axvline, 1)

    def _draw_text(self, plan: _Plan, bounds: Any, middle: Any) -> None:
        """Write the names and columns. ``bounds``, (rows + 1,), has the edges of the rows."""
        from matplotlib.transforms import blended_transform_factory as blend

        from ._layout import in_points

        ax, size = self.ax, plan.size
        ax.set_yticks(middle, plan.names, fontsize=size, ha="left", va="center", **VERBATIM)
        ax.tick_params(axis="y", length=0)
        for tick, line in zip(ax.yaxis.get_major_ticks(), self.rows, strict=True):
            shift = ax.get_yaxis_text1_transform(plan.left - size * bool(line.level))[0]
            tick.label1.set_transform(shift)
        sides = [blend(in_points(ax, x, 0), ax.transData) for x in (0, 1)]
        style = {"fontsize": size, "ha": "right", **VERBATIM}
        for (header, *cells), edge in zip(plan.cells, plan.edges, strict=True):
            ax.text(edge, 0.5 * size, header, transform=in_points(ax, 1, 1), weight="bold", **style)
            for y, text in zip(middle, cells, strict=True):
                if text:
                    ax.text(edge, y, text, transform=sides[1], va="center_baseline", **style)
        self._draw_stripes(plan, bounds, sides)

    def _draw_stripes(self, plan: _Plan, bounds: Any, sides: list[Any]) -> None:
        """Shade every other variable. ``sides`` measure points from the axes' left and right."""
        from matplotlib.patches import Rectangle

        ax, right = self.ax, max(plan.edges, default=0)
        firsts = [k for k, line in enumerate(self.rows) if not line.level] + [len(self.rows)]
        ground = paper(ax.figure, ax.figure.figure)
        shade = ground * (1 - _STRIPE) if ground.mean() > 0.5 else ground + 2 * _STRIPE
        # A stripe has three pieces, each a start and a width: names, columns and the axes.
        pieces = (-plan.left - 2, plan.left + 3), (-1, right + 3), (0, 1)
        for top, bottom in zip(bounds[firsts[::2]], bounds[firsts[1::2]], strict=False):
            for (x, wide), across in zip(pieces, [*sides, ax.get_yaxis_transform()], strict=True):
                stripe = Rectangle((x, top), wide, bottom - top, transform=across, zorder=0)
                stripe.set(facecolor=shade, linewidth=0, clip_on=False, in_layout=False)
                ax.add_artist(stripe)


class _GroupForest(_Forest):
    """The forest plot of a meta-analysis. ``cells`` has its columns of text, by the lines' keys."""

    def __init__(self, *arguments: Any, cells: pd.DataFrame, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cells = cells

    def _cell(self, line: Line, column: str, columns: list[str]) -> str:
        return self._cells[column].get(line.key, "")

    def _draw_marks(self, middle: Any, size: float) -> None:
        """Add the pooled ratio's diamond and line, and the prediction interval's bar."""
        super()._draw_marks(middle, size)
        ax, color = self.ax, ink(self.ax, 0.85)
        for line, y in zip(self.lines, middle, strict=True):
            low, centre, high = np.clip([line.lower, line.hazard_ratio, line.upper], *self.span)
            if line.key == _meta_analysis.POOLED:
                corners = [low, centre, high, centre], y + np.array([0, -0.5, 0, 0.5])
                ax.fill(*corners, color=color, linewidth=0, zorder=2)
                ax.vlines(centre, 0, y, color, ":", linewidth=0.8)
                ax.axhline(y - 0.775, color=color, linewidth=0.6)
            elif line.key == _meta_analysis.NEW:
                ax.hlines(y, low, high, curve_style(1, ax)["color"], linewidth=0.4 * size)
