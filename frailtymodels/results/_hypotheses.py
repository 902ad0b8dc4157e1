"""Tests of hypotheses."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from frailtymodels.diagnostics import _proportionality
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _anova, _contrasts, _levels, _likelihood, _wald
from frailtymodels.inference._likelihood import LikelihoodRatioTest

from ._estimates import Estimates


class Hypotheses(Estimates):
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

    def contrast(
        self, data: Any, reference: Any, alpha: float = 0.05, *, kind: str | None = None
    ) -> pd.DataFrame:
        """Each row's hazard ratio, at equal frailty, against one reference row or one each.

        The columns are ``coef, se, z, pvalue``, and ``hazard_ratio`` with its ``lower, upper``.
        ``kind="cluster"`` adds the effects of the groups that the rows name, such as a centre's
        own slope. The default, "conditional", leaves them out, and warns of a slope that it
        ignores unless it was asked for by name.

        Examples
        --------
        >>> print(f"{res.contrast({'treated': 0}, {'treated': 1}).hazard_ratio[0]:.1f}")
        2.5
        """
        return _contrasts.contrast(self._fit, data, reference, alpha, kind)

    def compare_levels(
        self, factor: str, by: Any = None, adjust: str | None = "tukey", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """All pairs of a factor's levels, as in R's emmeans.

        Other factors are averaged with equal weights, and numbers are at their means.

        Parameters
        ----------
        factor : str
            A column, or a term such as ``"C(age > 50)"``.
        by : str, list or dict, optional
            Compare within each level of these; or at given values, as ``{"age": [40, 60]}``.
        adjust : {"tukey", "holm", "bonferroni", "sidak", "none"}
            For the pairs in each group. Holm's intervals are Bonferroni's.
        alpha : float

        Returns
        -------
        DataFrame
            The log hazard ratio's ``estimate, se, z, pvalue, lower, upper``, and then
            ``hazard_ratio, hr_lower, hr_upper``. The row "a - b" is of a against b.
        """
        return _levels.compare_levels(self._fit, factor, by, adjust, alpha)

    def anova(self) -> pd.DataFrame:
        """Likelihood-ratio tests of each term, type II: ``statistic, df, pvalue``.

        After a pseudo-likelihood fit it refits by maximum likelihood, as the table's ``note`` says.
        """
        return _anova.by_term(self._fit)

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatioTest:
        """The likelihood-ratio test against a nested ``method="mle"`` fit to the same rows."""
        if not isinstance(getattr(restricted, "_fit", None), Fit):
            raise ValueError("restricted must be the results of a fit.")
        return _likelihood.compare_lr_test(self._fit, restricted._fit)

    def test_proportional_hazards(self, transform: str = "rank") -> pd.DataFrame:
        """Score tests, for each term and for all, of a trend in the coefficients over time.

        Parameters
        ----------
        transform : {"rank", "km", "identity", "log"}
            The scale on which the trend is linear. "rank" is the time's rank among the events.
            "km" is one minus the Kaplan-Meier curve of all rows, the default of R's ``cox.zph``.
        """
        return _proportionality.test_proportional_hazards(self._fit, transform)
