"""Rubin's rules, on the scale on which each parameter's interval is symmetric.

    estimate = mean of the m estimates,    covariance = W + (1 + 1/m) B,

where W is the mean of the fits' covariances and B the covariance between their estimates.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    check_alpha,
    listing,
)
from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Caution
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import barnard_rubin_df
from frailtymodels.uncertainty._intervals import parameter_df

from ._nesting import free_parameters


class _Scale(NamedTuple):
    """A transformation of a parameter, with its inverse."""

    to: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `back`, as a function of its value


# These have names, as a lambda could not be pickled with the pooled results.
def _expit_slope(value: Any) -> Any:
    return value - value * value


def _tanh_slope(value: Any) -> Any:
    return 1 - value * value


_SCALES = {
    "plain": _Scale(np.asarray, np.asarray, np.ones_like),
    "log": _Scale(np.log, np.exp, np.asarray),
    "logit": _Scale(special.logit, special.expit, _expit_slope),
    "fisher": _Scale(np.arctanh, np.tanh, _tanh_slope),
}


class Rubin:
    """The pooled estimates of several fits to imputed data.

    ``params``, ``cov``, ``df`` and ``fmi`` (the fraction of missing information) follow ``names``,
    of which the first ``coefficients`` are regression coefficients. A parameter that lacks a
    standard error in some fit gets its plain mean, and no standard error.
    """

    def __init__(self, fits: list[Fit], df_complete: float | None) -> None:
        if len(fits) < 2:
            raise ValueError("Pooling needs the fits to at least two imputed data sets.")
        first, m = fits[0], len(fits)
        for k, fit in enumerate(fits):
            if reason := _why_not_poolable(first, fit):
                raise ValueError(f"Fits 0 and {k} cannot be pooled: {reason}.")
        self.uses_own_df = df_complete is None
        own_df = [df for fit in fits if self.uses_own_df and (df := parameter_df(fit)) is not None]
        if df_complete is None:
            df_complete = max(min(fit.counts.events for fit in fits) - free_parameters(first), 1)
        if not df_complete > 0:
            raise ValueError(f"df_complete must be above 0; got {df_complete!r}.")
        self.names, self.df_complete = first.names, df_complete
        self.coefficients = len(first.parameters.coefficients)
        self._dependence_parameters = first.dependence.parameters

        values = np.array([fit.parameters.vector for fit in fits])
        covs = np.array([fit.estimate.cov for fit in fits])
        self._has_se = np.isfinite(np.einsum("kii->ki", covs)).all(axis=0)
        self._scales = [
            _SCALES[name if known else "plain"]
            for name, known in zip(_scale_names(first), self._has_se, strict=True)
        ]
        draws = self._transform("to", values.T)  # (parameters, fits)
        slopes = self._transform("slope", values.T).T  # (fits, parameters)
        within = np.mean(covs / slopes[:, :, None] / slopes[:, None, :], axis=0)
        between = (1 + 1 / m) * np.atleast_2d(np.cov(draws))
        self._mean, self._total = draws.mean(axis=1), within + between
        self.params = self._transform("back", self._mean)
        slope = self._transform("slope", self.params)
        self.cov = self._total * np.outer(slope, slope)

        share = np.diag(between) / np.diag(self._total)
        # Fits that allow for few groups have fewer df, which differ between the parameters.
        complete = np.min([np.full(len(share), df_complete), *own_df], axis=0)
        self.df = barnard_rubin_df(share, m, complete)
        self.fmi = share + (1 - share) * 2 / (self.df + 3)
        self.cautions = list(self._cautions(fits))

    def _transform(self, step: str, values: Floats) -> Floats:
        """Apply each parameter's own ``to``, ``back`` or ``slope`` to its row of values."""
        return np.array([getattr(s, step)(v) for s, v in zip(self._scales, values, strict=True)])

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates with the tests of a single fit's table, against Student's t."""
        check_alpha(alpha)
        se, working = np.sqrt(np.diag(self.cov)), np.sqrt(np.diag(self._total))
        t, sides = self._mean / working, np.full(len(se), 2)
        for k, parameter in enumerate(self._dependence_parameters, self.coefficients):
            t[k] = (self.params[k] - parameter.null) / se[k]
            sides[k] = 2 if parameter.two_sided else 1
        reach = special.stdtrit(self.df, 1 - alpha / 2) * working
        with np.errstate(over="ignore"):
            lower, upper = (self._transform("back", self._mean + k * reach) for k in (-1, 1))
        tests = {"t": t, "df": self.df, "pvalue": sides * special.stdtr(self.df, -np.abs(t))}
        rest = {"lower": lower, "upper": upper, "fmi": self.fmi}
        return pd.DataFrame({"coef": self.params, "se": se} | tests | rest, self.names)

    def _cautions(self, fits: list[Fit]) -> Iterator[Caution]:
        """Yield each reason to doubt the pooled estimates, with its class of warning."""
        if failed := [k for k, fit in enumerate(fits) if not fit.converged]:
            yield (
                f"The fits {listing(failed)} did not converge. Do not use the pooled estimates.",
                ConvergenceWarning,
            )
        unknown = ~self._has_se
        unknown[self.coefficients] &= fits[0].settings.theta is None
        if unknown.any():
            yield (
                f"In some fits {listing(np.array(self.names)[unknown])} is at a boundary or has no "
                "standard error. Its pooled value is the plain mean, and has none either.",
                BoundaryWarning,
            )
        if len(rows := sorted({fit.counts.rows for fit in fits})) > 1:
            yield f"The fits have different numbers of rows, {rows[0]} to {rows[-1]}.", DataWarning
        if all(np.array_equal(fit.parameters.vector, fits[0].parameters.vector) for fit in fits):
            yield (
                "The fits are identical. If values were imputed, see that each fit had its own "
                "copy of the data.",
                DataWarning,
            )
        if moved := [code for fit in fits for code in _relearnt(fits[0], fit)]:
            yield (
                f"{moved[0]} has another centre or scale in each fit, so the coefficients differ a "
                "little in meaning. Subtract and divide by fixed numbers instead.",
                DataWarning,
            )


def _scale_names(fit: Fit) -> list[str]:
    """Return the name of the scale on which each parameter is pooled."""
    names = ["plain"] * len(fit.parameters.coefficients)
    names += [each.scale for each in fit.dependence.parameters]
    positive = np.resize(fit.settings.baseline.positive, len(fit.parameters.baseline))
    return names + ["log" if each else "plain" for each in positive]


def _why_not_poolable(first: Fit, other: Fit) -> str | None:
    """Say why the parameters do not mean the same in both fits, or return None if they do."""
    if first.settings.baseline.accelerated != other.settings.baseline.accelerated:
        return "one has form='aft' and the other form='ph'"
    if first.names != other.names:
        odd = [name for name in first.names if name not in other.names]
        odd += [name for name in other.names if name not in first.names]
        return "their parameters differ" + (f" in {listing(odd)}" if odd else " in order")
    if first.dependence.title != other.dependence.title:
        return f"their families differ, {first.dependence.title} and {other.dependence.title}"
    baselines = [fit.settings.baseline.state() for fit in (first, other)]
    if not _same(*baselines):
        return "their baselines differ; give every fit the same list of knots"
    if first.settings.theta != other.settings.theta:
        return "theta must be estimated in all, or held at one value"
    if other.settings.elastic_net is not None:
        return "fit_regularized gives no standard errors to pool"
    if first.settings.firth != other.settings.firth:
        return "firth=True must be used in all, or in none"
    if first.reml != other.reml:
        return "reml=True must be used in all, or in none"
    if first.schema.response != other.schema.response:
        return f"their responses differ, {first.schema.response} and {other.schema.response}"
    for code, factor in first.schema.design.factors.items():
        if code in other.schema.design.factors:
            levels = other.schema.design.factors[code].levels
            if factor.levels != levels:
                return f"the levels of {code} differ"
    for code in _relearnt(first, other):
        if code.startswith("s("):
            return (
                f"{code} learnt different knots from each data set, as its variable was imputed. "
                "Use cr() with knots=, lower_bound= and upper_bound="
            )
        if not code.startswith(("center(", "standardize(", "scale(")):
            return (
                f"{code} learnt different knots or bounds from each data set, so its parameters "
                "differ. Give it knots=, lower_bound= and upper_bound="
            )
    return None


def _relearnt(first: Fit, other: Fit) -> list[str]:
    """Return the expressions whose stateful transforms learnt other values in the other fit."""
    theirs = {e.code: e.transforms for e in other.schema.expressions(True, False)}
    own = first.schema.expressions(True, False)
    return [e.code for e in own if not _same(e.transforms, theirs.get(e.code, e.transforms))]


def _same(a: Any, b: Any) -> bool:
    """Compare nested dicts, lists and arrays, allowing for rounding in floats."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if all(np.asarray(side).dtype.kind == "f" for side in (a, b)):
        return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-9, 0)
    return bool(np.array_equal(a, b))
