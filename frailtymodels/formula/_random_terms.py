"""The random terms of a formula: learnt from the fitted rows, and read from new ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._relatedness import as_relatedness

from ._design import Design
from ._expression import Expression
from ._factors import Factor
from ._parse_random import RandomTerm

_MOST_EFFECTS = 10


@dataclass(frozen=True)
class EffectTerm:
    """A random term that is bound to the data's columns, and can read new rows."""

    groups: list[Expression]  # a level is a combination of their values
    intercept: bool
    design: Design  # of the slopes
    correlated: bool  # whether the effects of one level may be correlated
    labels: pd.Index | None = None  # of the levels; None once the data are removed

    @classmethod
    def bound(cls, term: RandomTerm, bind: Callable[[Any], list[Expression]]) -> "EffectTerm":
        """Return the term with its expressions bound by ``bind``, and nothing yet learnt."""
        slopes = bind(dict.fromkeys(code for slope in term.slopes for code in slope))
        design = Design({slope.code: Factor(slope) for slope in slopes}, blocks=[], names=[])
        return cls(bind(term.groups), term.intercept, design, term.correlated)

    @property
    def group(self) -> str:
        """The name of the grouping, such as "hospital:ward"."""
        return ":".join(expression.title for expression in self.groups)

    @property
    def columns(self) -> list[str]:
        """The names of one level's effects, with "1" for the intercept."""
        return ["1"] * self.intercept + self.design.names

    @property
    def title(self) -> str:
        """The term as a formula would have it, such as "(1 + x | hospital)"."""
        effects = " + ".join(["1" if self.intercept else "0", *self.design.term_columns()])
        return f"({effects} {'|' if self.correlated else '||'} {self.group})"

    @property
    def slopes(self) -> list[Expression]:
        """The expressions from which the slopes' columns are made."""
        return [factor.expression for factor in self.design.factors.values()]

    def z(self, slopes: Floats) -> Floats:
        """Return the slopes' matrix, after a column of ones if there is an intercept."""
        return np.column_stack([np.ones((len(slopes), int(self.intercept))), slopes])

    def learn(
        self,
        term: RandomTerm,
        columns: Mapping[str, Any],
        index: pd.Index,
        groups: tuple[Ints, pd.Index],
        relatedness: Mapping[str, Any],
    ) -> tuple["EffectTerm", TermCells]:
        """Return the term as learnt from the fitted rows, and its values in each row.

        ``groups`` holds each row's level and the levels' labels. If ``relatedness`` has an entry
        for this grouping, the levels become everyone in that entry, with or without rows.
        """
        design, slopes = self.design, np.empty((len(index), 0))
        if term.slopes:
            design, slopes = Design.learn(
                list(term.slopes), design.factors, columns, index, intercept=self.intercept
            )
        level, labels = groups
        related = None
        learnt = replace(self, design=design, labels=labels)
        if len(labels) < 2:
            raise ValueError(
                f"In {learnt.title}, {self.group} has only one level in the rows used, so its "
                "effect cannot be told from the baseline. Remove the term."
            )
        if len(learnt.columns) > _MOST_EFFECTS:
            raise ValueError(
                f"{learnt.title} has {len(learnt.columns)} effects for each group; the limit is "
                f"{_MOST_EFFECTS}. For a factor with many levels write (1 | {self.group}/factor)."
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
        return learnt, TermCells(
            level=level.astype(np.intc),
            z=self.z(slopes),
            n_levels=len(learnt.labels),
            related=related,
        )


def check_relatedness(relatedness: Any, terms: list[EffectTerm]) -> Mapping[str, Any]:
    """Return the user's relatedness by group, refusing a group that no term has."""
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


def check_random_term(term: EffectTerm, rows: TermCells, stratum: Ints) -> Iterator[str]:
    """Refuse a term that cannot be fitted, and yield a warning for each lesser fault."""
    moments = rows.z.T @ rows.z
    size = np.sqrt(np.diag(moments))
    if np.any(size == 0) or np.linalg.eigvalsh(moments / np.outer(size, size))[0] < 1e-12:
        raise ValueError(
            f"In {term.title} the effects are constant or collinear: {listing(term.columns, 10)}. "
            "Remove one."
        )
    if rows.related is not None:
        return
    row_of_level = np.empty(rows.n_levels, np.intp)
    row_of_level[rows.level] = np.arange(len(rows.level))
    slopes = rows.z[:, int(term.intercept) :]
    if np.any(fixed := np.all(slopes == slopes[row_of_level[rows.level]], axis=0)):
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
    level_of_stratum = np.empty(stratum.max() + 1, np.intp)
    level_of_stratum[stratum] = rows.level
    if term.intercept and np.array_equal(level_of_stratum[stratum], rows.level):
        yield (
            f"Each stratum lies within one {term.group}, so the baselines absorb the intercept of "
            f"{term.title}. Remove it or the strata."
        )
