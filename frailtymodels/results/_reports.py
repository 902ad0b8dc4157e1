"""Tables and plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.plots import (
    _curve_plots,
    _effect_plot,
    _estimate_plots,
    _forest,
    _observed_plot,
    _schoenfeld_plot,
)
from frailtymodels.tables import _paper, _statsmodels_summary, _summary
from frailtymodels.uncertainty._bootstrap import Bootstrap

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
    ) -> _statsmodels_summary.Summary:
        """The regression table, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return _summary.summarize(self._fit, yname, xname, title, alpha)[0]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> _statsmodels_summary.Summary2:
        """The same table, whose ``tables`` are frames of numbers. ``float_format`` is as "%.2f"."""
        report, frames = _summary.summarize(self._fit, yname, xname, title, alpha)
        return _statsmodels_summary.Summary2(report, frames, float_format)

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
            Names and levels that this model lacks are passed over; one that looks misspelt warns.
        terms : list of str, optional
            Which to show, in order. "x" stands for C(x) or a spline in x too.
        columns : list of {"subjects", "rows", "events", "hazard_ratio", "pvalue"}, optional
            By default N counts subjects. Where the rows are spells whose subjects cannot be
            told apart, the rows are counted, under that heading.
        frailty : bool
            Show the frailty's parameters below, if the model has a frailty.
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

    def plot_hazard_ratios(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        span: tuple[float, float] | None = None,
        digits: int = 2,
    ) -> "Figure":
        """A forest plot of :meth:`report`, whose arguments it takes.

        By default it has as many ``columns`` as there is room for. ``span`` sets the axis, and an
        interval that runs beyond it ends in an arrow. Plots on axes that share their y axis line
        up their rows, and a shared x axis holds them all.
        """
        return _forest.plot_hazard_ratios(
            self._fit, ax, alpha, labels, terms, columns, span, digits
        )

    def plot_effect(
        self,
        variable: str,
        reference: float | None = None,
        by: str | None = None,
        ax: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        span: tuple[float, float] | None = None,
        data: Any = None,
        alpha: float | None = 0.05,
        rug: bool = True,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot the hazard ratio, at equal frailty, along a numeric column.

        Parameters
        ----------
        variable : str
        reference : float, optional
            The value whose ratio is 1; by default the median.
        by : str, optional
            A column that interacts with the variable. Each of its levels, or quartiles, gets a
            curve against the reference value at that same level.
        at : dict, optional
            Values for the columns that interact with the variable, and a list for ``by``. By
            default they are at their median or commonest level, which the axis names.
        span : (float, float), optional
            By default each curve covers the values of its own rows, less far outliers.
        data : frame, optional
            The fitted frame, for results that do not hold its columns.
        """
        return _effect_plot.plot_effect(
            self._fit, variable, reference, by, ax, at, span, data, alpha, rug, labels
        )

    def plot_observed(
        self,
        by: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        which: str | None = None,
        kind: str | None = None,
        data: Any = None,
        end: float | None = None,
        at_risk: bool = True,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot the observed curves under the model's, with the numbers at risk.

        Parameters
        ----------
        by : str or list of str, optional
            Columns to group by. A number with more than 8 values is cut into thirds.
        which : {"survival", "events"}, optional
            Kaplan-Meier curves, or mean counts. By default counts if events recur.
        kind : {"marginal", "cluster"}, optional
            The model's hazard is averaged over the frailty's law, or taken at each cluster's
            posterior mean. The default is marginal where that describes the rows at risk: not
            with few or very unequal clusters, gap times, or the survival of start-stop rows.
        data : frame, optional
            The fitted frame, for a ``by`` that the model does not use.
        """
        return _observed_plot.plot_observed(
            self._fit, by, ax, which, kind, data, end, at_risk, labels
        )

    def plot_cumhaz(
        self,
        ax: Any = None,
        *,
        end: float | None = None,
        alpha: float | None = 0.05,
        rug: bool = True,
        nonparametric: bool = False,
        bootstrap: Bootstrap | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot the cumulative baseline up to ``end``, with a pointwise band unless alpha is None.

        ``nonparametric`` lays a parametric curve over the step baseline, to judge its shape.
        """
        return _curve_plots.plot_cumhaz(
            self._fit, ax, end, alpha, rug, nonparametric, bootstrap, labels
        )

    def plot_survival(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot a survival curve for each row of ``data``, with bands unless alpha is None.

        ``labels`` is a name for each row, or the dict that :meth:`report` takes.
        """
        return _curve_plots.plot_survival(self._fit, data, ax, kind, end, alpha, labels)

    def plot_events(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot ``predict_events`` for each row of ``data``, as :meth:`plot_survival` does."""
        return _curve_plots.plot_events(self._fit, data, ax, kind, end, alpha, labels)

    def plot_standardized(
        self,
        at: Mapping[str, Any],
        ax: Any = None,
        *,
        which: str = "survival",
        contrast: str | None = None,
        data: Any = None,
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot ``standardize`` against time, with a curve for each setting or contrast.

        With step baselines it stops by default where the first stratum's follow-up does.
        """
        return _curve_plots.plot_standardized(
            self._fit, at, ax, which, contrast, data, end, alpha, labels
        )

    def plot_schoenfeld(
        self,
        names: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
        transform: str = "rank",
    ) -> "Figure":
        """Plot scaled Schoenfeld residuals and their trend, for these coefficients or terms.

        ``ax`` holds axes for each coefficient. Triangles stand for residuals beyond the axis.
        ``transform`` is that of :meth:`test_proportional_hazards`.
        """
        return _schoenfeld_plot.plot_schoenfeld(self._fit, names, ax, alpha, labels, transform)

    def plot_trace(self, ax: Any = None, *, labels: Mapping[str, Any] | None = None) -> "Figure":
        """Plot the estimates and the log-likelihood by iteration, on one or two axes."""
        return _estimate_plots.plot_trace(self._fit, self.trace, ax, labels)
