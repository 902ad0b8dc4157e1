"""What is doubtful about a fit. Each caution is a warning, and a note in the summary."""

from collections.abc import Iterator

import numpy as np

from frailtymodels._utils._messages import ConvergenceWarning, DataWarning, FrailtyWarning, listing
from frailtymodels.dependence._interface import Caution
from frailtymodels.dependence.rowwise._integrator import INEXACT
from frailtymodels.estimation.pseudo._newton_gain import LARGE_GAIN

from ._fit import Fit, Replicates
from ._pooled_fit import PooledFit
from ._weight_bias import DEPENDENCE

#: Breslow's rule is biased once a typical event is tied with this share of the rows at risk.
HEAVY_TIES = 0.02
#: Every rule is biased once that share is this large.
_COARSE_TIMES = 0.15
#: A fitted chance of surviving to entry below this casts doubt on left truncation.
_IMPLAUSIBLE_ENTRY = 0.01
#: With fewer clusters than this, sandwich and bootstrap standard errors are too small.
FEW_CLUSTERS = 20
#: The restricted likelihood matters if it leaves a coefficient fewer degrees of freedom than this,
#: or moves a variance by more than this share.
_FEW_DF, _LARGE_MOVE = 30, 0.1
#: A cumulative baseline above this has run away.
_RUNAWAY_BASELINE = 1e30


def cautions(fit: Fit) -> list[Caution]:
    """Return every caution that applies to a fit, in the order in which they are shown."""
    if isinstance(fit, PooledFit):
        return fit.doubts
    sources = (
        _search_cautions,
        _path_cautions,
        _estimator_cautions,
        _data_cautions,
        _assumption_cautions,
        _row_weight_cautions,
        _few_group_cautions,
        _covariance_cautions,
    )
    return [caution for source in sources for caution in source(fit)]


def _search_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield the doubts about where the search ended, and how accurately it computed."""
    search = fit.estimate.diagnostics
    if search.runaway.any():
        names = listing(np.array(fit.schema.design.names)[search.runaway], 10)
        yield (
            f"No finite estimate exists for {names}: the coefficient runs away, as it does when "
            "a level has no events or a covariate orders the events perfectly. Its value is "
            "arbitrary and it has no standard error. Use fit(firth=True), which keeps it finite; "
            "or merge levels, or drop the covariate.",
            ConvergenceWarning,
        )
    if search.failure:
        advice = "Try"
        if search.iterations >= fit.settings.controls.maxiter:
            advice = f"Raise maxiter={fit.settings.controls.maxiter}, or try"
        other = "other start_params" if fit.settings.method.has_likelihood else "method='mle'"
        yield (
            f"The fit did not converge: {search.failure}. Do not use these estimates. "
            f"{advice} {other} or {fit.dependence.simpler_model}.",
            ConvergenceWarning,
        )
    if search.boundary:
        yield fit.dependence.boundary_caution(fit.parameters.theta, search.boundary)
    for message in fit.parameters.curve.doubts():
        yield message, FrailtyWarning
    if (
        fit.counts.left_truncation
        and not search.failure
        and _largest_baseline(fit) > _RUNAWAY_BASELINE
    ):
        yield (
            "The baseline is astronomically large: the fit supposes that only clusters with next "
            "to no frailty survived to entry. The data then settle neither the baseline nor theta. "
            "If the members were enrolled one by one, use left_truncation=False; otherwise try "
            "another family.",
            FrailtyWarning,
        )
    if search.several_maxima:
        advice = "This is the highest that was found."
        if not fit.settings.method.has_likelihood:
            advice = "Compare with method='mle'."
        yield (
            "The data are too few to settle the dependence: the likelihood has several maxima, or "
            f"rises again far from this one. {advice}",
            FrailtyWarning,
        )
    if search.inexact:
        by_rule = fit.dependence.family is not None and not fit.counts.closed_form
        yield INEXACT if by_rule else fit.dependence.inexact_caution, ConvergenceWarning
    if search.extreme_risk:
        advice = "" if fit.settings.method.has_likelihood else " method='mle' takes a wider range."
        yield (
            "Some rows have so extreme a hazard ratio that the estimates may be inexact. Look for "
            f"outliers in the covariates and offsets.{advice}",
            DataWarning,
        )


def _largest_baseline(fit: Fit) -> float:
    """Return the largest cumulative baseline at the end of follow-up, at typical covariates."""
    strata = fit.counts.strata_with_events
    return fit.parameters.curve.at(strata, np.full(len(strata), fit.counts.last_time)).max()


def _path_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield a caution if the search for an elastic net's alpha was cut short."""
    net = fit.settings.elastic_net
    if net is None or net.path is None:
        return
    best = int(np.nanargmin(net.path[:, 2]))
    if np.isnan(net.path[max(best - 1, 0) : best + 2, 2]).any():
        yield (
            "Some fits on the path failed next to the alpha that was chosen, so a better one may "
            "have been missed. Look at plot_path(), and try a simpler frailty.",
            ConvergenceWarning,
        )


def _estimator_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield the signs that the pseudo-likelihood is biased on these data."""
    if fit.settings.method.has_likelihood or fit.dependence.is_independence(fit.parameters.theta):
        return
    if fit.counts.gap_times:
        yield (
            "The rows look like gap times of recurrent events, for which the pseudo-likelihood "
            "is biased, its baseline most of all. Use method='mle'.",
            FrailtyWarning,
        )
    elif (gain := fit.estimate.diagnostics.gain) > LARGE_GAIN:
        yield (
            f"The pseudo-likelihood estimate is far from the likelihood's maximum, which is at "
            f"least {gain:.1f} higher. Skewed covariates, cluster sizes that depend on the frailty "
            "and an ill-fitting family can each bias it. Use method='mle'.",
            FrailtyWarning,
        )


def _cure_for_coarse_times(fit: Fit) -> str:
    """Name the two likelihoods that allow for events being known only to within an interval."""
    with_steps = "" if fit.settings.baseline.jumps_at_events else " with the nonparametric baseline"
    return (
        f"Use fit(ties='grouped'){with_steps}, or give each event's interval as "
        "Surv(lower, upper, type='interval2')."
    )


def _data_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield the doubts that follow from ties, or from the counts of strata, events and rows."""
    better_rule = f"ties={fit.settings.method.best_ties!r}"
    if fit.findings.tie_heaviness > _COARSE_TIMES:
        advice = ""
        if fit.settings.ties == "breslow":
            advice = f" {better_rule} is less biased than 'breslow'."
        yield (
            "The times are too coarse: a typical event is tied with "
            f"{fit.findings.tie_heaviness:.0%} of the rows at risk. That biases the coefficients "
            "and the dependence, usually towards none, wherever the times are taken as exact. "
            f"{_cure_for_coarse_times(fit)}{advice}",
            DataWarning,
        )
    elif fit.findings.harmful_rounding:
        yield (
            "The times are too coarse for a parametric baseline, which takes them as exact: they "
            f"are rounded to units of {fit.findings.harmful_rounding:.3g}. That can bias it, "
            f"and through it the dependence. {_cure_for_coarse_times(fit)}",
            DataWarning,
        )
    elif fit.settings.ties == "breslow" and fit.estimate.diagnostics.tie_heaviness > HEAVY_TIES:
        yield (
            "Many events are tied, and ties='breslow' then biases the coefficients and the "
            f"dependence towards none. Use {better_rule}, or on a coarse grid ties='grouped'.",
            DataWarning,
        )
    strata = len(fit.counts.strata_with_events)
    # The bias goes as strata / clusters, and the standard error as 1 / sqrt(clusters).
    clusters = max(fit.counts.groups.values(), default=fit.counts.clusters)
    if strata >= 10 and 4 * strata**2 > clusters and fit.settings.theta is None and not fit.reml:
        yield (
            f"With {strata} strata for {clusters} clusters, the baselines absorb some "
            "of the dependence. Theta and the coefficients may be biased towards none by more "
            "than their standard errors. Use fewer strata, or reml=True.",
            DataWarning,
        )
    lost = sum(
        len(each.columns) - fit.estimate.edf[each.term]
        for each in fit.settings.penalties
        if each.on_baseline
    )
    parameters = fit.parameters.leading - fit.estimate.shrinkage + lost
    if fit.counts.events < 3 * parameters and fit.settings.theta is None:
        yield (
            f"There are only {fit.counts.events} events for {parameters:.0f} parameters. "
            "The estimates are unstable, and the likelihood may have other maxima.",
            DataWarning,
        )
    if fit.counts.largest == 1 and fit.settings.theta is None and not fit.counts.groups:
        yield (
            "Every cluster has one row, so theta says nothing about dependence: it rests on the "
            "proportional-hazards assumption alone.",
            DataWarning,
        )


def _assumption_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield what the checks of the model's assumptions found; see ``Findings``."""
    found = fit.findings
    if found.entry_chance < _IMPLAUSIBLE_ENTRY and not _largest_baseline(fit) > _RUNAWAY_BASELINE:
        yield (
            "The fitted chance that a whole cluster survives to entry is implausibly small: "
            f"{found.entry_chance:.1g} for the median cluster. left_truncation=True is right only "
            "if a cluster is lost with any of its members. If they were enrolled one by one, it "
            "biases theta and the baseline; use left_truncation=False.",
            DataWarning,
        )
    for group, z in found.informative_sizes.items():
        which = f"groups of {group!r}" if group else "clusters"
        advice = "Add the log of the number of members as a covariate."
        if z < 0 and found.members_enter_late:
            advice = (
                "Delayed entry has this effect, since frail clusters lose more members before they "
                "enter. Do not add the size as a covariate, which would shrink the dependence. "
                "Read the curves as a little optimistic, and compare with a fit to early entrants."
            )
        yield (
            f"A cluster's size depends on its frailty: larger {which} "
            f"have {'higher' if z > 0 else 'lower'} hazards (z = {z:.1f}). The model assumes "
            f"otherwise, so the baseline and the curves for a new cluster are biased. {advice}",
            DataWarning,
        )
    own_time = [
        f"{name!r} is a function of the row's own time, "
        + (f"times {other!r}" if other else "alone or times another column")
        for name, other in found.own_time.items()
    ]
    # Reading the formula finds the plainest cases, and one warning of the fault is enough.
    if own_time and not any("computed from the event time" in note for note in fit.schema.notes):
        yield (
            f"Among the events, {'; '.join(own_time[:3])}. That puts the outcome among the "
            "covariates, so the estimates are wrong. For an effect that changes with time, write "
            "tv(x). For a covariate that changes, split the rows with fm.split.",
            DataWarning,
        )


def _row_weight_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield a caution if the clusters are too small for the spread of the row weights."""
    if biases := fit.findings.weight_biases:
        worst = sorted(biases, key=lambda name: -abs(biases[name]))[:4]
        sizes = ", ".join(
            f"{'the dependence' if name == DEPENDENCE else repr(name)} by {biases[name]:+.1f}"
            for name in worst
        )
        yield (
            "The clusters are too small for such unequal row weights, since a heavy row draws its "
            f"frailty towards itself. In standard errors, that biases roughly {sizes}, so those "
            "intervals cover too seldom. If the weights depend only on covariates in the model, "
            "leave them out. Otherwise use a model without frailty, SharedFrailty's fit(theta=0), "
            "whose hazard ratios are the population's and have no such bias. If the weights count "
            "repeated rows, say so with cov_type='oim'.",
            DataWarning,
        )


def _few_group_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield a caution if the restricted likelihood would change a fit that did not use it."""
    df, move, reasons = fit.findings.fewest_df, fit.findings.reml_move, []
    if df < _FEW_DF:
        reasons.append(f"a coefficient has only about {max(df, 1):.0f} degrees of freedom")
    if np.isinf(move):
        reasons.append("the restricted likelihood would move the dependence off its boundary")
    elif move > _LARGE_MOVE:
        reasons.append(f"the restricted likelihood would move a variance by about {move:.0%}")
    if reasons:
        groups = min(fit.counts.groups.values(), default=fit.counts.clusters)
        yield (
            f"With only {groups} groups, maximum likelihood underestimates the dependence, and the "
            f"intervals of group-level effects are too narrow: {', and '.join(reasons)}. Use "
            "fit(reml=True).",
            FrailtyWarning,
        )


def _covariance_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield the reasons to distrust the standard errors."""
    if fit.settings.elastic_net is not None:
        return  # it gives none that could be trusted, and its tables say so
    found, count = fit.estimate.diagnostics, len(fit.estimate.cov)
    if fit.cov_type != "oim" and fit.counts.clusters <= count:
        yield (
            f"There are {count} parameters but only {fit.counts.clusters} clusters, so the "
            f"{fit.cov_type} standard errors are too small and joint tests are invalid. Use "
            "fit(reml=True).",
            FrailtyWarning,
        )
    elif (
        fit.cov_type != "oim" and fit.counts.clusters < FEW_CLUSTERS and not fit.corrected_sandwich
    ):
        yield (
            f"With only {fit.counts.clusters} clusters the {fit.cov_type} standard errors are too "
            "small: 95% intervals cover about 90% with 10 clusters, and 80% with 4. Use "
            "fit(reml=True); or for the population's hazard ratios, fit(theta=0) with no cov_type, "
            "which corrects the sandwich unless the model has intervals, row_weights, form='aft', "
            "tv() or a penalty.",
            FrailtyWarning,
        )
    if fit.cov_type == "oim":
        by_default = fit.counts.whole_weights
        reader = "The default covariance" if by_default else "cov_type='oim'"
        yield from weight_cautions(fit, reader, "cov_type='sandwich'")
    # A runaway coefficient and a theta at its boundary have cautions of their own.
    absent = ~np.isfinite(np.diag(fit.estimate.cov))
    absent[: fit.parameters.leading] &= np.append(~found.runaway, fit.free)
    if absent.any() and not found.failure:
        yield (
            f"There is no standard error for {listing(np.array(fit.names)[absent])}: the data do "
            "not determine it, or it overflows because the covariates lie far from 0.",
            FrailtyWarning,
        )
    if fit.replicates is not None:
        yield from bootstrap_cautions(fit.replicates)


def weight_cautions(fit: Fit, reader: str, instead: str) -> Iterator[Caution]:
    """Yield a caution if weights that may be sampling weights are read as counts.

    ``reader`` names what reads them so, and ``instead`` what to use for sampling weights.
    """
    if not fit.counts.whole_weights:
        yield (
            f"{reader} reads the weights as counts of repeated clusters, but they are not whole "
            f"numbers. For sampling weights use {instead}.",
            DataWarning,
        )
    elif fit.counts.weighted and fit.cov_type == "oim" and not fit.findings.counts_declared:
        yield (
            f"{reader} reads the whole-number weights as counts of repeated clusters. If they are "
            f"sampling weights, that overstates the precision: use {instead}. If they are counts, "
            "say so with fit(cov_type='oim').",
            DataWarning,
        )


def bootstrap_cautions(replicates: Replicates) -> Iterator[Caution]:
    """Yield a caution if any bootstrap replicate failed."""
    if replicates.failures:
        causes = "; ".join(f"{count}: {cause}" for cause, count in replicates.failures.items())
        yield (
            f"{replicates.reps - len(replicates.number)} of {replicates.reps} bootstrap "
            f"replicates failed and are left out ({causes}).",
            ConvergenceWarning,
        )
