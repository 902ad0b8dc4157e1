"""Wood's (2013) test that a penalised term is 0 everywhere.

The term's coefficients are turned into independent standardised ones, z_1, z_2, ..., in the order
of how little the penalty shrinks them. A Wald test of them all would spend degrees of freedom on
those that are shrunk to nothing. So it stops at the rank r = k + v, with k whole and 0 <= v < 1:

    T = z_1^2 + ... + z_k^2 + v z_(k+1)^2 +- sqrt(2 v (1 - v)) z_k z_(k+1),
    r = sum of 2 f - f^2 over the shrinkage factors f, whose plain sum is the edf.

T is then a weighted sum of k + 1 chi-squared variables. The p-values of the two signs are averaged.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.data._penalties import Penalty
from frailtymodels.data._varying import TimeSpline
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._student import MANY_DF, joint_df


class SmoothTest(NamedTuple):
    """A penalised term's effective degrees of freedom, and its test."""

    edf: float
    df: float = math.nan  # the test's rank
    statistic: float = math.nan
    pvalue: float = math.nan


def smooth_terms(fit: Fit) -> pd.DataFrame:
    """Tabulate every penalised term. A smoothed baseline has degrees of freedom but no test."""
    rows = {
        each.term: SmoothTest(fit.estimate.edf[each.term])
        if each.on_baseline
        else _test(fit, [each])
        for each in fit.settings.penalties
    }
    index = pd.Index(list(rows), name="term", dtype=object)
    table = pd.DataFrame(list(rows.values()), index, SmoothTest._fields, float)
    return with_notes(table, note([fit]))


def note(fits: Sequence[Fit]) -> str:
    """Explain the edf, and say what the tests of these fits' smooth terms are tests of."""
    in_time = {
        each.term.startswith(_smooths_in_time(fit))
        for fit in fits
        for each in fit.settings.penalties
        if not each.on_baseline
    }
    text = "edf is a smooth term's effective degrees of freedom"
    if not in_time:
        return f"{text}."
    text += "; its approximate test is Wood's (2013), of "
    if in_time == {False}:
        return f"{text}no effect at all."
    text += "no effect at all or, for a smooth in time, of " * (False in in_time)
    return f"{text}no change with time. That variable's own row is its mean effect over the events."


def _smooths_in_time(fit: Fit) -> tuple[str, ...]:
    """Return the names of the smooth ``tv()`` terms, with which their penalties' names begin."""
    varying = fit.schema.design.varying
    return tuple(f.term for f in varying.functions if isinstance(f, TimeSpline)) if varying else ()


def smooth_columns(fit: Fit) -> list[int]:
    """Return the places of the smooth terms' coefficients, which mean nothing one by one."""
    return [int(k) for each in fit.settings.penalties if not each.on_baseline for k in each.columns]


def test_if_smooth(fit: Fit, columns: Collection[int]) -> SmoothTest | None:
    """Test these coefficients if they are those of some penalised terms, or else return None."""
    wanted = set(columns)
    own = [p for p in fit.settings.penalties if not p.on_baseline and wanted >= set(p.columns)]
    return _test(fit, own) if own and sum(len(p.columns) for p in own) == len(wanted) else None


def _test(fit: Fit, penalties: Sequence[Penalty]) -> SmoothTest:
    """Test that all these terms are 0."""
    estimate, columns = fit.estimate, np.hstack([each.columns for each in penalties])
    edf = sum(estimate.edf[each.term] for each in penalties)
    information = linalg.block_diag(*(estimate.information[each.term] for each in penalties))
    penalty = linalg.block_diag(*((each.weight or 0) * each.matrix for each in penalties))
    cov = estimate.cov[np.ix_(columns, columns)]
    try:
        shrinkage, axes = linalg.eigh(information, information + penalty)
    except (ValueError, np.linalg.LinAlgError):  # the fit failed, and says so
        return SmoothTest(edf)
    if not np.isfinite(cov).all():
        return SmoothTest(edf)
    shrinkage = np.clip(shrinkage, 0, 1)
    rank = float(np.clip(np.sum(2 * shrinkage - shrinkage**2), 1, len(columns)))
    root = np.sqrt(shrinkage)[:, None] * np.linalg.inv(axes)  # of the information
    variances, turn = np.linalg.eigh(root @ cov @ root.T)
    used = min(math.ceil(rank), int(np.sum(variances > 1e-10 * variances[-1])))
    rows = (turn[:, -used:] / np.sqrt(variances[-used:])).T[::-1] @ root
    z, rank = rows @ fit.parameters.coefficients[columns], min(rank, used)
    whole, part = int(rank), rank % 1
    statistic, cross = float(z[:whole] @ z[:whole]), 0.0
    if part:
        statistic += part * z[-1] ** 2
        cross = math.sqrt(2 * part * (1 - part)) * z[-2] * z[-1]
    df = joint_df(fit, rows @ np.eye(len(fit.parameters.coefficients))[columns])
    pvalue = (_tail(statistic + cross, rank, df) + _tail(statistic - cross, rank, df)) / 2
    return SmoothTest(edf, rank, statistic, pvalue)


def _tail(statistic: float, rank: float, df: float | None) -> float:
    """Return the chance that T exceeds the statistic; with a ``df``, as an F test would.

    T is a chi-squared(k + 1) times a mean of the weights that depends only on the direction of z.
    The last two weights' share in it is Beta(1, (k - 1) / 2), and is split by a uniform angle.
    """
    whole, part = int(rank), rank % 1
    angle = (np.arange(64) + 0.5) * np.pi / 64
    pair = (1 + part + math.sqrt(1 - part * part) * np.cos(angle)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(48)
    rest = ((nodes[:, None] + 1) / 2) ** (2 / max(whole - 1, 1)) * (whole > 1)
    scaled, count = max(statistic, 0) / (rest + (1 - rest) * pair), whole + 1
    if df is None or df >= MANY_DF:
        return float(weights @ special.chdtrc(count, scaled).mean(axis=1) / 2)
    return float(weights @ special.fdtrc(count, df, scaled / count).mean(axis=1) / 2)
