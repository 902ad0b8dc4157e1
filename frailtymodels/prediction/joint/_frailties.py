"""Each cluster's own frailty, given its events of every kind."""

import numpy as np
import pandas as pd

from frailtymodels._native.joint import integrate_powers
from frailtymodels._utils._messages import check_alpha
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._frailties import _effect_table, _frailty_table, group_rows


def cluster_multipliers(fit: Fit, alpha: float) -> pd.DataFrame:
    """Tabulate what multiplies each kind's hazard, by cluster, with its interval."""
    check_alpha(alpha)
    law, rows = fit.dependence, fit.rows("frailties()")
    if not isinstance(law, PoweredFrailty):
        raise ValueError("With normal effects, random_effects() has each group's, by kind.")
    data, kinds, theta = rows.data, len(law.kinds), np.ravel(fit.parameters.theta)
    events, hazard = data.unit_events.reshape(-1, kinds), rows.fitted.unit_hazard.reshape(-1, kinds)
    loading = np.sqrt(theta[0]) * law.all_powers(theta)
    moments, _ = integrate_powers(law.name, loading, events, hazard)
    variance = np.maximum(np.einsum("ckk->ck", moments.covariance), 0)
    # The integral leaves out the multiplier of a kind that the cluster was never at risk of.
    mean = np.where(hazard > 0, moments.mean, np.nan)
    cluster = np.arange(data.n_clusters).repeat(kinds)
    effects = _effect_table(fit, group_rows(cluster, []), np.zeros_like(cluster), alpha)
    table = _frailty_table(fit, effects, (mean.ravel(), variance.ravel()), data.unit)
    own = [table[k::kinds].set_axis(rows.cluster_labels) for k in range(kinds)]
    return pd.concat(own, axis=1, keys=law.kinds)
