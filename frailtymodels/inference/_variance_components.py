"""The variances and correlations of a model with several normal effects, and their tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import check_choice, listing, suggestion
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Bools
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation.few_groups._restricted import restrict, restricted_at
from frailtymodels.families import LogNormal
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import critical_value, frailty_table

from ._effect_profiles import profile_intervals
from ._likelihood import Likelihood, LikelihoodRatioTest, ratio_test, weights_note


def _effects(fit: Fit) -> NormalEffects:
    """Return the fit's dependence, which the caller knows to be normal effects."""
    assert isinstance(fit.dependence, NormalEffects)
    return fit.dependence


def variance_components(fit: Fit, alpha: float, method: str) -> pd.DataFrame:
    """Tabulate each variance and correlation, with a Wald or profile interval."""
    check_choice("method", method, ("wald", "profile"))
    table = frailty_table(fit, alpha)[["estimate", "se", "lower", "upper"]].astype(float)
    if method == "profile":
        likelihood = Likelihood(fit, "The profile interval", free_theta=True, about_theta=True)
        weights_note(fit)
        table[["lower", "upper"]] = profile_intervals(likelihood, critical_value(alpha))
    # The typical squared size of what each effect multiplies, and NaN for a correlation.
    spread = np.hstack(
        [np.where(np.equal(*term.entries), term.typical, np.nan) for term in _effects(fit).terms]
    )
    table["sd"] = np.sqrt(table["estimate"].where(~np.isnan(spread)))
    # The median of the larger over the smaller of two groups' hazard ratios.
    with np.errstate(over="ignore"):
        ratio = np.exp(np.sqrt(2 * spread) * table["sd"].to_numpy() * special.ndtri(0.75))
    table["median_hazard_ratio"] = ratio
    return with_notes(table)


def _dropped(fit: Fit, term: str | None) -> list[Bools]:
    """Mark, for each random term, the effects that the user's ``term`` names. None names all."""
    terms = fit.schema.effects
    if term is None:
        return [np.ones(len(each.columns), bool) for each in terms]

    def squeezed(text: str) -> str:
        """Reduce the spellings of a term, such as "var(x | g)" and "(0 + x || g)", to one."""
        text = "".join(str(text).split()).removeprefix("var(").replace("||", "|")
        return text.replace("(", "").replace(")", "").replace("0+", "")

    effects, _, group = squeezed(term).rpartition("|")
    out, known = [], []
    for each in terms:
        names = {name: [k] for k, name in enumerate(each.columns)}
        names |= {t: [k + each.intercept for k in c] for t, c in each.design.term_columns().items()}
        known += [f"{name} | {each.group}" for name in names]
        places = {squeezed(name): columns for name, columns in names.items()}
        drop = np.zeros(len(each.columns), bool)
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
    """Test the fit against one without the named random effects, or without any."""
    drops, effects = _dropped(fit, term), _effects(fit)
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True, about_theta=True)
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
    smaller = likelihood.fit.refit(
        data=data,
        dependence=NormalEffects(terms) if terms else OneFrailty(LogNormal()),
        tie_position=full.tie_position,
        theta=None if terms else 0.0,
    )
    null = maximum_of(smaller, likelihood.reml)
    variances = [
        part[: len(t.columns)] for t, part in effects.split(np.asarray(likelihood.best.theta))
    ]
    # If the dropped variances were estimated at 0, the fits are one and the statistic is 0.
    already_zero = not np.hstack(variances)[np.hstack(drops)].any()
    df = len(effects.parameters) - sum(each.size for each in terms)
    llf, note = null if already_zero else likelihood.llf, likelihood.note + weights_note(fit)
    return ratio_test(llf, null, df, zeros=int(np.hstack(drops).sum()), note=note)


def maximum_of(fit: Fit, reml: bool) -> float:
    """Return the maximum of a fit's likelihood, or that of its restricted likelihood."""
    estimate, held = fit.estimate, fit.settings.theta
    if reml and held is None:
        estimate = restrict(fit.problem("test_frailty()"), estimate)
    Likelihood.check(estimate.diagnostics.failure)
    if reml and held is not None:
        return restricted_at(fit.problem("test_frailty()"), fit.parameters, held).llf
    return estimate.llf if estimate.restricted_llf is None else estimate.restricted_llf
