"""Each cluster's influence on the estimates."""

import numpy as np
import pandas as pd

from frailtymodels.fit._fit import Fit

from ._sampling_covariance import SamplingCovariance


def dfbeta(fit: Fit) -> pd.DataFrame:
    """Return each cluster's first-order effect on each estimate, (clusters, parameters)."""
    rows = fit.rows("dfbeta")
    rows.data.require_blocks("dfbeta", "To see one group's influence, fit again without it.")
    values = SamplingCovariance(fit, sandwich=True).influence()
    values[:, np.isnan(np.diag(fit.estimate.cov))] = np.nan
    if fit.reml:  # the influences take theta as known
        values[:, len(fit.parameters.coefficients) : fit.parameters.leading] = np.nan
    return pd.DataFrame(values, rows.cluster_labels, fit.names)
