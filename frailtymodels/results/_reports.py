"""Tables and plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..inference._bootstrap import Bootstrap
from ..reporting import _curve_plots, _estimate_plots, _paper, _summaries, _summary
from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reports(Estimates):
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> _summaries.Summary:
        """The regression table, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return _summary.summarize(self._fit, yname, xname, title, alpha)[0]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> _summaries.Summary2:
        """The same table, whose ``tables`` are frames of numbers. ``float_format`` is as "%.2f"."""
        report, frames = _summary.summarize(self._fit, yname, xname, title, alpha)
        return _summaries.Summary2(report, frames, float_format)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: estimate, test, interval, and hazard ratio."""
        return _summary.summary_frame(self._fit, alpha)

    def report(
        self,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        frailty: bool = True,
        digits: int = 2,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> _paper.PaperTable:
        """The table that goes into a paper: hazard ratios by variable and level.

        Parameters
        ----------
        labels : dict, optional
            For a variable or term: a name, a dict of names for its levels, or the pair of them,
            as in ``{"age": "Age", "sex": ("Sex", {1: "Male", 2: "Female"})}``. A column of 0 and
            1 whose two values are named is shown as a factor. The plots take the same dict.
        terms : list of str, optional
            Which to show, in order. "x" stands for C(x) or a spline in x too.
        columns : list of {"rows", "events", "hazard_ratio", "pvalue"}, optional
        frailty : bool
            Show the frailty's parameters below.
        digits : int
            Decimals. More are shown where an interval needs them.

        Returns
        -------
        PaperTable
            With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_docx``,
            ``as_frame``, and the numbers in ``data``.

        Examples
        --------
        >>> res.report({"treated": "Laser"}).as_frame().loc["Laser", "HR (95% CI)"].item()
        '0.40 (0.28, 0.57)'
        """
        return _paper.report(self._fit, labels, terms, columns, frailty, digits, alpha, title)

    def plot_cumhaz(
        self,
        ax: Any = None,
        *,
        end: float | None = None,
        alpha: float | None = 0.05,
        rug: bool = True,
        nonparametric: bool = False,
        bootstrap: Bootstrap | None = None,
    ) -> "Figure":
        """Plot the cumulative baseline up to ``end``, with a pointwise band unless alpha is None.

        ``nonparametric`` lays a parametric curve over the step baseline, to judge its shape.
        """
        return _curve_plots.plot_cumhaz(self._fit, ax, end, alpha, rug, nonparametric, bootstrap)

    def plot_survival(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | None = None,
    ) -> "Figure":
        """Plot a survival curve for each row of ``data``, with bands unless alpha is None."""
        return _curve_plots.plot_survival(self._fit, data, ax, kind, end, alpha, labels)

    def plot_schoenfeld(
        self, names: str | Sequence[str] | None = None, ax: Any = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Plot scaled Schoenfeld residuals and their trend; ``ax`` holds axes for each name."""
        return _curve_plots.plot_schoenfeld(self._fit, names, ax, alpha)

    def plot_trace(self, ax: Any = None) -> "Figure":
        """Plot the estimates and the log-likelihood by iteration, on one or two axes."""
        return _estimate_plots.plot_trace(self.trace, ax)

    def plot_hazard_ratios(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Plot the hazard ratios with their intervals."""
        return _estimate_plots.plot_hazard_ratios(self._fit, ax, alpha)
