"""Curves, predictions and residuals."""

from typing import Any

import pandas as pd

from .._contract import rows_to_predict
from ..inference import _baseline, _prediction, _quantiles, _residuals
from ..inference._bootstrap import Bootstrap
from ..inference._prediction import Prediction
from ._estimates import Estimates


class Predictions(Estimates):
    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """The cumulative hazard at covariates 0 and frailty 1; with strata, a column for each."""
        return _baseline.baseline_cumhaz(self._fit, times)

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
        return _baseline.baseline_table(self._fit, times, which, censored, alpha, bootstrap)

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
        return _prediction.predict(self._fit, data, which, alpha)

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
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
            given that cluster's history.
        alpha : float, optional
            Return a :class:`Prediction`, with standard errors and intervals at this level.
        """
        return _prediction.Curves(self._fit, data, kind).at_times(times, True, alpha)

    def predict_cumhaz(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
    ) -> pd.DataFrame | Prediction:
        """Minus the log of :meth:`predict_survival`."""
        return _prediction.Curves(self._fit, data, kind).at_times(times, False, alpha)

    def predict_quantile(
        self, data: Any = None, q: Any = 0.5, kind: str = "marginal", alpha: float | None = None
    ) -> pd.DataFrame | Prediction:
        """The first time at which survival falls to ``1 - q``; infinite if it never does."""
        return _quantiles.quantiles(_prediction.Curves(self._fit, data, kind), q, alpha)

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
