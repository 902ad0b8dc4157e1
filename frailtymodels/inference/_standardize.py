"""Regression standardisation: the mean marginal prediction, with some columns set."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._dependence import Slopes
from .._messages import check_choice, listing, suggestion
from .._native.sums import group_sum
from .._types import Floats
from ..data._values import as_query_times
from ..estimation._curves import Sums
from ..estimation._estimator import Factors
from ._areas import check_follow_up, points_at, points_under
from ._delta import Gradient, propagate, table, variances
from ._events import count_slopes, warn_of_gap_times
from ._fit import Fit
from ._groups import Sampling
from ._joint import Joint
from ._nodes import choose_nodes
from ._population import Population, population, used_columns
from ._prediction import Curves, scaled_hazard
from ._rmst import share_interval, survival_slopes
from ._wald import critical_value, log_interval

_CELLS = 1_000_000
_FEWEST_TIMES = 25  # in a batch


class _Means(NamedTuple):
    """A column for each time."""

    value: Floats
    model: Factors
    sampling: Floats  # each cell's influence through its covariates

    def less(self, other: "_Means", value: Floats, own: Any, theirs: Any) -> "_Means":
        """A function of both, with these slopes."""
        pairs = zip((*self.model, self.sampling), (*other.model, other.sampling), strict=True)
        left, right, sampling = (own * a - theirs * b for a, b in pairs)
        return _Means(value, Factors(left, right), sampling)


def standardize(
    fit: Fit, at: Any, times: Any, which: str, contrast: str | None, data: Any, alpha: float
) -> pd.DataFrame:
    check_choice("which", which, ("survival", "risk", "rmst", "events"))
    z, settings = critical_value(alpha), _settings(fit, at)
    if contrast is not None:
        check_choice("contrast", contrast, ("difference", "ratio"))
        if len(settings) < 2:
            raise ValueError("A contrast needs at least two settings, as in at={'x': [0, 1]}.")
    if times is None or not np.size(times):
        raise ValueError("times must hold at least one time.")
    times = as_query_times(times)
    ends, place = np.unique(times, return_inverse=True)
    people, joint = population(fit, data, at), Joint(fit)
    if which == "events":
        warn_of_gap_times(fit)

    value, se = np.empty((2, len(settings), len(ends)))
    size = max(_FEWEST_TIMES, min(joint.batch, _CELLS * 4 // len(people.weight)))
    for first in range(0, len(ends), size):
        part = slice(first, first + size)
        averager = _Averager(fit, joint, people, which, ends[part])
        for k, setting in enumerate(settings):
            means = averager.means(setting)
            if k == 0:
                reference = means
            means = _compared(means, reference, contrast)
            value[k, part], se[k, part] = means.value, averager.errors(means)
    value, se = value[:, place], se[:, place]

    if contrast == "difference":
        limits = value - z * se, value + z * se
    elif contrast or which == "events":
        limits = log_interval(value, se, alpha)
    elif which == "risk":
        upper, lower = share_interval(1 - value, se, 1, alpha)
        limits = 1 - lower, 1 - upper
    else:
        limits = share_interval(value, se, times if which == "rmst" else 1, alpha)
    keys = [(*setting.values(), time) for setting in settings for time in times]
    index = pd.MultiIndex.from_tuples(keys, names=[*at, "time"]) if at else None
    columns = [each.ravel() for each in (value, se, *limits)]
    return table(columns, pd.Index(times, name="time") if index is None else index)


def _settings(fit: Fit, at: Any) -> list[dict[str, Any]]:
    """Every combination; the last column varies fastest."""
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
    return [dict(zip(at, values, strict=True)) for values in itertools.product(*choices)]


def _compared(means: _Means, reference: _Means, contrast: str | None) -> _Means:
    if contrast == "difference":
        return means.less(reference, means.value - reference.value, 1, 1)
    if contrast == "ratio":
        with np.errstate(all="ignore"):
            ratio = means.value / reference.value
            return means.less(reference, ratio, 1 / reference.value, ratio / reference.value)
    return means


class _Averager:
    """Rows differ only in their law and their linear predictor, so a few nodes stand for them."""

    def __init__(
        self, fit: Fit, joint: Joint, people: Population, which: str, times: Floats
    ) -> None:
        from scipy import sparse

        self._fit, self._joint, self._people, self._which = fit, joint, people, which
        weight = people.weight / people.repeats
        self._times, self._share = times, weight / weight.sum()
        # The observed information takes a weight for so many copies of a cluster.
        pull = self._share / (np.sqrt(people.weight) if fit.cov_type == "oim" else 1)
        self._sampling = Sampling.of(people.groups)
        self._by_cell = sparse.csr_array((pull, (self._sampling.cell, np.arange(len(pull)))))
        self._cluster = np.full(self._by_cell.shape[0], -1)
        self._cluster[self._sampling.cell] = people.cluster
        self._points: dict[int, Any] = {}

    def means(self, setting: dict[str, Any]) -> _Means:
        fit, times, rows = self._fit, self._times, np.zeros(len(self._share), int)
        columns = {name: pd.Series([v]).take(rows).array for name, v in setting.items()}
        frame = pd.DataFrame(self._people.columns | columns, pd.RangeIndex(len(rows)))
        curves = Curves(fit, frame, "marginal")
        stratum, law = curves.rows.stratum.astype(np.int64), curves.mixing.law + 1
        nodes = choose_nodes(curves.linear, stratum * (law.max() + 1) + law)
        share = nodes.matrix.T @ self._share
        load = nodes.matrix.T @ (curves.exog * self._share[:, None])
        strata, firsts = np.unique(stratum[nodes.source], return_index=True)
        if self._which == "rmst":
            check_follow_up(fit, strata, times[-1])

        at_nodes, entries = np.empty((len(share), len(times))), []
        by_params, p = np.zeros((fit.parameters.leading, len(times))), load.shape[1]
        for s, members in zip(strata, np.split(np.arange(len(share)), firsts[1:]), strict=True):
            points, weights = self._points_of(s)
            by_curve, size = np.zeros(len(points.nodes)), 1 + _CELLS // (len(points.nodes) + 1)
            for own in np.split(members, np.arange(size, len(members), size)):
                u = scaled_hazard(points.nodes[:, None], nodes.place[own])
                slopes = self._slopes(curves, u, nodes.source[own])
                at_nodes[own] = (weights @ slopes.value).T
                by_params[:p] += (weights @ (slopes.by_log_u @ load[own])).T
                by_params[p:] += (weights @ (slopes.by_theta @ share[own]).T).T
                by_curve += slopes.by_log_u @ share[own]
            weight = points.per_cumhaz() * (points.spread @ by_curve)
            entries.append((points.part, np.full(len(weight), s), points.time, weight))

        sums = Sums(len(times), *map(np.concatenate, zip(*entries, strict=True)))
        model = propagate(self._joint, Gradient(by_params, sums))
        if self._which == "rmst":
            at_nodes, model = at_nodes.cumsum(axis=1), Factors(*(f.cumsum(axis=1) for f in model))
        value = at_nodes[0] + share @ (at_nodes - at_nodes[0])  # exact where all agree
        value = np.clip(value, 0, {"rmst": times, "events": None}.get(self._which, 1))
        return _Means(value, model, self._by_cell @ nodes.matrix @ (at_nodes - value))

    def errors(self, means: _Means) -> Floats:
        """Under the model the two sources are uncorrelated. A sandwich does not assume so."""
        out = variances(means.model) + self._sampling.variance(means.sampling)
        if self._joint.is_sandwich:
            influence = self._joint.influence(means.model.left)
            together = group_sum(self._cluster + 1, len(influence) + 1, means.sampling)[1:]
            out += 2 * np.einsum("ij,ij->j", influence, together)
        return np.sqrt(np.maximum(out, 0))

    def _points_of(self, stratum: int) -> Any:
        if stratum not in self._points:
            choose = points_under if self._which == "rmst" else points_at
            points = choose(self._fit, stratum, self._times)
            self._points[stratum] = points, points.collect(len(self._times))
        return self._points[stratum]

    def _slopes(self, curves: Curves, u: Floats, rows: Any) -> Slopes:
        if self._which == "events":
            return count_slopes(curves, u, rows)
        with np.errstate(all="ignore"):
            cumhaz = curves.mixing.cumhaz(u, rows)
        survival = survival_slopes(cumhaz)
        if self._which == "risk":
            return Slopes(-np.expm1(-cumhaz.value), *(-slope for slope in survival[1:]))
        return survival
