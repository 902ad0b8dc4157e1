"""Several fits side by side."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_choice, check_count
from frailtymodels.fit._accelerated import in_own_words, ratio_name
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _likelihood, _smooth_tests
from frailtymodels.inference._nesting import doubt_of_aic, why_incomparable
from frailtymodels.uncertainty._intervals import parameter_table

from . import _paper, _terms
from ._labels import Labels
from ._penalty_notes import penalty_notes
from ._render import Report, Table, number
from ._subjects import find_subjects
from ._summary import convergence, frailty_title, no_frailty_note, student_note

_TAU = "Kendall's tau"


class Comparison(Report):
    """The table that :func:`compare` makes. It prints as text, and is HTML in a notebook."""

    _caption = "Comparison of fits"

    def __init__(self, table: Table, notes: list[str], columns: list[str]) -> None:
        super().__init__("", [table], notes)
        self._columns = columns

    def as_frame(self) -> pd.DataFrame:
        """Return the table's cells as a frame of text.

        Returns
        -------
        DataFrame
            A column for each fit. A level's row is named "variable: level".

        Examples
        --------
        >>> list(compare({"gamma": res}).as_frame().columns)
        ['gamma']
        """
        _, *rows = self._tables[0].with_headings(["", ""])
        rows = [[f"{name}: {level}" if level else name, *rest] for name, level, *rest in rows]
        return pd.DataFrame(rows, columns=self._columns).set_index("")


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    hazard_ratios: bool = False,
    stars: bool = True,
    digits: int | None = None,
    alpha: float = 0.05,
    aic: bool | None = None,
    layout: str = "coefficients",
    labels: Mapping[str, Any] | None = None,
    terms: str | Sequence[str] | None = None,
    pvalues: bool = False,
) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : sequence of results, or a dict of them by name
        The fits, one for each column.
    names : sequence of str, optional
        The column headings.
    hazard_ratios : bool
        Show hazard ratios with intervals at level ``alpha``, not coefficients with
        standard errors.
    stars : bool
        Mark p < 0.05, 0.01 and 0.001.
    digits : int, optional
        Decimals: 3, or 2 in the "report" layout.
    alpha : float
        The intervals cover ``1 - alpha``.
    aic : bool, optional
        Show the log-likelihood and AIC. By default they appear where the fits can be
        compared by them; True raises ValueError where they cannot.
    layout : {"coefficients", "report"}
        Two rows for each parameter; or the rows of ``report()``, with "HR (CI)" in one cell.
    labels, terms
        As in ``report()``. A term must belong to at least one of the fits.
    pvalues : bool
        Give each fit a column of p-values, in place of the stars.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_docx``
        and ``as_frame``.

    Examples
    --------
    >>> compare({"gamma": res}, hazard_ratios=True).as_frame().loc["treated", "gamma"]
    '0.401***'
    """
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    fits: list[Any] = (
        [getattr(result, "_fit", None) for result in results]
        if isinstance(results, Sequence)
        else []
    )
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError("compare takes a list of results from a model's fit().")
    names = [f"({k + 1})" for k in range(len(fits))] if names is None else list(map(str, names))
    if len(names) != len(fits):
        raise ValueError(f"There are {len(fits)} fits but {len(names)} names.")
    check_choice("layout", layout, ("coefficients", "report"))
    digits = (2 if layout == "report" else 3) if digits is None else digits
    check_count("digits", digits)
    as_report = layout == "report"
    if len(set(map(ratio_name, fits))) > 1 and (as_report or hazard_ratios):
        raise ValueError(
            "Some of these fits have hazard ratios and others time ratios, which cannot share a "
            "column's heading. Compare their coefficients, or make a table of each form."
        )
    style = _Style(
        labels=Labels(labels, *fits) if labels is not None or as_report else None,
        terms=None if terms is None else _terms.choose_terms(terms, fits),
        as_report=as_report,
        ratios=hazard_ratios,
        stars=stars and not pvalues,
        pvalues=pvalues,
        digits=digits,
        alpha=alpha,
    )
    body = _as_report(fits, style) if as_report else _as_coefficients(fits, style)
    return _assemble(fits, names, body, style, aic)


class _Style(NamedTuple):
    """The options of ``compare``, once checked."""

    labels: Labels | None  # None keeps the coefficients' own names
    terms: list[str] | None  # None shows them all
    as_report: bool
    ratios: bool
    stars: bool
    pvalues: bool
    digits: int
    alpha: float

    def marks(self, pvalue: float) -> str:
        """Return the stars that this p-value earns, if stars are shown."""
        return "*" * sum(pvalue < level for level in (0.05, 0.01, 0.001)) if self.stars else ""


class _Row(NamedTuple):
    """A row of the comparison, with a cell and perhaps a p-value for each fit."""

    name: str
    cells: Sequence[str]
    pvalues: Sequence[float] = ()
    indented: bool = False


class _Body(NamedTuple):
    """The part of the table that depends on the layout."""

    variables: list[_Row]
    others: list[_Row]  # the frailty's and the baseline's parameters
    notes: list[str]


def _parameters(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return a fit's table of parameters, less theta if the fit has no frailty."""
    table = parameter_table(fit, alpha)
    if fit.has_no_frailty:
        return table.drop(table.index[len(fit.parameters.coefficients) : fit.parameters.leading])
    return table


def _as_coefficients(fits: list[Fit], style: _Style) -> _Body:
    """Give each parameter two rows: its estimate, and its standard error or interval."""
    tables, labels = [_parameters(fit, style.alpha) for fit in fits], style.labels
    titles: dict[str, str] = {}
    for fit in fits:
        own = fit.schema.design.names
        titles |= zip(own, _terms.coefficient_titles(fit, labels) if labels else own, strict=True)
    others = {name: name for table in tables for name in table.index if name not in titles}
    if labels:
        others = {name: labels.name(name) for name in others}
    if style.terms is not None:
        designs = [(fit.schema.design.names, fit.schema.design.term_columns()) for fit in fits]
        titles = {
            names[column]: titles[names[column]]
            for term in style.terms
            for names, columns_of in designs
            for column in columns_of.get(term, ())
        }

    def rows(names: dict[str, str], coefficients: bool) -> Iterator[_Row]:
        for name, title in names.items():
            found = [table.loc[name] if name in table.index else None for table in tables]
            top, bottom = zip(*(_cells(row, coefficients, style) for row in found), strict=True)
            tests = [np.nan if row is None else row["pvalue"] for row in found]
            yield from (_Row(title, top, tests * coefficients), _Row("", bottom))

    ratio = ratio_name(fits[0]).capitalize()
    notes = [f"{ratio}s with {100 * (1 - style.alpha):g}% intervals in brackets."]
    notes = [*notes * style.ratios, "Standard errors in parentheses."]
    hidden = {fit.names[k] for fit in fits for k in _smooth_tests.smooth_columns(fit)}
    smooths = list(_smooth_rows(fits, titles, style))
    titles = {name: title for name, title in titles.items() if name not in hidden}
    notes += [_smooth_tests.note(fits)] * bool(smooths)
    return _Body([*rows(titles, True), *smooths], list(rows(others, False)), notes)


def _smooth_rows(fits: list[Fit], shown: Mapping[str, str], style: _Style) -> Iterator[_Row]:
    """Yield one row, with its edf and its test, for each smooth term whose columns are shown."""
    tables = [_smooth_tests.smooth_terms(fit) for fit in fits]
    terms = dict.fromkeys(
        each.term
        for fit in fits
        for each in fit.settings.penalties
        if not each.on_baseline and fit.names[each.columns[0]] in shown
    )
    for term in terms:
        tests = [table["pvalue"].get(term, np.nan) for table in tables]
        cells = [
            f"{table['edf'][term]:.1f} edf{style.marks(test)}" if term in table.index else ""
            for table, test in zip(tables, tests, strict=True)
        ]
        yield _Row(style.labels.name(term) if style.labels else term, cells, tests)


def _cells(row: pd.Series | None, coefficient: bool, style: _Style) -> tuple[str, str]:
    """Return a parameter's estimate and the text below it, both blank if the fit lacks it."""
    if row is None:
        return "", ""
    digits = style.digits
    if coefficient and style.ratios:
        with np.errstate(over="ignore"):
            top, lower, upper = (
                number(np.exp(row[k]), digits) for k in ("estimate", "lower", "upper")
            )
        bottom = f"[{lower}, {upper}]"
    else:
        top, bottom = number(row["estimate"], digits), f"({number(row['se'], digits)})"
    return top + style.marks(row["pvalue"]) * coefficient, "" if np.isnan(row["se"]) else bottom


def _as_report(fits: list[Fit], style: _Style) -> _Body:
    """Lay out the rows of ``report()``, with each hazard ratio and its interval in one cell."""
    labels, terms = style.labels or Labels(None), _terms.choose_terms(None, fits)
    terms = terms if style.terms is None else style.terms
    found = [{x.key: x for x in _terms.lines(fit, labels, terms, style.alpha)} for fit in fits]
    merged = {key: line for own in found for key, line in own.items()}
    lines = sorted(merged.values(), key=lambda line: terms.index(line.term))

    def text(line: _terms.Line | None) -> str:
        if line is None:
            return ""
        if not np.isnan(line.edf):
            return f"{line.edf:.1f} edf" + f", {_paper.stated(line.pvalue)}" * (not style.pvalues)
        if line.kind == "joint" and not np.isnan(line.pvalue):
            return "Joint test" if style.pvalues else _paper.stated(line.pvalue)
        return _paper.cell(line, "hazard_ratio", style.digits) + style.marks(line.pvalue)

    variables = []
    for line in lines:
        each = [own.get(line.key) for own in found]
        tests = [np.nan if x is None else x.pvalue for x in each]
        name = line.text if np.isnan(line.edf) else f"{line.variable} (smooth)"
        variables.append(_Row(name, [*map(text, each)], tests, bool(line.level)))
    cells = [_paper.frailty_cells(fit, style.digits, style.alpha) for fit in fits]
    others = [_Row("Frailty", [frailty_title(fit) for fit in fits])] + [
        _Row(labels.parameter(name), [own.get(name, "") for own in cells], indented=True)
        for name in dict.fromkeys(name for own in cells for name in own)
    ]
    notes = [f"Variables have {_paper.interval_name(in_own_words(fits[0], 'HR'), style.alpha)}."]
    notes = [" ".join(notes + _paper.term_notes(fits, terms, lines))]
    notes += _paper.scale_notes([line for own in found for line in own.values()])
    return _Body(variables, others, notes)


def _fit_notes(fits: list[Fit], names: list[str], style: _Style) -> list[str]:
    """Return the notes that concern one fit each, under its column's name."""
    notes = []
    for name, fit in zip(names, fits, strict=True):
        if style.terms is not None:
            hidden = _paper.adjusted_for(fit, style.labels or Labels(None), style.terms)
            if hidden:
                notes.append(f"{name}: also adjusted for {hidden}.")
        if fit.has_no_frailty:
            notes.append(f"{name}: {no_frailty_note(fit)}")
        if note := student_note(fit):
            notes.append(f"{name}: {note}" + " Any AIC is that of the fit without it." * fit.reml)
        notes += [f"{name}: {note}" for note in penalty_notes(fit)]
        if (subjects := find_subjects(fit)).spells and subjects.total is None:
            notes.append(f"{name}: the observations are rows, of which a subject may have several.")
        if style.as_report:
            notes += [f"{name}: {doubt}" for doubt in _paper.doubts(fit)]
    return notes


def _assemble(
    fits: list[Fit], names: list[str], body: _Body, style: _Style, aic: bool | None
) -> Comparison:
    """Complete the table with its header, the facts of each fit, and the notes."""
    facts, notes = _facts(fits, style), body.notes
    if any(fit.settings.baseline.accelerated for fit in fits):
        facts["Coefficients"] = lambda fit: f"log {ratio_name(fit)}s"
    if style.stars:
        notes.append("* p < 0.05, ** p < 0.01, *** p < 0.001, for the coefficients.")
    notes += _fit_notes(fits, names, style)
    reason = next(filter(None, (why_incomparable(fits[0], fit) for fit in fits)), None)
    if aic and reason:
        raise ValueError(f"These fits cannot be compared by AIC: {reason}.")
    if aic is not False and not reason:
        facts["Log-likelihood"] = lambda fit: f"{fit.estimate.plain_llf:.2f}"
        facts["AIC"] = lambda fit: f"{_likelihood.aic(fit):.2f}"
        notes += filter(None, [doubt_of_aic(fits)])
    elif aic is None and any(fit.settings.method.has_likelihood for fit in fits):
        notes.append(f"No AIC is shown: {reason}.")
    rows = body.variables + body.others
    rules = [len(body.variables), len(rows)]
    rows += [_Row(name, [str(fact(fit)) for fit in fits]) for name, fact in facts.items()]

    def full_row(first: str, cells: Sequence[str], tests: Sequence[str]) -> list[str]:
        """Return a whole row, in which each fit's p-value, if shown, follows its cell."""
        if not style.pvalues:
            return [first, *cells]
        return [first, *itertools.chain(*itertools.zip_longest(cells, tests, fillvalue=""))]

    header = full_row("", names, ["p"] * len(fits))
    cells = [full_row(row.name, row.cells, [*map(_paper.pvalue, row.pvalues)]) for row in rows]
    indented = [k for k, row in enumerate(rows) if row.indented]
    table = Table(header, cells, "l" + "r" * (len(header) - 1), rules, indented)
    return Comparison(table, notes, full_row("", names, [f"{name} p" for name in names]))


def _facts(fits: list[Fit], style: _Style) -> dict[str, Callable[[Fit], Any]]:
    """Choose the rows at the foot of the table. Each has a function that gives a fit's cell."""
    facts: dict[str, Callable[[Fit], Any]] = {}
    labels = style.labels or Labels(None)
    if not style.as_report:
        # Every single frailty gets this row. It is blank for a family that cannot derive tau.
        if any(fit.dependence.family and not fit.has_no_frailty for fit in fits):
            facts[_TAU] = lambda fit: _kendall_tau(fit, style.digits)
        facts["Frailty"] = lambda fit: "none" if fit.has_no_frailty else fit.dependence.name
    elif any(fit.schema.strata for fit in fits):
        facts["Strata"] = lambda fit: labels.strata_title(fit.schema)
    facts |= {
        "Baseline": lambda fit: fit.settings.baseline.name,
        "Method": lambda fit: "reml" if fit.reml else fit.settings.method.name,
    }
    if any(find_subjects(fit).total for fit in fits):
        facts["Subjects"] = _subject_count
    facts |= {
        "Observations": lambda fit: fit.counts.rows,
        "Events": lambda fit: fit.counts.events,
    }
    for name in dict.fromkeys(name for fit in fits for name in _group_counts(fit)):
        title = f"Groups: {labels.group(name) if style.labels else name}" if name else "Clusters"
        facts[title] = partial(_group_count, name)
    if any(convergence(fit) != "yes" for fit in fits):
        facts["Converged"] = convergence
    return facts


def _subject_count(fit: Fit) -> int | str:
    """Return the number of subjects, or a blank if they cannot be told apart."""
    subjects = find_subjects(fit)
    return (subjects.total or "") if subjects.spells else fit.counts.rows


def _group_counts(fit: Fit) -> dict[str, int]:
    """Return the number of groups in each grouping. A shared frailty's one grouping has no name."""
    return fit.counts.groups or {"": fit.counts.clusters}


def _group_count(name: str, fit: Fit) -> int | str:
    return _group_counts(fit).get(name, "")


def _kendall_tau(fit: Fit, digits: int) -> str:
    """Return Kendall's tau as text, or a blank if the fit's dependence has none."""
    tau = fit.dependence.derived.get(_TAU)
    return number(tau(fit.scalar_theta), digits) if tau and not fit.has_no_frailty else ""
