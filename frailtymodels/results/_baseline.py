"""The estimated baseline hazard, at covariates 0 and frailty 1."""

from typing import Any

import pandas as pd

from frailtymodels.prediction import (
    _baseline_table,
)
from frailtymodels.uncertainty._bootstrap import Bootstrap

from ._estimates import Estimates


class BaselineHazard(Estimates):
    """The methods of the results that tabulate the baseline."""

    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """Return the cumulative hazard of a row whose covariates are 0 and whose frailty is 1.

        Parameters
        ----------
        times : array_like, optional
            The times at which to evaluate it. By default the event times.

        Returns
        -------
        Series or DataFrame
            The values by time. With strata it is a frame with a column for each.
        """
        return _baseline_table.baseline_cumhaz(self._fit, times)

    def baseline_table(
        self,
        times: Any = None,
        which: str = "cumhaz",
        censored: bool = False,
        alpha: float = 0.05,
        bootstrap: Bootstrap | None = None,
    ) -> pd.DataFrame:
        """Tabulate the baseline, at covariates 0 and frailty 1, with counts and intervals.

        Parameters
        ----------
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        which : {"cumhaz", "survival"}
            Show the cumulative hazard H, or the survival ``exp(-H)``.
        censored : bool
            Without ``times``, add a row for each time of censoring too.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        bootstrap : Bootstrap, optional
            What :meth:`bootstrap` returned for these results, to take the standard errors from it.

        Returns
        -------
        DataFrame
            The ``stratum`` if there are strata, the ``time``, the rows at risk ``n_risk``, and the
            events since the row before, ``n_event``. Then comes the estimate, named as ``which``,
            with its ``se`` and pointwise ``lower`` and ``upper`` limits.

        Examples
        --------
        >>> res.baseline_table(times=[12, 36]).columns.tolist()
        ['time', 'n_risk', 'n_event', 'cumhaz', 'se', 'lower', 'upper']
        """
        return _baseline_table.baseline_table(self._fit, times, which, censored, alpha, bootstrap)
