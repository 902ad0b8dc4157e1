"""Each cluster's own frailty, given its events of every kind."""

import numpy as np
import pandas as pd

from frailtymodels._native.joint import integrate_powers
from frailtymodels._utils._types import Floats
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.fit._fit import Fit


def cluster_multipliers(fit: Fit) -> pd.DataFrame:
    """Tabulate the posterior mean and sd of what multiplies each kind's hazard, by cluster."""
    law, rows = fit.dependence, fit.rows("frailties()")
    if not isinstance(law, PoweredFrailty):
        raise ValueError("With normal effects, random_effects() has each group's, by kind.")
    shape, theta = (rows.data.n_clusters, len(law.kinds)), np.ravel(fit.parameters.theta)
    events, hazard = rows.data.unit_events.reshape(shape), rows.fitted.unit_hazard.reshape(shape)
    moments = integrate_powers(law.name, np.sqrt(theta[0]) * law.all_powers(theta), events, hazard)[
        0
    ]
    variance = np.maximum(np.einsum("ckk->ck", moments.covariance), 0)
    # The integral leaves out the multiplier of a kind that the cluster was never at risk of.
    known: Floats = np.where(hazard > 0, 1.0, np.nan)
    parts = {"mean": moments.mean * known, "sd": np.sqrt(variance) * known, "events": events}
    columns = {
        (kind, name): values[:, k]
        for k, kind in enumerate(law.kinds)
        for name, values in parts.items()
    }
    return pd.DataFrame(columns, rows.cluster_labels)
