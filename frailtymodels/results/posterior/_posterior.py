"""Draws from a model's posterior, and the questions that they answer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha
from frailtymodels.baselines._forms import ACCELERATED, PROPORTIONAL, form_of
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._sampled import Sampled
from frailtymodels.inference.posterior import _arviz, _effects, _probability
from frailtymodels.inference.posterior._summaries import parameter_summaries, ratio_summaries
from frailtymodels.plots.posterior import _check
from frailtymodels.saving import _posterior as saving
from frailtymodels.tables import _posterior as tables
from frailtymodels.tables._paper import PaperTable
from frailtymodels.tables._statsmodels_summary import Summary

from ._predictions import PosteriorPredictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior(PosteriorPredictions):
    """Draws from the posterior of a model's parameters, as its ``sample`` method returns them.

    Every interval is a central credible interval.

    Attributes
    ----------
    nobs, n_events : int
        The numbers of rows and of events.
    divergences : int
        The number of draws whose trajectory broke down. It should be 0.
    """

    def __init__(self, sampled: Sampled) -> None:
        self._sampled, self.divergences = sampled, sampled.draws.divergences
        self.nobs, self.n_events = sampled.fit.counts.rows, sampled.fit.counts.events

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> Any:
        return Posterior._restore, (saving.to_state(self._sampled),)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "Posterior":
        """Rebuild a posterior from its saved state. Saved files call this by name."""
        return cls(saving.from_state(state))

    @property
    def _mean_fit(self) -> Fit:
        return self._sampled.fit

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, with a column for each parameter, indexed by chain and draw."""
        own = self._sampled.draws
        levels = range(own.chains), range(len(own.params) // own.chains)
        index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
        return pd.DataFrame(own.params.copy(), index, own.names)

    @property
    def params(self) -> pd.Series:
        """The posterior means, as a Series by name."""
        return self.draws.mean()

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations."""
        return self.draws.std()

    @property
    def priors(self) -> pd.Series:
        """Every prior in words, the defaults too, by the name of what it is for."""
        return pd.Series(self._sampled.draws.priors)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each parameter's credible interval.

        Parameters
        ----------
        alpha : float
            The posterior probability outside the interval: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.
        """
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the posterior median of each hazard ratio at equal frailty, with its interval.

        Parameters
        ----------
        alpha : float
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``hazard_ratio``, ``lower`` and ``upper``.
        """
        return ratio_summaries(self._sampled, PROPORTIONAL, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the posterior median of each time ratio, with its interval.

        It needs ``form="aft"``, or a Weibull or exponential baseline.

        Parameters
        ----------
        alpha : float
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``time_ratio``, ``lower`` and ``upper``.
        """
        return ratio_summaries(self._sampled, ACCELERATED, alpha)

    def probability(self, statement: str) -> float:
        """Return the posterior probability of a statement about the parameters.

        Parameters
        ----------
        statement : str
            Inequalities in the names of ``params``, such as ``"treated < 0"`` or
            ``"0.5 < exp(treated) < 0.8 and theta > 1"``. It may use arithmetic, ``exp``, ``log``,
            ``sqrt``, ``abs``, ``and``, ``or`` and ``not``.

        Returns
        -------
        float
            The share of the draws in which it is true.
        """
        draws = self._sampled.draws
        return float(np.mean(_probability.holds(statement, draws.names, draws.params)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the numbers of the summary, unrounded.

        Parameters
        ----------
        alpha : float
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            A row for each parameter: ``mean, sd, lower, upper, r_hat, ess_bulk, ess_tail``.
        """
        return parameter_summaries(self._sampled, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Make the table of the posterior, with R-hat, effective sizes, priors and any warnings.

        Parameters
        ----------
        alpha : float
            As in :meth:`conf_int`.

        Returns
        -------
        Summary
            A table to print, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        ratios = ratio_summaries(self._sampled, form_of(self._mean_fit.settings.baseline), alpha)
        return tables.summary(self._sampled, self.summary_frame(alpha), ratios, alpha)

    def report(
        self,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        frailty: bool = True,
        digits: int = 2,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> PaperTable:
        """Make the table for a paper: each ratio's median, interval and chance to be under 1.

        Parameters
        ----------
        labels, terms, frailty, digits, alpha, title
            As in :meth:`SharedFrailtyResults.report`.

        Returns
        -------
        PaperTable
            With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_docx``,
            ``as_frame``, and the numbers in ``data``.
        """
        check_alpha(alpha)
        return tables.report(
            self._sampled, labels, terms, frailty=frailty, digits=digits, alpha=alpha, title=title
        )

    def frailties(
        self, group: str | None = None, alpha: float = 0.05, *, draws: int = 500
    ) -> pd.DataFrame:
        """Estimate each cluster's own frailty, counting the uncertainty of every parameter.

        Parameters
        ----------
        group : str, optional
            With several random terms, the group whose intercepts to show.
        alpha : float
            As in :meth:`conf_int`.
        draws : int
            The most draws of the parameters to use.

        Returns
        -------
        DataFrame
            A row for each cluster: ``mean, sd, lower, upper, size, events``. A joint model with
            one frailty has those columns for each kind's multiplier.
        """
        return _effects.frailties(self._sampled, group, alpha, draws)

    def random_effects(
        self, group: str | None = None, alpha: float = 0.05, *, draws: int = 500
    ) -> pd.DataFrame:
        """Estimate each group's own normal effects, counting the uncertainty of every parameter.

        Parameters
        ----------
        group : str, optional
            The group to show. By default all.
        alpha, draws
            As in :meth:`frailties`.

        Returns
        -------
        DataFrame
            A row for each effect, with ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return _effects.random_effects(self._sampled, group, alpha, draws)

    def loo(self) -> Any:
        """Estimate how well the model predicts a whole cluster that it has not seen.

        It is Pareto-smoothed importance sampling, with each cluster's frailty integrated out. It
        needs a parametric baseline, such as a spline, and independent clusters.

        Returns
        -------
        arviz.ELPDData
            The score ``elpd_loo``, which is better if higher, with ``se``, ``p_loo``, and each
            cluster's ``loo_i`` and ``pareto_k``. ``arviz.compare`` takes a dict of these.
        """
        return _arviz.loo(self._sampled)

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """Return the draws for ArviZ's own plots and comparisons.

        Parameters
        ----------
        log_likelihood : bool
            Include each cluster's log-likelihood in each draw, wherever :meth:`loo` can work.

        Returns
        -------
        arviz.InferenceData
            The groups ``posterior``, ``sample_stats`` and ``log_likelihood``; or ``prior``.
        """
        return _arviz.to_arviz(self._sampled, log_likelihood)

    def plot_observed(
        self,
        by: Any = None,
        ax: Any = None,
        *,
        which: str | None = None,
        kind: str | None = None,
        event: str | None = None,
        data: Any = None,
        end: float | None = None,
        labels: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        draws: int = 200,
    ) -> "Figure":
        """Plot the observed curves over the model's, with the model's credible band.

        An observed curve that stays outside the band for long is a sign of a poor fit.

        Parameters
        ----------
        by, ax, which, kind, event, data, end, labels
            As in :meth:`SharedFrailtyResults.plot_observed`, or in a joint model's.
        alpha, draws
            As in :meth:`frailties`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        asked: dict[str, Any] = {"which": which, "kind": kind, "event": event, "data": data}
        return _check.plot_observed(
            self._sampled, by, ax, **asked, end=end, labels=labels, alpha=alpha, count=draws
        )

    def save(self, path: Any) -> None:
        """Write the draws and the data to a file that :func:`load` opens, even without nutpie.

        Parameters
        ----------
        path : str, Path or binary file
            Where to write.
        """
        saving.write(Posterior._restore, self._sampled, path)
