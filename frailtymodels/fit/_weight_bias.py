"""Estimates the bias that sampling weights by row cause in small clusters.

A row of weight w stands for w rows, but has the noise of one, w times over. The weighted sum of a
cluster's log-likelihoods is thus right on average, but the log of its integral over the frailty is
too high, to second order by

    Q = sum over rows of w (w - 1) v r^2 / 2.

Here r and -h are the first two derivatives of the row's log-likelihood in its log frailty, and v
is the posterior variance of that. The estimates move by the inverse information times the gradient
of Q. A row draws its frailty towards itself, so r is divided by 1 - v w h to undo that. For the
coefficients, with x centred and m = v * (the cluster's sum of w h x),

    gradient = -sum w (w - 1) v r h (x - m),    information = sum w h x (x - m)'.

For the log frailty's variance, with n = the cluster's sum of w h, and k = 1 - v n,

    gradient = sum w (w - 1) k^2 r^2 / 2,       information = sum over clusters of (k n)^2 / 2.

The row's status has the mean of r^2 if the weights are free of the outcome, and is the better
measure in very small clusters, so the larger of the two gradients is taken. All this gives a rough
size, which is enough for a warning but not for a correction.

The bias falls as clusters grow, but not as they become more, while the standard errors do.
"""

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.formula._schema import Schema

#: The key under which the bias of theta, or of the variances, is given.
DEPENDENCE = ""
#: A bias of so many standard errors leaves a 95% interval covering 93%.
_HARMFUL = 0.4


def harmful_biases(
    data: SurvivalData, schema: Schema, dependence: Dependence, estimate: Estimate, held: bool
) -> dict[str, float]:
    """Return each harmful bias, in standard errors, by the coefficient's name or ``DEPENDENCE``.

    ``held`` says whether theta was given, and not estimated.
    """
    if data.row_weights is None or data.effects_on_log_time or estimate.diagnostics.runaway.any():
        return {}
    with np.errstate(all="ignore"):
        *of_coefficients, of_dependence = biases(data, dependence, estimate)
    found = dict(zip(schema.design.names, of_coefficients, strict=True))
    if not held and estimate.diagnostics.boundary != "independence":
        found[DEPENDENCE] = of_dependence
    return {name: float(bias) for name, bias in found.items() if _HARMFUL < abs(bias) < np.inf}


def biases(data: SurvivalData, dependence: Dependence, estimate: Estimate) -> Floats:
    """Return the bias of each coefficient and then of the dependence, in standard errors."""
    assert data.row_weights is not None
    r, h, v = _at_posterior(data, dependence, estimate)
    group, weight = _finest_groups(data), data.row_weights
    r = r / np.maximum(1 - v * weight * h, 0.2)
    groups, copies = int(group.max()) + 1, (data.weights / data.weights.mean())[data.cluster]
    excess, known = copies * weight * (weight - 1), copies * weight * h

    x = data.exog_at_exit
    totals = np.maximum(np.bincount(data.stratum, known, data.n_strata), 1e-300)
    x = x - (group_sum(data.stratum, data.n_strata, x, known) / totals[:, None])[data.stratum]
    within = x - v[:, None] * group_sum(group, groups, x, weight * h)[group]
    information = (x.T * known) @ within
    if not np.isfinite(information).all():
        return np.zeros(x.shape[1] + 1)
    cov = np.linalg.pinv((information + information.T) / 2)
    of_coefficients = cov @ (-(excess * v * r * h) @ within) / np.sqrt(np.diag(cov))

    n = np.bincount(group, weight * h)
    k = np.maximum(1 - np.bincount(group, v * weight * h), 0)
    gradient = max((excess * k[group] ** 2) @ square for square in (r**2, data.status)) / 2
    return np.append(of_coefficients, gradient / np.sqrt(known @ (k**2 * n)[group] / 2))


def _finest_groups(data: SurvivalData) -> Ints:
    """Number the rows by their cluster, or by the grouping that has the most levels."""
    if data.cells is None:
        return data.cluster
    return dense_rank(max(data.cells.by_row(), key=lambda term: term.n_levels).level)


def _at_posterior(
    data: SurvivalData, dependence: Dependence, estimate: Estimate
) -> tuple[Floats, Floats, Floats]:
    """Return each row's r and h at the posterior mean of its frailty, and its v."""
    fitted, count = estimate.rows, len(data.time)
    assert fitted is not None
    effects = data.cells.by_row() if data.cells else []
    index, complete = pd.RangeIndex(count), np.ones(count, bool)
    rows = NewRows(index, complete, data.exog, data.offset, data.stratum, data.cluster, effects)
    theta = estimate.parameters.theta
    (posterior,) = dependence.group_effects(theta, [rows], data, fitted.unit_hazard)
    # These are the relative variance and the mean of a gamma frailty whose log has those moments.
    v = posterior.variance / (1 + posterior.variance / 2)
    frailty = np.exp(posterior.mean + v / 2 + v**2 / 12)

    width = np.zeros(count)  # the cumulative hazard within an event's interval
    if data.intervals is not None:
        wide = np.flatnonzero(np.less(*data.intervals))
        # Those are the integral's last inputs, in the order of the units.
        wide = wide[np.argsort(data.unit[wide], kind="stable")]
        width[wide] = fitted.unit_hazard[len(fitted.unit_hazard) - len(wide) :]
    survived, width = frailty * fitted.row_hazard, np.minimum(frailty * width, 700)
    of_event = data.status / special.exprel(width)
    return of_event - survived, survived + of_event * (of_event + width - 1), v
