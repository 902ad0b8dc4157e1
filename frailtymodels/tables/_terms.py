"""A fit's coefficients as readers want them: by variable, with levels and references.

The words are patsy's. A term, such as ``a:b``, is a product of factors, each known by its code.
A block is a run of the design's columns that belongs to one term. A contrast, (levels, columns),
codes the levels of a categorical factor.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.data._varying import Periods, TimeSpline
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import PooledFit
from frailtymodels.formula._design import Block, Design
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.inference._smooth_tests import test_if_smooth
from frailtymodels.uncertainty._intervals import parameter_table
from frailtymodels.uncertainty._student import joint_df, wald_pvalue

from ._labels import Labels, is_spline, show, variable_of
from ._subjects import Subjects, find_subjects

TIMES = " \u00d7 "


@dataclass(frozen=True)
class Line:
    """A row of a table or of a forest plot.

    A "heading" names a variable whose levels follow, a "reference" is the level that has no
    coefficient, an "estimate" has one coefficient, and a "joint" line tests several at once.
    ``rows``, ``subjects`` and ``events`` count those at the line's level. A number that does not
    apply is NaN.
    """

    term: str
    key: str  # what makes it the same row in another fit
    kind: Literal["heading", "reference", "estimate", "joint"]
    variable: str
    level: str = ""  # a line with one stands below a heading
    columns: tuple[int, ...] = ()  # of the coefficients
    rows: float = math.nan
    subjects: float = math.nan
    events: float = math.nan
    hazard_ratio: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    pvalue: float = math.nan
    spline: bool = False
    edf: float = math.nan  # of a smooth term

    @property
    def text(self) -> str:
        """The line's name in a table, where a level stands below its variable."""
        if not math.isnan(self.edf):
            return f"{self.variable} (smooth, {self.edf:.1f} edf)"
        if self.kind == "joint":
            return f"{self.variable} ({'spline, ' * self.spline}{len(self.columns)} df)"
        return self.level or self.variable

    @property
    def title(self) -> str:
        """The line's name where it stands alone, as in "variable: level"."""
        return f"{self.variable}: {self.level}" if self.level else self.variable


def term_factors(design: Design) -> dict[str, list[str]]:
    """Return the codes of each term's factors, in the formula's order with interactions last."""
    out: dict[str, list[str]] = {}
    for block in design.blocks:
        out[block.term] = max(out.get(block.term, []), list(block.factors), key=len)
    place = list(design.factors).index
    return dict(sorted(out.items(), key=lambda item: (len(item[1]), [*map(place, item[1])])))


def choose_terms(
    chosen: Any, fits: Sequence[Fit], argument: str = "terms", also: Sequence[str] = ()
) -> list[str]:
    """Return the terms that the ``chosen`` names stand for, or all of them for None.

    A variable's name stands for its main effects or, if it has none, for every term that it is
    in. An error names the ``argument``, and may suggest one of the names in ``also``.
    """
    # Three ways to look a name up, each of which gives a list of terms.
    exact: dict[str, list[str]] = {}  # by the term's own name
    by_spelling: dict[str, list[str]] = {}  # by any spelling of its factors, in any order
    by_variable: dict[str, list[str]] = {}  # by any one of its variables
    degree: dict[str, int] = {}  # the number of factors in each term
    for design in (fit.schema.design for fit in fits):
        for term, codes in term_factors(design).items():
            exact[term], parts = [term], [design.factors[code].expression for code in codes]
            degree[term] = len(codes)
            spellings = [{e.code, variable_of(e), *e.columns} for e in parts]
            for order in itertools.permutations(spellings) if len(parts) < 5 else [spellings]:
                for names in itertools.product(*map(sorted, order)):
                    by_spelling.setdefault(":".join(names), []).append(term)
            for name in sorted(set().union(*spellings)):
                by_variable.setdefault(name, []).append(term)
    if chosen is None:
        return sorted(exact, key=degree.__getitem__)
    out = []
    for name in chosen if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]:
        found = isinstance(name, str) and (
            by_spelling.get(name) or exact.get(name) or by_variable.get(name)
        )
        if not found:
            raise ValueError(
                f"{argument} has {name!r}, which is not a term of the model."
                f"{suggestion(str(name), [*exact, *by_spelling, *by_variable, *also])} "
                f"The terms are {listing(exact, 15) or 'none'}."
            )
        out += found
    return list(dict.fromkeys(out))


def lines(fit: Fit, labels: Labels, terms: Sequence[str], alpha: float) -> list[Line]:
    """Return the lines, with counts and estimates, of those of the terms that this fit has."""
    table, own = parameter_table(fit, alpha), term_factors(fit.schema.design)
    subjects = find_subjects(fit)
    found = (x for term in terms if term in own for x in _term_lines(fit, labels, term, subjects))
    return [_with_estimates(line, fit, table) for line in found]


def coefficient_titles(fit: Fit, labels: Labels) -> list[str]:
    """Return a name for each coefficient that can stand alone."""
    design = fit.schema.design
    out = list(design.names)
    for line in (line for term in term_factors(design) for line in _term_lines(fit, labels, term)):
        for k, column in enumerate(line.columns if line.kind != "heading" else (), 1):
            part = f"{line.title}, {'spline ' * line.spline}column {k}"
            numbered = labels.name(design.names[column], part)
            out[column] = numbered if line.kind == "joint" else line.title
    return out


def as_frame(found: Sequence[Line]) -> pd.DataFrame:
    """Return the lines' unrounded numbers, with a row for each line."""
    names = ["term", "variable", "level", "kind", "rows", "events"]
    names += ["hazard_ratio", "lower", "upper", "pvalue", "subjects"]
    frame = pd.DataFrame([[getattr(line, name) for name in names] for line in found], columns=names)
    return with_notes(frame.astype({"rows": "Int64", "events": "Int64", "subjects": "Int64"}))


def _term_lines(
    fit: Fit, labels: Labels, term: str, subjects: Subjects | None = None
) -> Iterator[Line]:
    """Yield a term's lines, without estimates. Levels are counted if ``subjects`` is given."""
    design = fit.schema.design
    factors = [design.factors[code] for code in term_factors(design)[term]]
    columns = tuple(design.term_columns()[term])
    blocks = [block for block in design.blocks if block.term == term]
    names = TIMES.join(labels.variable(factor.expression) for factor in factors)
    if isinstance(fit.schema, JointSchema):  # the same variable may stand in several kinds
        names = next(k.prefix for k in fit.schema.kinds if columns[0] < k.columns.stop) + names
    whole = Line(term, term, "heading", labels.name(term, names), columns=columns)
    if design.varying is not None and design.varying.changes[columns[0]]:
        yield from _varying_lines(fit, labels, whole, names)
    # A block is wider than its contrasts explain if a number has several columns, as a spline has.
    elif any(b.width > math.prod(c.shape[1] for c in b.contrasts.values()) for b in blocks):
        yield replace(whole, kind="joint", spline=any(is_spline(f.expression) for f in factors))
    elif len(factors) == 1 and (levels := _level_columns(fit, labels, blocks[0], columns)):
        yield whole
        for level, column in levels:
            line = Line(term, f"{term}[{show(level)}]", "reference", whole.variable)
            text = labels.level(factors[0].expression, level)
            if column is not None:
                line = replace(line, kind="estimate", columns=(column,))
                text = (
                    text if factors[0].levels is None else labels.name(design.names[column], text)
                )
            yield replace(line, level=text or '""', **_level_counts(fit, subjects, columns, column))
    elif not any(block.contrasts for block in blocks):
        yield replace(whole, kind="estimate")
    else:  # an interaction with a factor, or a factor with no reference level
        yield whole
        cells = (cell for block in blocks for cell in _column_parts(fit, labels, block))
        for column, (parts, counted) in zip(columns, cells, strict=True):
            name = design.names[column]
            text = labels.name(
                name, TIMES.join(parts) if parts else _without_factor_codes(name, design)
            )
            line = Line(term, name, "estimate", whole.variable, text or '""', (column,))
            yield (
                replace(line, **_level_counts(fit, subjects, columns, column)) if counted else line
            )


def varying_levels(fit: Fit, labels: Labels, function: int) -> list[str]:
    """Name the curves of a ``tv()`` term: "b vs a" for each level, or "" for a number's one."""
    design, varying = fit.schema.design, fit.schema.design.varying
    assert varying is not None
    curves = varying.columns_of(function)
    block = next(b for b in design.blocks if b.term == varying.functions[function].term)
    if not block.contrasts:
        return [""]
    factor, (contrast,) = design.factors[block.factors[0]], block.contrasts.values()
    marked, levels = _marked_levels(contrast[:, :: len(curves[0])]), factor.levels or []
    if marked is None or len(marked) == len(levels):
        return [varying.covariate_name(columns[0], design.names) for columns in curves]
    texts = [labels.level(factor.expression, level) for level in levels]
    (reference,) = set(range(len(levels))) - set(marked)
    return [f"{texts[k]} vs {texts[reference]}" for k in marked]


def _varying_lines(fit: Fit, labels: Labels, whole: Line, variable: str) -> Iterator[Line]:
    """Yield the lines of a ``tv()`` term: one for each period or slope, or one for a smooth."""
    design, varying = fit.schema.design, fit.schema.design.varying
    assert varying is not None
    place = varying.function[whole.columns[0]]
    periods = isinstance(varying.functions[place], Periods)
    title = f"{variable}, by period" if periods else f"{variable}{TIMES}time"
    whole = replace(whole, variable=title if whole.variable == variable else whole.variable)
    if isinstance(varying.functions[place], TimeSpline):
        yield replace(whole, kind="joint", spline=True)
        return
    yield whole
    for level, columns in zip(
        varying_levels(fit, labels, place), varying.columns_of(place), strict=True
    ):
        for column in columns.tolist():
            name, text = (
                design.names[column],
                ", ".join(filter(None, [level, varying.label(column)])),
            )
            yield Line(
                whole.term, name, "estimate", whole.variable, labels.name(name, text), (column,)
            )


def _marked_levels(contrast: Any) -> list[int] | None:
    """Return the level that each column marks, or None unless the columns are indicators."""
    plain = np.isin(contrast, (0, 1)).all() and np.all(contrast.sum(axis=0) == 1)
    return contrast.argmax(axis=0).tolist() if plain else None


def has_other_coding(design: Design, codes: Collection[str]) -> bool:
    """Say whether any of these factors is coded by something other than indicators."""
    used = (c for block in design.blocks for code, c in block.contrasts.items() if code in codes)
    return any(_marked_levels(contrast) is None for contrast in used)


def _is_named_binary(fit: Fit, labels: Labels, code: str) -> bool:
    """Say whether this factor is a column of 0 and 1, both of which the user has named."""
    design = fit.schema.design
    factor, spans = design.factors[code], design.term_columns()
    if factor.levels is not None or not factor.expression.is_column:
        return False
    if set(labels.levels(factor.expression)) != {"0", "1"}:
        return False
    own = [k for block in design.blocks if block.factors == (code,) for k in spans[block.term][:1]]
    return fit.data is None or bool(np.isin(fit.data.exog[:, own], (0, 1)).all())


def _level_columns(
    fit: Fit, labels: Labels, block: Block, columns: Sequence[int]
) -> list[tuple[Any, int | None]]:
    """Pair each level of a main effect with its coefficient's column, or None for the reference.

    The list is empty if the term cannot be shown by level.
    """
    factor = fit.schema.design.factors[block.factors[0]]
    if factor.levels is None:
        return [(0, None), (1, columns[0])] * _is_named_binary(fit, labels, block.factors[0])
    if (marked := _marked_levels(block.contrasts[block.factors[0]])) is None:
        return []
    own = dict(zip(marked, columns, strict=True))
    return [(level, own.get(k)) for k, level in enumerate(factor.levels)]


def _column_parts(fit: Fit, labels: Labels, block: Block) -> Iterator[tuple[list[str], bool]]:
    """Yield the names of each column's parts, and whether the column marks a set of rows.

    A column has no named parts if one of its factors is not coded by indicators.
    """
    parts = []
    for code in block.factors:
        factor = fit.schema.design.factors[code]
        if _is_named_binary(fit, labels, code):
            parts.append([labels.level(factor.expression, 1)])
        elif factor.levels is None:
            parts.append([labels.variable(factor.expression)])
        elif (marked := _marked_levels(block.contrasts[code])) is not None:
            parts.append([labels.level(factor.expression, factor.levels[k]) for k in marked])
        else:
            yield from [([], False)] * block.width
            return
    for cell in itertools.product(*parts[::-1]):  # patsy varies the first factor fastest
        yield list(cell[::-1]), len(block.contrasts) == len(block.factors)


def _without_factor_codes(name: str, design: Design) -> str:
    """Shorten patsy's name for a column, as from "C(x, Poly).Linear" to "Linear"."""
    for code in sorted(design.factors, key=len, reverse=True):
        if design.factors[code].levels is not None:
            name = re.sub(rf"(^|:){re.escape(code)}(?:\.([^:]+)|\[(.*?)\](?=:|$))", r"\1\2\3", name)
    return name


def _level_counts(
    fit: Fit, subjects: Subjects | None, columns: Sequence[int], column: int | None
) -> dict[str, Any]:
    """Count the rows, subjects and events at the level that ``column`` marks.

    None stands for the reference level, at which all the term's ``columns`` are 0.
    """
    if fit.data is None or subjects is None:
        return {}
    exog = fit.data.exog
    member: Any = ~exog[:, columns].any(axis=1) if column is None else exog[:, column] == 1
    return {
        "rows": int(member.sum()),
        "subjects": subjects.among(member),
        "events": int(fit.data.status[member].sum()),
    }


def _with_estimates(line: Line, fit: Fit, table: pd.DataFrame) -> Line:
    """Fill in a line's hazard ratio, interval and p-value, unless its coefficient ran away."""
    if line.kind == "reference":
        return replace(line, hazard_ratio=1.0)
    if line.kind == "joint" and (smooth := test_if_smooth(fit, line.columns)):
        return replace(line, pvalue=smooth.pvalue, edf=smooth.edf)
    if line.kind == "joint":
        return replace(line, pvalue=_joint_pvalue(fit, list(line.columns)))
    if line.kind == "heading" or fit.estimate.diagnostics.runaway[line.columns[0]]:
        return line
    row = table.iloc[line.columns[0]]
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(row[["estimate", "lower", "upper"]].to_numpy(float))
    return replace(line, hazard_ratio=ratio, lower=lower, upper=upper, pvalue=row["pvalue"])


def _joint_pvalue(fit: Fit, columns: list[int]) -> float:
    """Return the p-value of Wald's test, b' V^-1 b, that these coefficients are all 0.

    It is NaN if their covariance V is singular, as with fewer clusters than columns.
    """
    if fit.settings.elastic_net is not None:
        return math.nan
    if isinstance(fit, PooledFit):
        return fit.joint_test(columns)[2]
    cov = fit.estimate.cov[np.ix_(columns, columns)]
    sd = np.sqrt(np.diag(cov))
    if not np.all(sd > 0):
        return math.nan
    z, correlation = fit.parameters.coefficients[columns] / sd, cov / np.outer(sd, sd)
    if np.linalg.matrix_rank(correlation) < len(columns):
        return math.nan
    df = joint_df(fit, np.eye(len(fit.parameters.coefficients))[columns])
    return wald_pvalue(z @ np.linalg.solve(correlation, z), len(columns), df)
