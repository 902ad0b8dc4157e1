"""Tests of hypotheses."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from frailtymodels.diagnostics import _proportionality
from frailtymodels.fit._accelerated import with_own_columns
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _anova, _contrasts, _levels, _likelihood, _wald
from frailtymodels.inference._likelihood import LikelihoodRatioTest

from ._estimates import Estimates


class Hypotheses(Estimates):
    """The methods of the results that test hypotheses and compare rows or levels."""

    def _hypotheses(self) -> _wald.Hypotheses:
        return _wald.Hypotheses(self.model, self._fit, self.df_resid)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses about ``params`` by itself, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 0"``, a matrix R with a column for each of
            ``params`` to test ``R @ params = 0``, or ``(R, q)`` to test ``R @ params = q``.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        use_t : bool, optional
            Use Student's t with ``df_resid`` degrees of freedom in place of the normal. If the
            fit's ``use_t`` is true, that is the default, and each hypothesis has its own df.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each hypothesis's ``effect``, ``sd``, ``tvalue`` and ``pvalue``. It prints as a table.

        Examples
        --------
        >>> bool(res.t_test("treated = 0").pvalue < 0.001)
        True
        """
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
        """Test that several linear hypotheses about ``params`` all hold, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 0"``, a matrix R with a column for each of
            ``params`` to test ``R @ params = 0``, or ``(R, q)`` to test ``R @ params = q``.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        invcov : array_like, optional
            The inverse of the covariance of the restrictions, to use in place of the computed one.
        use_f : bool, optional
            Use the F distribution, with ``df_resid`` in the denominator, in place of chi-squared.
            If the fit's ``use_t`` is true, that is the default, and the hypothesis has its own df.
        df_constraints : int, optional
            The test's degrees of freedom. By default the number of independent hypotheses.
        scalar : bool
            Give the statistic as a number, and not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``statistic`` and its ``pvalue``.
        """
        options = {"use_f": use_f, "df_constraints": df_constraints, "scalar": scalar}
        return self._hypotheses().joint(r_matrix, cov_p, invcov, **options)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Test linear hypotheses jointly against the F distribution.

        This is :meth:`wald_test` with ``use_f=True``, so the denominator has ``df_resid`` degrees
        of freedom, or the hypothesis's own if the fit's ``use_t`` is true.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 0"``, a matrix R with a column for each of
            ``params`` to test ``R @ params = 0``, or ``(R, q)`` to test ``R @ params = q``.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        invcov : array_like, optional
            The inverse of the covariance of the restrictions, to use in place of the computed one.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``fvalue`` and its ``pvalue``.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test, for each term of the formula, that all of its coefficients are 0.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have only one coefficient.
        extra_constraints : list of (str, array_like), optional
            Further joint tests, each as a name and a matrix of restrictions.
        combine_terms : list of str, optional
            Each text adds one joint test of all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels. The statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.
        """
        return self._hypotheses().terms(skip_single, extra_constraints or (), combine_terms or ())

    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare all pairs of a factor's levels, corrected for multiplicity as in statsmodels.

        For a factor that is in an interaction, use :meth:`compare_levels`.

        Parameters
        ----------
        term_name : str
            The factor's term, as the formula writes it.
        method : str or list of str
            The corrections, as statsmodels' ``multipletests`` names them. "hs" is Holm-Sidak.
        alpha : float
            The level of significance at which a pair is marked as different.
        factor_labels : list of str, optional
            The names to show for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair, with the log hazard ratio and its test.
        """
        return self._hypotheses().pairwise(term_name, method, alpha, factor_labels)

    def contrast(
        self, data: Any, reference: Any, alpha: float = 0.05, *, kind: str | None = None
    ) -> pd.DataFrame:
        """Estimate the hazard ratio of each row to a reference row, at equal frailty.

        It works through splines and interactions, where no single coefficient is the answer.

        Parameters
        ----------
        data : frame or dict of columns
            The rows whose hazards are the numerators.
        reference : frame or dict of columns
            One row for all, or one for each row of ``data``, matched by position.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        kind : {"conditional", "cluster"}, optional
            "cluster" adds the effects of the groups that the rows name, such as a centre's own
            slope. The default, "conditional", leaves them out, and warns of a slope that it ignores
            unless it was asked for by name.

        Returns
        -------
        DataFrame
            The log ratio ``coef`` with its ``se``, ``z`` and ``pvalue``, and ``hazard_ratio`` with
            its ``lower`` and ``upper`` limits.

        Examples
        --------
        >>> print(f"{res.contrast({'treated': 0}, {'treated': 1}).hazard_ratio[0]:.1f}")
        2.5
        """
        return with_own_columns(
            self._fit, _contrasts.contrast(self._fit, data, reference, alpha, kind)
        )

    def compare_levels(
        self, factor: str, by: Any = None, adjust: str | None = "tukey", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the hazard ratio between each pair of a factor's levels, as R's emmeans does.

        Other factors are averaged with equal weights, and numbers are at their means.

        Parameters
        ----------
        factor : str
            A column, or a term such as ``"C(age > 50)"``.
        by : str, list or dict, optional
            Compare within each level of these; or at given values, as ``{"age": [40, 60]}``.
        adjust : {"tukey", "holm", "bonferroni", "sidak", "none"}
            The correction for the number of pairs in each group. Holm's intervals are Bonferroni's.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The log hazard ratio's ``estimate, se, z, pvalue, lower, upper``, and then
            ``hazard_ratio, hr_lower, hr_upper``. The row "a - b" is of a against b.
        """
        return with_own_columns(
            self._fit, _levels.compare_levels(self._fit, factor, by, adjust, alpha)
        )

    def anova(self) -> pd.DataFrame:
        """Test each term by its likelihood ratio, after all the terms that do not contain it.

        These are type II tests. A pseudo-likelihood fit is first refitted by maximum likelihood, as
        the table's ``note`` says.

        Returns
        -------
        DataFrame
            A row for each term, with the chi-squared ``statistic``, its ``df`` and ``pvalue``.

        Examples
        --------
        >>> res.anova().index.tolist()
        ['treated']
        """
        return _anova.by_term(self._fit)

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatioTest:
        """Test this fit against a smaller one by their likelihood ratio.

        A small p-value says that the smaller model fits worse. Both need ``method="mle"``.

        Parameters
        ----------
        restricted : results
            The fit of a model that is nested in this one, to the same rows.

        Returns
        -------
        LikelihoodRatioTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.
        """
        if not isinstance(getattr(restricted, "_fit", None), Fit):
            raise ValueError("restricted must be the results of a fit.")
        return _likelihood.compare_lr_test(self._fit, restricted._fit)

    def test_proportional_hazards(self, transform: str = "rank") -> pd.DataFrame:
        """Test whether the coefficients, at equal frailty, have a trend over time.

        These score tests allow for the estimated frailty and baseline. A small p-value says that a
        term's hazard ratio is not constant, and :meth:`plot_schoenfeld` shows how it changes.

        Parameters
        ----------
        transform : {"rank", "km", "identity", "log"}
            The scale on which the trend is linear. "rank" is the time's rank among the events.
            "km" is one minus the Kaplan-Meier curve of all rows, the default of R's ``cox.zph``.

        Returns
        -------
        DataFrame
            A row for each term and one for all together, with ``statistic``, ``df`` and ``pvalue``.
        """
        return _proportionality.test_proportional_hazards(self._fit, transform)
