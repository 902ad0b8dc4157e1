"""Fits in the order of their AIC.

    AICc = AIC + 2 k (k + 1) / (events - k - 1),

where k is the number of free parameters. Akaike weights are proportional to exp(-AIC / 2).
"""

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import ConvergenceWarning, FrailtyWarning, listing, warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.fit._fit import Fit

from ._likelihood import aic, bic, weights_note
from ._nesting import doubt_of_aic, free_parameters
from ._refits import comparable, description


def rank(fits: list[Fit], labels: list[object]) -> pd.DataFrame:
    """Tabulate the fits' information criteria and Akaike weights, the best first."""
    fits, note = comparable(fits, labels, "rank_models()")
    rows = [(fit.estimate.plain_llf, free_parameters(fit), aic(fit), bic(fit)) for fit in fits]
    index = pd.Index(labels, name="fit", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["llf", "df", "aic", "bic"])
    residual_df = fits[0].counts.events - table["df"] - 1
    correction = np.where(
        residual_df > 0, 2 * table["df"] * (table["df"] + 1) / residual_df, np.inf
    )
    table.insert(3, "aicc", table["aic"] + correction)
    table["delta"] = table["aic"] - table["aic"].min()
    relative_likelihood = np.exp(-table["delta"] / 2)
    table["weight"] = relative_likelihood / relative_likelihood.sum()
    doubt = ""
    if failed := [label for label, fit in zip(labels, fits, strict=True) if not fit.converged]:
        doubt = f"These fits did not converge, so their places are doubtful: {listing(failed)}."
        warn(doubt, ConvergenceWarning)
    if approximate := doubt_of_aic(fits):
        warn(approximate, FrailtyWarning)
    pairs = zip(labels, fits, strict=True)
    return with_notes(
        table.sort_values("aic", kind="stable"),
        *(f"{k}: {description(fit)}" for k, fit in pairs if isinstance(k, int)),
        "delta and weight are by AIC. AICc and BIC take the events as the sample size.",
        note,
        weights_note(fits[0]),
        doubt,
        approximate,
    )
