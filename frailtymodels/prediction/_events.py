"""The expected number of recurrent events, E[w] u(t).

Here w is the frailty and u the cumulative hazard at frailty 1. The marginal cumulative hazard is
less, since it follows only those who have had no event yet.
"""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, warn
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._forms import stays_proportional
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import like_gap_times
from frailtymodels.fit._stacked_recipe import ADVICE, stacks_kinds

from ._curves import Curves, Prediction


def expected_events(curves: Curves, times: Any, alpha: float | None) -> pd.DataFrame | Prediction:
    """Tabulate each row's expected number of events from the start to these times."""

    def count(curves: Curves, time: Floats, columns: Any) -> ValueWithDerivatives:
        return count_slopes(curves, curves.hazard(curves.baseline(time, columns), columns), columns)

    counts = curves.tabulate(curves.query_times(times), alpha, count)
    warn_of_gap_times(curves.fit)
    return counts


def count_slopes(curves: Curves, u: Floats, columns: Any = slice(None)) -> ValueWithDerivatives:
    """Return the expected count and its derivatives.

    ``u`` is the cumulative hazard at frailty 1 since the start. An infinite count is refused.
    """
    if not stays_proportional(curves.fit.settings.baseline):
        raise ValueError(
            "With form='aft', expected counts need the Weibull or exponential baseline. Use one of "
            "those, or predict_cumhaz(kind='conditional') for the count at a frailty of 1."
        )
    dependence, before = curves.fit.dependence, curves.before[columns][None]
    with np.errstate(all="ignore"):
        mean = curves.frailty.mean(before, columns)
    independent = np.all(
        curves.fit.parameters.theta == np.array(_theta_at_independence(curves.fit))
    )
    unbounded = not (dependence.finite_mean or independent or curves.kind == "conditional")
    # Survival, or a cluster's own data, gives the frailty a finite mean even if its law has none.
    has_prior_law = (before == 0) & (curves.frailty.history[columns] < 0)
    if (unbounded and has_prior_law.any()) or np.isinf(mean.value).any():
        raise ValueError(
            f"The {dependence.title} frailty has an infinite mean, so the expected number of "
            "events in a new cluster is infinite. Fit another family, or use predict_events with "
            "kind='conditional', or with kind='cluster' for clusters of the fit."
        )
    history = mean.by_history
    if curves.start:
        history = np.concatenate([history, mean.by_log_u[None]])
    return ValueWithDerivatives(mean.value * u, mean.value * u, mean.by_theta * u, history * u)


def _theta_at_independence(fit: Fit) -> list[float]:
    """Return the value that each parameter of the dependence has at independence."""
    return [parameter.null for parameter in fit.dependence.parameters]


def warn_of_gap_times(fit: Fit) -> None:
    """Warn if the fit's clock seems to restart at each event, which a count does not allow for.

    Warn likewise if its strata seem to be kinds of event, one of which may end the others.
    """
    if stacks_kinds(fit):
        warn(f"This count takes it that subjects stay at risk throughout. {ADVICE}", DataWarning)
    gaps = fit.counts.gap_times if fit.data is None else like_gap_times(fit.data)
    if gaps and fit.settings.baseline.name != "exponential":
        warn(
            "The rows look like gap times, whose clock restarts at each event. This count assumes "
            "a clock that runs on; for that, fit Surv(start, stop, status).",
            DataWarning,
        )
