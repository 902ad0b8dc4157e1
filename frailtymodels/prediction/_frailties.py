"""Tables of the fitted groups' own frailties and random effects, with intervals."""

import numpy as np
import pandas as pd

from frailtymodels._native.kernel import Kernel, Quadrature
from frailtymodels._utils._messages import check_alpha, listing, suggestion
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._new_rows import NewRows
from frailtymodels.families import LogNormal
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_hazard_frailty
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._own_effects import FEWEST_DF, OwnEffects

_SHOWN = ["mean", "sd", "lower", "upper"]


def cluster_frailties(fit: Fit, alpha: float) -> pd.DataFrame:
    """Tabulate each cluster's frailty, in a model with one frailty."""
    check_alpha(alpha)
    rows = fit.rows("frailties()")
    clusters = np.arange(rows.data.n_clusters)
    effects = _effect_table(fit, group_rows(clusters, []), np.zeros_like(clusters), alpha)
    kernel = fit.law.kernel(fit.scalar_theta, Quadrature("builtin"))
    effects.index = rows.cluster_labels
    return _frailty_table(fit, effects, _exact_moments(fit, kernel), rows.data.cluster)


def random_effects(fit: Fit, group: str | None, alpha: float) -> pd.DataFrame:
    """Tabulate the effects of one group, or of all, in a model with several normal effects."""
    terms = fit.schema.effects
    wanted = [(k, c) for k in terms_of(fit, group) for c in range(len(terms[k].columns))]
    tables = _tables_of_effects(fit, wanted, alpha)
    frames = {
        (terms[k].group, terms[k].columns[column]): table[_SHOWN]
        for (k, column), table in zip(wanted, tables, strict=True)
    }
    if group is None:
        return _stacked(frames)
    by_effect = {name: frame for (_, name), frame in frames.items()}
    return pd.concat(by_effect, names=["effect"]) if len(frames) > 1 else frames.popitem()[1]


def group_frailties(fit: Fit, group: str | None, alpha: float) -> pd.DataFrame:
    """Tabulate a group's random intercepts as multipliers of the hazard."""
    require_hazard_frailty(fit, "frailties()", "random_effects()")
    terms, cells = fit.schema.effects, fit.rows("frailties()").data.cells
    assert cells is not None
    with_intercept = list(dict.fromkeys(term.group for term in terms if term.intercept))
    if group is None and len(with_intercept) == 1:
        group = with_intercept[0]
    chosen = [k for k in terms_of(fit, group) if terms[k].intercept]
    if not with_intercept:
        raise ValueError(
            "A frailty is a group's random intercept, and this model has none. "
            "random_effects() has its effects."
        )
    if group is None or not chosen:
        raise ValueError(
            f"A frailty is a group's intercept, so name one of: {listing(with_intercept)}. "
            "random_effects() has the other effects."
        )
    (effects,) = _tables_of_effects(fit, [(chosen[0], 0)], alpha)
    theta = np.ravel(fit.parameters.theta)
    if len(theta) == 1 and cells.terms[0].related is None:  # a shared lognormal frailty
        kernel = LogNormal()._kernel(float(theta[0]), Quadrature("builtin"))
        moments = _exact_moments(fit, kernel)
    else:
        variance = effects["posterior_variance"].to_numpy()
        mean = np.exp(effects["mean"].to_numpy() + variance / 2)
        moments = mean, mean**2 * np.expm1(variance)
    return _frailty_table(fit, effects, moments, cells.levels(chosen[0]))


def terms_of(fit: Fit, group: str | None) -> list[int]:
    """Return the numbers of the random terms that a group has, or of all the terms."""
    groups = [term.group for term in fit.schema.effects]
    if group is not None and group not in groups:
        raise ValueError(
            f"The fit has no group {group!r}.{suggestion(str(group), groups)} Its groups are "
            f"{listing(dict.fromkeys(groups), 10)}."
        )
    return [k for k, name in enumerate(groups) if group in (None, name)]


def group_rows(cluster: Ints, effects: list[TermCells]) -> NewRows:
    """Make rows that have groups but no covariates."""
    count = len(cluster)
    return NewRows(
        index=pd.RangeIndex(count),
        complete=np.ones(count, bool),
        exog=np.empty((count, 0)),
        offset=np.zeros(count),
        stratum=np.zeros(count, int),
        cluster=cluster,
        effects=effects,
    )


def _tables_of_effects(fit: Fit, wanted: list[tuple[int, int]], alpha: float) -> list[pd.DataFrame]:
    """Tabulate each wanted effect, given as a term's number and one of its columns."""
    check_alpha(alpha)
    cells, terms = fit.rows("random_effects()").data.cells, fit.schema.effects
    assert cells is not None
    # A row for each level of each wanted effect, which picks out that one value.
    sizes = [cells.terms[k].n_levels for k, _ in wanted]
    term, column = np.repeat(wanted, sizes, axis=0).T
    level = np.concatenate([np.arange(size) for size in sizes])
    picks = [
        TermCells(
            level=np.where(term == k, level, -1),
            z=(np.arange(each.z.shape[1]) == column[:, None]).astype(float),
            n_levels=each.n_levels,
            related=each.related,
        )
        for k, each in enumerate(cells.terms)
    ]
    names = [each.name for each in fit.dependence.parameters]
    variances = [names.index(f"var({terms[k].columns[c]} | {terms[k].group})") for k, c in wanted]
    rows = group_rows(np.full(len(level), -1), picks)
    table = _effect_table(fit, rows, np.repeat(variances, sizes), alpha)
    ends = np.cumsum(sizes)
    return [
        table[end - size : end].set_axis(terms[k].labels)
        for (k, _), size, end in zip(wanted, sizes, ends, strict=True)
    ]


def _effect_table(fit: Fit, rows: NewRows, parameter: Ints, alpha: float) -> pd.DataFrame:
    """Tabulate the rows' log frailties. ``parameter`` says which of theta's is each one's variance.

    The error of the groups' common level is in proportion to their spread, so it takes the
    degrees of freedom of that parameter.
    """
    effects = OwnEffects(fit, "frailties()", rows)
    estimation = effects.estimation_variance()
    own = slice(len(fit.parameters.coefficients), fit.parameters.leading)
    strength = np.ravel(fit.parameters.theta) - [each.null for each in fit.dependence.parameters]
    df = np.nan_to_num(2 * strength**2 / np.diag(fit.estimate.cov)[own], nan=np.inf)
    reach = critical_value(alpha, np.maximum(df, FEWEST_DF))[parameter] * np.sqrt(estimation)
    lower, upper = effects.limits(alpha, reach)
    return pd.DataFrame(
        {
            "mean": effects.mean,
            "sd": np.sqrt(effects.variance + estimation),
            "lower": lower,
            "upper": upper,
            "posterior_variance": effects.variance,
            "estimation_variance": estimation,
        }
    )


def _exact_moments(fit: Fit, kernel: Kernel) -> tuple[Floats, Floats]:
    """Return the posterior mean and variance of each cluster's frailty."""
    rows = fit.rows("frailties()")
    if not rows.data.has_closed_form:
        return _moments_by_quadrature(fit)
    posterior = kernel.posterior(rows.data.cluster_events, rows.fitted.unit_hazard)
    return posterior.mean, posterior.variance


def _moments_by_quadrature(fit: Fit) -> tuple[Floats, Floats]:
    """Return those moments from the slopes of the integral in the clusters' hazards."""
    data, fitted, *_ = fit.rows("frailties()")
    hazard, count = fitted.unit_hazard, data.n_units
    integrator = fit.dependence.integrator(data, Quadrature("builtin"))
    at = integrator.exactly(integrator.working(fit.parameters.theta), hazard)
    moments = np.array([at.mean, at.covary(1.0 * (np.arange(len(hazard)) < count))])[:, :count]
    if not (fit.dependence.finite_mean or fit.dependence.is_independence(fit.parameters.theta)):
        moments[:, hazard[:count] == 0] = np.inf  # no row bounds such a cluster's frailty
    order = data.cells.terms[0].level.argsort() if data.cells else slice(None)
    return moments[0, order], moments[1, order]


def _frailty_table(
    fit: Fit, effects: pd.DataFrame, moments: tuple[Floats, Floats], level: Ints
) -> pd.DataFrame:
    """Put a table of log frailties on the hazard's scale. ``level`` is each fitted row's."""
    (mean, variance), status = moments, fit.rows("frailties()").data.status
    with np.errstate(over="ignore", invalid="ignore"):
        estimation = effects["estimation_variance"].to_numpy()
        columns = {
            "mean": mean,
            "sd": np.sqrt(variance + np.where(np.isinf(mean), 0, mean**2) * estimation),
            "lower": np.exp(effects["lower"].to_numpy()),
            "upper": np.exp(effects["upper"].to_numpy()),
            "size": np.bincount(level, minlength=len(mean)),
            "events": np.bincount(level[status], minlength=len(mean)),
        }
    return pd.DataFrame(columns, effects.index)


def _stacked(frames: dict[tuple[str, str], pd.DataFrame]) -> pd.DataFrame:
    """Join tables under an index of group, effect and label. Labels may be tuples."""
    parts = [f.set_axis(f.index.to_flat_index().astype(object)) for f in frames.values()]
    keys = [(*key, label) for key, part in zip(frames, parts, strict=True) for label in part.index]
    levels = [pd.Index(side, dtype=object, tupleize_cols=False) for side in zip(*keys, strict=True)]
    codes, values = zip(*(level.factorize() for level in levels), strict=True)
    index = pd.MultiIndex(values, codes, names=["group", "effect", "label"])
    return pd.concat(parts).set_axis(index)
