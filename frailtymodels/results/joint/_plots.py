"""The plots of the curves of a model with several kinds of event."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from frailtymodels.plots.joint import _curves, _observed

from ._predictions import JointPredictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointPlots(JointPredictions):
    """The methods of a joint model's results that plot curves against time."""

    def plot_survival(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Any = None,
    ) -> "Figure":
        """Plot each row's chance of having had no terminal event.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject to draw.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            As in :meth:`predict_survival`.
        end : float, optional
            The right end of the time axis. By default the end of follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : dict or list, optional
            Names for variables, levels, kinds and states, as in :meth:`report`; or one for each
            row.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        asked = self._quantity("survival", None)
        return _curves.plot_rows(self._fit, asked, data, ax, kind, end, alpha, labels)

    def plot_incidence(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Any = None,
        event: str | None = None,
    ) -> "Figure":
        """Plot each row's cumulative incidence of one kind of event.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject to draw.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            As in :meth:`predict_survival`.
        end : float, optional
            The right end of the time axis. By default the end of follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : dict or list, optional
            Names for variables, levels, kinds and states, as in :meth:`report`; or one for each
            row.
        event : str, optional
            The kind of event. It may be left out if only one kind does not recur.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        asked = self._quantity("incidence", event)
        return _curves.plot_rows(self._fit, asked, data, ax, kind, end, alpha, labels)

    def plot_events(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Any = None,
        event: str | None = None,
    ) -> "Figure":
        """Plot each row's mean number of recurrent events, which stops growing at death.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject to draw.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            As in :meth:`predict_survival`.
        end : float, optional
            The right end of the time axis. By default the end of follow-up.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.
        labels : dict or list, optional
            Names for variables, levels, kinds and states, as in :meth:`report`; or one for each
            row.
        event : str, optional
            The kind of event. It may be left out if only one kind recurs.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        asked = self._quantity("events", event)
        return _curves.plot_rows(self._fit, asked, data, ax, kind, end, alpha, labels)

    def plot_states(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        labels: Any = None,
    ) -> "Figure":
        """Plot the chances of the states, stacked, in a panel for each row.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject to draw.
        ax : matplotlib Axes or a sequence of them, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster"}
            As in :meth:`predict_survival`.
        end : float, optional
            The right end of the time axis. By default the end of follow-up.
        labels : dict or list, optional
            Names for variables, levels, kinds and states, as in :meth:`report`; or one for each
            row.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _curves.plot_states(self._fit, data, ax, kind, end, labels)

    def plot_observed(
        self,
        by: str | None = None,
        ax: Any = None,
        *,
        which: str | None = None,
        event: str | None = None,
        data: Any = None,
        end: float | None = None,
        labels: Mapping[str, Any] | None = None,
        model: bool = True,
        alpha: float | None = None,
        logrank: bool = False,
    ) -> "Figure":
        """Plot the model's curves over the observed ones, to see whether it fits.

        The observed incidence and states are Aalen and Johansen's, and the observed mean count is
        Ghosh and Lin's. The model's is the mean of the same subjects' marginal curves. The two
        should agree if, within each group, censoring does not depend on the covariates.

        Parameters
        ----------
        by : str, optional
            A column, with a curve for each level. A number with many values is cut into thirds.
        ax : matplotlib Axes or a sequence of them, optional
            Where to draw. By default a new figure is made.
        which : {"survival", "incidence", "events", "states"}, optional
            By default each kind gets a panel, of its mean count or its incidence. "states" stacks
            the states, in a panel for each level of ``by``.
        event : str, optional
            The one kind of event to draw.
        data : frame or dict of frames, optional
            What was fitted, if ``by`` is a column that no formula reads.
        end : float, optional
            The right end of the time axis. By default the end of follow-up.
        labels : dict, optional
            Names for variables, levels, kinds and states, as in :meth:`report`.
        model : bool
            Draw the model's curves too. Without them the figure describes the data alone.
        alpha : float, optional
            Give it to draw pointwise bands, which allow for the clusters, around the observed
            curves: 0.05 gives 95% bands. Stacked states have none.
        logrank : bool
            Show in each panel the log-rank test that its kind has one rate in all the groups,
            among those at risk of it. That is not a test that the curves are equal, since they
            depend on the other kinds too. It allows for the clusters, but not for covariates or
            strata. ``plot_data.attrs["logrank"]`` holds the tests by kind.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _observed.plot_observed(
            self._fit,
            by,
            ax,
            which,
            event,
            data,
            end,
            labels,
            model=bool(model),
            alpha=alpha,
            logrank=logrank,
        )
