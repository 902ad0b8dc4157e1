"""The view of one kind of event within a joint fit."""

import functools
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels.diagnostics import _proportionality, _residuals
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import kind_fit
from frailtymodels.formula.joint._schema import Kind
from frailtymodels.inference import _contrasts
from frailtymodels.prediction._baseline_table import baseline_cumhaz
from frailtymodels.results._estimate_plots import EstimatePlots
from frailtymodels.results._estimates import Estimates
from frailtymodels.results._hypotheses import Hypotheses
from frailtymodels.results._predictions import Predictions
from frailtymodels.results._time_varying import TimeVarying
from frailtymodels.uncertainty._intervals import parameter_table


class KindResults:
    """One kind of event's part of a joint fit, as ``res["death"]`` returns it.

    Names are as in that kind's own formula. The errors are the joint fit's, and so count the
    uncertainty in the frailty and in the other kinds.

    Attributes
    ----------
    name : str
        The kind of event.
    nobs, n_events : int
        The numbers of its rows and of its events.
    """

    def __init__(self, model: Any, fit: Fit, kind: Kind) -> None:
        self.model, self._joint, self._kind = model, fit, kind
        self.name, self.n_events = kind.name, kind.events
        self.nobs = kind.rows.stop - kind.rows.start

    def __repr__(self) -> str:
        head = f"{self.name}: {self.nobs} rows, {self.n_events} events"
        return f"{head}\n{self.hazard_ratios().to_string()}" if len(self.params) else head

    @cached_property
    def _view(self) -> Fit:
        return kind_fit(self._joint, self._kind)

    def _as_results(self) -> Any:
        """Return results that hold this kind's coefficients, for the methods that need no more."""
        return Estimates(self.model, self._view)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return parameter_table(self._view, alpha).iloc[: len(self._kind.schema.design.names)]

    @property
    def params(self) -> pd.Series:
        """The coefficients, each a log hazard ratio between subjects of equal frailty."""
        return self._table()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return self._table()["se"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of Wald's tests that each of ``params`` is 0."""
        return self._table()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals for ``params``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        return self._table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        return Estimates.hazard_ratios(self._as_results(), alpha)

    def compare_levels(
        self, factor: str, by: Any = None, adjust: str | None = "tukey", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        return Hypotheses.compare_levels(self._as_results(), factor, by, adjust, alpha=alpha)

    def time_varying_effect(
        self, variable: str, times: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        return TimeVarying.time_varying_effect(self._as_results(), variable, times, alpha)

    @functools.wraps(TimeVarying.plot_time_varying_effect, assigned=["__doc__"])
    def plot_time_varying_effect(self, *arguments: Any, **options: Any) -> Any:
        return TimeVarying.plot_time_varying_effect(self._as_results(), *arguments, **options)

    time_varying_effect.__doc__ = TimeVarying.time_varying_effect.__doc__
    hazard_ratios.__doc__ = Estimates.hazard_ratios.__doc__
    compare_levels.__doc__ = Hypotheses.compare_levels.__doc__

    def contrast(self, data: Any, reference: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate this kind's hazard ratio of each row to a reference row, at equal frailty.

        Parameters
        ----------
        data : frame or dict of columns
            The rows whose hazards are the numerators.
        reference : frame or dict of columns
            One row for all, or one for each row of ``data``, matched by position.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The log ratio ``coef`` with its ``se``, ``z`` and ``pvalue``, and ``hazard_ratio`` with
            its ``lower`` and ``upper`` limits.
        """
        return _contrasts.contrast(self._view, data, reference, alpha, "conditional")

    def plot_effect(self, variable: str, *arguments: Any, **options: Any) -> Any:
        """Plot this kind's hazard ratio, at equal frailty, along a numeric column.

        Parameters
        ----------
        variable : str
            The column to vary, such as one that enters through a spline.
        *arguments, **options
            As in :meth:`SharedFrailtyResults.plot_effect`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return EstimatePlots.plot_effect(self._as_results(), variable, *arguments, **options)

    def predict(self, data: Any = None, which: str = "linear", alpha: float | None = None) -> Any:
        """Predict each row's log hazard ratio of this kind, or its ratio, against covariates 0.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The rows to predict for. By default this kind's fitted rows.
        which : {"linear", "hazard_ratio"}
            The linear predictor, or its exponential.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.

        Returns
        -------
        Series or DataFrame
            A value for each row, or with ``alpha`` its ``estimate``, ``se`` and limits.
        """
        return Predictions.predict(self._as_results(), data, which, alpha)

    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """Return this kind's cumulative hazard at covariates 0 and frailty 1.

        Parameters
        ----------
        times : array_like, optional
            The times at which to evaluate it. By default the event times of all the kinds.

        Returns
        -------
        Series or DataFrame
            The values by time. With strata it is a frame with a column for each.
        """
        own = pd.DataFrame(baseline_cumhaz(self._joint, times)).iloc[:, self._kind.strata]
        labels = self._kind.schema.stratum_labels
        return own.iloc[:, 0].rename("cumhaz") if labels is None else own.set_axis(labels, axis=1)

    @property
    def fittedvalues(self) -> pd.Series:
        """The linear predictor of each of this kind's fitted rows, without the frailty."""
        return self.predict().rename(None)

    @property
    def resid_martingale(self) -> pd.Series:
        """Each row's observed less expected events, given its cluster's events of every kind."""
        return _residuals.martingale(self._joint).iloc[self._kind.rows]

    @property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, transformed to be more symmetric so that outliers stand out."""
        return _residuals.deviance(self._joint).iloc[self._kind.rows]

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """A frame of each event's covariates less their weighted mean over the rows at risk."""
        raw, schema = _residuals.schoenfeld(self._joint).raw, self._view.schema
        return pd.DataFrame(
            raw[self._kind.rows, self._kind.columns], schema.index, schema.design.names
        )

    def test_proportional_hazards(self, transform: str = "rank") -> pd.DataFrame:
        """Test whether this kind's coefficients, at equal frailty, have a trend over time.

        Parameters
        ----------
        transform : {"rank", "km", "identity", "log"}
            The scale on which the trend is linear. Ranks are among the events of all the kinds.

        Returns
        -------
        DataFrame
            A row for each term and one for all together, with ``statistic``, ``df`` and ``pvalue``.
        """
        own, first = self._kind.schema.design.term_columns(), self._kind.columns.start
        terms = {name: np.add(columns, first).tolist() for name, columns in own.items()}
        return _proportionality.test_proportional_hazards(self._joint, transform, terms)
