"""Confidence intervals from standard errors, and the tables of a fit's parameters.

An interval is symmetric on a scale g that keeps it inside the parameter's range:

    g^-1(g(estimate) -+ z * se * g'(estimate)),

where z is the critical value of the normal or of Student's t, and g is the identity, the log, the
logit or Fisher's arctanh.
"""

from typing import overload

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import PooledFit

from ._student import MANY_DF, df_of_combinations, two_sided_pvalue


@overload
def critical_value(alpha: float, df: None = None) -> float: ...
@overload
def critical_value(alpha: float, df: Floats | float) -> Floats: ...
def critical_value(alpha: float, df: Floats | float | None = None) -> Floats | float:
    """Return a two-sided interval's half-width in standard errors: normal, or t with ``df``."""
    check_alpha(alpha)
    normal = float(-special.ndtri(alpha / 2))
    if df is None:
        return normal
    return np.where(df < MANY_DF, -special.stdtrit(np.minimum(df, MANY_DF), alpha / 2), normal)


def log_interval(
    value: Floats, se: Floats, alpha: float, df: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return limits that are symmetric on the log scale, and so never negative."""
    with np.errstate(all="ignore"):
        factor = np.exp(critical_value(alpha, df) * np.where(se == 0, 0, se / value))
        return value / factor, value * factor


def parameter_df(fit: Fit) -> Floats | None:
    """Return each parameter's degrees of freedom, or None if the fit's intervals are normal."""
    if fit.estimate.small_sample is None:
        return None
    return df_of_combinations(fit, np.eye(len(fit.parameters.vector)))


def parameter_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Return each parameter's estimate, standard error, Wald test and interval."""
    if isinstance(fit, PooledFit):
        return fit.table(alpha)
    value, se = fit.parameters.vector, np.sqrt(np.diag(fit.estimate.cov))
    first_theta, first_baseline = len(fit.parameters.coefficients), fit.parameters.leading
    df = parameter_df(fit)
    half_width = critical_value(alpha, df) * se
    # A baseline parameter that must be positive is handled on the log scale.
    positive = np.zeros(len(value), bool)
    positive[first_baseline:] = np.resize(
        fit.settings.baseline.positive, len(value) - first_baseline
    )
    symmetric = value - half_width, value + half_width
    lower, upper = np.where(positive, log_interval(value, se, alpha, df), symmetric)
    sides, signs = np.full(len(value), 2), np.array([-1, 1])
    with np.errstate(all="ignore"):
        z = np.where(positive, np.log(value) * value, value) / se
        for k, parameter in enumerate(fit.dependence.parameters, first_theta):
            theta = value[k]
            z[k] = (theta - parameter.null) / se[k]
            sides[k] = 2 if parameter.two_sided else 1
            if parameter.scale == "log":
                lower[k], upper[k] = log_interval(theta, se[k], alpha)
            elif parameter.scale == "logit":
                reach = half_width[k] / (theta - theta * theta)
                lower[k], upper[k] = special.expit(special.logit(theta) + signs * reach)
            elif parameter.scale == "fisher":
                reach = half_width[k] / (1 - theta * theta)
                lower[k], upper[k] = np.tanh(np.arctanh(theta) + signs * reach)
    pvalue = two_sided_pvalue(z, df) / 2 * sides
    if fit.has_profiles:
        for wald, profile in zip((lower, upper, pvalue), fit.profiles(alpha).T, strict=True):
            wald[:first_theta] = profile
    if fit.settings.elastic_net is not None:
        z = pvalue = np.full(len(value), np.nan)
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
    """Return the exponentials of the coefficients and of their limits."""
    table = parameter_table(fit, alpha).iloc[: len(fit.parameters.coefficients)]
    with np.errstate(over="ignore"):
        out = np.exp(table[["estimate", "lower", "upper"]])
    return out.rename(columns={"estimate": "hazard_ratio"})


def frailty_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the table of theta, and of the measures that follow from a single theta.

    A measure's standard error is by the delta method, and its limits are its values at theta's.
    """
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
    """Return ``left @ cov @ right.T``, NaN only where a parameter without a variance counts."""
    absent = np.isnan(np.diag(cov))
    out = left @ np.where(np.isnan(cov), 0, cov) @ right.T
    out[left[:, absent].any(axis=1)] = out[:, right[:, absent].any(axis=1)] = np.nan
    return out
