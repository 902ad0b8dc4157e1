"""The draws in ArviZ's form, and the score of each cluster when it is left out."""

import warnings
from typing import Any

import numpy as np

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._types import Floats
from frailtymodels.estimation.posterior._by_cluster import cluster_log_likelihoods
from frailtymodels.estimation.posterior._chains import import_extra
from frailtymodels.fit._sampled import Sampled

_MOST_VALUES = 200_000_000  # draws times clusters


def obstacle(sampled: Sampled) -> str | None:
    """Say why no cluster can be left out of this posterior, or return None if one can."""
    fit = sampled.fit
    if sampled.draws.prior_only:
        return "these draws are from the prior alone. Sample without prior_only"
    if fit.settings.baseline.jumps_at_events:
        return (
            "a nonparametric baseline has jumps at the cluster's own events, which the others "
            "cannot predict. Use baseline='spline'"
        )
    if fit.counts.clusters < 2:
        return "crossed or related effects link all the rows. Leave out one of those terms"
    if fit.counts.clusters * len(sampled.draws.params) > _MOST_VALUES:
        return "there are too many clusters to hold each one's likelihood. Take fewer draws"
    return None


def to_arviz(sampled: Sampled, log_likelihood: bool) -> Any:
    """Return ArviZ's InferenceData, with each cluster's log-likelihood if asked and possible."""
    arviz, draws, fit = import_extra("arviz"), sampled.draws, sampled.fit

    def by_chain(values: Floats) -> Floats:
        return values.reshape(draws.chains, -1, *values.shape[1:]).copy()

    pairs = zip(draws.names, draws.params.T, strict=True)
    # Neither ArviZ's two dimensions nor a slash can stand in a variable's name.
    variables = {
        name.replace("/", " over ") + "_" * (name in ("chain", "draw")): by_chain(values)
        for name, values in pairs
        if np.ptp(values) > 0
    }
    if draws.prior_only:
        return arviz.from_dict(prior=variables)
    parts: dict[str, Any] = {"sample_stats": {k: by_chain(v) for k, v in draws.statistics.items()}}
    if log_likelihood and obstacle(sampled) is None:
        points = sampled.points(np.arange(len(draws.params)))
        data, _, _, labels = fit.rows("to_arviz()")
        has_labels = labels is not None and len(labels) == data.n_clusters
        parts |= {
            "log_likelihood": {
                "outcome": by_chain(np.array([*map(cluster_log_likelihoods, points)]))
            },
            "dims": {"outcome": ["cluster"]},
            "coords": {"cluster": labels.to_flat_index() if has_labels else range(data.n_clusters)},
        }
        parts["coords"]["cluster"] = np.asarray(parts["coords"]["cluster"])
    return arviz.from_dict(variables, **parts)


def loo(sampled: Sampled) -> Any:
    """Return ArviZ's estimate of each cluster's log predictive density, given the others."""
    if reason := obstacle(sampled):
        raise ValueError(f"loo() cannot leave out a cluster, because {reason}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's speaks of observations, and of other remedies
        found = import_extra("arviz").loo(to_arviz(sampled, True), pointwise=True)
    if doubtful := int(np.sum(found.pareto_k > found.good_k)):
        warn(
            f"{doubtful} of {found.n_data_points} clusters move the posterior too much for loo() "
            f"to leave them out (Pareto k over {found.good_k:.2g}), as large ones do. The score is "
            "then too good. Use the model's cross_validate().",
            FrailtyWarning,
        )
    return found
