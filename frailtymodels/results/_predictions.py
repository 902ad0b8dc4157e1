"""Predictions for given rows, and their averages over a population."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from frailtymodels.inference import _median_ratio
from frailtymodels.prediction import (
    _choose,
    _curves,
    _events,
    _quantiles,
    _rmst,
    _standardize,
)
from frailtymodels.prediction._curves import Prediction

from ._estimates import Estimates
from ._statsmodels import rows_to_predict


class Predictions(Estimates):
    """The methods of the results that predict."""

    def predict(
        self,
        data: Any = None,
        which: str = "linear",
        alpha: float | None = None,
        *,
        exog: Any = None,
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row's log hazard ratio, or hazard ratio, against covariates 0.

        It includes any offset, and leaves out the frailty.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for, with the columns that the formula reads. By default the fitted
            rows.
        which : {"linear", "hazard_ratio", "time_ratio"}
            The last replaces the second if the model has ``form="aft"``.
            The linear predictor ``x @ beta + offset``, or its exponential.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        exog : frame or dict of columns, optional
            statsmodels' name for ``data``.
        transform : bool
            Accepted as in statsmodels. A model with a formula refuses new rows with False.

        Returns
        -------
        Series or DataFrame
            A value for each row. With ``alpha`` it is a frame of ``estimate``, ``se``, ``lower``
            and ``upper``.

        Examples
        --------
        >>> res.predict({"treated": [0, 1]}, which="hazard_ratio").round(2).tolist()
        [1.0, 0.4]
        """
        data = rows_to_predict(data, exog, transform, self.model.formula)
        return _curves.predict(self._fit, data, which, alpha)

    @property
    def fittedvalues(self) -> pd.Series:
        """The linear predictor ``x @ beta + offset`` of each fitted row, without the frailty."""
        return _curves.predict(self._fit, None, "linear", None).rename(None)

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the chance that each row has had no event by each time.

        The curves start at time 0, with covariates that stay fixed. With a nonparametric baseline
        they are flat after the last event. With ``path`` each subject's curve follows its rows'
        covariates and strata, from its first start; after its last stop it is NaN.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for, with the columns that the formula reads. By default the fitted
            rows.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            "marginal" is for a member of a new cluster, and averages over the frailty.
            "conditional" is at frailty 1. "cluster" is for a new member of the row's cluster, given
            that cluster's history; its interval is for the cluster's own curve, and so counts that
            its frailty is unknown.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Condition on the row having had no event up to and at this time. Times still count from
            0.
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

        Examples
        --------
        >>> res.predict_survival({"treated": [0, 1]}, times=[48]).round(1).to_numpy().tolist()
        [[0.5, 0.7]]
        """
        curves = _choose.curves_for(self._fit, data, kind, start, path, history)
        return curves.at_times(times, True, alpha)

    def predict_cumhaz(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the cumulative hazard, which is minus the log of :meth:`predict_survival`.

        For the expected number of recurrent events, use :meth:`predict_events`.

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
        start : float, optional
            Condition on the row having had no event up to and at this time. Times still count from
            0.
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
        curves = _choose.curves_for(self._fit, data, kind, start, path, history)
        return curves.at_times(times, False, alpha)

    def predict_quantile(
        self,
        data: Any = None,
        q: Any = 0.5,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the time by which a share ``q`` of such rows have had the event.

        That is the first time at which survival falls to ``1 - q``. It is infinite if the curve
        never falls so far.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for, with the columns that the formula reads. By default the fitted
            rows.
        q : float or array_like
            The shares, between 0 and 1. The default gives the median survival time.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
            See :meth:`predict_survival`.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Condition on the row having had no event up to and at this time. Times still count from
            0.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject.
        history : frame, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame or Prediction
            A row for each ``q`` and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, whose limits are the times at which the curve's bands reach the
            level.
        """
        curves = _choose.curves_for(self._fit, data, kind, start, path, history)
        return _quantiles.quantiles(curves, q, alpha)

    def predict_rmst(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the restricted mean survival time: the mean time without an event, up to a limit.

        It is ``E[min(T, time)]``, the area under :meth:`predict_survival` from 0.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for, with the columns that the formula reads. By default the fitted
            rows.
        times : array_like, optional
            The limits; by default the event times. With a nonparametric baseline they must lie
            within the follow-up of the row's stratum.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
            See :meth:`predict_survival`.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Condition on the row having had no event up to and at this time. Times still count from
            0.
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
        curves = _choose.curves_for(self._fit, data, kind, start, path, history)
        return _rmst.restricted_means(curves, times, alpha)

    def predict_events(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the expected number of recurrent events by each time.

        It is the mean frailty times the conditional cumulative hazard, and assumes that the subject
        stays at risk, on a clock that does not restart.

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
        start : float, optional
            Condition on the row having had no event up to and at this time. Times still count from
            0.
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
        curves = _choose.curves_for(self._fit, data, kind, start, path, history)
        return _events.expected_events(curves, times, alpha)

    def standardize(
        self,
        at: Mapping[str, Any],
        times: Any,
        *,
        which: str = "survival",
        contrast: str | None = None,
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate adjusted curves: what the subjects' mean would be if all had given values.

        It sets the columns in ``at``, leaves the others as they are, and averages the marginal
        prediction over the subjects.

        Parameters
        ----------
        at : dict
            Values by column, as ``{"treated": [0, 1]}``. Each combination is a setting.
        times : array_like
            The times at which to evaluate the curves.
        which : {"survival", "risk", "rmst", "events"}
            What to average: survival, one minus survival, the restricted mean survival time, or the
            expected number of events.
        contrast : {"difference", "ratio"}, optional
            Compare each setting with the first.
        data : frame, optional
            The rows to average over. By default the fit's subjects, once each, with its weights.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, indexed by the columns of ``at`` and by time. The
            errors count the sampling of the clusters' covariates too.

        Examples
        --------
        >>> gain = res.standardize({"treated": [0, 1]}, [48], contrast="difference")
        >>> print(f"{gain.estimate[1, 48]:.2f}")
        0.22
        """
        return _standardize.standardize(self._fit, at, times, which, contrast, data, alpha)

    @property
    def median_hazard_ratio(self) -> float | pd.Series:
        """The median ratio of the larger to the smaller of two random clusters' frailties.

        It puts the differences between clusters on the scale of the covariates' hazard ratios, and
        is 1 if clusters do not differ. With several normal effects it is a Series, by the variances
        of the intercepts.
        """
        return _median_ratio.median_hazard_ratio(self._fit)
