"""Estimates pooled over imputations."""

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.baselines._forms import ACCELERATED, PROPORTIONAL, form_of
from frailtymodels.fit._fit import Fit
from frailtymodels.inference._pooled_answers import as_one_fit
from frailtymodels.inference._pooling import Rubin
from frailtymodels.inference._ratios import ratios
from frailtymodels.tables._render import Table, number
from frailtymodels.tables._statsmodels_summary import Summary
from frailtymodels.tables._summary import frailty_title

from ._pooled_questions import PooledQuestions


class PooledResults(PooledQuestions):
    """Fits to imputed data sets, combined by Rubin's rules, as :func:`pool` returns them.

    For joint models, ``pooled["death"]`` is one kind's :class:`PooledKindResults`.

    Attributes
    ----------
    n_imputations : int
        The number of fits.
    nobs, n_events : int
        The least numbers of rows and of events in any of the fits.
    """

    def __init__(self, fits: list[Fit], df_complete: float | None) -> None:
        self._rubin = Rubin(fits, df_complete)
        self._fits, self._fit = fits, as_one_fit(fits, self._rubin)
        self.n_imputations = len(fits)
        self.nobs = min(fit.counts.rows for fit in fits)
        self.n_events = min(fit.counts.events for fit in fits)
        self._header = [
            ["Dep. Variable:", fits[0].schema.response, "No. Imputations:", str(len(fits))],
            ["Frailty:", frailty_title(fits[0]), "No. Observations:", str(self.nobs)],
            ["Baseline:", fits[0].settings.baseline.name, "No. Events:", str(self.n_events)],
        ]
        for caution in self._rubin.cautions:
            warn(*caution)

    def __repr__(self) -> str:
        return str(self.summary())

    def _column(self, name: str) -> pd.Series:
        return self._rubin.table()[name].rename(None)

    @property
    def params(self) -> pd.Series:
        """The means of the fits' estimates, as a Series by name.

        Positive parameters are averaged as logs, a theta between 0 and 1 as a logit, and
        correlations on Fisher's scale.
        """
        return self._column("coef")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which count the variation within and between the imputations."""
        return self._column("se")

    @property
    def tvalues(self) -> pd.Series:
        """The t statistic of each parameter. Theta's tests independence."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of ``tvalues``, which are two-sided except for theta and variances."""
        return self._column("pvalue")

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom for each parameter's t statistic."""
        return self._column("df")

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information about each parameter that is lost to missing values."""
        return self._column("fmi")

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance of ``params``, within and between the imputations.

        Returns
        -------
        DataFrame
            A row and a column for each parameter.
        """
        return pd.DataFrame(self._rubin.cov.copy(), self._rubin.names, self._rubin.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals from Student's t, each within its parameter's range.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.
        """
        return self._rubin.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each pooled coefficient's hazard ratio at equal frailty, with its interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``hazard_ratio``, ``lower`` and ``upper``.
        """
        return ratios(self._fit, PROPORTIONAL, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each pooled coefficient's time ratio, with its interval.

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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the numbers of the regression table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter: ``coef, se, t, df, pvalue, lower, upper, fmi``.
        """
        return with_notes(self._rubin.table(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Make the regression table of the pooled estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            A table to print, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        table, n_coefficients = self._rubin.table(alpha), self._rubin.coefficients
        shown = ["coef", "se", "df", "pvalue", "fmi"]
        form = form_of(self._fit.settings.baseline)
        coefficients = table[shown][:n_coefficients].join(ratios(self._fit, form, alpha))
        others = table[[*shown, "lower", "upper"]][n_coefficients:]
        if self._fit.has_no_frailty:
            others = others.drop("theta")
        names = {"se": "std err", "pvalue": "p", "fmi": "FMI", form.column: form.initials}
        names |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        frames = coefficients, others.rename(columns={"coef": "estimate"})
        tables = [_as_table(frame.rename(columns=names)) for frame in frames if len(frame)]
        at_most = "" if self._fits[0].estimate.small_sample is None else "at most "
        notes = [
            *(f"Warning: {message}" for message, _ in self._rubin.cautions),
            "Rubin's rules, with Barnard and Rubin's degrees of freedom from "
            f"{at_most}{self._rubin.df_complete:g} in complete data. FMI is the fraction of "
            "missing information. A coefficient's interval is for its hazard ratio, HR.",
            "Variances are pooled on the log scale, and their p is one-sided.",
        ]
        header = Table(None, self._header, "lrlr")
        return Summary("Pooled Frailty Regression Results", [header, *tables], notes)


def _as_table(frame: pd.DataFrame) -> Table:
    """Format a frame of numbers as a table of text."""

    def cell(column: str, value: float) -> str:
        digits = {"df": 1, "p": 3, "FMI": 3}.get(column)
        return f"{value:.{digits}f}" if digits and not np.isnan(value) else number(value)

    rows = [[str(name), *map(cell, frame.columns, row)] for name, *row in frame.itertuples()]
    return Table(["", *frame.columns], rows, "l" + "r" * frame.shape[1])
