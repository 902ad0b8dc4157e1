"""The sentences with which every table explains a fit's penalties."""

import numpy as np

from frailtymodels.fit._fit import Fit


def penalty_notes(fit: Fit) -> list[str]:
    """Return the notes on Firth's penalty and on an elastic net, if the fit has one."""
    if fit.settings.firth:
        how = "by the profile of that likelihood" if fit.has_profiles else "Wald's"
        return [
            "The estimates maximise Firth's penalised likelihood. The coefficients' intervals and "
            f"p-values are {how}."
        ]
    if (net := fit.settings.elastic_net) is None:
        return []
    name = {0: "Ridge", 1: "Lasso"}.get(net.l1_weight, f"Elastic-net (L1_wt={net.l1_weight:g})")  # type: ignore[call-overload]
    sizes, coefficients = np.unique(net.alpha[net.alpha > 0]), fit.parameters.coefficients
    size = (
        f"alpha={sizes.max(initial=0):.3g}" if len(sizes) < 2 else "an alpha for each coefficient"
    )
    chosen = {None: "", "cv": ", chosen by cross-validation", "bic": ", chosen by BIC"}[net.rule]
    errors = (
        "They were then estimated with no penalty. Their standard errors and intervals ignore the "
        "selection, and there are no p-values."
        if net.refit
        else "Shrunken estimates have no standard errors or p-values."
    )
    return [
        f"{name} penalty with {size}{chosen}: {np.count_nonzero(coefficients)} of "
        f"{len(coefficients)} coefficients are not 0. {errors}"
    ]
