"""The regression table of one fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.fit._accelerated import (
    effects_on_log_time,
    in_own_words,
    ratio_name,
    with_own_columns,
)
from frailtymodels.fit._cautions import FEW_CLUSTERS, cautions
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import PooledFit
from frailtymodels.inference import _smooth_tests
from frailtymodels.inference._likelihood import aic, bic
from frailtymodels.inference._variance_components import variance_components
from frailtymodels.uncertainty._intervals import (
    frailty_table,
    hazard_ratios,
    parameter_df,
    parameter_table,
)

from ._penalty_notes import penalty_notes
from ._render import Table, number
from ._statsmodels_summary import Summary

_SHARED_TITLE = "Shared Frailty Regression Results"
_MIXED_TITLE = "Mixed Frailty Regression Results"
_ENOUGH_CLUSTERS = 40  # with fewer, robust standard errors get a note


def summary_frame(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return every parameter's estimate, test and interval, with the hazard ratios beside them."""
    ratios = hazard_ratios(fit, alpha).set_axis(["hazard_ratio", "hr_lower", "hr_upper"], axis=1)
    table = parameter_table(fit, alpha).rename(columns={"estimate": "coef"})
    if (df := parameter_df(fit)) is not None:
        table.insert(3, "df", df)
    return with_notes(table.join(ratios))


def convergence(fit: Fit) -> str:
    """Say in a word or three how the search ended."""
    answer = "yes" if fit.converged else "NO"
    return f"{answer}, at boundary" if fit.estimate.diagnostics.boundary else answer


def frailty_title(fit: Fit) -> str:
    """Return the name of the frailty's law, as a table shows it."""
    return "none" if fit.has_no_frailty else fit.dependence.title


def no_frailty_note(fit: Fit) -> str:
    """Explain what the ratios and standard errors of a fit without frailty mean."""
    errors = (
        "The standard errors are not robust: they take the rows as independent."
        if fit.cov_type == "oim"
        else f"The standard errors are robust to clustering ({fit.cov_type})."
    )
    return (
        f"Theta is held fixed at {fit.settings.theta:g}, so the model has no frailty and its "
        f"{ratio_name(fit)}s are the population's. {errors}"
    )


def student_note(fit: Fit) -> str:
    """Say how a fit allows for few groups or for imputation, or nothing if it does not."""
    if isinstance(fit, PooledFit):
        return f"Pooled over {fit.imputations} imputations by Rubin's rules, with t and F tests."
    if fit.reml:
        return (
            "The frailty is estimated by restricted likelihood (REML). Tests and intervals use t "
            "and F, with Satterthwaite's degrees of freedom."
        )
    if (known := fit.estimate.small_sample) is None:
        return ""
    return (
        "As the clusters are few, the sandwich is corrected for their leverage, and tests and "
        f"intervals use t and F with {known.most_df:g} degrees of freedom."
    )


def _header(fit: Fit, yname: str | None) -> Table:
    """Return the two columns of facts that head the summary."""
    counts, settings, diagnostics = fit.counts, fit.settings, fit.estimate.diagnostics
    left = {
        "Dep. Variable": yname or fit.schema.response,
        "Frailty": frailty_title(fit),
        "Baseline": settings.baseline.title,
        "Estimator": "REML"
        if fit.reml
        else "penalised likelihood"
        if settings.penalized
        else settings.method.title,
        "Covariance Type": "corrected sandwich" if fit.corrected_sandwich else fit.cov_type,
        "Converged": convergence(fit),
    }
    sizes = f"{counts.smallest} / {counts.rows / counts.clusters:.1f} / {counts.largest}"
    right = {
        "No. Observations": str(counts.rows),
        "No. Events": str(counts.events),
        "No. Clusters": str(counts.clusters),
        "Size (min/mean/max)": sizes,
        "Log-Likelihood": f"{fit.estimate.plain_llf:.3f}",
        "Iterations": str(diagnostics.iterations),
    }
    if counts.groups:
        del right["Size (min/mean/max)"]
        right = {"Independent Blocks" if k == "No. Clusters" else k: v for k, v in right.items()}
        right["Integration"] = "EP"
    if settings.ties:
        left["Ties"], right["Tied Events"] = settings.ties, str(diagnostics.tied_events)
    if fit.schema.stratum_labels is not None:
        left["Strata"] = fit.schema.strata_title
        right["No. Strata"] = str(len(fit.schema.stratum_labels))
    if settings.method.has_likelihood:
        left["AIC"] = f"{aic(fit):.3f}"
        right["BIC"] = f"{bic(fit):.3f}"
    rows = [
        [f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)
    ]
    return Table(None, rows, "lrlr")


def _frames(fit: Fit, alpha: float, xname: Sequence[str] | None) -> list[pd.DataFrame]:
    """Return the frames of the coefficients, frailty and baseline, less any that is empty."""
    p, table = len(fit.parameters.coefficients), summary_frame(fit, alpha)
    limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    names = {"se": "std err", "pvalue": "P>|z|", "hazard_ratio": "HR", **limits}
    names |= {"hr_lower": limits["lower"], "hr_upper": limits["upper"]}
    if "df" in table:
        names |= {"z": "t", "pvalue": "P>|t|"}
    coefficients = table.iloc[:p].drop(columns=["lower", "upper"]).rename(columns=names)
    if xname is not None:
        if len(xname) not in (p, len(table)):
            raise ValueError(f"xname must have a name for each of the {p} coefficients.")
        coefficients.index = list(xname)[:p]
    frailty = frailty_table(fit, alpha).rename(
        columns=names | {"z": "z", "pvalue": "P (one-sided)"}
    )
    if fit.has_no_frailty:
        frailty = frailty.iloc[:0]
    if fit.counts.groups:
        frailty = variance_components(fit, alpha, "wald")
        frailty = frailty.rename(columns=names | {"median_hazard_ratio": "median HR"})
    baseline = table.iloc[fit.parameters.leading :][["coef", "se", "lower", "upper"]].rename(
        columns=names | {"coef": "estimate"}
    )
    if fit.settings.baseline.roughness is not None:  # its line among the smooths says more
        baseline = baseline.iloc[:0]
    smooths = _smooth_tests.smooth_terms(fit).rename(columns={"statistic": "chi2", "pvalue": "P"})
    frames = [
        coefficients.iloc[np.setdiff1d(np.arange(p), _smooth_tests.smooth_columns(fit))],
        pd.DataFrame(smooths).rename_axis("Smooth terms"),
        frailty.rename_axis("Frailty"),
        baseline.rename_axis("Baseline"),
    ]
    if fit.settings.elastic_net is not None:
        frames = [frame.loc[:, frame.notna().any().to_numpy()] for frame in frames]
    return [with_own_columns(fit, frame) for frame in frames if len(frame)]


def _as_table(frame: pd.DataFrame) -> Table:
    """Format a frame of estimates as text, with three decimals for z and p."""

    def cell(column: str, value: float) -> str:
        if column in ("df", "edf", "chi2") and np.isnan(value):
            return ""
        if column in ("edf", "chi2"):
            return f"{value:.2f}"
        if column == "df":
            return ">999" if value > 999 else f"{value:.1f}"
        if column in ("z", "t") or column.startswith("P"):
            return "" if np.isnan(value) else f"{value:.3f}"
        return number(value)

    rows = [[str(name), *map(cell, frame.columns, row)] for name, *row in frame.itertuples()]
    return Table([frame.index.name or "", *frame.columns], rows, "l" + "r" * frame.shape[1])


def _dependence_note(fit: Fit) -> str:
    """Explain the tests and intervals of the dependence's parameters."""
    first = fit.dependence.parameters[0]
    if first.name != "theta":  # variances and correlations, which have no z or p
        return (
            "Intervals are on the log scale for variances, and on Fisher's for correlations. "
            "To test a term use test_frailty()."
        )
    return (
        f"Theta's z and p test independence (theta = {first.null:g}), one-sided; "
        f"its interval is {first.scale}-scale."
    )


def _outcome_notes(fit: Fit) -> list[str]:
    """Explain the accelerated form, grouped times and row weights, where a fit has them."""
    notes = []
    if fit.settings.baseline.accelerated:
        on_time = effects_on_log_time(fit)
        where = "effects are added to log time" if on_time else "frailty multiplies the hazard"
        notes.append(
            "Time is accelerated: a ratio above 1 means a longer time to the event."
            + f" The {where}." * (not fit.has_no_frailty)
        )
    if fit.settings.ties == "grouped":
        notes.append("Times are grouped: each event fell since the grid's time before its own.")
    if fit.counts.row_weighted:
        notes.append("Row weights multiply each row's log-likelihood, given its frailty.")
    return notes


def _notes(fit: Fit) -> list[str]:
    """Return the notes below the summary, with the warnings first."""
    counts = fit.counts
    notes = [f"Warning: {message}" for message, _ in cautions(fit)]
    if counts.groups:
        notes.append(f"Groups: {'; '.join(f'{g}, {n}' for g, n in counts.groups.items())}.")
    if fit.parameters.coefficients.size:
        given = "" if fit.has_no_frailty else " at equal frailty"
        given += "; the interval is for HR" * (fit.settings.elastic_net is None)
        notes.append(in_own_words(fit, f"HR is the hazard ratio{given}."))
    notes += _outcome_notes(fit)
    notes += filter(None, [student_note(fit), *penalty_notes(fit)])
    notes += [_smooth_tests.note([fit])] * bool(fit.estimate.edf)
    if fit.reml:
        notes.append(
            "The log-likelihood, AIC and BIC are those of the fit without reml. The restricted "
            f"log-likelihood is {fit.estimate.restricted_llf:.3f}."
        )
    if fit.free.any() and fit.settings.elastic_net is None:
        notes.append(_dependence_note(fit))
    knots = fit.settings.baseline.interior_knots
    if knots is not None and len(knots) and fit.settings.baseline.roughness is None:
        notes.append(
            f"The baseline's interior knots are at {', '.join(f'{k:.4g}' for k in knots)}."
        )
    if counts.sparse_cells:
        notes.append(
            "Groups hold few events and span several cells, so the log-likelihood and AIC run "
            "low. Compare random terms by test_frailty(), not by AIC."
        )
    if fit.has_no_frailty:
        notes.append(no_frailty_note(fit))
    elif fit.settings.theta is not None:
        notes.append(f"Theta is held fixed at {fit.settings.theta:g}.")
    plain_robust = fit.cov_type != "oim" and not fit.corrected_sandwich
    if plain_robust and FEW_CLUSTERS <= counts.clusters < _ENOUGH_CLUSTERS:
        notes.append(
            f"With as few as {counts.clusters} clusters the {fit.cov_type} standard errors are "
            "unreliable, and tend to be too small. Compare with those of reml=True."
        )
    if counts.weighted:
        notes.append(
            "Weights are read as frequencies: a cluster of weight 10 counts as 10 clusters. "
            "cov_type='sandwich' reads them as sampling weights."
            if fit.cov_type == "oim"
            else "Weights are read as sampling weights: their scale does not change the standard "
            "errors. method='mle' with cov_type='oim' reads them as frequencies."
        )
    if counts.gap_times and fit.settings.method.has_likelihood and fit.settings.ties is not None:
        notes.append(
            "The rows look like gap times of recurrent events. A subject's number of rows then "
            "depends on its frailty, which maximum likelihood allows for and the "
            "pseudo-likelihood does not."
        )
    if counts.left_truncation:
        notes.append("Start is delayed entry: each frailty is conditional on survival to entry.")
    elif counts.start_stop:
        notes.append("Rows are spells at risk; frailties are not conditional on survival to entry.")
    if not fit.settings.center and not fit.settings.method.has_likelihood:
        notes.append("With center=False the estimates depend on the covariates' origin.")
    if fit.replicates is not None:
        drawn = fit.replicates
        notes.append(
            f"Bootstrap: {len(drawn.number)} replicates, {drawn.at_boundary} at a boundary."
        )
    return notes + fit.schema.notes


def summarize(
    fit: Fit, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
) -> tuple[Summary, list[pd.DataFrame]]:
    """Return the summary, and a frame of the values behind each of its tables."""
    header, frames = _header(fit, yname), _frames(fit, alpha, xname)
    title = title or (_MIXED_TITLE if fit.counts.groups else _SHARED_TITLE)
    report = Summary(title, tables=[header, *map(_as_table, frames)], notes=_notes(fit))
    return report, [pd.DataFrame(header.data), *frames]
