"""Regression standardisation: the mean marginal prediction, with some columns set."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_choice, listing, suggestion
from frailtymodels._utils._types import Floats
from frailtymodels.data._values import as_query_times
from frailtymodels.fit._accelerated import as_proportional
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._delta import table
from frailtymodels.uncertainty._intervals import critical_value, log_interval
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance
from frailtymodels.uncertainty._student import degrees_of_freedom

from ._averages import Averager, Means
from ._events import warn_of_gap_times
from ._population import population, used_columns
from ._rmst import share_interval
from .varying._averages import VaryingAverager

_CELLS = 20_000_000  # rows times the times in a batch
_FEWEST_TIMES = 25  # in a batch
_MOST_SETTINGS = 100_000
_MOST_VALUES = 2_000_000  # settings times times; each is a mean over all the subjects


def standardize(
    fit: Fit, at: Any, times: Any, which: str, contrast: str | None, data: Any, alpha: float
) -> pd.DataFrame:
    """Tabulate the mean prediction under each setting in ``at``, or its contrast with the first."""
    check_choice("which", which, ("survival", "risk", "rmst", "events"))
    check_alpha(alpha)
    fit, settings = as_proportional(fit), _settings(fit, at)
    check_contrast(contrast, settings)
    times = checked_times(times)
    if len(settings) * len(times) > _MOST_VALUES:
        raise ValueError(
            f"{len(settings):,} settings at {len(times):,} times is more than the "
            f"{_MOST_VALUES:,} means that one call finds. Pass fewer times, or fewer values in at."
        )
    ends, end_of_time = np.unique(times, return_inverse=True)
    people, joint = population(fit, data, at), SamplingCovariance(fit)
    if which == "events":
        warn_of_gap_times(fit)

    value, se = np.empty((2, len(settings), len(ends)))
    df = np.full(value.shape, np.inf)
    times_per_batch = max(
        _FEWEST_TIMES, min(_CELLS // max(len(people.weight), fit.counts.rows), 200)
    )
    for first in range(0, len(ends), times_per_batch):
        part = slice(first, first + times_per_batch)
        kind = Averager if fit.varying is None else VaryingAverager
        averager = kind(fit, joint, people, which, ends[part])
        for k, setting in enumerate(settings):
            means = averager.means(setting)
            if k == 0:
                reference = means
            with np.errstate(all="ignore"):  # a ratio to a risk of 0
                means = _compared(means, reference, contrast)
                value[k, part], se[k, part] = means.value, averager.errors(means)
            if (own := degrees_of_freedom(fit, means.direction.T, se[k, part] ** 2)) is not None:
                df[k, part] = own
    value, se, df = value[:, end_of_time], se[:, end_of_time], df[:, end_of_time]

    limits = mean_limits(value, se, df, times, which=which, contrast=contrast, alpha=alpha)
    columns = [each.ravel() for each in (value, se, *limits)]
    return table(columns, settings_index(at, settings, times))


def check_contrast(contrast: str | None, settings: list[dict[str, Any]]) -> None:
    """Refuse an unknown contrast, or one that has no second setting to compare."""
    if contrast is not None:
        check_choice("contrast", contrast, ("difference", "ratio"))
        if len(settings) < 2:
            raise ValueError("A contrast needs at least two settings, as in at={'x': [0, 1]}.")


def checked_times(times: Any) -> Floats:
    """Return the times at which to standardize, of which there must be at least one."""
    if times is None or not np.size(times):
        raise ValueError("times must hold at least one time.")
    return as_query_times(times)


def settings_index(at: Any, settings: list[dict[str, Any]], times: Floats) -> pd.Index:
    """Return the index of a table that has a row for each setting at each time."""
    if not at:
        return pd.Index(times, name="time")
    keys = [(*setting.values(), time) for setting in settings for time in times]
    return pd.MultiIndex.from_tuples(keys, names=[*at, "time"])


def mean_limits(
    value: Floats,
    se: Floats,
    df: Floats,
    times: Floats,
    *,
    which: str,
    contrast: str | None,
    alpha: float,
) -> tuple[Floats, Floats]:
    """Return limits that are symmetric on a scale that keeps them within the quantity's range."""
    if contrast == "difference":
        reach = critical_value(alpha, df) * se
        limits = value - reach, value + reach
    elif contrast or which == "events":
        limits = log_interval(value, se, alpha, df)
    elif which == "risk":
        upper, lower = share_interval(1 - value, se, 1, alpha, df)
        limits = 1 - lower, 1 - upper
    else:
        limits = share_interval(value, se, times if which == "rmst" else 1, alpha, df)
    return limits


def _settings(fit: Fit, at: Any) -> list[dict[str, Any]]:
    """Return every combination of the values in ``at``. The last column varies fastest."""
    if not isinstance(at, Mapping):
        raise ValueError("at must be a dict of columns and values, such as {'treated': [0, 1]}.")
    known, choices = used_columns(fit), []
    for name, values in at.items():
        if name not in known:
            raise ValueError(
                f"at has {name!r}, but the model has no such covariate."
                f"{suggestion(str(name), known)} It uses {listing(known, 12) or 'none'}."
            )
        choices.append(list(values) if pd.api.types.is_list_like(values) else [values])
        if not choices[-1] or any(np.ndim(v) or pd.isna(v) or v == "" for v in choices[-1]):
            raise ValueError(f"at[{name!r}] must hold one or more values, with none missing.")
    if (count := math.prod(map(len, choices))) > _MOST_SETTINGS:
        raise ValueError(f"at makes {count:,} settings, and the limit is {_MOST_SETTINGS:,}.")
    return [dict(zip(at, values, strict=True)) for values in itertools.product(*choices)]


def _compared(means: Means, reference: Means, contrast: str | None) -> Means:
    """Return the difference from the reference or the ratio to it, if either is asked for."""
    if contrast == "difference":
        return means.compared_with(reference, means.value - reference.value, slope=1, against=1)
    if contrast == "ratio":
        ratio = means.value / reference.value
        return means.compared_with(
            reference, ratio, slope=1 / reference.value, against=ratio / reference.value
        )
    return means
