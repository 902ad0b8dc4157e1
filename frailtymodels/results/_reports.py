"""The tables of one fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.fit._accelerated import with_own_columns
from frailtymodels.tables import _paper, _statsmodels_summary, _summary

from ._estimates import Estimates

if TYPE_CHECKING:
    pass


class Reports(Estimates):
    """The methods of the results that make tables."""

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> _statsmodels_summary.Summary:
        """Make the regression table, with the counts, the frailty and any warnings of the fit.

        Parameters
        ----------
        yname : str, optional
            The name to show for the response.
        xname : list of str, optional
            The names to show for the coefficients.
        title : str, optional
            A title for the table.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            A table to print, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> "Frailty Regression Results" in res.summary().as_text()
        True
        """
        return _summary.summarize(self._fit, yname, xname, title, alpha)[0]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> _statsmodels_summary.Summary2:
        """Make the table of :meth:`summary` in the form of statsmodels' ``summary2``.

        Parameters
        ----------
        yname : str, optional
            The name to show for the response.
        xname : list of str, optional
            The names to show for the coefficients.
        title : str, optional
            A title for the table.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        float_format : str, optional
            How to write the numbers, such as ``"%.2f"``.

        Returns
        -------
        Summary2
            A table to print, whose ``tables`` are frames of numbers.
        """
        report, frames = _summary.summarize(self._fit, yname, xname, title, alpha)
        return _statsmodels_summary.Summary2(report, frames, float_format)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the numbers of the regression table, unrounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with ``coef``, ``se``, ``z``, ``pvalue``, ``lower`` and
            ``upper``. The coefficients also have ``hazard_ratio``, ``hr_lower`` and ``hr_upper``.
        """
        return with_own_columns(self._fit, _summary.summary_frame(self._fit, alpha))

    def report(
        self,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        frailty: bool = True,
        digits: int = 2,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> _paper.PaperTable:
        """Make the table that goes into a paper: hazard ratios by variable and level.

        Parameters
        ----------
        labels : dict, optional
            For a variable or term: a name, a dict of names for its levels, or the pair of them,
            as in ``{"age": "Age", "sex": ("Sex", {1: "Male", 2: "Female"})}``. A column of 0 and
            1 whose two values are named is shown as a factor. The plots take the same dict.
            Names and levels that this model lacks are passed over; one that looks misspelt warns.
        terms : list of str, optional
            Which to show, in order. "x" stands for C(x) or a spline in x too.
        columns : list of {"subjects", "rows", "events", "hazard_ratio", "pvalue"}, optional
            By default N counts subjects. Where the rows are spells whose subjects cannot be
            told apart, the rows are counted, under that heading.
        frailty : bool
            Show the frailty's parameters below, if the model has a frailty.
        digits : int
            Decimals. More are shown where an interval needs them.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        title : str, optional
            A title for the table.

        Returns
        -------
        PaperTable
            With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_docx``,
            ``as_frame``, and the numbers in ``data``.

        Examples
        --------
        >>> res.report({"treated": "Laser"}).as_frame().loc["Laser", "HR (95% CI)"].item()
        '0.40 (0.28, 0.57)'
        """
        return _paper.report(self._fit, labels, terms, columns, frailty, digits, alpha, title)
