"""The summary of a posterior, and its table for a paper. Both get their numbers from the caller."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_count
from frailtymodels.baselines._forms import form_of
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.fit._accelerated import in_own_words, with_own_columns
from frailtymodels.fit._sampled import Sampled
from frailtymodels.formula.joint._schema import JointSchema

from . import _joint, _paper, _terms
from ._labels import Labels
from ._render import Table, number
from ._statsmodels_summary import Summary
from ._summary import frailty_title
from ._terms import Line


def _warnings(sampled: Sampled) -> list[str]:
    return [f"Warning: {message}" for message, _ in sampled.cautions()]


def _as_table(frame: pd.DataFrame) -> Table:
    """Format a frame of numbers as a table of text."""

    def cell(column: str, value: float) -> str:
        digits = {"R-hat": 3, "ESS": 0, "tail ESS": 0}.get(column)
        return number(value) if digits is None else f"{value:.{digits}f}"

    rows = [[str(name), *map(cell, frame.columns, row)] for name, *row in frame.itertuples()]
    return Table(["", *frame.columns], rows, "l" + "r" * frame.shape[1])


def summary(sampled: Sampled, table: pd.DataFrame, ratios: pd.DataFrame, alpha: float) -> Summary:
    """Make the text of a posterior's summary, from its parameters' and its ratios' numbers."""
    fit, draws, counts = sampled.fit, sampled.draws, sampled.fit.counts
    groups = ", ".join(f"{name} {count}" for name, count in counts.groups.items())
    each = len(draws.params) // draws.chains
    header = [
        ["Dep. Variable:", fit.schema.response, "No. Observations:", str(counts.rows)],
        ["Frailty:", frailty_title(fit), "No. Events:", str(counts.events)],
        ["Baseline:", fit.settings.baseline.title, "No. Groups:", groups or str(counts.clusters)],
        ["Draws:", f"{draws.chains} x {each}", "Divergences:", str(draws.divergences)],
    ]
    initials = form_of(fit.settings.baseline).initials
    names = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]", "r_hat": "R-hat"}
    names |= {"ess_bulk": "ESS", "ess_tail": "tail ESS", ratios.columns[0]: initials}
    # The columns of a smooth term mean nothing one by one.
    columns = [k for each in fit.settings.penalties if not each.on_baseline for k in each.columns]
    hidden = [draws.names[k] for k in columns]
    table = table[table["lower"] != table["upper"]].dropna(axis=1, how="all")
    frames = (
        frame.drop(hidden, errors="ignore").rename(columns=names) for frame in (table, ratios)
    )
    priors = Table(["", "prior"], [[name, text] for name, text in draws.priors.items()], "ll")
    tables = [Table(None, header, "lrlr"), *(_as_table(f) for f in frames if len(f)), priors]

    notes = [*_warnings(sampled), *fit.schema.notes]
    notes.append(f"The intervals are central credible intervals, and {initials} is the median.")
    if draws.prior_only:
        notes.append("These are independent draws from the priors alone.")
    else:
        notes.append("R-hat should be under 1.01, and each effective sample size (ESS) over 400.")
    if fit.settings.theta is not None and not fit.has_no_frailty:
        notes.append(f"Theta is held at {fit.settings.theta:g}.")
    if any("working scale" in text for text in draws.priors.values()):
        notes.append("The working scale has the covariates centred, and time in a typical unit.")
    if hidden:
        notes.append("The columns of smooth terms are left out here; summary_frame() has them.")
    if isinstance(fit.dependence, NormalEffects):
        notes.append("The integral over the effects is approximate, by expectation propagation.")
    title = "Prior Draws" if draws.prior_only else "Bayesian Frailty Regression Results"
    return Summary(title, tables, notes)


def _with_draws(line: Line, logs: Any, alpha: float) -> Line:
    """Give a line the posterior's numbers, with the chance of a ratio under 1 as its p-value."""
    if line.kind != "estimate":
        return replace(line, pvalue=math.nan)
    own = logs[:, line.columns[0]]
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(np.quantile(own, [0.5, alpha / 2, 1 - alpha / 2]))
    return replace(line, hazard_ratio=ratio, lower=lower, upper=upper, pvalue=np.mean(own < 0))


def _lines(sampled: Sampled, user_labels: Any, terms: Any, alpha: float) -> Any:
    """Return the lines by kind of event, or under "", with the kinds' fits, labels and terms."""
    fit, params = sampled.fit, sampled.draws.params
    if isinstance(fit.schema, JointSchema):
        found, views, labels, terms = _joint.lines_by_kind(fit, user_labels, terms, alpha)
        spans = [kind.columns for kind in fit.schema.kinds]
    else:
        labels, terms = Labels(user_labels, fit), _terms.choose_terms(terms, [fit])
        found, views, spans = {"": _terms.lines(fit, labels, terms, alpha)}, [fit], [slice(None)]
    lines = {
        kind: [_with_draws(line, params[:, span], alpha) for line in own]
        for (kind, own), span in zip(found.items(), spans, strict=True)
    }
    return lines, views, labels, terms


def _chance(value: float) -> str:
    return ">0.999" if value > 0.999 else _paper.pvalue(value)


def report(
    sampled: Sampled,
    user_labels: Any,
    user_terms: Any,
    *,
    frailty: bool,
    digits: int,
    alpha: float,
    title: str | None,
) -> _paper.PaperTable:
    """Build the table of ``Posterior.report``, which describes the arguments."""
    check_count("digits", digits)
    fit, draws = sampled.fit, sampled.draws
    with np.errstate(all="ignore"):
        by_kind, views, labels, terms = _lines(sampled, user_labels, user_terms, alpha)
    lines = [line for own in by_kind.values() for line in own]
    columns, level = _paper.choose_columns(None, lines)[:-1], f"{100 * (1 - alpha):g}% CrI"
    initials, padding = in_own_words(fit, "HR"), [""] * (len(columns) - 1)
    counted = [_paper.headers(views[0], alpha)[column] for column in columns[:-1]]
    header = ["Variable", *counted, f"{initials} ({level})", f"Pr({initials} < 1)"]
    rows: list[list[str]] = []
    indented, rules = [], []
    for kind, own in by_kind.items():
        if kind and own:
            rules += [len(rows)] * bool(rows)
            rows.append([kind, *padding, "", ""])
        for line in (each for each in own if not (kind and each.kind == "heading")):
            indented += [len(rows)] * bool(kind or line.level)
            name = line.title if kind and line.kind != "joint" else line.text
            rows.append(
                [name, *(_paper.cell(line, c, digits) for c in columns), _chance(line.pvalue)]
            )
    if frailty and not fit.has_no_frailty:
        rules += [len(rows)] * bool(rows)
        rows.append([f"Frailty ({fit.dependence.title})", *padding, f"Median ({level})", ""])
        for k, parameter in enumerate(fit.dependence.parameters, len(fit.parameters.coefficients)):
            median, lower, upper = np.quantile(draws.params[:, k], [0.5, alpha / 2, 1 - alpha / 2])
            text = _paper.with_interval(median, lower, upper, digits)
            if lower == upper:
                text = f"{median:g} (held)"
            indented.append(len(rows))
            rows.append([labels.parameter(parameter.name), *padding, text, ""])
    if not rows:
        raise ValueError("The table would be empty: it has no terms, and no frailty.")

    source = "prior" if draws.prior_only else "posterior"
    first, *others = _paper.term_notes(views, terms, [x for x in lines if x.kind != "joint"])
    first = first.replace(
        "CI, confidence interval", f"CrI, central credible interval; Pr, {source} probability"
    )
    facts = [
        f"Medians of {len(draws.params):,} draws from the {source}.",
        f"{fit.counts.rows:,} rows, {fit.counts.events:,} events.",
        *(note for note in fit.schema.notes if note.startswith("Dropped")),
    ]
    if len(views) == 1 and fit.schema.strata:
        facts.append(f"Stratified by {labels.strata_title(fit.schema)}.")
    hidden = dict.fromkeys(_paper.adjusted_for(view, labels, terms) for view in views)
    if any(hidden):
        facts.append(f"Also adjusted for {', '.join(filter(None, hidden))}.")
    given = [note for note in fit.schema.notes if note.startswith("Warning")]
    notes = [" ".join([first, *others]), " ".join(facts), *_paper.scale_notes(lines)]
    data = _terms.as_frame(lines).rename(columns={"pvalue": "probability"})
    if len(views) > 1:
        data.insert(0, "event", [kind for kind, own in by_kind.items() for _ in own])
    table = Table(header, rows, "l" + "r" * (len(header) - 1), rules=rules, indented=indented)
    notes += [*_warnings(sampled), *given]
    out = _paper.PaperTable(title or "", table, notes, with_own_columns(fit, data))
    out._caption = in_own_words(fit, out._caption)
    return out
