"""Means, standard deviations and central intervals of draws."""

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._forms import HazardForm, form_of
from frailtymodels.baselines._named import Weibull
from frailtymodels.fit._sampled import Sampled
from frailtymodels.inference._ratios import ratios


def summarize(values: Floats, alpha: float, median: bool = False) -> Floats:
    """Return the mean or median, the sd and the limits, (4, ...), of values (draws, ...)."""
    check_alpha(alpha)
    levels = [0.5, alpha / 2, 1 - alpha / 2]
    with np.errstate(all="ignore"):
        # Between an infinite draw and any other there is nothing to interpolate.
        if np.isinf(values).any():
            middle, lower, upper = np.quantile(values, levels, axis=0, method="inverted_cdf")
        else:
            middle, lower, upper = np.quantile(values, levels, axis=0)
        centre = middle if median else values.mean(axis=0)
        return np.array([centre, values.std(axis=0, ddof=1), lower, upper])


def even_scores(count: int) -> Floats:
    """Return normal scores that cover the law evenly, in an order that follows no chain."""
    return np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))


def parameter_summaries(sampled: Sampled, alpha: float) -> pd.DataFrame:
    """Tabulate each parameter's posterior, and how well it was sampled."""
    draws = sampled.draws
    values = np.hstack([summarize(draws.params, alpha).T, draws.mixing])
    columns = ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    return pd.DataFrame(values, draws.names, columns)


def ratio_summaries(sampled: Sampled, form: HazardForm, alpha: float) -> pd.DataFrame:
    """Tabulate the median and the limits of each coefficient's ratio of this form's kind."""
    fit, baseline = sampled.fit, sampled.fit.settings.baseline
    with np.errstate(all="ignore"):
        like = ratios(fit, form, alpha)  # which refuses a ratio that the model lacks
        logs = sampled.draws.params[:, : len(fit.parameters.coefficients)]
        if form is not form_of(baseline):
            last = sampled.draws.params[:, [len(fit.names) - 1]]
            shape = last if isinstance(baseline, Weibull) else 1.0
            logs = -logs * shape ** (1 if baseline.accelerated else -1)
        values = np.exp(summarize(logs, alpha, median=True)[[0, 2, 3]])
    return pd.DataFrame(values.T, fit.names[: logs.shape[1]], like.columns).loc[like.index]
