"""The summary and the paper's table of a model with several kinds of event."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_count
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema, kind_fit

from . import _paper, _summary, _terms
from ._labels import Labels
from ._penalty_notes import penalty_notes
from ._render import Table
from ._statsmodels_summary import Summary
from ._terms import Line

_TITLE = "Joint Frailty Regression Results"


def _kinds_frame(fit: Fit) -> pd.DataFrame:
    """Return each kind's role and counts, and its power if there is one frailty."""
    schema, law = joint_schema(fit), fit.dependence
    states, names = schema.states, schema.states.names
    roles = [
        "recurs" if a < 0 else "terminal" if names[b] == kind else f"{names[a]} -> {names[b]}"
        for kind, a, b in zip(schema.kind_names, states.origin, states.destination, strict=True)
    ]
    columns = {
        "role": roles,
        "rows": [str(kind.rows.stop - kind.rows.start) for kind in schema.kinds],
        "events": [str(kind.events) for kind in schema.kinds],
    }
    if any(kind.schema.strata for kind in schema.kinds):
        columns["strata"] = [kind.schema.strata_title for kind in schema.kinds]
    if isinstance(law, PoweredFrailty) and not fit.has_no_frailty:
        powers = law.all_powers(np.ravel(fit.parameters.theta))
        held = ["" if k in law.estimated else " (fixed)" for k in range(len(powers))]
        shared = (f"w ** {p:.3g}{note}" for p, note in zip(powers[1:], held[1:], strict=True))
        columns["frailty"] = ["w", *shared]
    return pd.DataFrame(columns, pd.Index(schema.kind_names, name="Kind"))


def _header(fit: Fit, yname: str | None) -> Table:
    """Return the usual facts, less those that the stacking of the kinds would distort."""
    rows = _summary._header(fit, yname).rows
    left = [row[:2] for row in rows if row[0] != "Strata:"]
    right = [list(row[2:]) for row in rows if row[2] != "No. Strata:"]
    for pair in right:
        if pair[0].startswith("Size"):
            pair[:] = "No. Kinds:", str(len(joint_schema(fit).kinds))
    return Table(None, [[*a, *b] for a, b in zip(left, right, strict=True)], "lrlr")


def summarize(
    fit: Fit, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
) -> tuple[Summary, list[pd.DataFrame]]:
    """Return the summary, and a frame of the values behind each of its tables."""
    header, kinds = _header(fit, yname), _kinds_frame(fit)
    frames = [f.rename(columns={"P (one-sided)": "P"}) for f in _summary._frames(fit, alpha, xname)]
    cells = [[name, *row] for name, *row in kinds.itertuples()]
    by_kind = Table(["Kind", *kinds.columns], cells, "l" + "r" * kinds.shape[1])
    notes = [note for note in _summary._notes(fit) if not note.startswith("Rows are spells")]
    if isinstance(fit.dependence, PoweredFrailty) and fit.free[1:].any():
        notes.append(
            "A power's z and p test 0, two-sided: that the kind does not share the frailty w. "
            "test_frailty() and test_power() give likelihood-ratio tests."
        )
    notes.sort(key=lambda note: not note.startswith("Warning"))
    tables = [header, by_kind, *map(_summary._as_table, frames)]
    return Summary(title or _TITLE, tables, notes), [pd.DataFrame(header.data), kinds, *frames]


def lines_by_kind(
    fit: Fit, user_labels: Any, user_terms: Any, alpha: float
) -> tuple[dict[str, list[Line]], list[Fit], Labels, list[str]]:
    """Return each kind's lines by its label, with the kinds' fits, the labels and the terms."""
    schema = joint_schema(fit)
    views = [kind_fit(fit, kind) for kind in schema.kinds]
    labels, terms = joint_labels(fit, user_labels, views), _terms.choose_terms(user_terms, views)
    lines = {
        labels.name(name): _terms.lines(view, labels, terms, alpha)
        for name, view in zip(schema.kind_names, views, strict=True)
    }
    if len(lines) < len(views):
        raise ValueError("labels gives two kinds of event the same name.")
    return lines, views, labels, terms


def joint_labels(
    fit: Fit, user_labels: Any, views: list[Fit] | None = None, also: Any = None
) -> Labels:
    """Return the user's labels, which may name the kinds and the states too."""
    schema = joint_schema(fit)
    views = views or [kind_fit(fit, kind) for kind in schema.kinds]
    own = {name: pd.Series([name]) for name in [*schema.kind_names, *schema.states.names]}
    return Labels(user_labels, *views, also=own | (also or {}))


def forest_lines(fit: Fit, user_labels: Any, terms: Any, alpha: float) -> tuple[list[Line], Fit]:
    """Return the kinds' lines, each below its kind's name, and a fit whose headings suit them."""
    by_kind, views, _, _ = lines_by_kind(fit, user_labels, terms, alpha)
    out = []
    for name, lines in by_kind.items():
        out += [Line(name, name, "heading", name)] * bool(lines)
        for line in (each for each in lines if each.kind != "heading"):
            text = line.text if line.kind == "joint" else line.title
            variable = text.rpartition(" (")[0] if line.kind == "joint" else name
            out.append(replace(line, key=f"{name}: {line.key}", variable=variable, level=text))
    return out, views[0]


def _frailty_rows(fit: Fit, labels: Labels, digits: int, alpha: float) -> list[tuple[str, str]]:
    """Return the name and the text of each of the frailty's parameters, below a heading."""
    if fit.has_no_frailty:
        return []
    rows = [(f"Frailty ({fit.dependence.title})", _paper.heading(fit, "Estimate", alpha))]
    for name, text in _paper.frailty_cells(fit, digits, alpha).items():
        of_kind = f"Power, {labels.name(name[6:-1])}" if name.startswith("power[") else None
        rows.append((labels.name(name, of_kind or labels.parameter(name)), text))
    return rows


def _cell(line: Line | None, column: str, digits: int) -> str:
    """Return one kind's cell. A smooth has its edf there, since each kind has its own."""
    if line is None:
        return ""
    if column == "hazard_ratio" and not np.isnan(line.edf):
        return f"{line.edf:.1f} edf"
    return _paper.cell(line, column, digits)


def report(
    fit: Fit,
    user_labels: Any,
    user_terms: Any,
    columns: Any,
    frailty: bool,
    digits: int,
    alpha: float,
    title: str | None,
) -> _paper.PaperTable:
    """Build the table of ``results.report()``, which has the kinds side by side."""
    check_count("digits", digits)
    by_kind, views, labels, terms = lines_by_kind(fit, user_labels, user_terms, alpha)
    every = [line for lines in by_kind.values() for line in lines]
    columns = (
        ["hazard_ratio", "pvalue"] if columns is None else _paper.choose_columns(columns, every)
    )
    columns = _paper.without_empty_tests(fit, columns)
    distinct = {line.key: line for line in every}.values()
    order = sorted(distinct, key=lambda line: (terms.index(line.term), bool(line.level)))
    rows = [[line.text if np.isnan(line.edf) else f"{line.variable} (smooth)"] for line in order]
    header = ["Variable"]
    for (name, lines), view in zip(by_kind.items(), views, strict=True):
        own, headings = {line.key: line for line in lines}, _paper.headers(view, alpha)
        header += [f"{name}: {headings[column]}" for column in columns]
        for row, line in zip(rows, order, strict=True):
            row += [_cell(own.get(line.key), column, digits) for column in columns]
    indented, rules = [k for k, line in enumerate(order) if line.level], []
    if (
        frailty
        and "hazard_ratio" in columns
        and (pairs := _frailty_rows(fit, labels, digits, alpha))
    ):
        rules, place = [len(rows)] * bool(rows), columns.index("hazard_ratio")
        indented += range(len(rows) + 1, len(rows) + len(pairs))
        rows += [[a, *(b * (k == place) for k in range(len(header) - 1))] for a, b in pairs]
    if not rows:
        raise ValueError("The table would be empty: it has no terms, and no frailty.")
    table = Table(header, rows, "l" + "r" * (len(header) - 1), rules=rules, indented=indented)
    notes = [
        " ".join(_paper.term_notes(views, terms, every)),
        " ".join(_facts(fit, views, labels, terms)),
        *_paper.scale_notes(every),
        *_paper.doubts(fit),
    ]
    frames = [_terms.as_frame(lines).assign(event=name) for name, lines in by_kind.items() if lines]
    numbers = pd.concat(frames, ignore_index=True) if frames else _terms.as_frame([])
    return _paper.PaperTable(title or "", table, notes, numbers)


def _facts(fit: Fit, views: list[Fit], labels: Labels, terms: list[str]) -> list[str]:
    """Return the sentences below the table that say what was fitted."""
    schema, counts, law = joint_schema(fit), fit.counts, fit.dependence
    groups = ", ".join(f"{labels.group(name)} {n:,}" for name, n in counts.groups.items())
    size = f"{counts.clusters:,} {'subjects' if schema.groups_are_subjects else 'clusters'}"
    events = ", ".join(f"{labels.name(kind.name)} {kind.events:,}" for kind in schema.kinds)
    facts = [f"{f'Groups: {groups}' if groups else size}; events: {events}."]
    facts += ["The counts are unweighted."] * counts.weighted
    facts += [note for note in schema.notes if note.startswith("Dropped")]
    for k, (kind, view) in enumerate(zip(schema.kinds, views, strict=True)):
        name = labels.name(kind.name)
        if kind.schema.strata:
            facts.append(
                f"The hazard of {name} is stratified by {labels.strata_title(kind.schema)}."
            )
        if hidden := _paper.adjusted_for(view, labels, terms):
            facts.append(f"The hazard of {name} is also adjusted for {hidden}.")
        if k and isinstance(law, PoweredFrailty) and not (k in law.estimated or fit.has_no_frailty):
            facts.append(f"The power of {name} is fixed at {law.powers[k]:g}.")
    if fit.has_no_frailty:
        facts.append(_summary.no_frailty_note(fit))
    elif fit.settings.theta is not None:
        facts.append("Theta is held fixed.")
    return facts + penalty_notes(fit)
