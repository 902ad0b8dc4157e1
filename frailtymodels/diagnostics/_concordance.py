"""Harrell's C for the linear predictor.

    C = (1 + D) / 2,    D = (concordant pairs - discordant pairs) / comparable pairs.

Two rows are comparable if one has an event while the other is at risk in the same stratum. They are
concordant if the row with the event has the higher linear predictor. D is Somers' D.
"""

from dataclasses import dataclass

import numpy as np

from frailtymodels._native.pairs import count_pairs
from frailtymodels._utils._messages import FrailtyWarning, check_choice, warn
from frailtymodels._utils._sorting import dense_rank
from frailtymodels.baselines._forms import form_of
from frailtymodels.fit._cautions import FEW_CLUSTERS
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import Sampling, fitted_groups, innermost, splits_families
from frailtymodels.fit._requirements import require_constant_effects, require_event_times


@dataclass(frozen=True)
class Concordance:
    """Harrell's C, with its standard error.

    Attributes
    ----------
    estimate : float
        The share of comparable pairs that the linear predictor puts in the right order. A tie in
        the predictor counts as a half.
    se : float
        The standard error, which allows for the clusters.
    pairs : float
        The number of comparable pairs, weighted if the fit is.
    """

    estimate: float
    se: float
    pairs: float

    def __repr__(self) -> str:
        return f"Concordance {self.estimate:.4f} (se {self.se:.4f}), of {self.pairs:,.0f} pairs."


def concordance(fit: Fit, kind: str) -> Concordance:
    """Compute C over all pairs ("marginal"), or over those that share a cluster ("within")."""
    check_choice("kind", kind, ("marginal", "within"))
    data = fit.rows("concordance()").data
    if fit.settings.ties != "grouped":
        require_event_times(fit, "concordance()", "AIC to compare such models")
    require_constant_effects(fit, "concordance()", "validate(), whose AUC follows the time")
    linear = data.offset.copy()
    # A matrix product could round equal rows differently, and so break their ties.
    for column, coefficient in zip(data.exog.T, fit.parameters.coefficients, strict=True):
        linear += column * coefficient
    linear *= form_of(fit.settings.baseline).sign
    weight, group = data.total_weights, data.stratum.astype(np.int64)
    partner_weight = weight
    if kind == "within":
        group = dense_rank(innermost(data, relatives=True) * data.n_strata + group)
        partner_weight = weight / data.weights[data.cluster]

    if data.start is None:
        entry, leaving = np.zeros_like(group), dense_rank(data.time) + 1
    else:
        entry, leaving = np.split(dense_rank(np.append(data.start, data.time)), 2)
    # Each group gets its own stretch of the time axis, so that no pair spans two groups.
    shift = group * (leaving.max() + 1)
    counts = count_pairs(
        shift + entry, shift + leaving, data.status, dense_rank(linear), partner_weight
    )
    net_concordant, pairs = (weight * count for count in counts)
    total = pairs.sum()  # each pair counts in both its rows
    if not total > 1e-9 * weight.min() * partner_weight.min() * len(weight):
        raise ValueError(
            "No two rows can be compared: none is at risk at the event of another in its "
            + ("cluster and stratum. Use kind='marginal'." if kind == "within" else "stratum.")
        )
    somers = net_concordant.sum() / total
    influence = (net_concordant - somers * pairs) / total
    if kind == "within":  # a cluster's weight multiplies each of its pairs once, not twice
        influence /= 2
    if fit.cov_type == "oim":  # a weight stands for so many copies of the cluster
        influence /= np.sqrt(data.weights[data.cluster])
    sampling = Sampling.of(fitted_groups(data))
    if sampling.fewest < FEW_CLUSTERS:
        warn(
            f"With only {sampling.fewest} clusters the concordance's standard error is unreliable, "
            "and tends to be too small.",
            FrailtyWarning,
        )
    if splits_families(data):
        warn(
            "Most rows lie in a few families, so the concordance's standard error takes relatives "
            "as independent, and may be too small.",
            FrailtyWarning,
        )
    variance = sampling.variance(np.bincount(sampling.cell, influence))
    return Concordance(
        estimate=float(1 + somers) / 2, se=float(np.sqrt(variance)), pairs=float(total / 2)
    )
