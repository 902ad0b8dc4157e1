"""Hazard ratios and time ratios, and the passage from one to the other.

A Weibull baseline with the shape k has both: log hazard ratio = -k * log time ratio. The
exponential has k = 1. No other baseline keeps its form under both a change of hazard and of time.
"""

import numpy as np
import pandas as pd

from frailtymodels.baselines._forms import HazardForm, form_of
from frailtymodels.baselines._named import Exponential, Weibull
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import combine, critical_value, hazard_ratios
from frailtymodels.uncertainty._student import df_of_combinations

from ._smooth_tests import smooth_columns


def ratios(fit: Fit, form: HazardForm, alpha: float) -> pd.DataFrame:
    """Tabulate each coefficient's ratio of the kind that this form has, with its interval."""
    baseline, own = fit.settings.baseline, form_of(fit.settings.baseline)
    if form is own:
        table = hazard_ratios(fit, alpha).rename(columns={"hazard_ratio": form.column})
        return table.drop(table.index[smooth_columns(fit)])
    instead = f"Use {own.column}s(), or make the model with form={form.name!r}."
    if not isinstance(baseline, Weibull | Exponential):
        raise ValueError(
            "Only the Weibull and exponential baselines have both hazard and time ratios, and "
            f"this one is {baseline.name}. {instead}"
        )
    if isinstance(baseline, Weibull) and len(fit.counts.strata_with_events) > 1:
        raise ValueError(
            f"Each stratum has a shape of its own, and so a {form.ratio} of its own. {instead}"
        )

    beta, vector = fit.parameters.coefficients, fit.parameters.vector
    power = 1 if baseline.accelerated else -1
    shape = vector[-1] if isinstance(baseline, Weibull) else 1.0
    log_ratio = -beta * shape**power
    gradient = -(shape**power) * np.eye(len(beta), len(vector))
    if isinstance(baseline, Weibull):
        gradient[:, -1] = power * log_ratio / shape
    se = np.sqrt(np.diag(combine(fit.estimate.cov, gradient, gradient)))
    reach = critical_value(alpha, df_of_combinations(fit, gradient)) * se
    with np.errstate(over="ignore"):
        values = np.exp([log_ratio, log_ratio - reach, log_ratio + reach]).T
    return pd.DataFrame(values, fit.names[: len(beta)], [form.column, "lower", "upper"])
