"""All pairs of a factor's levels, as R's emmeans compares them."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_choice
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_constant_effects
from frailtymodels.uncertainty._delta import linear_errors
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._student import df_of_combinations, two_sided_pvalue

from ._level_grid import LevelGrid


def compare_levels(
    fit: Fit, factor: str, by: Any, adjust: str | None, alpha: float
) -> pd.DataFrame:
    """Tabulate the hazard ratio of each pair of a factor's levels, within each group of ``by``."""
    adjust = "none" if adjust is None else adjust
    check_choice("adjust", adjust, ("tukey", "holm", "bonferroni", "sidak", "none"))
    check_alpha(alpha)
    grid = LevelGrid(fit)
    if not isinstance(by, Mapping):
        by = dict.fromkeys([] if by is None else [by] if isinstance(by, str) else by)
    if grid.separates_strata(factor):
        raise ValueError(
            f"{factor} defines strata, whose baselines differ, so its levels have no one hazard "
            "ratio. Use standardize instead."
        )
    focus, groups = grid.axis(factor, None), [grid.axis(name, v) for name, v in by.items()]
    if len({focus, *groups}) <= len(groups):
        raise ValueError("factor and by must name different variables.")
    levels = grid.axes[focus]
    means, averaging_note = grid.means([*groups, focus])
    first, second = np.triu_indices(len(levels), 1)
    means = means.reshape(-1, len(levels), means.shape[1])  # (groups, levels, coefficients)
    matrix = (means[:, first] - means[:, second]).reshape(-1, means.shape[2])

    require_constant_effects(fit, "compare_levels()", "time_varying_effect()", matrix)
    estimate, se = matrix @ fit.parameters.coefficients, linear_errors(fit, matrix)
    with np.errstate(all="ignore"):
        z = estimate / se
        by_group, df = z.reshape(len(means), -1), df_of_combinations(fit, matrix)
        df = None if df is None else df.reshape(by_group.shape)
        pvalue, reach = _adjusted(by_group, df, len(levels), adjust, alpha)
        reach = np.ravel(reach)
        limits = {"lower": estimate - reach * se, "upper": estimate + reach * se}
        ratios = np.exp([estimate, *limits.values()])
    columns = {"estimate": estimate, "se": se, "z": z, "pvalue": pvalue.ravel()} | limits
    columns |= dict(zip(["hazard_ratio", "hr_lower", "hr_upper"], ratios, strict=True))
    pairs = [f"{levels[a]} - {levels[b]}" for a, b in zip(first, second, strict=True)]
    index: pd.Index = pd.Index(pairs, name="contrast")
    if groups:
        keys = list(itertools.product(*(grid.axes[name] for name in groups), pairs))
        index = pd.MultiIndex.from_tuples(keys, names=[*by, "contrast"])
    adjustment_note = ""
    if adjust != "none" and len(pairs) > 1:
        scope = " in each group" if groups else ""
        adjustment_note = (
            f"p-values and intervals are adjusted by {adjust.title()}'s method for {len(pairs)} "
            f"pairs{scope}."
        )
    return with_notes(pd.DataFrame(columns, index), averaging_note, adjustment_note)


def separates_strata(fit: Fit, name: Any) -> bool:
    """Say whether rows with different values of this column must be in different strata."""
    # Strata that are computed from a column, as from age > 50, each hold many of its values.
    if any(name in each.columns and not each.is_column for each in fit.schema.strata):
        return False
    return LevelGrid(fit).separates_strata(name)


def _adjusted(
    z: Floats, df: Floats | None, levels: int, adjust: str, alpha: float
) -> tuple[Floats, Floats | float]:
    """Return p-values adjusted for multiplicity, and the intervals' reach in standard errors.

    ``z`` is (groups, pairs), and so is ``df`` if they are t statistics. Each group is a family of
    tests. Holm's method has no intervals of its own, so it takes Bonferroni's.
    """
    raw, count = two_sided_pvalue(z, df), z.shape[1]
    if adjust == "none" or count == 1:
        return raw, critical_value(alpha, df)
    bonferroni = np.minimum(count * raw, 1)
    if adjust == "tukey":
        from scipy import stats

        law = stats.studentized_range(levels, np.inf if df is None else df)
        pvalue = np.where(np.isnan(z), np.nan, law.sf(np.abs(np.nan_to_num(z)) * math.sqrt(2)))
        # Far out, the integral has no digits left, and Bonferroni's bound is all but exact.
        return np.where(bonferroni < 1e-10, bonferroni, pvalue), law.isf(alpha) / math.sqrt(2)
    if adjust == "sidak":
        each = -math.expm1(math.log1p(-alpha) / count)
        return -np.expm1(count * np.log1p(-raw)), critical_value(each, df)
    if adjust == "holm":
        from statsmodels.stats.multitest import multipletests

        holm = [multipletests(row, method="holm")[1] for row in np.nan_to_num(raw, nan=1)]
        bonferroni = np.where(np.isnan(raw), np.nan, holm)
    return bonferroni, critical_value(alpha / count, df)
