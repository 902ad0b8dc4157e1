"""Hazard ratios between rows: at equal frailty, or with their own groups' effects.

    log ratio = (x - x0)' beta + (offset - offset0) + (b - b0),

where 0 marks the reference. The log frailties b of the rows' groups count only for kind="cluster".
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import (
    DataWarning,
    FrailtyWarning,
    check_alpha,
    check_choice,
    warn,
)
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._frames import Table
from frailtymodels.data._new_rows import NewRows
from frailtymodels.fit._accelerated import effects_on_log_time
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_constant_effects, require_proportional
from frailtymodels.prediction._curves import read_rows, spread
from frailtymodels.uncertainty._delta import linear_errors
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._own_effects import OwnEffects
from frailtymodels.uncertainty._student import df_of_combinations, two_sided_pvalue

from ._levels import separates_strata


def contrast(
    fit: Fit, data: Any, reference: Any, alpha: float, kind: str | None = "conditional"
) -> pd.DataFrame:
    """Compare each row with its reference.

    A ``kind`` of None means "conditional", with a warning if that ignores a group's own slope.
    """
    if kind is not None:
        check_choice("kind", kind, ("conditional", "cluster"))
    check_alpha(alpha)
    if kind == "cluster" and not effects_on_log_time(fit):
        instead = "kind='conditional', or predict_quantile(kind='cluster')"
        require_proportional(fit, "A ratio that counts a frailty on the hazard", instead)
    if reference is None:
        raise ValueError("reference must be one row, or one for each row of data.")
    strata = all(_names_strata(fit, side) for side in (data, reference))
    if kind == "cluster":
        sides = [_with_groups(fit, side, strata) for side in (data, reference)]
    else:
        sides = [read_rows(fit, side, strata=strata, clusters=False) for side in (data, reference)]
    rows, references = sides
    _check_references(rows, references)
    first, second = (spread(s, np.vstack([s.exog.T, s.offset, s.stratum])) for s in sides)
    change = (first - second).T  # NaN in incomplete rows
    exog_change, offset_change, stratum_change = change[:, :-2], change[:, -2], change[:, -1]
    if np.nan_to_num(stratum_change).any() if strata else _imply_other_strata(fit, data, reference):
        raise ValueError(
            f"A row and its reference are in different strata({fit.schema.strata_title}), whose "
            "baselines differ, so they have no one hazard ratio. Use standardize instead."
        )
    instead = "time_varying_effect(), or standardize()"
    require_constant_effects(fit, "One hazard ratio", instead, exog_change)
    coef = exog_change @ fit.parameters.coefficients + offset_change
    se = np.where(np.isnan(coef), np.nan, linear_errors(fit, exog_change))
    df, known = df_of_combinations(fit, exog_change), np.flatnonzero(~np.isnan(coef))
    reach = np.full(len(se), critical_value(alpha, df))
    if kind == "cluster" and len(known):
        own = OwnEffects(
            fit, "kind='cluster'", _complete_rows(rows, known), _complete_rows(references, known)
        )
        _warn_of_new_groups(own)
        coef[known] += own.mean
        se[known], reach[known], own_df = with_own_effects(fit, own, exog_change[known], alpha)
        if df is not None:
            df[known] = own_df
    elif kind is None:
        _warn_of_ignored_slopes(fit, data, reference)
    return ratio_table(coef, se, reach, rows.index, df)


def with_own_effects(
    fit: Fit, own: OwnEffects, exog: Floats, alpha: float
) -> tuple[Floats, Floats, Floats | None]:
    """Describe ``exog @ coefficients`` plus the groups' effects, with an entry for each row.

    The results are the standard error, the interval's reach in standard errors, and the degrees of
    freedom that the coefficients bring, which are None if their intervals are normal.
    """
    estimation = own.estimation_variance(exog=exog)
    variance = np.where(np.isnan(linear_errors(fit, exog)), np.nan, estimation + own.variance)
    df, z = df_of_combinations(fit, exog), critical_value(alpha)
    with np.errstate(all="ignore"):
        widened = estimation * critical_value(alpha, df) ** 2
        widened += own.variance * (z * own.stretch(alpha)) ** 2
        reach = np.where(variance > 0, np.sqrt(widened / variance), z)
    return np.sqrt(variance), reach, df


def _check_references(rows: NewRows, references: NewRows) -> None:
    """Refuse references that are neither one complete row nor one for each row."""
    n_rows, n_references = len(rows.index), len(references.index)
    if n_references not in (1, n_rows):
        raise ValueError(
            f"reference must have one row, or one for each of the {n_rows} rows of data; "
            f"it has {n_references}."
        )
    if n_references == 1 and not references.complete.all():
        raise ValueError("The reference row has a missing value.")


def _imply_other_strata(fit: Fit, data: Any, reference: Any) -> bool:
    """Say whether rows that do not name all their strata differ in a column that fixes them."""
    if any(side is None or isinstance(side, np.ndarray | list) for side in (data, reference)):
        return False
    rows, references = Table(data), Table(reference)
    for name in set(rows.names) & set(references.names):
        if separates_strata(fit, name):
            first, second = (side.column(name).to_numpy(object) for side in (rows, references))
            named = ~(pd.isna(first) | pd.isna(second))
            first, second = np.broadcast_arrays(first, second)
            if np.any(first[named] != second[named]):
                return True
    return False


def _with_groups(fit: Fit, data: Any, strata: bool) -> NewRows:
    """Read rows with their groups and slopes. Their strata need not be named."""
    if data is None or strata:
        return read_rows(fit, data, strata=True, clusters=True)
    fit.rows("kind='cluster'")
    return replace(fit.schema, strata=[], stratum_labels=None).read(data, True, True)


def _complete_rows(rows: NewRows, wanted: Ints) -> NewRows:
    """Keep these rows, by their place among all the rows. A single row stands for every one."""
    if len(rows.index) == 1:
        return rows
    place = (np.cumsum(rows.complete) - 1)[wanted]
    return NewRows(
        index=rows.index[wanted],
        complete=rows.complete[wanted],
        exog=rows.exog[place],
        offset=rows.offset[place],
        stratum=rows.stratum[place],
        cluster=rows.cluster[place],
        effects=[term.take(place) for term in rows.effects],
    )


def _warn_of_new_groups(own: OwnEffects) -> None:
    """Warn if a row names no group of the fit, which is often a mistyped label."""
    if not all(side.seen.all() for side in own.posteriors):
        warn(
            "Some rows name no group that the fit has seen, so their effects are taken to be 0. "
            "Check the labels.",
            DataWarning,
        )


def _warn_of_ignored_slopes(fit: Fit, data: Any, reference: Any) -> None:
    """Warn if the rows name a group whose own slope would change their comparison."""
    for k, term in enumerate(fit.schema.effects):
        needed = [name for each in (*term.groups, *term.slopes) for name in each.columns]
        if not term.slopes or not all(_has_columns(side, needed) for side in (data, reference)):
            continue
        alone = replace(fit.schema, strata=[], stratum_labels=None, effects=[term])
        sides = [
            read_rows(fit, None, strata=True, clusters=False)
            if side is None
            else alone.read(side, strata=True)
            for side in (data, reference)
        ]
        first, second = (
            spread(rows, rows.effects[k if side is None else 0].z.T)
            for rows, side in zip(sides, (data, reference), strict=True)
        )
        if np.nan_to_num(first - second).any():
            warn(
                f"The rows name {term.group}, whose levels have their own slopes, but these ratios "
                f"are those of an average {term.group}. Pass kind='cluster' for each one's own, or "
                "kind='conditional' for the average.",
                FrailtyWarning,
            )
            return


def _has_columns(data: Any, names: list[str]) -> bool:
    """Say whether a frame has these columns. None stands for the fitted rows, which do."""
    if data is None or isinstance(data, np.ndarray | list):
        return data is None
    return set(names) <= set(Table(data).names)


def _names_strata(fit: Fit, data: Any) -> bool:
    """Say whether the rows have every column that defines the strata."""
    if data is None or not fit.schema.strata or isinstance(data, np.ndarray | list):
        return data is None
    names = Table(data).names
    return all(name in names for e in fit.schema.strata for name in e.columns)


def ratio_table(
    coef: Floats, se: Floats, reach: Floats, index: Any, df: Floats | None = None
) -> pd.DataFrame:
    """Tabulate log hazard ratios, and the ratios with limits ``reach`` standard errors away."""
    with np.errstate(all="ignore"):
        z = np.where(se == 0, np.nan, coef / se)
        ratio, lower, upper = np.exp([coef, coef - reach * se, coef + reach * se])
    tests = {"coef": coef, "se": se, "z": z, "pvalue": two_sided_pvalue(z, df)}
    columns = tests | {"hazard_ratio": ratio, "lower": lower, "upper": upper}
    return with_notes(pd.DataFrame(columns, index))
