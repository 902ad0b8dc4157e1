"""The score test that coefficients do not change with time, given the frailty."""

import numpy as np
import pandas as pd
from scipy import special, stats

from .._messages import check_choice
from ..estimation._estimator import inverse_with_held
from ..estimation._mle import LikelihoodPoint
from ._fit import Fit
from ._likelihood import Likelihood


def test_proportional_hazards(fit: Fit, transform: str) -> pd.DataFrame:
    """Each coefficient gains a term gamma * g(t), and gamma = 0 is tested.

    The score's variance allows for the estimated coefficients, theta and baseline. Taking
    the frailties as known offsets would make it too large.
    """
    check_choice("transform", transform, ("rank", "identity", "log"))
    terms, p = fit.schema.design.term_columns(), len(fit.parameters.coefficients)
    if not terms:
        raise ValueError("The model has no covariates whose effects could change with time.")
    if fit.estimate.diagnostics.runaway.any():
        raise ValueError("The test needs finite coefficients, and one of this fit's runs away.")
    likelihood = Likelihood(fit, "The test", free_theta=False, step_baseline=True)
    point = likelihood.at(likelihood.best.theta)
    assert isinstance(point, LikelihoodPoint)
    time = point.timeline.step_time
    if np.ptp(time) == 0 or (transform == "log" and time.min() == 0):
        raise ValueError(
            "The test needs two distinct event times, and above 0 for transform='log'."
        )
    trend = np.log(time) if transform == "log" else time
    if transform == "rank":
        times = np.sort(fit.rows("The test").data.time[fit.rows("The test").data.status])
        trend = np.searchsorted(times, time) + np.searchsorted(times, time, side="right")

    with np.errstate(all="ignore"):
        effects = point.effects(stats.zscore(trend))
        response, information = point.profiled(effects)
    tested, fitted = np.arange(p, 2 * p), np.r_[:p, 2 * p]
    inverse = inverse_with_held(
        information[np.ix_(fitted, fitted)], None if likelihood.theta_is_free else p
    )
    # Directions along which the fitted parameters keep their equations at 0.
    directions = np.eye(2 * p + 1)[:, tested]
    directions[fitted] = -inverse @ information[np.ix_(fitted, tested)]
    variance = directions.T @ information @ directions
    if fit.counts.weighted and fit.cov_type != "oim":  # the weights are not frequencies
        scores = effects.unit_score @ directions - point.jump_scores(response @ directions)
        shares = point.sample.weighted_by_cluster(scores)
        variance = shares.T @ shares

    rows = {}
    for name, columns in (terms | {"GLOBAL": list(range(p))}).items():
        score = effects.score[tested][columns]
        inverse, df = np.linalg.pinv(variance[np.ix_(columns, columns)]), len(columns)
        statistic = score @ inverse @ score
        rows[name] = statistic, df, special.chdtrc(df, statistic)
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
