"""The table of hazard ratios that goes into a paper. The forest plot shares its cells."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from frailtymodels._utils._messages import check_choice, check_count
from frailtymodels.fit._accelerated import in_own_words, with_own_columns
from frailtymodels.fit._cautions import cautions
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _smooth_tests
from frailtymodels.uncertainty._intervals import frailty_table

from . import _terms
from ._csv import csv_lines
from ._labels import Labels
from ._penalty_notes import penalty_notes
from ._render import Report, Table
from ._subjects import find_subjects
from ._summary import no_frailty_note, student_note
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
        """Return the table's cells as a frame of text.

        Returns
        -------
        DataFrame
            The cells, indexed by variable and level. ``data`` has the unrounded numbers.

        Examples
        --------
        >>> list(res.report().as_frame().index.names)
        ['Variable', 'Level']
        """
        header, *rows = self._tables[0].with_headings(["Variable", "Level"])
        return pd.DataFrame(rows, columns=header).set_index(["Variable", "Level"])

    def as_csv(self) -> str:
        """Write the table as comma-separated text.

        Returns
        -------
        str
            The title, table and notes. The variable and the level have a column each.
        """
        title = [csv_lines([[self._title]], names=1)] * bool(self._title)
        table = csv_lines(
            self._tables[0].with_headings(["Variable", "Level"]), names=2, header=True
        )
        return "\n".join([*title, table, csv_lines([[note] for note in self._notes], names=1)])


def _decimal(value: float, digits: int) -> str:
    """Format a number with fixed decimals, but never so few that a small value shows as 0."""
    if not math.isfinite(value) or value == 0:
        return f"{value:.{digits}f}"
    if not 1e-5 <= abs(value) < 1e5:
        return f"{value:.1e}"
    first_digit = -math.floor(math.log10(abs(float(f"{value:.0e}"))))
    return f"{value:.{max(digits, first_digit)}f}"


def with_interval(
    estimate: float, lower: float, upper: float, digits: int, null: float | None = None
) -> str:
    """Format an estimate and its interval, as in "0.40 (0.28, 0.56)".

    Decimals are added until the ends differ. Up to two are added so that an interval that
    excludes ``null`` does not seem to end on it.
    """
    if math.isnan(lower + upper):
        return _decimal(estimate, digits)
    for places in range(digits, digits + 7):
        low, high = _decimal(lower, places), _decimal(upper, places)
        excludes_null = null is not None and not lower <= null <= upper
        seems_to_touch = excludes_null and null in (float(low), float(high))
        if low != high and not (seems_to_touch and places < digits + 2):
            break
    return f"{_decimal(estimate, places)} ({low}, {high})"


def pvalue(value: float) -> str:
    """Format a p-value for its column. A missing one is blank."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def stated(value: float) -> str:
    """Format a p-value that stands outside its column, as in "p = 0.012" or "p < 0.001"."""
    return pvalue(value) and f"p = {pvalue(value)}".replace("= <", "< ")


def interval_name(what: str, alpha: float) -> str:
    """Return a heading such as "HR (95% CI)"."""
    return f"{what} ({100 * (1 - alpha):g}% CI)"


def heading(fit: Fit, what: str, alpha: float) -> str:
    """Head a column of estimates, which have no intervals if an elastic net has shrunk them."""
    return what if _is_shrunk(fit) else interval_name(what, alpha)


def _is_shrunk(fit: Fit) -> bool:
    return fit.settings.elastic_net is not None and not fit.settings.elastic_net.refit


def headers(fit: Fit, alpha: float) -> dict[str, str]:
    """Return each column's heading. N is kept for subjects, so spells are headed Rows."""
    rows = "Rows" if find_subjects(fit).spells else "N"
    ratio = heading(fit, in_own_words(fit, "HR"), alpha)
    return dict(zip(COLUMNS, ("N", rows, "Events", ratio, "p"), strict=True))


def cell(line: Line, column: str, digits: int) -> str:
    """Return the text of one line in one of the ``COLUMNS``."""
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
    """Check the user's columns, or choose them if none are given.

    By default the subjects are counted, or failing that the rows, if some line has counts.
    """
    counted, known = any(x.rows > 0 for x in lines), any(x.subjects > 0 for x in lines)
    if given is None:
        counts = ["subjects" if known else "rows", "events"] if counted else []
        return [*counts, "hazard_ratio", "pvalue"]
    columns = [given] if isinstance(given, str) else list(given)
    columns = ["hazard_ratio" if each == "time_ratio" else each for each in columns]
    for column in columns:
        check_choice("Each of columns", column, COLUMNS)
    if "subjects" in columns and counted and not known:
        raise ValueError(
            "The subjects cannot be counted: the rows may be spells, and no grouping in the model "
            "tells whose they are. Ask for 'rows' in columns."
        )
    return list(dict.fromkeys(columns))


def without_empty_tests(fit: Fit, columns: list[str]) -> list[str]:
    """Leave out the column of p-values after ``fit_regularized``, which gives none."""
    return [each for each in columns if each != "pvalue" or fit.settings.elastic_net is None]


def frailty_cells(fit: Fit, digits: int, alpha: float) -> dict[str, str]:
    """Return the text of each of the frailty's parameters and its interval, by name.

    An infinite variance is left out, and so is a theta that equals the variance.
    """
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
    """Return the sentences that a reader needs so as not to misread the rows."""
    initials = in_own_words(fits[0], "HR")
    given = "" if all(fit.has_no_frailty for fit in fits) else " at equal frailty"
    interval = "" if all(map(_is_shrunk, fits)) else "; CI, confidence interval"
    notes = [f"{initials}, {in_own_words(fits[0], 'hazard ratio')}{given}{interval}."]
    if any(not math.isnan(line.edf) for line in lines):
        notes.append(_smooth_tests.note(fits))
    if any(line.kind == "joint" and math.isnan(line.edf) for line in lines):
        notes.append("A row with df has one Wald test of all its coefficients.")
    designs = [(fit.schema.design, _terms.term_factors(fit.schema.design)) for fit in fits]
    shown = {code for _, factors in designs for term in terms for code in factors.get(term, ())}
    has_main_effect = has_every_level = False
    for design, factors in designs:
        for term, codes in factors.items():
            if len(codes) < 2 or shown.isdisjoint(codes):
                continue  # only an interaction with a variable that is shown needs a note
            has_main_effect |= any([code] in factors.values() for code in codes)
            has_every_level |= term in terms and any(
                contrast.shape[0] == contrast.shape[1]
                for block in design.blocks
                if block.term == term
                for contrast in block.contrasts.values()
            )
    if has_main_effect:
        notes.append(
            "A variable in an interaction has its own row where the other variable's columns are "
            f"0, as at a reference level. The interaction's {initials} multiplies that."
        )
    if has_every_level:
        notes.append(
            f"An interaction with rows for every level of a factor has the {initials} within each."
        )
    if any(_terms.has_other_coding(design, shown) for design, _ in designs):
        notes.append("A factor with no reference level has a row for each of its contrasts.")
    return notes


def scale_notes(lines: Sequence[Line]) -> list[str]:
    """Advise rescaling each variable whose whole interval lies within a thousandth of 1."""
    notes = {}
    for line in lines:
        if 0 < (gap := max(abs(line.lower - 1), abs(line.upper - 1))) < 1e-3:
            notes[line.title] = (
                f"The ratio for {line.title} is per unit, and too near 1 to read. Rescale the "
                f"variable, say to units of {10 ** math.floor(math.log10(0.5 / gap)):,}."
            )
    return list(notes.values())


def adjusted_for(fit: Fit, labels: Labels, shown: Sequence[str]) -> str:
    """List in words the variables that are in the model but not among the terms shown."""
    hidden = [term for term in _terms.term_factors(fit.schema.design) if term not in shown]
    return ", ".join(dict.fromkeys(x.variable for x in _terms.lines(fit, labels, hidden, 0.05)))


def doubts(fit: Fit) -> list[str]:
    """Return the warnings about the fit and its data, which every table must repeat."""
    given = [note for note in fit.schema.notes if note.startswith("Warning")]
    return [f"Warning: {message}" for message, _ in cautions(fit)] + given


def _has_movers(lines: Sequence[Line], subjects: int) -> bool:
    """Say whether the levels of some term hold more subjects between them than there are."""
    counted = [line for line in lines if line.subjects > 0]
    terms = {line.term for line in counted}
    return any(sum(x.subjects for x in counted if x.term == term) > subjects for term in terms)


def _notes(
    fit: Fit, labels: Labels, terms: Sequence[str], lines: Sequence[Line], columns: Sequence[str]
) -> list[str]:
    """Return the notes below the table: how to read it, what was fitted, and any doubts."""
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
    facts += filter(None, [student_note(fit), *penalty_notes(fit)])
    return [
        " ".join(term_notes([fit], terms, lines)),
        " ".join(facts),
        *scale_notes(lines),
        *doubts(fit),
    ]


def report(
    fit: Fit,
    user_labels: Any,
    user_terms: Any,
    columns: Any,
    frailty: bool,
    digits: int,
    alpha: float,
    title: str | None,
) -> PaperTable:
    """Build the table of ``results.report()``, which describes the arguments."""
    check_count("digits", digits)
    labels, terms = Labels(user_labels, fit), _terms.choose_terms(user_terms, [fit])
    lines = _terms.lines(fit, labels, terms, alpha)
    columns = without_empty_tests(fit, choose_columns(columns, lines))
    rows = [[line.text, *(cell(line, c, digits) for c in columns)] for line in lines]
    indented = [k for k, line in enumerate(lines) if line.level]
    rules = []
    if frailty and "hazard_ratio" in columns and not fit.has_no_frailty:
        rules, cells = [len(rows)] * bool(rows), frailty_cells(fit, digits, alpha)
        pairs = [(f"Frailty ({fit.dependence.title})", heading(fit, "Estimate", alpha))]
        pairs += [(labels.parameter(name), text) for name, text in cells.items()]
        indented += range(len(rows) + 1, len(rows) + len(pairs))
        rows += [[name, *(text * (c == "hazard_ratio") for c in columns)] for name, text in pairs]
    if not rows:
        raise ValueError("The table would be empty: it has no terms, and no frailty.")
    header = ["Variable", *map(headers(fit, alpha).__getitem__, columns)]
    table = Table(header, rows, align="l" + "r" * len(columns), rules=rules, indented=indented)
    notes = _notes(fit, labels, terms, lines, columns)
    out = PaperTable(title or "", table, notes, with_own_columns(fit, _terms.as_frame(lines)))
    out._caption = in_own_words(fit, out._caption)
    return out
