"""The hazard itself, which only a parametric baseline has."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.plots import _hazard_plot
from frailtymodels.prediction import _hazard
from frailtymodels.prediction._curves import Prediction

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Hazards(Estimates):
    """The methods of the results that predict and plot the hazard."""

    def predict_hazard(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        reference: Any = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the hazard, which is the slope of :meth:`predict_cumhaz`.

        It needs a parametric, spline or piecewise baseline, since steps have no slope.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for, with the columns that the formula reads. By default the fitted
            rows.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
            See :meth:`predict_survival`.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        reference : frame or dict of columns, optional
            One row, to get the ratio of each hazard to that row's. A marginal ratio usually fades
            with time, since the frail leave the riskier group sooner.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject.
        history : frame, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, which holds such frames as ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        return _hazard.predict_hazard(
            self._fit, data, times, kind, alpha, reference, path=path, history=history
        )

    def plot_hazard(
        self,
        data: Any = None,
        ax: Any = None,
        *,
        kind: str = "marginal",
        reference: Any = None,
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot each row's hazard over time, or its ratio to the hazard of a reference row.

        It needs a parametric, spline or piecewise baseline.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to draw. Without them it draws the baseline, at covariates 0 and frailty 1.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"marginal", "conditional", "cluster", "both"}
            As in :meth:`predict_survival`. "both" draws the marginal and the conditional.
        reference : frame or dict of columns, optional
            One row, by whose hazard the others are divided.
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
        return _hazard_plot.plot_hazard(self._fit, data, ax, kind, reference, end, alpha, labels)
