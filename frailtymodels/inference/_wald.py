"""Wald tests of linear hypotheses R b = q, through statsmodels.

    statistic = (R b - q)' (R V R')^-1 (R b - q),

where b holds all the estimates and V is their covariance. A fit that allows for few groups has t
and F tests, each with degrees of freedom of its own.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from frailtymodels._utils._messages import FrailtyWarning, listing, suggestion, warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import combine
from frailtymodels.uncertainty._student import MANY_DF, df_of_combinations, joint_df

from ._smooth_tests import test_if_smooth


class Hypotheses(LikelihoodModelResults):
    """The estimates as bare arrays, which is how statsmodels' tests want them."""

    def __init__(self, model: Any, fit: Fit, df_resid: float) -> None:
        super().__init__(model, fit.parameters.vector, fit.estimate.cov)
        self.df_resid: Any = df_resid
        fit.require_unshrunk("A Wald test")
        self._fit = fit
        self.use_t = fit.estimate.small_sample is not None

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each row of R, or of ``(R, q)``, with its own degrees of freedom if it has any."""
        matrix = r_matrix[0] if isinstance(r_matrix, tuple) else r_matrix
        if (df := df_of_combinations(self._fit, matrix)) is not None:
            self.df_resid = np.minimum(df, MANY_DF).squeeze()[()]
        return super().t_test(r_matrix, cov_p=cov_p, use_t=use_t)

    def cov_params(self, r_matrix: Any = None, cov_p: Any = None) -> Floats:
        """Return V, or R V R' if there is an ``r_matrix``. ``cov_p`` replaces V."""
        cov = self.normalized_cov_params if cov_p is None else np.asarray(cov_p)
        return cov if r_matrix is None else combine(cov, *[np.atleast_2d(r_matrix)] * 2)

    def constraint(self, hypothesis: Any) -> tuple[Floats, Floats]:
        """Read a hypothesis as the matrix R and the constants q.

        A matrix may leave out the columns after the coefficients.
        """
        names, n_coefs = self._fit.names, len(self._fit.parameters.coefficients)
        matrix, *rest = hypothesis if isinstance(hypothesis, tuple) else (hypothesis,)
        if isinstance(matrix, np.ndarray | list) and np.asarray(matrix).dtype.kind in "iuf":
            matrix = np.atleast_2d(matrix)
            if matrix.shape[1] == n_coefs:
                matrix = np.pad(matrix, ((0, 0), (0, len(names) - n_coefs)))
            hypothesis = (matrix, *rest) if rest else matrix
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis cannot be read: {error}\nThe parameters are {listing(names, 12)}."
            ) from None
        if self._tests_a_boundary(parsed.coefs, parsed.constants):
            warn(
                "Independence is at the end of the parameter's range. This test is two-sided, so "
                "its p-value is twice the one-sided one in `pvalues`; test_frailty() is better "
                "than either.",
                FrailtyWarning,
            )
        return parsed.coefs, parsed.constants

    def _tests_a_boundary(self, matrix: Floats, constants: Floats) -> bool:
        """Say whether a row of the hypothesis sets one parameter at the end of its range."""
        first, parameters = len(self._fit.parameters.coefficients), self._fit.dependence.parameters
        has_one_parameter = np.count_nonzero(matrix, axis=1) == 1
        slope = matrix[:, first : first + len(parameters)] * has_one_parameter[:, None]
        slope *= [not each.two_sided for each in parameters]
        at_independence = constants == slope * [each.null for each in parameters]
        return bool(np.any((slope != 0) & at_independence))

    def joint(self, hypothesis: Any, cov_p: Any = None, invcov: Any = None, **options: Any) -> Any:
        """Test all the rows of a hypothesis at once."""
        matrix, constants = self.constraint(hypothesis)
        sd = np.sqrt(np.diag(self.cov_params(matrix, cov_p)))[:, None]
        if np.isnan(sd).any():
            raise ValueError(
                "The hypothesis involves a parameter that has no standard error in this fit. "
                "For theta, use test_frailty()."
            )
        if invcov is None and np.all(sd > 0):
            # statsmodels takes a pseudo-inverse, which would drop the rows of small scale.
            matrix, constants = matrix / sd, constants / sd
        if (df := joint_df(self._fit, matrix)) is not None:
            self.df_resid = min(df, MANY_DF)
        return self.wald_test((matrix, constants), cov_p=cov_p, invcov=invcov, **options)

    def terms(
        self, skip_single: bool, extra: Sequence[tuple[str, Any]], combined: Sequence[str]
    ) -> Any:
        """Test each term, each ``combined`` set of terms and each ``extra`` hypothesis."""
        design, identity = self._fit.schema.design, np.eye(len(self.params))
        groups = {t: c for t, c in design.term_columns().items() if len(c) > 1 or not skip_single}
        for text in combined:
            groups[text] = [
                k for term, c in design.term_columns().items() if text in term for k in c
            ]
        rows: dict[str, list[Any]] = {}
        for name, hypothesis in [*((t, identity[c]) for t, c in groups.items()), *extra]:
            matrix = self.constraint(hypothesis)[0]
            rows[name] = [np.nan, np.nan, len(matrix)] + [joint_df(self._fit, matrix)] * self.use_t
            if smooth := test_if_smooth(self._fit, groups.get(name, ())):
                statistic = smooth.statistic / (smooth.df if self.use_t else 1)
                rows[name][:3] = statistic, smooth.pvalue, smooth.df
            elif not np.isnan(self.cov_params(matrix)).any():
                test = self.joint(hypothesis, scalar=True)
                rows[name][:2] = float(test.statistic), float(test.pvalue)
        columns = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return contrast.WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def pairwise(self, term: str, method: Any, alpha: float, labels: Sequence[str] | None) -> Any:
        """Test each pair of a categorical term's levels, adjusting the p-values by ``method``."""
        design = self._fit.schema.design
        blocks = {b.term: b for b in design.blocks if len(b.factors) == 1 and b.contrasts}
        if term not in blocks:
            raise ValueError(
                f"{term!r} is not a categorical main effect.{suggestion(term, blocks)} "
                f"The fit has: {listing(blocks) or 'none'}."
            )
        coding = blocks[term].contrasts[term]
        levels = list(labels) if labels is not None else design.factors[term].levels or []
        if len(levels) != len(coding):
            raise ValueError(f"factor_labels must have {len(coding)} entries.")
        pairs = list(itertools.combinations(range(len(levels)), 2))
        matrix = np.zeros((len(pairs), len(self.params)))
        matrix[:, design.term_columns()[term]] = [coding[b] - coding[a] for a, b in pairs]
        names = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        frame = contrast.t_test_multi(self, matrix, method, alpha, contrast_names=names)
        return contrast.MultiCompResult(
            result_frame=with_notes(frame),
            contrasts=matrix,
            term=term,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )
