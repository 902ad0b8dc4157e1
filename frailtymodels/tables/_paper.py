"""The table that goes into a paper."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from frailtymodels._utils._messages import check_choice, check_count
from frailtymodels.fit._cautions import cautions
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import frailty_table

from . import _terms
from ._csv import csv_lines
from ._labels import Labels
from ._render import Report, Table
from ._subjects import find_subjects
from ._summary import no_frailty_note
from ._terms import Line

COLUMNS = "subjects", "rows", "events", "hazard_ratio", "pvalue"


class PaperTable(Report):
    """The table that ``report()`` makes. It prints as text, and is HTML in a notebook.

    Attributes
    ----------
    data : DataFrame
        The numbers behind the rows of the variables, unrounded.
    """

    _caption = "Hazard ratios"

    def __init__(self, title: str, table: Table, notes: list[str], data: pd.DataFrame) -> None:
        super().__init__(title, [table], notes)
        self.data = data

    def as_frame(self) -> pd.DataFrame:
        """The cells, as text, indexed by variable and level."""
        header, *rows = self._tables[0].with_headings(["Variable", "Level"])
        return pd.DataFrame(rows, columns=header).set_index(["Variable", "Level"])

    def as_csv(self) -> str:
        """Comma-separated text, with a column for the variable and one for the level."""
        title = [csv_lines([[self._title]], names=1)] * bool(self._title)
        table = csv_lines(
            self._tables[0].with_headings(["Variable", "Level"]), names=2, header=True
        )
        return "\n".join([*title, table, csv_lines([[note] for note in self._notes], names=1)])


def figure(value: float, digits: int) -> str:
    """Fixed decimals, but never so few that a small value shows as 0."""
    if not math.isfinite(value) or value == 0:
        return f"{value:.{digits}f}"
    if not 1e-5 <= abs(value) < 1e5:
        return f"{value:.1e}"
    first = -math.floor(math.log10(abs(float(f"{value:.0e}"))))
    return f"{value:.{max(digits, first)}f}"


def with_interval(
    estimate: float, lower: float, upper: float, digits: int, null: Any = None
) -> str:
    """Decimals are added until the ends differ, and up to two to show an end off ``null``."""
    if math.isnan(lower + upper):
        return figure(estimate, digits)
    for places in range(digits, digits + 7):
        low, high = figure(lower, places), figure(upper, places)
        hidden = null is not None and not lower <= null <= upper and null in map(float, (low, high))
        if low != high and not (hidden and places < digits + 2):
            break
    return f"{figure(estimate, places)} ({low}, {high})"


def pvalue(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def stated(value: float) -> str:
    """A p-value outside its column."""
    return pvalue(value) and f"p = {pvalue(value)}".replace("= <", "< ")


def interval_name(what: str, alpha: float) -> str:
    return f"{what} ({100 * (1 - alpha):g}% CI)"


def headers(fit: Fit, alpha: float) -> dict[str, str]:
    """N is kept for subjects, so a count of spells is headed Rows."""
    rows = "Rows" if find_subjects(fit).spells else "N"
    return dict(zip(COLUMNS, ("N", rows, "Events", interval_name("HR", alpha), "p"), strict=True))


def cell(line: Line, column: str, digits: int) -> str:
    if column == "pvalue":
        return pvalue(line.pvalue)
    if column != "hazard_ratio":
        return "" if math.isnan(count := getattr(line, column)) else f"{count:,}"
    if line.kind != "estimate":
        return "Reference" * (line.kind == "reference")
    if math.isnan(line.hazard_ratio):
        return "Not estimable"
    return with_interval(line.hazard_ratio, line.lower, line.upper, digits, null=1)


def choose_columns(given: Any, lines: Sequence[Line]) -> list[str]:
    """By default the subjects are counted, or failing that the rows, if some line has counts."""
    counted, known = any(x.rows > 0 for x in lines), any(x.subjects > 0 for x in lines)
    if given is None:
        counts = ["subjects" if known else "rows", "events"] if counted else []
        return [*counts, "hazard_ratio", "pvalue"]
    columns = [given] if isinstance(given, str) else list(given)
    for column in columns:
        check_choice("Each of columns", column, COLUMNS)
    if "subjects" in columns and counted and not known:
        raise ValueError(
            "The subjects cannot be counted: the rows may be spells, and no grouping in the model "
            "tells whose they are. Ask for 'rows' in columns."
        )
    return list(dict.fromkeys(columns))


def frailty_cells(fit: Fit, digits: int, alpha: float) -> dict[str, str]:
    """By name. Left out are an infinite variance, and a theta that is the variance."""
    if fit.has_no_frailty:
        return {}
    table = frailty_table(fit, alpha)[["estimate", "lower", "upper"]]
    if "variance" in table.index and math.isclose(*table["estimate"][["theta", "variance"]]):
        table = table.drop("theta")
    return {
        name: with_interval(estimate, lower, upper, digits)
        for name, estimate, lower, upper in table.itertuples()
        if not math.isinf(estimate)
    }


def term_notes(fits: Sequence[Fit], terms: Sequence[str], lines: Sequence[Line]) -> list[str]:
    """What a reader must know so as not to misread the rows."""
    given = "" if all(fit.has_no_frailty for fit in fits) else " at equal frailty"
    notes = [f"HR, hazard ratio{given}; CI, confidence interval."]
    if any(line.kind == "joint" for line in lines):
        notes.append("A row with df has one Wald test of all its coefficients.")
    designs = [(fit.schema.design, _terms.term_factors(fit.schema.design)) for fit in fits]
    shown = {code for _, own in designs for term in terms for code in own.get(term, ())}
    crossed = [
        (d, own, t) for d, own in designs for t in own if len(own[t]) > 1 and shown & {*own[t]}
    ]
    if any([code] in own.values() for _, own, term in crossed for code in own[term]):
        notes.append(
            "A variable in an interaction has its own row where the other variable's columns are "
            "0, as at a reference level. The interaction's HR multiplies that."
        )
    blocks = (b for design, _, term in crossed for b in design.blocks if b.term == term in terms)
    if any(len(c) == c.shape[1] for block in blocks for c in block.contrasts.values()):
        notes.append("An interaction with rows for every level of a factor has the HR within each.")
    if any(_terms.has_other_coding(design, shown) for design, _ in designs):
        notes.append("A factor with no reference level has a row for each of its contrasts.")
    return notes


def scale_notes(lines: Sequence[Line]) -> list[str]:
    """For each ratio whose whole interval lies within a thousandth of 1."""
    notes = {}
    for line in lines:
        if 0 < (gap := max(abs(line.lower - 1), abs(line.upper - 1))) < 1e-3:
            notes[line.title] = (
                f"The HR of {line.title} is per unit, and too near 1 to read. Rescale the "
                f"variable, say to units of {10 ** math.floor(math.log10(0.5 / gap)):,}."
            )
    return list(notes.values())


def adjusted_for(fit: Fit, labels: Labels, shown: Sequence[str]) -> str:
    hidden = [term for term in _terms.term_factors(fit.schema.design) if term not in shown]
    return ", ".join(dict.fromkeys(x.variable for x in _terms.lines(fit, labels, hidden, 0.05)))


def doubts(fit: Fit) -> list[str]:
    given = [note for note in fit.schema.notes if note.startswith("Warning")]
    return [f"Warning: {message}" for message, _ in cautions(fit)] + given


def _has_movers(lines: Sequence[Line], subjects: int) -> bool:
    """Whether the levels of some term hold more subjects between them than there are."""
    counted = [line for line in lines if line.subjects > 0]
    terms = {line.term for line in counted}
    return any(sum(x.subjects for x in counted if x.term == term) > subjects for term in terms)


def _notes(
    fit: Fit, labels: Labels, terms: Sequence[str], lines: Sequence[Line], columns: Sequence[str]
) -> list[str]:
    counts, schema = fit.counts, fit.schema
    groups = ", ".join(f"{labels.group(name)} {n:,}" for name, n in counts.groups.items())
    size = f"; groups: {groups}" if groups else f", {counts.clusters:,} clusters"
    subjects = find_subjects(fit).total
    whose = f"{subjects:,} subjects in " if subjects else ""
    facts = [f"{whose}{counts.rows:,} rows, {counts.events:,} events{size}."]
    if subjects and "subjects" in columns:
        facts.append("N counts subjects.")
        if _has_movers(lines, subjects):
            facts.append("A subject whose level changes counts at each of its levels.")
    if counts.weighted:
        facts.append("The counts are unweighted.")
    facts += [note for note in schema.notes if note.startswith("Dropped")]
    if schema.strata:
        facts.append(f"Stratified by {labels.strata_title(schema)}.")
    if hidden := adjusted_for(fit, labels, terms):
        facts.append(f"Also adjusted for {hidden}.")
    if fit.has_no_frailty:
        facts.append(no_frailty_note(fit))
    elif fit.settings.theta is not None:
        facts.append("The frailty's parameters are held fixed.")
    return [
        " ".join(term_notes([fit], terms, lines)),
        " ".join(facts),
        *scale_notes(lines),
        *doubts(fit),
    ]


def report(
    fit: Fit,
    given: Any,
    chosen: Any,
    columns: Any,
    frailty: bool,
    digits: int,
    alpha: float,
    title: str | None,
) -> PaperTable:
    check_count("digits", digits)
    labels, terms = Labels(given, fit), _terms.choose_terms(chosen, [fit])
    lines = _terms.lines(fit, labels, terms, alpha)
    columns = choose_columns(columns, lines)
    rows = [[line.text, *(cell(line, c, digits) for c in columns)] for line in lines]
    below, rules = [k for k, line in enumerate(lines) if line.level], []
    if frailty and "hazard_ratio" in columns and not fit.has_no_frailty:
        rules, cells = [len(rows)] * bool(rows), frailty_cells(fit, digits, alpha)
        pairs = [(f"Frailty ({fit.dependence.title})", interval_name("Estimate", alpha))]
        pairs += [(labels.parameter(name), text) for name, text in cells.items()]
        below += range(len(rows) + 1, len(rows) + len(pairs))
        rows += [[name, *(text * (c == "hazard_ratio") for c in columns)] for name, text in pairs]
    if not rows:
        raise ValueError("The table would be empty: it has no terms, and no frailty.")
    header = ["Variable", *map(headers(fit, alpha).__getitem__, columns)]
    table = Table(header, rows, "l" + "r" * len(columns), rules, below)
    notes = _notes(fit, labels, terms, lines, columns)
    return PaperTable(title or "", table, notes, _terms.as_frame(lines))
