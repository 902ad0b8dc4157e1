"""Plots of the estimates: hazard ratios, their course over time, and the search."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from frailtymodels.plots import (
    _effect_plot,
    _estimate_plots,
    _forest,
    _schoenfeld_plot,
)

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EstimatePlots(Estimates):
    """The methods of the results that plot the estimates."""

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
        """Draw the hazard ratios of :meth:`report` as a forest plot.

        Plots on axes that share their y axis line up their rows, and a shared x axis holds them
        all.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.
        terms : list of str, optional
            Which terms to show, in order. By default all.
        columns : list of str, optional
            The columns of text, as in :meth:`report`. By default as many as there is room for.
        span : (float, float), optional
            The ends of the axis. An interval that runs beyond them ends in an arrow.
        digits : int
            The decimals of the printed ratios.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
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
            The column to vary, such as one that enters through a spline.
        reference : float, optional
            The value whose ratio is 1; by default the median.
        by : str, optional
            A column that interacts with the variable. Each of its levels, or quartiles, gets a
            curve against the reference value at that same level.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        at : dict, optional
            Values for the columns that interact with the variable, and a list for ``by``. By
            default they are at their median or commonest level, which the axis names.
        span : (float, float), optional
            By default each curve covers the values of its own rows, less far outliers.
        data : frame, optional
            The fitted frame, for results that do not hold its columns.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        rug : bool
            Mark the observed values along the axis.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _effect_plot.plot_effect(
            self._fit, variable, reference, by, ax, at, span, data, alpha, rug, labels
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
        """Plot scaled Schoenfeld residuals, whose trend shows how a coefficient changes with time.

        The trend is flat if the hazards are proportional at equal frailty. Triangles stand for
        residuals beyond the axis.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients or terms to draw. By default all.
        ax : matplotlib Axes or a sequence of them, optional
            Axes for each coefficient. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.
        transform : {"rank", "km", "identity", "log"}
            The scale of time, as in :meth:`test_proportional_hazards`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _schoenfeld_plot.plot_schoenfeld(self._fit, names, ax, alpha, labels, transform)

    def plot_trace(self, ax: Any = None, *, labels: Mapping[str, Any] | None = None) -> "Figure":
        """Plot the estimates and the log-likelihood by iteration, to see how the search went.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            Where to draw. On a single Axes the log-likelihood gets a second y axis.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _estimate_plots.plot_trace(self._fit, self.trace, ax, labels)
