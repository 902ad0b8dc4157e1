"""Wald statistics: for each parameter, and for linear hypotheses through statsmodels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from frailtymodels._utils._messages import FrailtyWarning, check_alpha, listing, suggestion, warn
from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit


def critical_value(alpha: float, df: Any = None) -> Any:
    """Return a two-sided interval's half-width in standard errors: normal, or t with ``df``."""
    check_alpha(alpha)
    normal = float(-special.ndtri(alpha / 2))
    if df is None:
        return normal
    return np.where(df < 1e7, -special.stdtrit(np.minimum(df, 1e7), alpha / 2), normal)


def log_interval(value: Floats, se: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Symmetric on the log scale, so never negative."""
    with np.errstate(all="ignore"):
        factor = np.exp(critical_value(alpha) * np.where(se == 0, 0, se / value))
        return value / factor, value * factor


def parameter_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    value, se = fit.parameters.vector, np.sqrt(np.diag(fit.estimate.cov))
    p, lead = len(fit.parameters.coefficients), fit.parameters.leading
    reach, positive = critical_value(alpha) * se, np.zeros(len(value), bool)
    if fit.settings.baseline:
        positive[lead:] = np.resize(fit.settings.baseline.positive, len(value) - lead)
    lower, upper = np.where(
        positive, log_interval(value, se, alpha), (value - reach, value + reach)
    )
    sides, ends = np.full(len(value), 2), np.array([-1, 1])
    with np.errstate(all="ignore"):
        z = np.where(positive, np.log(value) * value, value) / se
        for k, (_, scale, null) in enumerate(fit.dependence.parameters, p):
            x, z[k], sides[k] = value[k], (value[k] - null) / se[k], 1 + (scale == "fisher")
            if scale == "log":
                lower[k], upper[k] = log_interval(x, se[k], alpha)
            elif scale == "logit":
                lower[k], upper[k] = special.expit(special.logit(x) + ends * reach[k] / (x - x * x))
            else:
                lower[k], upper[k] = np.tanh(np.arctanh(x) + ends * reach[k] / (1 - x * x))
    pvalue = special.ndtr(-np.abs(z)) * sides
    columns = {
        "estimate": value,
        "se": se,
        "z": z,
        "pvalue": pvalue,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=fit.names)


def hazard_ratios(fit: Fit, alpha: float) -> pd.DataFrame:
    table = parameter_table(fit, alpha).iloc[: len(fit.parameters.coefficients)]
    with np.errstate(over="ignore"):
        out = np.exp(table[["estimate", "lower", "upper"]])
    return out.rename(columns={"estimate": "hazard_ratio"})


def frailty_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """The dependence's parameters, and what follows from a single theta and from its interval."""
    table = parameter_table(fit, alpha)[len(fit.parameters.coefficients) : fit.parameters.leading]
    rows, theta = dict(table.iterrows()), table.iloc[0]
    for name, function in fit.dependence.derived.items():
        row = rows[name] = pd.Series(np.nan, theta.index)
        row["estimate"] = function(theta["estimate"])
        step = 1e-4 * min(theta["estimate"], fit.law.upper - theta["estimate"])
        if np.isfinite(theta["se"] + row["estimate"]) and step > 0:
            slope = (function(theta["estimate"] + step) - function(theta["estimate"] - step)) / step
            row["se"] = abs(slope) / 2 * theta["se"]
            ends = np.clip([theta["lower"], theta["upper"]], 1e-12, 1e12)
            row["lower"], row["upper"] = sorted(map(function, ends))
    return pd.DataFrame(rows).T


def combine(cov: Floats, left: Floats, right: Floats) -> Floats:
    """``left @ cov @ right.T``, NaN only where a parameter without a variance takes part."""
    absent = np.isnan(np.diag(cov))
    out = left @ np.where(np.isnan(cov), 0, cov) @ right.T
    out[left[:, absent].any(axis=1)] = out[:, right[:, absent].any(axis=1)] = np.nan
    return out


class Hypotheses(LikelihoodModelResults):
    """The estimates as bare arrays, which is how statsmodels' tests want them."""

    def __init__(self, model: Any, fit: Fit, df_resid: float) -> None:
        super().__init__(model, fit.parameters.vector, fit.estimate.cov)
        self.df_resid, self.use_t, self._fit = df_resid, False, fit

    def cov_params(self, r_matrix: Any = None, cov_p: Any = None) -> Floats:
        cov = self.normalized_cov_params if cov_p is None else np.asarray(cov_p)
        return cov if r_matrix is None else combine(cov, *[np.atleast_2d(r_matrix)] * 2)

    def constraint(self, hypothesis: Any) -> tuple[Floats, Floats]:
        """The matrix and constants. A matrix may leave out the columns after the coefficients."""
        names, p = self._fit.names, len(self._fit.parameters.coefficients)
        matrix, *rest = hypothesis if isinstance(hypothesis, tuple) else (hypothesis,)
        if isinstance(matrix, np.ndarray | list) and np.asarray(matrix).dtype.kind in "iuf":
            matrix = np.atleast_2d(matrix)
            if matrix.shape[1] == p:
                matrix = np.pad(matrix, ((0, 0), (0, len(names) - p)))
            hypothesis = (matrix, *rest) if rest else matrix
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis cannot be read: {error}\nThe parameters are {listing(names, 12)}."
            ) from None
        alone = np.count_nonzero(parsed.coefs, axis=1) == 1
        own = self._fit.dependence.parameters
        slope = parsed.coefs[:, p : p + len(own)] * alone[:, None]
        slope *= [each.scale != "fisher" for each in own]
        if np.any((slope != 0) & (parsed.constants == slope * [each.null for each in own])):
            warn(
                "Independence is at the end of the parameter's range. This test is two-sided, so "
                "its p-value is twice the one-sided one in `pvalues`; test_frailty() is better "
                "than either.",
                FrailtyWarning,
            )
        return parsed.coefs, parsed.constants

    def joint(self, hypothesis: Any, cov_p: Any = None, invcov: Any = None, **options: Any) -> Any:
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
        return self.wald_test((matrix, constants), cov_p=cov_p, invcov=invcov, **options)

    def terms(
        self, skip_single: bool, extra: Sequence[tuple[str, Any]], combined: Sequence[str]
    ) -> Any:
        design, identity = self._fit.schema.design, np.eye(len(self.params))
        groups = {t: c for t, c in design.term_columns().items() if len(c) > 1 or not skip_single}
        for text in combined:
            groups[text] = [
                k for term, c in design.term_columns().items() if text in term for k in c
            ]
        rows = {}
        for name, hypothesis in [*((t, identity[c]) for t, c in groups.items()), *extra]:
            matrix = self.constraint(hypothesis)[0]
            rows[name] = [np.nan, np.nan, len(matrix)]
            if not np.isnan(self.cov_params(matrix)).any():
                test = self.joint(hypothesis, scalar=True)
                rows[name][:2] = float(test.statistic), float(test.pvalue)
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return contrast.WaldTestResults(None, "chi2", None, table=table)

    def pairwise(self, term: str, method: Any, alpha: float, labels: Sequence[str] | None) -> Any:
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
            result_frame=frame,
            contrasts=matrix,
            term=term,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )
