"""What only a model with several normal effects has: their variances, values and tests."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._messages import check_choice, listing, suggestion
from .._types import Floats
from ..data._cells import TermCells
from ..estimation._climb import climb
from ..estimation._problem import Problem
from ..families import LogNormal
from ..families._one_frailty import OneFrailty
from ..multilevel._covariance import Covariance
from ..multilevel._effects import NormalEffects
from . import _residuals
from ._fit import Fit
from ._likelihood import Likelihood, LikelihoodRatioTest, ratio_test, weights_note
from ._wald import critical_value, frailty_table


def _effects(fit: Fit) -> NormalEffects:
    assert isinstance(fit.dependence, NormalEffects)
    return fit.dependence


def variance_components(fit: Fit, alpha: float, method: str) -> pd.DataFrame:
    check_choice("method", method, ("wald", "profile"))
    table = frailty_table(fit, alpha)[["estimate", "se", "lower", "upper"]].astype(float)
    if method == "profile":
        likelihood = Likelihood(fit, "The profile interval", free_theta=True)
        weights_note(fit)
        cut = critical_value(alpha)
        table[["lower", "upper"]] = [_profile(fit, likelihood, k, cut) for k in range(len(table))]
    spread = np.hstack(
        [np.where(np.equal(*term.entries), term.typical, np.nan) for term in _effects(fit).terms]
    )
    table["sd"] = np.sqrt(table["estimate"].where(~np.isnan(spread)))
    # The median of the larger over the smaller of two groups' hazard ratios.
    with np.errstate(over="ignore"):
        ratio = np.exp(np.sqrt(2 * spread) * table["sd"].to_numpy() * special.ndtri(0.75))
    table["median_hazard_ratio"] = ratio
    return table


def _profile(fit: Fit, likelihood: Likelihood, index: int, cut: float) -> tuple[float, float]:
    effects, best = _effects(fit), likelihood.best
    first = np.cumsum([0] + [term.size for term in effects.terms])
    which = int(np.searchsorted(first, index, side="right")) - 1
    term, within = effects.terms[which], index - first[which]
    is_variance = within < len(term.columns)
    if not is_variance and not np.all(best.theta[first[which] + np.array(term.entries)[:, within]]):
        return -1.0, 1.0
    terms = list(effects.terms)
    terms[which] = term.pinned(within, 0.0)[0]
    base = likelihood.problem
    problem = Problem(base.data, NormalEffects(terms), base.settings, base.tie_position)
    estimator, centre = problem.estimator, float(best.theta[index])
    # A variance is searched as the sd of a standardised effect, a correlation on Fisher's scale.
    unit = float(np.sum(term.scale[within] ** 2)) if is_variance else 1.0
    origin = math.sqrt(centre / unit) if is_variance else math.atanh(centre * (1 - 1e-11))
    x = estimator.resume(problem.scaling.working(best.coefficients), best.curve)
    nearest = {origin: (x, estimator.integrator.working(best.theta))}
    diagonal = np.hstack([np.equal(*each.entries) for each in terms])

    def value(place: float) -> float:
        return place**2 * unit if is_variance else math.tanh(place)

    @functools.cache
    def excess(place: float) -> float:
        if place == origin:
            return -cut
        x, theta = nearest[min(nearest, key=lambda known: abs(known - place))]
        theta = np.where(diagonal, np.maximum(np.abs(theta), 0.05), theta)
        normal, (_, part, level) = np.zeros(len(theta)), term.pinned(within, value(place))
        normal[first[which] : first[which + 1]] = part
        theta -= normal * (normal @ theta - level) / (normal @ normal)
        with np.errstate(all="ignore"):
            found = climb(
                estimator, x, theta, np.linalg.svd(normal[:, None])[0][:, 1:], maxiter=300
            )
        likelihood.check(found.failure or (found.boundary and "a variance grows without bound"))
        nearest[place] = found.point.x, found.point.theta
        return math.sqrt(max(2 * (likelihood.llf - found.point.llf), 0)) - cut

    if is_variance:
        return _limit(excess, value, origin, 0, 0), _limit(
            excess, value, origin, max(8, origin), math.inf
        )
    end = min(abs(origin) + 6, 13)
    return _limit(excess, value, origin, min(-end, origin), -1), _limit(
        excess, value, origin, max(end, origin), 1
    )


def _limit(
    excess: Callable[[float], float],
    value: Callable[[float], float],
    inside: float,
    end: float,
    if_open: float,
) -> float:
    step = 0.15
    while inside != end:
        trial = end if abs(end - inside) <= step else inside + math.copysign(step, end - inside)
        if excess(trial) > 0:
            return value(optimize.brentq(excess, inside, trial, xtol=1e-6))
        inside, step = trial, min(2 * step, 1.5)
    return if_open


def _chosen(fit: Fit, group: str | None) -> list[int]:
    """The terms of a group."""
    groups = [term.group for term in _effects(fit).terms]
    if group is not None and group not in groups:
        raise ValueError(
            f"The fit has no group {group!r}.{suggestion(str(group), groups)} Its groups are "
            f"{listing(dict.fromkeys(groups), 10)}."
        )
    return [k for k, name in enumerate(groups) if group in (None, name)]


def random_effects(fit: Fit, group: str | None, alpha: float) -> pd.DataFrame:
    from ..multilevel._posterior import Combinations, fixed_point

    rows, effects, z = fit.rows("random_effects()"), _effects(fit), critical_value(alpha)
    chosen, frames = _chosen(fit, group), {}
    assert rows.data.cells is not None
    point = fixed_point(effects, fit.parameters.theta, rows.data, rows.fitted.unit_hazard)
    for k in chosen:
        term, count = fit.schema.effects[k], rows.data.cells.terms[k].n_levels
        for column, name in enumerate(term.columns):
            picks = [
                TermCells(
                    np.arange(count) if j == k else np.full(count, -1),
                    np.tile(np.arange(each.z.shape[1]) == column, (count, 1)).astype(float),
                    each.n_levels,
                )
                for j, each in enumerate(rows.data.cells.terms)
            ]
            mean, variance = Combinations(effects, point, picks).moments(point)
            sd = np.sqrt(variance)
            columns = {"mean": mean, "sd": sd, "lower": mean - z * sd, "upper": mean + z * sd}
            frames[term.group, name] = pd.DataFrame(columns, term.labels)
    if group is None:
        parts = [
            frame.set_axis(frame.index.to_flat_index().astype(object)) for frame in frames.values()
        ]
        keys = [
            (*key, label) for key, part in zip(frames, parts, strict=True) for label in part.index
        ]
        levels = [
            pd.Index(side, dtype=object, tupleize_cols=False) for side in zip(*keys, strict=True)
        ]
        codes, values = zip(*(level.factorize() for level in levels), strict=True)
        index = pd.MultiIndex(values, codes, names=["group", "effect", "label"])
        return pd.concat(parts).set_axis(index)
    by_effect = {name: frame for (_, name), frame in frames.items()}
    return pd.concat(by_effect, names=["effect"]) if len(frames) > 1 else frames.popitem()[1]


def frailties(fit: Fit, group: str | None, alpha: float) -> pd.DataFrame:
    terms, rows = fit.schema.effects, fit.rows("frailties()")
    with_intercept = list(dict.fromkeys(term.group for term in terms if term.intercept))
    if group is None and len(with_intercept) == 1:
        group = with_intercept[0]
    chosen = [k for k in _chosen(fit, group) if terms[k].intercept]
    if group is None or not chosen:
        raise ValueError(
            f"A frailty is a group's intercept, so name one of: {listing(with_intercept) or 'none'}"
            ". random_effects() has the other effects."
        )
    assert rows.data.cells is not None
    cells = rows.data.cells.terms[chosen[0]]
    if len(fit.parameters.theta) == 1 and cells.related is None:  # the posterior is known exactly
        estimate = replace(
            fit.estimate, parameters=replace(fit.parameters, theta=float(fit.parameters.theta[0]))
        )
        return _residuals.frailties(
            replace(fit, dependence=OneFrailty(LogNormal()), estimate=estimate), alpha
        )
    table = random_effects(fit, group, alpha)
    if table.index.names[0] == "effect" and len(table) > cells.n_levels:
        table = table.loc["1"]
    mean, level = np.exp(table["mean"] + table["sd"] ** 2 / 2), rows.data.cells.levels(chosen[0])
    return pd.DataFrame(
        {
            "mean": mean,
            "sd": mean * np.sqrt(np.expm1(table["sd"] ** 2)),
            "lower": np.exp(table["lower"]),
            "upper": np.exp(table["upper"]),
            "size": np.bincount(level, minlength=cells.n_levels),
            "events": np.bincount(level[rows.data.status], minlength=cells.n_levels),
        }
    )


def _dropped(fit: Fit, term: str | None) -> list[Floats]:
    """For each term, which of its effects go."""
    terms = fit.schema.effects
    if term is None:
        return [np.ones(len(each.columns), bool) for each in terms]

    def squeezed(text: str) -> str:
        text = "".join(str(text).split()).removeprefix("var(").replace("||", "|")
        return text.replace("(", "").replace(")", "").replace("0+", "")

    effects, _, group = squeezed(term).rpartition("|")
    out, known = [], []
    for each in terms:
        names = {name: [k] for k, name in enumerate(each.columns)}
        names |= {t: [k + each.intercept for k in c] for t, c in each.design.term_columns().items()}
        known += [f"{name} | {each.group}" for name in names]
        places, drop = {squeezed(n): c for n, c in names.items()}, np.zeros(len(each.columns), bool)
        wanted = [effects] if effects in places else effects.split("+")
        if group == squeezed(each.group) and (not effects or set(wanted) <= set(places)):
            drop[[k for name in wanted for k in places[name]] if effects else slice(None)] = True
        out.append(drop)
    if not any(drop.any() for drop in out):
        raise ValueError(
            f"The fit has no term {term!r}.{suggestion(str(term), known)} Name a group, or its "
            f"effects: {listing(known, 10)}."
        )
    return out


def test_terms(fit: Fit, term: str | None) -> LikelihoodRatioTest:
    drops, effects = _dropped(fit, term), _effects(fit)
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True)
    full = likelihood.problem
    assert full.data.cells is not None
    rows, terms = [], []
    for each, cells, drop in zip(effects.terms, full.data.cells.by_row(), drops, strict=True):
        if not drop.all():
            rows.append(replace(cells, z=cells.z[:, ~drop]))
            columns = [name for name, gone in zip(each.columns, drop, strict=True) if not gone]
            terms.append(
                Covariance.of(each.group, columns, each.correlated, rows[-1].z, each.typical)
            )
    # On the same cells, most of the approximation's error is common to the two likelihoods.
    data = replace(full.data, cells=full.data.cells.with_terms(rows) if rows else None)
    problem = Problem(
        data,
        NormalEffects(terms) if terms else OneFrailty(LogNormal()),
        replace(full.settings, theta=None if terms else 0.0),
        full.tie_position,
    )
    null = problem.estimate(sandwich=False)
    likelihood.check(null.diagnostics.failure)
    variances = [part[: len(t.columns)] for t, part in effects.split(likelihood.best.theta)]
    unused = not np.hstack(variances)[np.hstack(drops)].any()
    df = len(fit.parameters.theta) - sum(each.size for each in terms)
    llf = null.llf if unused else likelihood.llf
    return ratio_test(llf, null.llf, df, int(np.hstack(drops).sum()), weights_note(fit))
