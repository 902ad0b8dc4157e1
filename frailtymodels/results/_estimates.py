"""The estimates, their errors, and how the search went."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import warn
from frailtymodels._utils._types import Seed
from frailtymodels.fit._cautions import cautions, of_bootstrap
from frailtymodels.fit._fit import Fit, Replicates
from frailtymodels.inference import _likelihood, _wald
from frailtymodels.tables import _summary
from frailtymodels.uncertainty import _intervals
from frailtymodels.uncertainty._bootstrap import Bootstrap, run_bootstrap

from ._statsmodels import FrailtyResults


class Estimates(FrailtyResults):
    _fit: Fit

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class would assign attributes that are read-only properties here.
        self.model, self._fit = model, fit
        self._bootstraps: dict[tuple[int, int], Replicates] = {}
        counts, settings = fit.counts, fit.settings
        self.nobs, self.n_events = counts.rows, counts.events
        self.method, self.ties, self.cov_type = settings.method.name, settings.ties, fit.cov_type
        self.converged = fit.converged
        self.at_boundary = fit.estimate.diagnostics.boundary is not None
        self.df_model = len(fit.parameters.coefficients)
        self.df_resid = (
            counts.rows - len(fit.names) if fit.cov_type == "oim" else counts.clusters - 1
        )
        self.scale, self.k_constant = 1.0, 0

    def __repr__(self) -> str:
        fit = self._fit
        shown = [f"{name}={value:.4g}" for name, value in self.params.items()]
        first, own = shown[: min(self.df_model, 4)], shown[self.df_model : fit.parameters.leading]
        estimates = ", ".join([*first, *["..."] * (self.df_model > 4), *own])
        return (
            f"<{type(self).__name__}: {fit.dependence.name}, {self.method}; {self.nobs} rows, "
            f"{self.n_events} events, {fit.counts.clusters} clusters; {estimates}; "
            f"converged: {_summary.convergence(fit)}>"
        )

    def _column(self, name: str) -> pd.Series:
        return _intervals.parameter_table(self._fit)[name].rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then theta, then a parametric baseline's parameters."""
        return pd.Series(self._fit.parameters.vector, self._fit.names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a theta that is fixed or at a boundary."""
        return pd.Series(np.sqrt(np.diag(self._fit.estimate.cov)), self._fit.names)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics. Theta's is of independence; a positive baseline parameter's of its log."""
        return self._column("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, but one-sided for theta."""
        return self._column("pvalue")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return pd.DataFrame(self._fit.estimate.cov.copy(), self._fit.names, self._fit.names)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates."""
        return self._fit.estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, for ``method="mle"``."""
        return _likelihood.aic(self._fit)

    @property
    def bic(self) -> float:
        """Schwarz's criterion with the number of events as sample size, for ``method="mle"``."""
        return _likelihood.bic(self._fit)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search went. ``integration`` is the log-normal's rule that ran."""
        found = self._fit.estimate.diagnostics
        return {
            "converged": self.converged,
            "at_boundary": self.at_boundary,
            "method": self.method,
            "iterations": found.iterations,
            "integration": found.integration,
            "tied_events": found.tied_events,
            "warnings": [message for message, _ in cautions(self._fit)],
        }

    @property
    def trace(self) -> pd.DataFrame:
        """The coefficients, theta and log-likelihood at each iteration."""
        names = [*self._fit.names[: self._fit.parameters.leading], "llf"]
        return pd.DataFrame(self._fit.estimate.diagnostics.trace.copy(), columns=names).rename_axis(
            "iteration"
        )

    @property
    def tie_order(self) -> pd.Series:
        """Each event's turn, from 0, among those at its time; NaN in censored rows."""
        data, fitted, index, _ = self._fit.rows("tie_order")
        return pd.Series(
            np.where(data.status, fitted.tie_position, np.nan), index, name="tie_order"
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of ``params``, or of ``r_matrix @ params``, as in statsmodels."""
        cov = self.normalized_cov_params * (scale or 1)
        if cov_p is not None:
            cov[:] = np.asarray(cov_p)
        if r_matrix is not None:
            sides = (np.atleast_2d(m) for m in (r_matrix, r_matrix if other is None else other))
            return _wald.combine(cov.to_numpy(), *sides)
        if column is None:
            return cov
        return (
            cov.loc[column, column]
            if np.asarray(column).dtype.kind in "OU"
            else cov.iloc[column, column]
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals. Theta's and positive baseline parameters' stay within their ranges."""
        return _intervals.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis(
            [0, 1], axis=1
        )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """``exp(coefficient)`` with its interval: the ratio between rows of equal frailty."""
        return _intervals.hazard_ratios(self._fit, alpha)

    def bootstrap(
        self, reps: int = 200, rng: Seed = None, n_jobs: int | None = 1, progress: bool = True
    ) -> Bootstrap:
        """Run the weighted bootstrap. A repeat with the same integer seed is not recomputed."""
        key = (reps, int(rng)) if isinstance(rng, numbers.Integral) else None
        drawn = self._bootstraps.get(key) if key else None
        drawn = drawn or run_bootstrap(self._fit, reps, rng, n_jobs, progress)
        if key:
            self._bootstraps[key] = drawn
        for caution in of_bootstrap(drawn):
            warn(*caution)
        return Bootstrap(self._fit, drawn)
