"""A coefficient that varies between groups: each group's own ratio, and that of a new group.

Group g's log hazard ratio is ``beta + b_g``, the coefficient plus the group's random slope. In a
new group it lies within

    beta -+ t sqrt(tau^2 + se(beta)^2),

where tau^2 is the slopes' variance. Student's t has Satterthwaite's degrees of freedom for the sum
under the root, but at least 3 and at most Higgins, Thompson and Spiegelhalter's groups less 2.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import (
    BoundaryWarning,
    check_alpha,
    listing,
    suggestion,
    warn,
)
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_constant_effects
from frailtymodels.prediction._frailties import group_rows, terms_of
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._own_effects import FEWEST_DF, OwnEffects

from ._contrasts import ratio_table, with_own_effects


class Slope(NamedTuple):
    """A coefficient, and the random slopes that go with it."""

    name: str
    coefficient: int  # its place in ``params``
    columns: dict[int, int]  # by the number of each random term that has it, its column there


def find_slope(fit: Fit, term: str, group: str | None) -> Slope:
    """Look up a coefficient by its name or its term's, and refuse one that no group varies."""
    design, effects = fit.schema.design, fit.schema.effects
    own_terms, places = terms_of(fit, group), design.term_columns().get(term, [])
    if (varying := fit.varying) is not None:
        named = (np.array(design.names) == term) | np.isin(np.arange(len(design.names)), places)
        related = np.isin(varying.covariate, varying.covariate[named])[None] * 1.0
        require_constant_effects(fit, "A group's one ratio", "time_varying_effect()", related)
    if len(places) > 1:
        raise ValueError(
            f"{term} has several coefficients, so name one of them: "
            f"{listing([design.names[k] for k in places], 10)}."
        )
    name = design.names[places[0]] if places else term
    if name not in design.names:
        raise ValueError(
            f"The fit has no coefficient {term!r}.{suggestion(str(term), design.names)} The "
            f"formula must have it outside the random terms too. It has "
            f"{listing(design.names, 12) or 'none'}."
        )
    columns = {
        k: each.columns.index(name) for k, each in enumerate(effects) if name in each.columns
    }
    if columns.keys().isdisjoint(own_terms):
        group = group or effects[0].group
        raise ValueError(
            f"{name} has no random slope by {group}, so the model gives every {group} the same "
            f"ratio. Write it as a number, such as 0 or 1, and add (0 + {term} | {group}) or "
            f"(1 + {term} | {group}) to the formula."
        )
    return Slope(name, design.names.index(name), columns)


def _variance_places(fit: Fit, slope: Slope, terms: list[int]) -> list[int]:
    """Return the place in ``params`` of the slope's variance in each of these random terms."""
    return [fit.names.index(f"var({slope.name} | {fit.schema.effects[k].group})") for k in terms]


def _warn_of_no_variance(fit: Fit, slope: Slope, terms: list[int], result: str) -> None:
    if not fit.parameters.vector[_variance_places(fit, slope, terms)].any():
        warn(
            f"The variance of the slopes of {slope.name} is estimated at 0, so {result}. The data "
            "may allow much more: see variance_components(method='profile').",
            BoundaryWarning,
        )


def _enclosing_levels(level: Ints, other: Ints, count: int) -> Ints | None:
    """Return the level of ``other`` in which each level lies, or None unless they are nested."""
    enclosing = np.full(count, -1)
    enclosing[level] = other
    return enclosing if np.array_equal(enclosing[level], other) else None


def ratios_by(fit: Fit, group: str, term: str, alpha: float) -> pd.DataFrame:
    """Tabulate each group's ratio. It has the slopes of any groups that the group lies within."""
    check_alpha(alpha)
    if group is None:
        raise ValueError(f"group must be named, as in {fit.schema.effects[0].group!r}.")
    slope, cells = find_slope(fit, term, group), fit.rows("hazard_ratios_by()").data.cells
    assert cells is not None
    own = next(k for k in terms_of(fit, group) if k in slope.columns)
    count, picks, counted = cells.terms[own].n_levels, [], []
    for k, each in enumerate(cells.terms):
        level: Ints | None = np.arange(count)
        if k != own:
            level = _enclosing_levels(cells.levels(own), cells.levels(k), count)
        z = np.zeros((count, each.z.shape[1]))
        if level is None or k not in slope.columns:
            level = np.full(count, -1)
        else:
            z[:, slope.columns[k]] = 1
            counted.append(k)
        picks.append(TermCells(level, z, each.n_levels, each.related))
    _warn_of_no_variance(fit, slope, counted, f"every {group} gets the pooled ratio and interval")

    effects = OwnEffects(fit, "hazard_ratios_by()", group_rows(np.full(count, -1), picks))
    exog = np.zeros((count, len(fit.parameters.coefficients)))
    exog[:, slope.coefficient] = 1
    se, reach, df = with_own_effects(fit, effects, exog, alpha)
    coef = fit.parameters.coefficients[slope.coefficient] + effects.mean
    table = ratio_table(coef, se, reach, fit.schema.effects[own].labels, df)
    return table[["coef", "se", "hazard_ratio", "lower", "upper"]]


def prediction_interval(
    fit: Fit, term: str, group: str | None, alpha: float
) -> tuple[float, float]:
    """Return the limits of the ratio in a new group; without a ``group``, new in every term."""
    check_alpha(alpha)
    slope = find_slope(fit, term, group)
    terms = [k for k in terms_of(fit, group) if k in slope.columns]
    _warn_of_no_variance(fit, slope, terms, "the interval counts only the pooled ratio's error")
    covariances = fit.dependence.terms  # type: ignore[attr-defined]
    by_variance: Floats = np.zeros(len(fit.names))
    by_variance[_variance_places(fit, slope, terms)] = [covariances[k].typical for k in terms]

    k, cov = slope.coefficient, fit.estimate.cov
    groups = min(fit.counts.groups[fit.schema.effects[each].group] for each in terms)
    variance = by_variance @ fit.parameters.vector + cov[k, k]
    # The coefficient's own variance rises with the slopes', by about one part in the groups.
    spread = (1 + 1 / groups) ** 2 * by_variance @ np.nan_to_num(cov) @ by_variance
    df = max(2 * variance**2 / spread, FEWEST_DF) if spread > 0 else FEWEST_DF
    reach = critical_value(alpha, min(df, max(groups - 2, 1))) * np.sqrt(variance)
    with np.errstate(over="ignore"):
        lower, upper = np.exp(fit.parameters.coefficients[k] + np.array([-reach, reach]))
    return float(lower), float(upper)
