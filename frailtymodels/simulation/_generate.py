"""Simulate clustered survival data from a shared frailty model.

A row with covariates x and frailty w has its event at the time T that solves::

    H0(T) = E / (w exp(x'beta)),

where H0 is the cumulative baseline hazard and E is a standard exponential draw. The right side is
called the row's target.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from frailtymodels._utils._messages import check_choice, check_count, listing
from frailtymodels._utils._types import Bools, Floats, Ints, Seed
from frailtymodels.data._frames import Table
from frailtymodels.data._values import as_numbers
from frailtymodels.families import Family, get_family

from ._censoring import CensoringLaw, given_times, law_with_rate
from ._hazards import Function, TrueBaseline
from ._sizes import cluster_sizes, draw
from ._visits import seen_at_visits

_BETA = (math.log(2), math.log(3))
_COVARIATES = stats.norm()
DEFAULT_CENSORING = stats.norm(130, 15)
_OWN_COLUMNS = ("family", "rep", "time", "status", "frailty")


def simulate(
    n_clusters: int = 300,
    cluster_size: Any = 2,
    beta: Any = _BETA,
    frailty: str | Family | None = "gamma",
    theta: float = 2.0,
    *,
    covariates: Any = _COVARIATES,
    censoring: Any = DEFAULT_CENSORING,
    censor_rate: float | None = None,
    inverse_cumhaz: Function | None = None,
    cumhaz: Function | None = None,
    hazard: Function | None = None,
    round_base: float | None = None,
    return_frailty: bool = False,
    rng: Seed = None,
    form: str = "ph",
    visits: Any = None,
) -> pd.DataFrame:
    """Simulate clustered survival data from a shared frailty model.

    Each row has the hazard ``frailty * baseline(t) * exp(x @ beta)``. Distributions are frozen
    ``scipy.stats`` ones.

    Parameters
    ----------
    n_clusters : int
        The number of clusters. Left at its default, it follows a list of sizes.
    cluster_size : int, array_like or distribution
        The rows in a cluster: one number for all, one for each, or a law to draw them from, such as
        :func:`truncated_poisson`.
    beta : array_like
        The coefficients, as log hazard ratios. The default ratios are 2 and 3.
    frailty : {"gamma", "lognormal", "invgauss", "pvf", "posstab", "logt"}, Family or None
        The family of the frailties. None makes the rows independent.
    theta : float
        The family's parameter; for the gamma, the frailty's variance.
    covariates : distribution, a list of them by column, matrix or frame
        The default is standard normal. A frame keeps its column names.
    censoring : distribution, times or None
        The default is normal with mean 130 and sd 15; a distribution is cut off at 0. Times
        may be one for all, for each cluster or for each row.
    censor_rate : float, optional
        Move the censoring distribution so that this share is censored.
    inverse_cumhaz, cumhaz, hazard : function, optional
        The baseline, in at most one of these forms. The default cumulative hazard is
        ``(0.01 * t)**4.6``.
    round_base : float, optional
        Round times to multiples of this.
    return_frailty : bool
        Add the true frailties as the column ``frailty``.
    rng : int or Generator, optional
        The seed of the random draws.
    form : {"ph", "aft"}
        With "aft" the coefficients are log time ratios. The frailty still multiplies the hazard.
    visits : float, distribution or array_like, optional
        See events only at visits: their gap, a law of the gaps, their times, or a matrix of each
        row's times. The columns ``lower`` and ``upper`` then hold each event's interval, and
        ``time`` is the visit that found it, or else the last one before censoring.

    Returns
    -------
    DataFrame
        The cluster ``family``, the member's number ``rep``, ``time``, ``status`` (1 for an event)
        and the covariates ``Z1, Z2, ...``. Its ``attrs["description"]`` says what was made.

    Examples
    --------
    >>> simulate(100, 3, censor_rate=0.3, rng=1).shape
    (300, 6)
    """
    if n_clusters == 300 and np.ndim(cluster_size) == 1:  # the sizes say how many there are
        n_clusters = len(cluster_size)
    check_count("n_clusters", n_clusters)
    baseline = TrueBaseline(inverse_cumhaz, cumhaz, hazard)
    family = None if frailty in (None, "none") else get_family(frailty)
    beta = np.ravel(beta).astype(float)
    if not np.isfinite(beta).all():
        raise ValueError(f"beta must be finite; got {listing(beta)}.")
    if round_base is not None and not 0 < round_base < math.inf:
        raise ValueError(f"round_base must be above 0; got {round_base!r}.")

    generator = np.random.default_rng(rng)
    sizes = cluster_sizes(cluster_size, n_clusters, generator)
    rows = int(sizes.sum())
    columns = _covariates(covariates, len(beta), rows, generator)
    frailties = (
        np.ones(n_clusters) if family is None else family.sample(theta, n_clusters, generator)
    )
    linear = sum(
        (b * column for b, column in zip(beta, columns.values(), strict=True)), np.zeros(rows)
    )
    linear, stretch = split_by_form(linear, form)
    with np.errstate(divide="ignore"):
        log_targets = (
            np.log(generator.standard_exponential(rows)) - linear - np.log(frailties).repeat(sizes)
        )
    targets = np.exp(np.clip(log_targets, -700, 700))
    true_times = draw_times(baseline, targets, censoring, censor_rate, sizes, generator, stretch)
    outcome = outcome_columns(*true_times, visits, generator)
    time, status = outcome["time"], outcome["status"]
    if round_base is not None:
        if visits is not None:
            raise ValueError("Give round_base or visits, not both.")
        outcome["time"] = round_base * np.floor(time / round_base + 0.5)

    cluster = np.arange(1, n_clusters + 1).repeat(sizes)
    member = np.arange(1, rows + 1) - (np.cumsum(sizes) - sizes).repeat(sizes)
    extra = {"frailty": frailties.repeat(sizes)} if return_frailty else {}
    own = {"family": cluster, "rep": member} | outcome
    if clash := [name for name in columns if name in own]:
        raise ValueError(f"With visits, a covariate cannot be named {clash[0]!r}.")
    out = pd.DataFrame(own | columns | extra)
    facts = {
        "Observations": rows,
        "Clusters": n_clusters,
        "Mean cluster size": f"{rows / n_clusters:.2f}",
        "Censoring rate": f"{1 - status.mean():.2f}",
        "Covariates": _describe(covariates),
        "Coefficients": ", ".join(f"{b:.4g}" for b in beta),
        "Frailty": "none" if family is None else f"{family.name}, theta = {theta:g}",
        "Baseline": baseline.description,
    }
    out.attrs["description"] = "\n".join(f"{name + ':':19}{value}" for name, value in facts.items())
    return out


def observe(
    baseline: TrueBaseline,
    targets: Floats,
    censoring: Any,
    rate: float | None,
    sizes: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, Bools]:
    """Return each row's observed time, and whether that is an event's.

    ``targets``, (rows,), holds the cumulative baseline at which each row has its event. ``rate`` is
    the share to censor, and ``sizes``, (clusters,), the rows in each cluster.
    """
    outcome = outcome_columns(
        *draw_times(baseline, targets, censoring, rate, sizes, rng), None, rng
    )
    return outcome["time"], outcome["status"] == 1


def split_by_form(linear: Floats, form: str) -> tuple[Floats, Floats | float]:
    """Return the log of the factor on each row's hazard, and the factor on its time."""
    check_choice("form", form, ("ph", "aft"))
    return (linear, 1.0) if form == "ph" else (0 * linear, np.exp(np.clip(linear, -300, 300)))


def draw_times(
    baseline: TrueBaseline,
    targets: Floats,
    censoring: Any,
    rate: float | None,
    sizes: Ints,
    rng: np.random.Generator,
    stretch: Floats | float = 1.0,
) -> tuple[Floats, Floats]:
    """Return each row's event time, times ``stretch``, and its censoring time; see ``observe``."""
    is_law, uniform = hasattr(censoring, "isf"), 1 - rng.random(len(targets))
    if rate is not None and not (is_law and 0 <= rate < 1):
        raise ValueError(
            "censor_rate must lie from 0 to below 1, and needs a censoring distribution."
        )
    if rate:
        event_times, known_until = baseline.times(targets, math.inf)
        event_times = event_times * stretch
        censoring_times = law_with_rate(censoring, rate, event_times).times(uniform)
    else:
        if is_law and rate is None:
            censoring_times = CensoringLaw(censoring).times(uniform)
        else:
            censoring_times = given_times(None if is_law else censoring, sizes)
        event_times, known_until = baseline.times(targets, np.max(censoring_times / stretch))
        event_times = event_times * stretch
    never = np.isinf(event_times)
    if np.any((censoring_times / stretch)[never] > known_until):
        raise ValueError(
            f"hazard varies too fast to integrate beyond time {known_until:.6g}, and some rows "
            "outlive that. Censor earlier, or give cumhaz."
        )
    if not np.isfinite(np.minimum(event_times, censoring_times)).any():
        raise ValueError("No row ever has an event, and none is censored.")
    return event_times, censoring_times


def outcome_columns(
    event: Floats, censoring: Floats, visits: Any, rng: np.random.Generator
) -> dict[str, Any]:
    """Return what is observed of these true times: ``time``, ``status`` and any interval."""
    if visits is not None:
        return seen_at_visits(event, censoring, visits, rng)
    status = (event <= censoring) & np.isfinite(event)
    time = np.where(status, event, censoring)
    # With no censoring, follow-up ends at the last event.
    return {"time": np.minimum(time, time[np.isfinite(time)].max()), "status": status.astype(int)}


def _covariates(given: Any, count: int, rows: int, rng: np.random.Generator) -> dict[str, Floats]:
    """Return ``count`` columns of covariates by name, drawn from laws or read from data."""
    laws = [given] * count if hasattr(given, "rvs") else given
    if isinstance(laws, list | tuple) and all(hasattr(law, "rvs") for law in laws):
        columns = {f"Z{k + 1}": draw(law, rows, rng) for k, law in enumerate(laws)}
    elif isinstance(given, np.ndarray | list | tuple | pd.Series):
        matrix = np.asarray(given, dtype=float).reshape(len(given), -1)
        columns = {f"Z{k + 1}": column for k, column in enumerate(matrix.T)}
    elif isinstance(given, str) or given is None:
        raise ValueError(
            "covariates must be a distribution such as scipy.stats.uniform(), or data."
        )
    else:
        table = Table(given)
        columns = {str(name): table.column(name) for name in table.names}
    if len(columns) != count:
        raise ValueError(f"There are {len(columns)} covariates, but beta has {count} values.")
    for name, column in columns.items():
        if name in _OWN_COLUMNS or len(column) != rows:
            raise ValueError(
                f"The covariate {name!r} must have a value for each of the {rows} rows (it has "
                f"{len(column)}), and a name other than {listing(_OWN_COLUMNS)}."
            )
    index = pd.RangeIndex(rows)
    return {
        name: as_numbers(pd.Series(c), f"The covariate {name!r}", index)
        for name, c in columns.items()
    }


def _describe(given: Any) -> str:
    """Say in a few words where the covariates came from."""
    if hasattr(given, "dist"):
        arguments = [
            *map(str, given.args),
            *(f"{key}={value}" for key, value in given.kwds.items()),
        ]
        return f"{given.dist.name}({', '.join(arguments)})"
    if isinstance(given, list | tuple) and all(hasattr(law, "dist") for law in given):
        return ", ".join(map(_describe, given))
    return "given"
