"""The random terms of a formula: learnt from the fitted rows, and read from new ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells

from ._design import Design
from ._expression import Expression
from ._factors import Factor
from ._parse_random import RandomTerm

_MOST_COLUMNS = 10


@dataclass(frozen=True)
class EffectTerm:
    groups: list[Expression]
    intercept: bool
    design: Design  # of the slopes
    correlated: bool
    labels: pd.Index | None = None  # None once the data are removed

    @classmethod
    def bound(cls, term: RandomTerm, bind: Callable[[Any], list[Expression]]) -> "EffectTerm":
        slopes = bind(dict.fromkeys(code for slope in term.slopes for code in slope))
        design = Design({e.code: Factor(e) for e in slopes}, [], [])
        return cls(bind(term.groups), term.intercept, design, term.correlated)

    @property
    def group(self) -> str:
        return ":".join(expression.title for expression in self.groups)

    @property
    def columns(self) -> list[str]:
        return ["1"] * self.intercept + self.design.names

    @property
    def title(self) -> str:
        effects = " + ".join(["1" if self.intercept else "0", *self.design.term_columns()])
        return f"({effects} {'|' if self.correlated else '||'} {self.group})"

    @property
    def slopes(self) -> list[Expression]:
        return [factor.expression for factor in self.design.factors.values()]

    def z(self, slopes: Floats) -> Floats:
        return np.column_stack([np.ones((len(slopes), int(self.intercept))), slopes])

    def learn(
        self,
        term: RandomTerm,
        columns: Mapping[str, Any],
        index: pd.Index,
        groups: tuple[Ints, pd.Index],
        relatedness: Mapping[str, Any],
    ) -> tuple["EffectTerm", TermCells]:
        from frailtymodels.data._relatedness import as_relatedness

        design, slopes = self.design, np.empty((len(index), 0))
        if term.slopes:
            design, slopes = Design.learn(
                list(term.slopes), design.factors, columns, index, intercept=self.intercept
            )
        (level, labels), related = groups, None
        learnt = replace(self, design=design, labels=labels)
        if len(labels) < 2:
            raise ValueError(
                f"In {learnt.title}, {self.group} has only one level in the rows used, so its "
                "effect cannot be told from the baseline. Remove the term."
            )
        if len(learnt.columns) > _MOST_COLUMNS:
            raise ValueError(
                f"{learnt.title} has {len(learnt.columns)} effects for each group; the limit is "
                f"{_MOST_COLUMNS}. For a factor with many levels write (1 | {self.group}/factor)."
            )
        if self.group in relatedness:
            everyone, related = as_relatedness(relatedness[self.group], self.group)
            place = everyone.get_indexer(labels)
            if np.any(place < 0):
                alike = labels.map(str).isin(everyone.map(str))[place < 0].all()
                raise ValueError(
                    f"In {learnt.title}, {np.sum(place < 0)} labels are absent from the "
                    f"relatedness: {listing(labels[place < 0])}. "
                    + ("They match only as text; convert them." if alike else "Add them to it.")
                )
            level, learnt = place[level], replace(learnt, labels=everyone.set_names(labels.names))
        assert learnt.labels is not None
        return learnt, TermCells(level.astype(np.intc), self.z(slopes), len(learnt.labels), related)


def check_relatedness(relatedness: Any, terms: list[EffectTerm]) -> Mapping[str, Any]:
    if relatedness is None:
        return {}
    groups = list(dict.fromkeys(term.group for term in terms))
    if not isinstance(relatedness, Mapping):
        raise ValueError(f"relatedness must be a dict by group, such as {{{groups[0]!r}: ...}}.")
    for name in relatedness:
        if name not in groups:
            raise ValueError(
                f"relatedness has {name!r}, but the formula's groups are {listing(groups)}."
                + suggestion(str(name), groups)
            )
    return relatedness


def doubts(term: EffectTerm, rows: TermCells, stratum: Ints) -> Iterator[str]:
    """Raises for a term that cannot be fitted, and yields what else is wrong with it."""
    moments = rows.z.T @ rows.z
    size = np.sqrt(np.diag(moments))
    if np.any(size == 0) or np.linalg.eigvalsh(moments / np.outer(size, size))[0] < 1e-12:
        raise ValueError(
            f"In {term.title} the effects are constant or collinear: {listing(term.columns, 10)}. "
            "Remove one."
        )
    if rows.related is not None:
        return
    member = np.empty(rows.n_levels, np.intp)
    member[rows.level] = np.arange(len(rows.level))
    slopes = rows.z[:, int(term.intercept) :]
    if np.any(fixed := np.all(slopes == slopes[member[rows.level]], axis=0)):
        message = (
            f"In {term.title}, {listing(np.array(term.design.names)[fixed])} is constant within "
            f"each {term.group}, so it has no slope there"
        )
        if term.intercept:
            raise ValueError(f"{message}. Keep it as a covariate, and write (1 | {term.group}).")
        yield f"{message}: the term only lets the groups' variance depend on it."
    if rows.n_levels == len(rows.level):
        yield (
            f"In {term.title} every group has one row, so its variance says nothing about "
            "dependence: it rests on the proportional-hazards assumption alone."
        )
    home = np.empty(stratum.max() + 1, np.intp)
    home[stratum] = rows.level
    if term.intercept and np.array_equal(home[stratum], rows.level):
        yield (
            f"Each stratum lies within one {term.group}, so the baselines absorb the intercept of "
            f"{term.title}. Remove it or the strata."
        )
