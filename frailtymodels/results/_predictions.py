"""Curves, predictions and residuals."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from frailtymodels.diagnostics import _concordance, _residuals
from frailtymodels.inference import _median_ratio
from frailtymodels.prediction import (
    _baseline_table,
    _curves,
    _events,
    _quantiles,
    _rmst,
    _standardize,
)
from frailtymodels.prediction._curves import Prediction
from frailtymodels.uncertainty import _influence
from frailtymodels.uncertainty._bootstrap import Bootstrap

from ._estimates import Estimates
from ._statsmodels import rows_to_predict


class Predictions(Estimates):
    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """The cumulative hazard at covariates 0 and frailty 1; with strata, a column for each."""
        return _baseline_table.baseline_cumhaz(self._fit, times)

    def baseline_table(
        self,
        times: Any = None,
        which: str = "cumhaz",
        censored: bool = False,
        alpha: float = 0.05,
        bootstrap: Bootstrap | None = None,
    ) -> pd.DataFrame:
        """The baseline "cumhaz" or "survival" with counts, standard errors and intervals.

        Without ``times`` it has a row for each event time, or with ``censored`` for each time.
        ``n_event`` counts the events since the row before. Pass the result of
        :meth:`bootstrap` to take the standard errors from it.
        """
        return _baseline_table.baseline_table(self._fit, times, which, censored, alpha, bootstrap)

    def predict(
        self,
        data: Any = None,
        which: str = "linear",
        alpha: float | None = None,
        *,
        exog: Any = None,
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """The "linear" predictor or "hazard_ratio" against covariates 0, with any offset.

        With ``alpha`` the result is a frame: ``estimate, se, lower, upper``. ``exog`` is
        statsmodels' name for ``data``.
        """
        data = rows_to_predict(data, exog, transform, self.model.formula)
        return _curves.predict(self._fit, data, which, alpha)

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """Survival, with a row for each time and a column for each row of ``data``.

        Parameters
        ----------
        data : frame, optional
            By default the fitted rows.
        times : array_like, optional
            By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            Averaged over the frailty; at frailty 1; or for a new member of the row's cluster,
            given that cluster's history. Its interval is for that cluster's own curve, and so
            counts that the cluster's frailty is unknown.
        alpha : float, optional
            Return a :class:`Prediction`, with standard errors and intervals at this level.
        start : float, optional
            Given that the row has had no event up to this time.
        """
        return _curves.Curves(self._fit, data, kind, start).at_times(times, True, alpha)

    def predict_cumhaz(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """Minus the log of :meth:`predict_survival`."""
        return _curves.Curves(self._fit, data, kind, start).at_times(times, False, alpha)

    def predict_quantile(
        self,
        data: Any = None,
        q: Any = 0.5,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """The first time at which survival falls to ``1 - q``; infinite if it never does."""
        return _quantiles.quantiles(_curves.Curves(self._fit, data, kind, start), q, alpha)

    def predict_rmst(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """The restricted mean, E[min(T, time)]: the area under :meth:`predict_survival` from 0."""
        return _rmst.restricted_means(_curves.Curves(self._fit, data, kind, start), times, alpha)

    def predict_events(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """The expected number of recurrent events: the mean frailty times the cumulative hazard.

        The arguments are those of :meth:`predict_survival`.
        """
        curves = _curves.Curves(self._fit, data, kind, start)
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
        """Adjusted curves: the mean marginal prediction over the subjects, with some columns set.

        Parameters
        ----------
        at : dict
            Values by column, as ``{"treated": [0, 1]}``. Each combination is a setting.
        times : array_like
        which : {"survival", "risk", "rmst", "events"}
        contrast : {"difference", "ratio"}, optional
            Compare each setting with the first.
        data : frame, optional
            The rows to average over. By default the fit's subjects, once each, with its weights.
        alpha : float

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
        """The median ratio of the larger to the smaller of two clusters' frailties.

        With several normal effects it is a Series, by the variances of the intercepts.
        """
        return _median_ratio.median_hazard_ratio(self._fit)

    def concordance(self, kind: str = "marginal") -> _concordance.Concordance:
        """Harrell's C of the linear predictor, over all pairs in a stratum or "within" clusters.

        Examples
        --------
        >>> print(f"{res.concordance('within').estimate:.2f}")
        0.75
        """
        return _concordance.concordance(self._fit, kind)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """For each cluster, about how much each of ``params`` would fall without it."""
        return _influence.dfbeta(self._fit)

    @property
    def resid_martingale(self) -> pd.Series:
        """Observed less expected events, at each cluster's posterior mean frailty."""
        return _residuals.martingale(self._fit)

    @property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, transformed to be more symmetric."""
        return _residuals.deviance(self._fit)

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """Each event's covariates less their mean over the risk set; NaN in censored rows."""
        raw, schema = _residuals.schoenfeld(self._fit).raw, self._fit.schema
        return pd.DataFrame(raw, schema.index, schema.design.names)
