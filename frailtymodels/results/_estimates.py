"""The estimates, their errors, and how the search went."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import warn
from frailtymodels._utils._types import Seed
from frailtymodels.baselines._forms import ACCELERATED, PROPORTIONAL
from frailtymodels.fit._cautions import bootstrap_cautions, cautions
from frailtymodels.fit._fit import Fit, Replicates
from frailtymodels.inference import _likelihood, _wald
from frailtymodels.inference._ratios import ratios
from frailtymodels.tables import _summary
from frailtymodels.uncertainty import _intervals
from frailtymodels.uncertainty._bootstrap import Bootstrap, run_bootstrap

from ._penalized import Penalized

_COEFFICIENTS_IN_REPR = 4


class Estimates(Penalized):
    """The estimates of a fit. The class of every other topic builds on this one."""

    _fit: Fit

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class would assign attributes that are read-only properties here.
        self.model, self._fit = model, fit
        # The bootstraps that have been run, by their number of replicates and their seed.
        self._bootstraps: dict[tuple[int, int], Replicates] = {}
        counts, settings = fit.counts, fit.settings
        self.nobs, self.n_events = counts.rows, counts.events
        self.method, self.ties, self.cov_type = settings.method.name, settings.ties, fit.cov_type
        self.converged, self.reml = fit.converged, fit.reml
        self.at_boundary = fit.estimate.diagnostics.boundary is not None
        self.df_model = len(fit.parameters.coefficients)
        self.df_resid = (
            counts.rows - len(fit.names) if fit.cov_type == "oim" else counts.clusters - 1
        )
        self.scale, self.k_constant = 1.0, 0

    def __repr__(self) -> str:
        fit = self._fit
        shown = [f"{name}={value:.4g}" for name, value in self.params.items()]
        coefficients = shown[: min(self.df_model, _COEFFICIENTS_IN_REPR)]
        if self.df_model > _COEFFICIENTS_IN_REPR:
            coefficients.append("...")
        of_frailty = shown[self.df_model : fit.parameters.leading]
        estimates = ", ".join([*coefficients, *of_frailty])
        return (
            f"<{type(self).__name__}: {fit.dependence.name}, {self.method}; {self.nobs} rows, "
            f"{self.n_events} events, {fit.counts.clusters} clusters; {estimates}; "
            f"converged: {_summary.convergence(fit)}>"
        )

    def _column(self, name: str) -> pd.Series:
        """Return one column of the table of parameters, without its name."""
        return _intervals.parameter_table(self._fit)[name].rename(None)

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series by name.

        The coefficients come first: each is a log hazard ratio between rows of equal frailty, or
        with ``form="aft"`` a log time ratio. Theta follows, or the variances and correlations of
        several effects, and then the parameters of a parametric baseline.
        """
        return pd.Series(self._fit.parameters.vector, self._fit.names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``, of the kind that ``cov_type`` names.

        They count the uncertainty in the frailty's law and in the baseline. A theta that is held
        fixed or lies at a boundary has NaN.
        """
        return pd.Series(np.sqrt(np.diag(self._fit.estimate.cov)), self._fit.names)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistic of each of ``params``, which is a t statistic if ``use_t``.

        A coefficient is tested against 0, and theta against independence. A positive parameter of
        the baseline is tested on the log scale, and so against 1.
        """
        return self._column("z")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of ``tvalues``, which are two-sided except for theta's.

        To ask whether there is any frailty, prefer the likelihood ratio of ``test_frailty``.
        """
        return self._column("pvalue")

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test and interval, as a Series by name.

        They are infinite where the normal distribution is used, as it always is unless ``use_t``.
        """
        df, names = _intervals.parameter_df(self._fit), self._fit.names[: self.df_model]
        return pd.Series(np.inf if df is None else df[: self.df_model], names, float)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, which is the same as ``cov_params()``."""
        return pd.DataFrame(self._fit.estimate.cov.copy(), self._fit.names, self._fit.names)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, with the frailties integrated out.

        It is a maximum only for ``method="mle"``. Its values under a parametric and a nonparametric
        baseline are not on one scale. After ``reml=True`` it is that of the fit without it, so that
        ratio tests and AIC stay valid. It does not include any penalty.
        """
        return self._fit.estimate.plain_llf

    @property
    def llf_restricted(self) -> float:
        """The maximum of the restricted log-likelihood after ``reml=True``, and otherwise NaN.

        It can compare only fits that have the same covariates and strata.
        """
        value = self._fit.estimate.restricted_llf
        return np.nan if value is None else value

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 * llf + 2 * k`` for k free parameters. Lower is better.

        It needs ``method="mle"``.
        """
        return _likelihood.aic(self._fit)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``-2 * llf + log(n_events) * k`` for k free parameters.

        Lower is better. It counts events, so that splitting rows does not change it, and it needs
        ``method="mle"``.
        """
        return _likelihood.bic(self._fit)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """A dict that says how the search went.

        It holds ``converged``, ``at_boundary``, ``method``, ``iterations`` and ``tied_events``.
        ``integration`` is the rule that ran for the log-normal's integrals, and ``warnings`` lists
        the text of each warning that the fit gave.
        """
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
        """A frame of the coefficients, theta and log-likelihood, with a row for each iteration."""
        names = [*self._fit.names[: self._fit.parameters.leading], "llf"]
        return pd.DataFrame(self._fit.estimate.diagnostics.trace.copy(), columns=names).rename_axis(
            "iteration"
        )

    @property
    def tie_order(self) -> pd.Series:
        """Each event's turn, from 0, among the events at its time; NaN in censored rows.

        It shows the order in which ``ties="random"`` took the tied events.
        """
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
        """Return the covariance of ``params``, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix with a column for each of ``params``, to get the covariance of
            ``r_matrix @ params``.
        column : str, int or list, optional
            Return the covariance of these parameters only.
        scale : float, optional
            A factor by which to multiply the fit's covariance.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        other : array_like, optional
            A second such matrix, to get the covariance of ``r_matrix @ params`` with
            ``other @ params``.

        Returns
        -------
        DataFrame, ndarray or float
            A frame labelled by parameter. It is an array with ``r_matrix``, and a number for a
            single ``column``.
        """
        cov = self.normalized_cov_params * (scale or 1)
        if cov_p is not None:
            cov[:] = np.asarray(cov_p)
        if r_matrix is not None:
            sides = (np.atleast_2d(m) for m in (r_matrix, r_matrix if other is None else other))
            return _wald.combine(cov.to_numpy(), *sides)
        if column is None:
            return cov
        by_name = np.asarray(column).dtype.kind in "OU"
        return cov.loc[column, column] if by_name else cov.iloc[column, column]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals for ``params``.

        The intervals of theta, variances, correlations and positive baseline parameters are
        symmetric on a transformed scale, and so stay within their ranges.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> res.conf_int().loc["treated"].round(1).tolist()
        [-1.3, -0.6]
        """
        return _intervals.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis(
            [0, 1], axis=1
        )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each coefficient's hazard ratio, ``exp(coefficient)``, with its interval.

        A ratio compares rows of equal frailty, such as two members of one cluster, that differ by
        one unit of the covariate. The ratio in the whole population is usually nearer to 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``hazard_ratio``, ``lower`` and ``upper``.

        Examples
        --------
        >>> res.hazard_ratios().loc["treated"].round(2).tolist()
        [0.4, 0.28, 0.57]
        """
        return ratios(self._fit, PROPORTIONAL, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each coefficient's time ratio, with its interval.

        A ratio of 2 means that one more unit of the covariate doubles the time to the event, and
        every quantile of it, at equal frailty. It needs ``form="aft"``, or a Weibull or exponential
        baseline.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``time_ratio``, ``lower`` and ``upper``.
        """
        return ratios(self._fit, ACCELERATED, alpha)

    def bootstrap(
        self, reps: int = 200, rng: Seed = None, n_jobs: int | None = 1, progress: bool = True
    ) -> Bootstrap:
        """Refit the model many times with random weights on the clusters.

        Each replicate multiplies the clusters' weights by exponential draws with mean 1. Replicates
        that fail are left out, with a warning. These results' own standard errors do not change;
        for that, fit with ``cov_type="bootstrap"``.

        Parameters
        ----------
        reps : int
            The number of replicates. Use 500 or more for percentile intervals.
        rng : int or Generator, optional
            The seed. A second call with the same ``reps`` and integer seed reuses the first.
        n_jobs : int
            The number of joblib's workers, or -1 for every core. It does not affect the numbers.
        progress : bool
            Show a progress bar if the run takes over three seconds.

        Returns
        -------
        Bootstrap
            The replicates' estimates, with their standard errors and intervals.

        Examples
        --------
        >>> res.bootstrap(20, rng=1).bse.index.tolist()
        ['treated', 'theta']
        """
        key = (reps, int(rng)) if isinstance(rng, numbers.Integral) else None
        drawn = self._bootstraps.get(key) if key else None
        drawn = drawn or run_bootstrap(self._fit, reps, rng, n_jobs, progress)
        if key:
            self._bootstraps[key] = drawn
        for caution in bootstrap_cautions(drawn):
            warn(*caution)
        return Bootstrap(self._fit, drawn)
