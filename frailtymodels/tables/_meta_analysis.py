"""The rows of a meta-analysis: each group, the pooled ratio and that of a new group."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels.fit._accelerated import in_own_words, ratio_name
from frailtymodels.fit._fit import Fit
from frailtymodels.inference._group_ratios import find_slope, prediction_interval, ratios_by
from frailtymodels.prediction._frailties import terms_of
from frailtymodels.uncertainty._intervals import hazard_ratios

from ._labels import Labels
from ._paper import interval_name, with_interval
from ._subjects import find_subjects
from ._terms import Line

#: The keys of the last two lines. A group's key is its number.
POOLED, NEW = "pooled", "new"
_MOST_GROUPS = 150


class MetaAnalysis(NamedTuple):
    """What the forest plot of a meta-analysis shows."""

    lines: list[Line]
    cells: pd.DataFrame  # of text, by the lines' keys, with the ratios in the last column
    data: pd.DataFrame  # the numbers, by the lines' names
    axis_title: str


def meta_analysis(
    fit: Fit, group: str, term: str, labels: Labels, alpha: float, digits: int
) -> MetaAnalysis:
    """Collect the lines, text and numbers for one coefficient with a random slope."""
    ratios, slope = ratios_by(fit, group, term, alpha), find_slope(fit, term, group)
    if len(ratios) > _MOST_GROUPS:
        raise ValueError(
            f"{group} has {len(ratios):,} levels, and a forest plot holds up to {_MOST_GROUPS}. "
            "hazard_ratios_by() has them as a table."
        )
    names = [
        labels.level(group, label) if np.ndim(label) == 0 else ", ".join(map(str, label))
        for label in ratios.index
    ]
    names += ["Pooled", f"{100 * (1 - alpha):g}% prediction interval"]
    keys = [*map(str, range(len(ratios))), POOLED, NEW]
    pooled = hazard_ratios(fit, alpha).iloc[slope.coefficient]
    new = pooled["hazard_ratio"], *prediction_interval(fit, term, None, alpha)
    data = pd.DataFrame(np.vstack([ratios[pooled.index], pooled, new]), names, pooled.index)
    lines = [
        # The last two lines have marks of their own, so they are not plain estimates.
        Line(group, key, "heading" if key in (POOLED, NEW) else "estimate", name, **row)
        for key, name, row in zip(keys, names, data.to_dict("records"), strict=True)
    ]

    own = next(k for k in terms_of(fit, group) if k in slope.columns)
    cells = _counts(fit, own, slope.coefficient, labels)
    texts = [with_interval(x.hazard_ratio, x.lower, x.upper, digits, null=1) for x in lines]
    texts[-1] = texts[-1].split(" ", 1)[-1]  # a prediction interval has no estimate of its own
    cells[interval_name(in_own_words(fit, "HR"), alpha)] = texts
    title = (
        f"{ratio_name(fit).capitalize()} for {labels.name(slope.name)}, by {labels.group(group)}"
    )
    return MetaAnalysis(lines, pd.DataFrame(cells, keys), data, title)


def _counts(fit: Fit, term: int, coefficient: int, labels: Labels) -> dict[str, list[str]]:
    """Return columns of events over subjects: one for each arm if the covariate is 0 or 1."""
    data, subjects = fit.rows("The forest plot").data, find_subjects(fit)
    assert data.cells is not None
    level, x = data.cells.levels(term), data.exog[:, coefficient]
    countable = not subjects.spells or subjects.of_row is not None
    arms = {"": np.ones(len(x), bool)}
    if np.isin(x, (0, 1)).all():
        name = fit.names[coefficient]
        titles = labels.levels(name)
        arms = {f"{titles.get(str(k), f'{labels.name(name)} = {k}')}\n": x == k for k in (1, 0)}

    def text(rows: np.ndarray) -> str:
        size = subjects.among(rows) if countable else rows.sum()
        return f"{data.status[rows].sum():,}/{size:,}"

    groups = [level == k for k in range(data.cells.terms[term].n_levels)]
    return {
        f"{title}Events/{'N' if countable else 'rows'}": [
            *(text(arm & own) for own in groups),
            text(arm),
            "",
        ]
        for title, arm in arms.items()
    }
