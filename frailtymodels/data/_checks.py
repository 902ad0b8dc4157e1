"""Refuses data that cannot be fitted, naming the cause."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools

from ._penalties import Penalty
from ._survival import SurvivalData
from ._values import where

#: Given which columns cannot be fitted, a message that names the cause; None if it knows of none.
Explain = Callable[[Bools], str | None]


def check_data(
    data: SurvivalData,
    names: list[str],
    index: pd.Index,
    explain: Explain,
    penalties: Sequence[Penalty] = (),
) -> None:
    """Raise ValueError if no model can be fitted to the data.

    ``names`` are those of the covariate columns, and ``index`` holds the user's labels of the rows.
    Columns may be collinear where one of the ``penalties`` tells them apart.
    """
    if not data.status.any():
        raise ValueError("There are no events: every row is censored. Check the status.")
    if data.n_clusters < 2 and data.cells is None:
        raise ValueError("There is only one cluster; a frailty model needs at least two.")
    if data.start is not None and np.any(empty := data.start >= data.time):
        raise ValueError(
            f"In Surv(start, stop, status) start must come before stop; it does not in "
            f"{where(index, empty)}."
        )
    if data.left_truncation:
        _check_entry(data)
    check_columns(data, names, explain, penalties)


def is_wide(data: SurvivalData) -> bool:
    """Say whether there are many covariates, and too few rows for any fit but a regularized one."""
    rows, columns = data.exog.shape
    return columns > max(rows - data.n_strata, 20)


def _check_entry(data: SurvivalData) -> None:
    """Refuse left truncation without entry times, and warn if the rows look like spells."""
    if data.start is None:
        raise ValueError("left_truncation=True needs entry times: Surv(entry, exit, status).")
    # A complex number holds a pair of cluster and time, so that pairs can be looked up.
    ends, starts = data.cluster + 1j * data.time, data.cluster + 1j * data.start
    continued = np.isin(starts, ends)[data.start > 0]
    if continued.any() and continued.mean() > 0.2:
        warn(
            f"{continued.sum()} rows start where another of their cluster stops, as if they were "
            "spells of one subject. left_truncation=True takes each row as a subject of its own "
            "who had survived to `start`. For recurrent events or time-varying covariates, leave "
            "it False.",
            DataWarning,
        )


def check_columns(
    data: SurvivalData, names: list[str], explain: Explain, penalties: Sequence[Penalty] = ()
) -> None:
    """Refuse covariates that are of extreme size, or constant or collinear within strata."""
    if not names:
        return
    exog, within = data.exog_at_exit, " within each stratum" * (data.n_strata > 1)
    size = np.array([np.abs(column).max() for column in exog.T])
    if np.any(extreme := (size > 1e100) | ((size < 1e-100) & (size > 0))):
        raise ValueError(
            f"{listing(np.array(names)[extreme])} is too large or small to use; rescale it."
        )
    centred = data.centred_in_strata(exog)
    gram = centred.T @ centred
    spread = np.sqrt(np.diag(gram))
    constant = spread <= 1e-11 * size * np.sqrt(len(exog))
    if constant.any():
        raise ValueError(
            explain(constant)
            or f"{listing(np.array(names)[constant])} is constant{within} in the rows used, so its "
            "effect cannot be told from the baseline. Remove it; the model needs no intercept."
        )
    if is_wide(data):
        return
    for each in penalties:
        block = np.ix_(each.columns, each.columns)
        gram[block] += each.matrix * np.trace(gram[block]) / np.trace(each.matrix)
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(spread, spread))
    if eigenvalues[0] < 1e-11:
        involved = np.abs(eigenvectors[:, eigenvalues < 1e-11]).max(axis=1) > 1e-4
        smooth = [each.term for each in penalties if involved[each.columns].any()]
        if smooth and data.varying is None:
            raise ValueError(
                f"{listing(smooth)} overlaps with another term: the columns "
                f"{listing(np.array(names)[involved], 10)} are collinear{within}. A smooth of x "
                "holds the line in x, and with a number as by it holds that number too. Remove the "
                "other term; for a curve at each level of z, write C(z) + s(x, by=C(z))."
            )
        raise ValueError(
            explain(involved)
            or f"The columns {listing(np.array(names)[involved], 10)} are collinear{within}: with "
            "the baseline, some of them determine another. Remove one, or centre a variable "
            "before taking its powers."
        )


def check_no_event_at_zero(
    data: SurvivalData, index: pd.Index, baseline: str, allowed: bool
) -> None:
    """Refuse an event at time 0 that a parametric baseline cannot fit.

    ``baseline`` is its name, and ``allowed`` says whether its hazard at time 0 is finite.
    """
    at_zero = data.status & (data.time == 0)
    if at_zero.any() and not (allowed and data.time.any()):
        raise ValueError(
            f"The {baseline} baseline cannot have an event at time 0, as in "
            f"{where(index, at_zero)}. Give such rows a small positive time, or use another "
            "baseline."
        )
