"""Runs Monte Carlo studies."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_count, silenced
from frailtymodels._utils._parallel import replicate, root_seed
from frailtymodels._utils._types import Floats, Seed
from frailtymodels.data._values import as_query_times
from frailtymodels.families import Family, get_family
from frailtymodels.models._shared import SharedFrailty

from ._generate import simulate
from ._hazards import TrueBaseline
from ._study_results import Study

_MODEL_OPTIONS = ("frailty", "baseline", "weights", "missing", "left_truncation", "knots", "form")
_COLUMNS = ["parameter", "time", "estimate", "se", "lower", "upper"]
_MAX_DATA_SETS = 1_000_000


def simulation_study(
    reps: int,
    *,
    n_clusters: Any = 300,
    fits: Mapping[str, Any] | None = None,
    times: Any = (),
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool = True,
    **generator: Any,
) -> Study:
    """Simulate many data sets, fit each, and compare the estimates with the truth.

    Parameters
    ----------
    reps : int
        Data sets for each sample size; at most 1,000,000 in all.
    n_clusters : int or sequence of int
        The number of clusters in a data set, or several numbers to compare.
    fits : dict, optional
        Options of ``from_formula`` and ``fit``, and perhaps a ``formula``. For several fits to
        the same data sets, a dict of such dicts by name. By default the true family is fitted.
    times : array_like
        Where to estimate the cumulative baseline too.
    alpha : float
        One minus the confidence level of the intervals whose coverage is counted.
    rng : int or Generator, optional
        The results depend on this, and not on ``n_jobs`` or joblib's back end.
    n_jobs : int
        joblib's workers; -1 for all.
    progress : bool
        Show a bar on long runs.
    **generator
        Options of :func:`simulate`.

    Returns
    -------
    Study
        Every estimate, with a ``summary`` of their bias, spread and coverage.

    Examples
    --------
    >>> study = simulation_study(5, n_clusters=100, theta=1.0, times=[90], rng=1)
    >>> list(study.summary().columns)
    ['Z1', 'Z2', 'theta', 'cumhaz(90)']
    """
    check_count("reps", reps)
    check_alpha(alpha)
    sizes, times = np.ravel(n_clusters).tolist(), np.unique(as_query_times(times))
    if len(set(sizes)) != len(sizes) or not sizes:
        raise ValueError("n_clusters must be one number, or several different ones.")
    if (count := int(reps) * len(sizes)) > _MAX_DATA_SETS:
        raise ValueError(
            f"The study would have {count:,} data sets, but the limit is {_MAX_DATA_SETS:,}. "
            "Lower reps: 10,000 measure a coverage of 95% to within half a point."
        )
    bound = inspect.signature(simulate).bind(**generator)
    bound.apply_defaults()
    design = bound.arguments
    # One trial data set checks the options, and names the covariates, which follow the outcome.
    example = simulate(sizes[0], **generator, rng=0)
    first, response = 4, "Surv(time, status)"
    if design["visits"] is not None:
        first, response = 6, "Surv(lower, upper, type='interval2')"
    covariates = list(example.columns[first : first + np.size(design["beta"])])
    family = None if design["frailty"] in (None, "none") else get_family(design["frailty"])

    true_coefficients = {
        name if name.isidentifier() else f"Q({name!r})": b
        for name, b in zip(covariates, np.ravel(design["beta"]), strict=True)
    }
    defaults = {
        "formula": f"{response} ~ {' + '.join([*true_coefficients, 'cluster(family)'])}",
        "frailty": family or "gamma",
        "form": design["form"],
    }
    if not (fits and all(isinstance(options, Mapping) for options in fits.values())):
        fits = {"fit": fits or {}}
    fits = {name: {**defaults, **options} for name, options in fits.items()}

    batch = functools.partial(_run_batch, sizes, generator, fits, times, alpha, root_seed(rng))
    records = replicate(batch, count, n_jobs, progress, "simulation study")
    columns = ["n_clusters", "replicate", "fit", *_COLUMNS, "converged", "at_boundary", "message"]
    frame = pd.DataFrame([row for rows in records for row in rows], columns=columns)
    for name, rows in frame.groupby("fit"):
        if rows["estimate"].isna().all():
            raise ValueError(f"Every fit of {name!r} was refused: {rows['message'].iloc[0]}")

    baseline = TrueBaseline(design["inverse_cumhaz"], design["cumhaz"], design["hazard"])
    truth = true_coefficients | dict(
        zip(map(_cumhaz_name, times), baseline.cumhaz(times), strict=True)
    )
    frame.insert(5, "truth", frame["parameter"].map(truth).astype(float))
    for name, options in fits.items():
        theta = _true_theta(get_family(options["frailty"]), family, design["theta"])
        frame.loc[(frame["fit"] == name) & (frame["parameter"] == "theta"), "truth"] = theta
    return Study(frame, alpha)


def _true_theta(fitted: Family, true_family: Family | None, theta: float) -> float:
    """Return what the fitted family's theta estimates, or NaN if the data are of another family."""
    if true_family is None:
        return fitted.independence
    return theta if fitted.name == true_family.name else np.nan


def _cumhaz_name(time: float) -> str:
    return f"cumhaz({time:.10g})"


def _run_batch(
    sizes: list[int],
    generator: dict[str, Any],
    fits: dict[str, Any],
    times: Floats,
    alpha: float,
    seed: int,
    batch: range,
) -> list[list[tuple[Any, ...]]]:
    """Simulate and fit the data sets numbered in ``batch``, and return the records of each.

    A data set's draws depend only on ``seed`` and its number, so any worker gives the same.
    """
    out = []
    for k in batch:
        number, size_index = divmod(k, len(sizes))
        rng = np.random.default_rng([seed, k])
        data, fit_seed = simulate(sizes[size_index], **generator, rng=rng), root_seed(rng)
        data.attrs.clear()  # pandas would copy them at each operation
        with silenced():
            rows = [
                (name, *row)
                for name in fits
                for row in _fit_records(data, fits[name], times, alpha, fit_seed)
            ]
        out.append([(data["family"].iloc[-1], number, *row) for row in rows])
    return out


def _fit_records(
    data: pd.DataFrame, given: dict[str, Any], times: Floats, alpha: float, seed: int
) -> list[tuple[Any, ...]]:
    """Fit one data set, and return a record for each parameter and each of ``times``.

    A record holds the values of ``_COLUMNS``, and then converged, at_boundary and the message.
    """
    options = dict(given)
    if options.get("cov_type") == "bootstrap":
        options.setdefault("rng", seed)
    formula = options.pop("formula")
    keywords = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    try:
        results = SharedFrailty.from_formula(formula, data, eval_env={}, **keywords).fit(**options)
    except ValueError as error:  # as when a small sample has no events
        return [("theta", *[np.nan] * 5, False, False, str(error))]
    table = results.summary_frame(alpha)[["coef", "se", "lower", "upper"]]
    rows = [(name, np.nan, *values) for name, *values in table.itertuples()]
    if len(times):
        curve = results.baseline_table(times, alpha=alpha)
        for row in curve.itertuples():
            name = _cumhaz_name(row.time) + (f"[{row.stratum}]" if "stratum" in curve else "")
            rows.append((name, row.time, row.cumhaz, row.se, row.lower, row.upper))
    outcome = results.converged, results.at_boundary, " ".join(results.mle_retvals["warnings"])
    return [(*row, *outcome) for row in rows]
