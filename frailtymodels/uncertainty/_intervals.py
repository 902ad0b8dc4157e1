"""Confidence intervals from standard errors, and the tables of a fit's parameters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import check_alpha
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
