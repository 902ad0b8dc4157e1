"""A fit's coefficients as readers want them: by variable, with levels and references."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels.fit._fit import Fit
from frailtymodels.formula._design import Block, Design
from frailtymodels.uncertainty._intervals import parameter_table

from ._labels import Labels, is_spline, show, variable_of
from ._subjects import Subjects, find_subjects

TIMES = " \u00d7 "


@dataclass(frozen=True)
class Line:
    """A row of a table or of a forest plot."""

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

    @property
    def text(self) -> str:
        """For its place in a table."""
        if self.kind == "joint":
            return f"{self.variable} ({'spline, ' * self.spline}{len(self.columns)} df)"
        return self.level or self.variable

    @property
    def title(self) -> str:
        """For where it stands alone."""
        return f"{self.variable}: {self.level}" if self.level else self.variable


def term_factors(design: Design) -> dict[str, list[str]]:
    """In the formula's order, with interactions last."""
    out: dict[str, list[str]] = {}
    for block in design.blocks:
        out[block.term] = max(out.get(block.term, []), list(block.factors), key=len)
    place = list(design.factors).index
    return dict(sorted(out.items(), key=lambda item: (len(item[1]), [*map(place, item[1])])))


def choose_terms(
    chosen: Any, fits: Sequence[Fit], argument: str = "terms", also: Sequence[str] = ()
) -> list[str]:
    """The terms that these names stand for. A variable's name stands for its main effects."""
    exact: dict[str, list[str]] = {}
    loose: dict[str, list[str]] = {}
    within: dict[str, list[str]] = {}
    degree: dict[str, int] = {}
    for design in (fit.schema.design for fit in fits):
        for term, codes in term_factors(design).items():
            exact[term], parts = [term], [design.factors[code].expression for code in codes]
            degree[term] = len(codes)
            spellings = [{e.code, variable_of(e), *e.columns} for e in parts]
            for order in itertools.permutations(spellings) if len(parts) < 5 else [spellings]:
                for names in itertools.product(*map(sorted, order)):
                    loose.setdefault(":".join(names), []).append(term)
            for name in sorted(set().union(*spellings)):
                within.setdefault(name, []).append(term)
    if chosen is None:
        return sorted(exact, key=degree.__getitem__)
    out = []
    for name in chosen if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]:
        found = isinstance(name, str) and (loose.get(name) or exact.get(name) or within.get(name))
        if not found:
            raise ValueError(
                f"{argument} has {name!r}, which is not a term of the model."
                f"{suggestion(str(name), [*exact, *loose, *within, *also])} "
                f"The terms are {listing(exact, 15) or 'none'}."
            )
        out += found
    return list(dict.fromkeys(out))


def lines(fit: Fit, labels: Labels, terms: Sequence[str], alpha: float) -> list[Line]:
    """For those of the terms that this fit has."""
    table, own = parameter_table(fit, alpha), term_factors(fit.schema.design)
    subjects = find_subjects(fit)
    found = (x for term in terms if term in own for x in _of_term(fit, labels, term, subjects))
    return [_with_estimates(line, fit, table) for line in found]


def coefficient_titles(fit: Fit, labels: Labels) -> list[str]:
    """A name for each coefficient that can stand alone."""
    design = fit.schema.design
    out = list(design.names)
    for line in (line for term in term_factors(design) for line in _of_term(fit, labels, term)):
        for k, column in enumerate(line.columns if line.kind != "heading" else (), 1):
            part = f"{line.title}, {'spline ' * line.spline}column {k}"
            numbered = labels.name(design.names[column], part)
            out[column] = numbered if line.kind == "joint" else line.title
    return out


def as_frame(found: Sequence[Line]) -> pd.DataFrame:
    names = "term", "variable", "level", "kind", "rows", "events"
    names += "hazard_ratio", "lower", "upper", "pvalue", "subjects"  # type: ignore[assignment]
    frame = pd.DataFrame([[getattr(line, name) for name in names] for line in found], columns=names)
    return frame.astype({"rows": "Int64", "events": "Int64", "subjects": "Int64"})


def _of_term(
    fit: Fit, labels: Labels, term: str, subjects: Subjects | None = None
) -> Iterator[Line]:
    """The levels are counted only if ``subjects`` is given."""
    design = fit.schema.design
    factors = [design.factors[code] for code in term_factors(design)[term]]
    columns = tuple(design.term_columns()[term])
    blocks = [block for block in design.blocks if block.term == term]
    names = TIMES.join(labels.variable(factor.expression) for factor in factors)
    whole = Line(term, term, "heading", labels.name(term, names), columns=columns)
    if any(b.width > math.prod(c.shape[1] for c in b.contrasts.values()) for b in blocks):
        yield replace(whole, kind="joint", spline=any(is_spline(f.expression) for f in factors))
    elif len(factors) == 1 and (levels := _levels(fit, labels, blocks[0], columns)):
        yield whole
        for level, column in levels:
            line = Line(term, f"{term}[{show(level)}]", "reference", whole.variable)
            text = labels.level(factors[0].expression, level)
            if column is not None:
                line = replace(line, kind="estimate", columns=(column,))
                text = (
                    text if factors[0].levels is None else labels.name(design.names[column], text)
                )
            yield replace(line, level=text or '""', **_counts(fit, subjects, columns, column))
    elif not any(block.contrasts for block in blocks):
        yield replace(whole, kind="estimate")
    else:
        yield whole
        cells = (cell for block in blocks for cell in _cells(fit, labels, block))
        for column, (parts, counted) in zip(columns, cells, strict=True):
            name = design.names[column]
            text = labels.name(name, TIMES.join(parts) if parts else _suffixes(name, design))
            line = Line(term, name, "estimate", whole.variable, text or '""', (column,))
            yield replace(line, **_counts(fit, subjects, columns, column)) if counted else line


def _indicated(contrast: Any) -> list[int] | None:
    """The level that each column marks, if that is all that the columns do."""
    plain = np.isin(contrast, (0, 1)).all() and np.all(contrast.sum(axis=0) == 1)
    return contrast.argmax(axis=0).tolist() if plain else None


def has_other_coding(design: Design, codes: Collection[str]) -> bool:
    used = (c for block in design.blocks for code, c in block.contrasts.items() if code in codes)
    return any(_indicated(contrast) is None for contrast in used)


def _is_named_binary(fit: Fit, labels: Labels, code: str) -> bool:
    """Whether this is a column of 0 and 1, both of which have names."""
    design = fit.schema.design
    factor, spans = design.factors[code], design.term_columns()
    if factor.levels is not None or not factor.expression.is_column:
        return False
    if set(labels.levels(factor.expression)) != {"0", "1"}:
        return False
    own = [k for block in design.blocks if block.factors == (code,) for k in spans[block.term][:1]]
    return fit.data is None or bool(np.isin(fit.data.exog[:, own], (0, 1)).all())


def _levels(
    fit: Fit, labels: Labels, block: Block, columns: Sequence[int]
) -> list[tuple[Any, int | None]]:
    """A main effect's levels, each with its coefficient."""
    factor = fit.schema.design.factors[block.factors[0]]
    if factor.levels is None:
        return [(0, None), (1, columns[0])] * _is_named_binary(fit, labels, block.factors[0])
    if (marked := _indicated(block.contrasts[block.factors[0]])) is None:
        return []
    own = dict(zip(marked, columns, strict=True))
    return [(level, own.get(k)) for k, level in enumerate(factor.levels)]


def _cells(fit: Fit, labels: Labels, block: Block) -> Iterator[tuple[list[str], bool]]:
    """For each column the names of its parts, or none; and whether it marks a set of rows."""
    parts = []
    for code in block.factors:
        factor = fit.schema.design.factors[code]
        if _is_named_binary(fit, labels, code):
            parts.append([labels.level(factor.expression, 1)])
        elif factor.levels is None:
            parts.append([labels.variable(factor.expression)])
        elif (marked := _indicated(block.contrasts[code])) is not None:
            parts.append([labels.level(factor.expression, factor.levels[k]) for k in marked])
        else:
            yield from [([], False)] * block.width
            return
    for cell in itertools.product(*parts[::-1]):
        yield list(cell[::-1]), len(block.contrasts) == len(block.factors)


def _suffixes(name: str, design: Design) -> str:
    """patsy's name without the factors' code: "Linear" from C(x, Poly).Linear."""
    for code in sorted(design.factors, key=len, reverse=True):
        if design.factors[code].levels is not None:
            name = re.sub(rf"(^|:){re.escape(code)}(?:\.([^:]+)|\[(.*?)\](?=:|$))", r"\1\2\3", name)
    return name


def _counts(
    fit: Fit, subjects: Subjects | None, columns: Sequence[int], column: int | None
) -> dict[str, Any]:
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
    if line.kind == "reference":
        return replace(line, hazard_ratio=1.0)
    if line.kind == "joint":
        return replace(line, pvalue=_joint_pvalue(fit, list(line.columns)))
    if line.kind == "heading" or fit.estimate.diagnostics.runaway[line.columns[0]]:
        return line
    row = table.iloc[line.columns[0]]
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(row[["estimate", "lower", "upper"]].to_numpy(float))
    return replace(line, hazard_ratio=ratio, lower=lower, upper=upper, pvalue=row["pvalue"])


def _joint_pvalue(fit: Fit, columns: list[int]) -> float:
    """Wald's; none where the covariance is singular, as with fewer clusters than columns."""
    cov = fit.estimate.cov[np.ix_(columns, columns)]
    sd = np.sqrt(np.diag(cov))
    if not np.all(sd > 0):
        return math.nan
    z, correlation = fit.parameters.coefficients[columns] / sd, cov / np.outer(sd, sd)
    if np.linalg.matrix_rank(correlation) < len(columns):
        return math.nan
    return float(special.chdtrc(len(columns), z @ np.linalg.solve(correlation, z)))
