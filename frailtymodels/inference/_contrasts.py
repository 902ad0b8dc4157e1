"""Hazard ratios between rows of equal frailty."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._types import Floats
from ..data._frames import Table
from ._delta import linear_errors
from ._fit import Fit
from ._prediction import read_rows, spread
from ._wald import critical_value


def contrast(fit: Fit, data: Any, reference: Any, alpha: float) -> pd.DataFrame:
    if reference is None:
        raise ValueError("reference must be one row, or one for each row of data.")
    strata = all(_names_strata(fit, side) for side in (data, reference))
    sides = [read_rows(fit, side, strata, False) for side in (data, reference)]
    count, references = (len(side.index) for side in sides)
    if references not in (1, count):
        raise ValueError(
            f"reference must have one row, or one for each of the {count} rows of data; "
            f"it has {references}."
        )
    if references == 1 and not sides[1].complete.all():
        raise ValueError("The reference row has a missing value.")
    first, second = (spread(s, np.vstack([s.exog.T, s.offset, s.stratum])) for s in sides)
    change = (first - second).T
    if strata and np.nan_to_num(change[:, -1]).any():
        raise ValueError(
            f"A row and its reference are in different strata({fit.schema.strata_title}), whose "
            "baselines differ, so they have no one hazard ratio. Use standardize instead."
        )
    coef = change[:, :-2] @ fit.parameters.coefficients + change[:, -2]
    se = np.where(np.isnan(coef), np.nan, linear_errors(fit, change[:, :-2]))
    return ratio_table(coef, se, critical_value(alpha), sides[0].index)


def _names_strata(fit: Fit, data: Any) -> bool:
    if data is None or not fit.schema.strata or isinstance(data, np.ndarray | list):
        return data is None
    names = Table(data).names
    return all(name in names for e in fit.schema.strata for name in e.columns)


def ratio_table(coef: Floats, se: Floats, reach: float, index: pd.Index) -> pd.DataFrame:
    """The limits are the hazard ratio's, ``reach`` standard errors away."""
    with np.errstate(all="ignore"):
        z = np.where(se == 0, np.nan, coef / se)
        ratio, lower, upper = np.exp([coef, coef - reach * se, coef + reach * se])
    tests = {"coef": coef, "se": se, "z": z, "pvalue": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame(tests | {"hazard_ratio": ratio, "lower": lower, "upper": upper}, index)
