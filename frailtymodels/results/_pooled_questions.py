"""The tests, predictions and tables of results that are pooled over imputations."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.fit._accelerated import with_own_columns
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema, kind_fit
from frailtymodels.fit._pooled_fit import PooledFit
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.formula.joint._states import check_kind
from frailtymodels.inference import _contrasts, _levels, _pooled_answers
from frailtymodels.plots import _forest
from frailtymodels.prediction._curves import Prediction
from frailtymodels.tables import _paper

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _PooledRatios:
    """The hazard ratios that pooled results share with one kind's part of them."""

    _fits: list[Fit]
    _fit: PooledFit

    def contrast(self, data: Any, reference: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the pooled hazard ratio of each row to a reference row, at equal frailty.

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
            The columns of a single fit's ``contrast``, with tests and limits from Student's t.
        """
        if data is None:
            raise ValueError("data must hold the rows to compare, as the fitted rows vary.")
        fit = _pooled_answers.with_first_rows(self._fit, self._fits[0])
        return with_own_columns(
            self._fit, _contrasts.contrast(fit, data, reference, alpha, "conditional")
        )

    def compare_levels(
        self, factor: str, by: Any = None, adjust: str | None = "tukey", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the pooled hazard ratio between each pair of a factor's levels.

        A number that interacts with the factor is held at its mean in the first imputation.

        Parameters
        ----------
        factor : str
            A column, or a term such as ``"C(age > 50)"``.
        by : str, list or dict, optional
            Compare within each level of these; or at given values, as ``{"age": [40, 60]}``.
        adjust : {"tukey", "holm", "bonferroni", "sidak", "none"}
            The correction for the number of pairs in each group.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns of a single fit's ``compare_levels``, with tests from Student's t.
        """
        fit = _pooled_answers.with_first_rows(self._fit, self._fits[0])
        return with_own_columns(self._fit, _levels.compare_levels(fit, factor, by, adjust, alpha))


class PooledKindResults(_PooledRatios):
    """One kind of event's part of pooled joint fits, as ``pooled["death"]`` returns it.

    Names are as in that kind's own formula, and the errors are those of the pooled joint fits.

    Attributes
    ----------
    name : str
        The kind of event.
    """

    def __init__(self, fits: list[Fit], pooled: PooledFit, place: int) -> None:
        kind = joint_schema(pooled).kinds[place]
        self.name, self._fit = kind.name, _pooled_answers.of_kind(pooled, kind)
        self._fits = [kind_fit(fit, joint_schema(fit).kinds[place]) for fit in fits]

    def __repr__(self) -> str:
        return f"<{self.name}, pooled over {len(self._fits)} imputations: contrast, compare_levels>"


class PooledQuestions(_PooledRatios):
    """The methods of pooled results that follow those of a single fit."""

    __iter__ = None  # kinds are looked up by name, so Python must not try 0, 1, ...

    def __getitem__(self, kind: str) -> PooledKindResults:
        schema = self._fit.schema
        if not isinstance(schema, JointSchema):
            raise TypeError(
                "pooled[...] picks a kind of event of a JointFrailty, and this model has only "
                "one. For an estimate, use pooled.params[...]."
            )
        place = check_kind(kind, schema.kind_names, "pooled[...]")
        return PooledKindResults(self._fits, self._fit, place)

    def wald_test_terms(self, skip_single: bool = False) -> Any:
        """Test, for each term of the formula, that all of its coefficients are 0.

        It is the F test of Li, Raghunathan and Rubin, known as D1.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have only one coefficient.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term.
        """
        return _pooled_answers.test_terms(self._fit, skip_single)

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict survival from each fit, and pool the logs of the cumulative hazards.

        Parameters
        ----------
        data : frame or dict of columns
            The rows to predict for, with the columns that the formula reads.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind, start, path, history
            As in :meth:`SharedFrailtyResults.predict_survival`.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`.
        """
        conditions = {"start": start, "path": path, "history": history}
        return _pooled_answers.predict_survival(
            self._fits, self._fit, data, times, kind, alpha, **conditions
        )

    def standardize(
        self,
        at: Mapping[str, Any],
        times: Any,
        *,
        which: str = "survival",
        contrast: str | None = None,
        data: Any = None,
        alpha: float = 0.05,
        event: str | None = None,
    ) -> pd.DataFrame:
        """Estimate adjusted curves from each fit, over its own imputed subjects, and pool them.

        Parameters
        ----------
        at : dict
            Values by column, as ``{"treated": [0, 1]}``. Each combination is a setting.
        times : array_like
            The times at which to evaluate the curves.
        which, contrast, data
            As in :meth:`SharedFrailtyResults.standardize`.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        event : str, optional
            For joint models, the kind of event, as in :meth:`JointFrailtyResults.standardize`.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, indexed by the columns of ``at`` and by time.
        """
        return _pooled_answers.standardize(
            self._fits,
            self._fit,
            at,
            times,
            which=which,
            contrast=contrast,
            data=data,
            alpha=alpha,
            event=event,
        )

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
        """Make the table of pooled hazard ratios that goes into a paper.

        The levels have no counts, since those differ between the imputations.

        Parameters
        ----------
        labels, terms, columns, frailty, digits, alpha, title
            As in :meth:`SharedFrailtyResults.report`.

        Returns
        -------
        PaperTable
            With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_docx``,
            ``as_frame``, and the numbers in ``data``.
        """
        return _paper.report(self._fit, labels, terms, columns, frailty, digits, alpha, title)

    def plot_hazard_ratios(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        span: tuple[float, float] | None = None,
        digits: int = 2,
    ) -> "Figure":
        """Draw the hazard ratios of :meth:`report` as a forest plot.

        Parameters
        ----------
        ax, alpha, labels, terms, columns, span, digits
            As in :meth:`SharedFrailtyResults.plot_hazard_ratios`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _forest.plot_hazard_ratios(
            self._fit, ax, alpha, labels, terms, columns, span, digits
        )
