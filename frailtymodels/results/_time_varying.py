"""The effects that change with time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.inference import _time_varying
from frailtymodels.plots import _time_varying_plot

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TimeVarying(Estimates):
    """The methods of the results that describe the formula's ``tv()`` terms."""

    def time_varying_effect(
        self, variable: str, times: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Tabulate the hazard ratio of a ``tv()`` term by time, at equal frailty.

        The ratio is for one unit of a number, or for each level of a factor against its
        reference. After the end of follow-up it stays as it was then.

        Parameters
        ----------
        variable : str
            The covariate inside ``tv()``, or the whole term.
        times : float or sequence of floats, optional
            The times. By default the end of each period, or else 50 times over the follow-up.
        alpha : float
            One minus the confidence level: 0.05 gives pointwise 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``coef``, ``se``, ``hazard_ratio``, ``lower`` and ``upper``, by time. A
            factor with more than two levels has an outer index that names the coefficient.

        Examples
        --------
        >>> formula = "Surv(time, status) ~ tv(treated, cuts=[12]) + cluster(subject_id)"
        >>> periods = fm.SharedFrailty.from_formula(formula, data).fit()
        >>> periods.time_varying_effect("treated", [6, 24]).shape
        (2, 5)
        """
        return _time_varying.time_varying_effect(self._fit, variable, times, alpha)

    def plot_time_varying_effect(
        self,
        variable: str,
        ax: Any = None,
        *,
        end: float | None = None,
        alpha: float | None = 0.05,
        rug: bool = True,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot the hazard ratio of a ``tv()`` term against time, at equal frailty.

        Parameters
        ----------
        variable : str
            The covariate inside ``tv()``, or the whole term.
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.
        end : float, optional
            The right end of the time axis. By default the last event, unless that lies far out.
        alpha : float or None
            One minus the confidence level of the pointwise band, or None for no band.
        rug : bool
            Mark the times of the events along the axis.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _time_varying_plot.plot_time_varying_effect(
            self._fit, variable, ax, end=end, alpha=alpha, rug=rug, user_labels=labels
        )
