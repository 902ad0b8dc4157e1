"""Plots of fitted curves over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from frailtymodels.plots import (
    _curve_plots,
    _observed_plot,
)
from frailtymodels.uncertainty._bootstrap import Bootstrap

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CurvePlots(Estimates):
    """The methods of the results that plot curves over time."""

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
        alpha: float | None = None,
        logrank: bool = False,
        model: bool = True,
    ) -> "Figure":
        """Plot the observed curves under the model's, with the numbers at risk.

        Parameters
        ----------
        by : str or list of str, optional
            Columns to group by. A number with more than 8 values is cut into thirds.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        which : {"survival", "events"}, optional
            Kaplan-Meier curves, or mean counts. By default counts if events recur.
        kind : {"marginal", "cluster"}, optional
            The model's hazard is averaged over the frailty's law, or taken at each cluster's
            posterior mean. The default is marginal where that describes the rows at risk: not
            with few or very unequal clusters, gap times, or the survival of start-stop rows.
        data : frame, optional
            The fitted frame, for a ``by`` that the model does not use.
        end : float, optional
            The last time to draw. By default the curves stop with the follow-up.
        at_risk : bool
            Show the numbers at risk below the plot.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.
        alpha : float, optional
            Give it to draw pointwise bands, which allow for the clusters, around the observed
            curves: 0.05 gives 95% bands.
        logrank : bool
            Show the log-rank test between the groups, over the whole follow-up. It allows for the
            clusters, but not for covariates or strata. ``plot_data.attrs["logrank"]`` holds it.
        model : bool
            Draw the model's curves. Without them the observed ones are drawn in full colour.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _observed_plot.plot_observed(
            self._fit,
            by,
            ax,
            which,
            kind,
            data,
            end,
            at_risk,
            labels,
            alpha=alpha,
            logrank=logrank,
            with_model=model,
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
        """Plot the cumulative baseline hazard, at covariates 0 and frailty 1.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        end : float, optional
            The last time to draw. By default the curves stop with the follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        rug : bool
            Mark the event times along the axis.
        nonparametric : bool
            Lay a parametric curve over the step baseline, to judge its shape.
        bootstrap : Bootstrap, optional
            What :meth:`bootstrap` returned for these results, to take the standard errors from it.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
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
        """Plot the predicted survival curve of each of some rows.

        Parameters
        ----------
        data : frame or dict of columns
            The rows to draw, with the columns that the formula reads.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
            See :meth:`predict_survival`.
        end : float, optional
            The last time to draw. By default the curves stop with the follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : list of str or dict, optional
            A name for each row of ``data``, or the dict that :meth:`report` takes.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.

        Examples
        --------
        >>> figure = res.plot_survival({"treated": [0, 1]}, labels=["Untreated", "Laser"])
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
        """Plot the expected number of recurrent events over time, for each of some rows.

        Parameters
        ----------
        data : frame or dict of columns
            The rows to draw, with the columns that the formula reads.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
            See :meth:`predict_survival`.
        end : float, optional
            The last time to draw. By default the curves stop with the follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : list of str or dict, optional
            A name for each row of ``data``, or the dict that :meth:`report` takes.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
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
        """Plot the adjusted curves of :meth:`standardize`, one for each setting or contrast.

        Parameters
        ----------
        at : dict
            Values by column, as ``{"treated": [0, 1]}``. Each combination is a setting.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        which : {"survival", "risk", "rmst", "events"}
            What to average over the subjects.
        contrast : {"difference", "ratio"}, optional
            Compare each setting with the first.
        data : frame, optional
            The rows to average over. By default the fit's subjects.
        end : float, optional
            The last time to draw. With step baselines the default is where the first stratum's
            follow-up ends.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _curve_plots.plot_standardized(
            self._fit, at, ax, which, contrast, data, end, alpha, labels
        )
