"""The results class. Each method delegates to ``inference`` or ``reporting``."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._contract import FrailtyResults, FrailtyResultsWrapper, load_results, rows_to_predict
from ._messages import check_choice, warn
from ._types import Seed
from .inference import _baseline, _likelihood, _prediction, _proportionality, _residuals, _wald
from .inference._bootstrap import Bootstrap, run_bootstrap
from .inference._cautions import cautions, of_bootstrap
from .inference._fit import Fit, Replicates
from .inference._likelihood import LikelihoodRatioTest
from .inference._prediction import Prediction
from .reporting import _curve_plots, _estimate_plots, _summaries, _summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["SharedFrailtyResults", "SharedFrailtyResultsWrapper", "load"]


class SharedFrailtyResults(FrailtyResults):
    """A fitted shared frailty model; made by :meth:`SharedFrailty.fit`.

    Attributes
    ----------
    nobs, n_events, n_groups : int
        Rows, events and clusters in the fit.
    theta : float
    converged, at_boundary : bool
    method, ties, cov_type : str
        As used, after the defaults were filled in.
    df_model, df_resid : int
        Coefficients; and the denominator of F tests: clusters - 1, but rows - parameters
        for ``cov_type="oim"``.

    Examples
    --------
    >>> res.hazard_ratios().round(2)
             hazard_ratio  lower  upper
    treated           0.4   0.28   0.57
    """

    _fit: Fit

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class would assign attributes that are read-only properties here.
        self.model, self._fit = model, fit
        self._bootstraps: dict[tuple[int, int], Replicates] = {}
        counts, settings = fit.counts, fit.settings
        self.nobs, self.n_events, self.n_groups = counts.rows, counts.events, counts.clusters
        self.method, self.ties, self.cov_type = settings.method, settings.ties, fit.cov_type
        self.theta, self.converged = fit.parameters.theta, fit.converged
        self.at_boundary = fit.estimate.diagnostics.boundary is not None
        self.df_model = len(fit.parameters.coefficients)
        self.df_resid = (
            counts.rows - len(fit.names) if fit.cov_type == "oim" else counts.clusters - 1
        )
        self.scale, self.k_constant = 1.0, 0

    def __repr__(self) -> str:
        fit = self._fit
        first = [
            f"{name}={value:.4g}"
            for name, value in self.params.iloc[: min(self.df_model, 4)].items()
        ]
        estimates = ", ".join([*first, *["..."] * (self.df_model > 4), f"theta={self.theta:.4g}"])
        return (
            f"<SharedFrailtyResults: {fit.family.name}, {self.method}; {self.nobs} rows, "
            f"{self.n_events} events, {self.n_groups} clusters; {estimates}; "
            f"converged: {_summary.convergence(fit)}>"
        )

    # Estimates

    def _column(self, name: str) -> pd.Series:
        return _wald.parameter_table(self._fit)[name].rename(None)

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
    def frailty_variance(self) -> float:
        """The variance of the frailty."""
        return self._fit.family.variance(self.theta)

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between two event times of one cluster."""
        return self._fit.family.kendall_tau(self.theta)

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
        names = [*self._fit.schema.design.names, "theta", "llf"]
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
        return _wald.parameter_table(self._fit, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def theta_conf_int(self, method: str = "wald", alpha: float = 0.05) -> tuple[float, float]:
        """Theta's interval: as in ``conf_int`` ("wald"), or from the likelihood ("profile")."""
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return _likelihood.profile_interval(self._fit, alpha)
        lower, upper = self.conf_int(alpha).loc["theta"]
        return lower, upper

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """``exp(coefficient)`` with its interval: the ratio between rows of equal frailty."""
        return _wald.hazard_ratios(self._fit, alpha)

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

    # Tests

    def _hypotheses(self) -> _wald.Hypotheses:
        return _wald.Hypotheses(self.model, self._fit, self.df_resid)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear hypothesis, such as ``"x1 = x2"``, as in statsmodels."""
        tests = self._hypotheses()
        return tests.t_test(tests.constraint(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as in statsmodels."""
        options = {"use_f": use_f, "df_constraints": df_constraints, "scalar": scalar}
        return self._hypotheses().joint(r_matrix, cov_p, invcov, **options)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """``wald_test`` against the F distribution with ``df_resid``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, as in statsmodels. The statistics are always scalars."""
        return self._hypotheses().terms(skip_single, extra_constraints or (), combine_terms or ())

    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare all pairs of a factor's levels, corrected for multiplicity as in statsmodels."""
        return self._hypotheses().pairwise(term_name, method, alpha, factor_labels)

    def test_frailty(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test of independence. After a pseudo-likelihood fit it refits."""
        return _likelihood.test_frailty(self._fit)

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatioTest:
        """The likelihood-ratio test against a nested ``method="mle"`` fit to the same rows."""
        if not isinstance(getattr(restricted, "_fit", None), Fit):
            raise ValueError("restricted must be results from SharedFrailty.fit().")
        return _likelihood.compare_lr_test(self._fit, restricted._fit)

    def test_proportional_hazards(self, transform: str = "rank") -> pd.DataFrame:
        """Score tests, for each term and all, of a trend in "rank", "identity" or "log" time."""
        return _proportionality.test_proportional_hazards(self._fit, transform)

    # Curves and predictions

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
        return _prediction.Curves(self._fit, data, kind).quantiles(q, alpha)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each cluster's posterior mean, sd and interval at the estimates, size and events."""
        return _residuals.frailties(self._fit, alpha)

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

    # Tables and plots

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> _summaries.Summary:
        """The regression table, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return _summary.summarize(self._fit, yname, xname, title, alpha)[0]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> _summaries.Summary2:
        """The same table, whose ``tables`` are frames of numbers. ``float_format`` is as "%.2f"."""
        report, frames = _summary.summarize(self._fit, yname, xname, title, alpha)
        return _summaries.Summary2(report, frames, float_format)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: estimate, test, interval, and hazard ratio."""
        return _summary.summary_frame(self._fit, alpha)

    def plot_cumhaz(
        self,
        ax: Any = None,
        *,
        end: float | None = None,
        alpha: float | None = 0.05,
        rug: bool = True,
        nonparametric: bool = False,
        bootstrap: Bootstrap | None = None,
    ) -> "Figure":
        """Plot the cumulative baseline up to ``end``, with a pointwise band unless alpha is None.

        ``nonparametric`` lays a parametric curve over the step baseline, to judge its shape.
        """
        return _curve_plots.plot_cumhaz(self._fit, ax, end, alpha, rug, nonparametric, bootstrap)

    def plot_survival(
        self,
        data: Any,
        ax: Any = None,
        *,
        kind: str = "marginal",
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | None = None,
    ) -> "Figure":
        """Plot a survival curve for each row of ``data``, with bands unless alpha is None."""
        return _curve_plots.plot_survival(self._fit, data, ax, kind, end, alpha, labels)

    def plot_schoenfeld(
        self, names: str | Sequence[str] | None = None, ax: Any = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Plot scaled Schoenfeld residuals and their trend; ``ax`` holds axes for each name."""
        return _curve_plots.plot_schoenfeld(self._fit, names, ax, alpha)

    def plot_trace(self, ax: Any = None) -> "Figure":
        """Plot the estimates and the log-likelihood by iteration, on one or two axes."""
        return _estimate_plots.plot_trace(self.trace, ax)

    def plot_frailties(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Plot the clusters' posterior frailties in order, with intervals."""
        return _estimate_plots.plot_frailties(self._fit, ax, alpha)

    def plot_hazard_ratios(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Plot the hazard ratios with their intervals."""
        return _estimate_plots.plot_hazard_ratios(self._fit, ax, alpha)


class SharedFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""


def load(path: Any, namespace: Mapping[str, Any] | None = None) -> SharedFrailtyResultsWrapper:
    """Open saved results. The file is a pickle, which can run code: open only those you trust.

    Parameters
    ----------
    path : str, Path or binary file
    namespace : mapping, optional
        The formula's own functions, by name, where they cannot be imported.

    Examples
    --------
    >>> res.save(folder / "fit.pickle")
    >>> load(folder / "fit.pickle").nobs
    394
    """
    return load_results(path, namespace)
