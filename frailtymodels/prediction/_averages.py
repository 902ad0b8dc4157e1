"""Means of a prediction over many rows, with their standard errors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import Sampling
from frailtymodels.formula._source_columns import as_fitted
from frailtymodels.uncertainty._delta import curve_factors, variances
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance

from ._areas import check_follow_up, points_at, points_under
from ._curves import Curves, scaled_hazard
from ._events import count_slopes
from ._nodes import choose_nodes
from ._population import Population
from ._rmst import survival_slopes

_CELLS = 1_000_000
_NEARLY = 0.01


class Means(NamedTuple):
    """A column for each time."""

    value: Floats
    gradient: Floats  # in the parameters, the first setting's sums of the baseline, and then ...
    own: list[CovarianceFactors]  # ... these
    sampling: Floats  # each cell's influence through its covariates

    def less(self, first: "Means", value: Floats, slope: Any, other: Any) -> "Means":
        """A function of these and of the first setting's, with slopes ``slope`` and ``-other``."""
        gradient = slope * self.gradient
        gradient[: len(first.gradient)] -= other * first.gradient
        return Means(value, gradient, self.own, slope * self.sampling - other * first.sampling)


class Averager:
    """Rows differ only in their law and their linear predictor, so a few nodes stand for them."""

    def __init__(
        self, fit: Fit, joint: SamplingCovariance, people: Population, which: str, times: Floats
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
        self._first: BaselineSums | None = None

    def means(self, setting: dict[str, Any]) -> Means:
        fit, times, rows = self._fit, self._times, np.zeros(len(self._share), int)
        columns = {
            n: as_fitted(n, [v], fit.schema.kept).array.take(rows) for n, v in setting.items()
        }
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
            for some in np.split(members, np.arange(size, len(members), size)):
                u = scaled_hazard(points.nodes[:, None], nodes.place[some])
                slopes = self._slopes(curves, u, nodes.source[some])
                at_nodes[some] = (weights @ slopes.value).T
                by_params[:p] += (weights @ (slopes.by_log_u @ load[some])).T
                by_params[p:] += (weights @ (slopes.by_theta @ share[some]).T).T
                by_curve += slopes.by_log_u @ share[some]
            weight = points.per_cumhaz() * (points.spread @ by_curve)
            entries.append((points.part, np.full(len(weight), s), points.time, weight))

        sums = BaselineSums(len(times), *map(np.concatenate, zip(*entries, strict=True)))
        own, by_sums = self._in_shared_terms(sums)
        if self._which == "rmst":  # so far, each column is the area since the time before
            at_nodes, by_params, by_sums = (
                x.cumsum(axis=1) for x in (at_nodes, by_params, by_sums)
            )
        value = at_nodes[0] + share @ (at_nodes - at_nodes[0])  # exact where all agree
        value = np.clip(value, 0, {"rmst": times, "events": None}.get(self._which, 1))
        sampling = self._by_cell @ nodes.matrix @ (at_nodes - value)
        return Means(value, np.vstack([by_params, by_sums]), own, sampling)

    def _in_shared_terms(self, sums: BaselineSums) -> tuple[list[CovarianceFactors], Floats]:
        """The factors of those sums that are no multiples of the first setting's; the gradient.

        Each sum costs a sweep over the data. On large data, the area over a short stretch of one
        curve counts as a multiple too if its weights nearly are.
        """
        count, joint = sums.columns, self._joint
        if self._first is None:
            parts = curve_factors(joint, sums, np.arange(count))
            self._first, self._shared = sums, [joint.params, *parts]
        first, multiple, apart = self._first, np.zeros(count), np.ones(count, bool)
        if np.array_equal(first.stratum, sums.stratum):
            total, known = (np.bincount(sums.column, s.weight, count) for s in (sums, first))
            multiple = np.divide(total, known, multiple, where=known != 0)
            error = np.abs(sums.weight - multiple[sums.column] * first.weight)
            rough = count > joint.batch and np.all(sums.stratum == sums.stratum[:1])
            tolerance = np.abs(total) * (_NEARLY if rough else 1e-12)
            apart = np.bincount(sums.column, error, count) > tolerance
        gradient = np.vstack([np.diag(multiple * ~apart), np.eye(count)[apart]])
        return curve_factors(joint, sums, np.flatnonzero(apart)), gradient

    def errors(self, means: Means) -> Floats:
        """Under the model the two sources are uncorrelated. A sandwich does not assume so."""
        sources = [*self._shared, *means.own]
        out = variances(sources, means.gradient) + self._sampling.variance(means.sampling)
        if self._joint.is_sandwich:
            together, clusters = means.sampling, self._fit.counts.clusters
            if not np.array_equal(self._cluster, np.arange(clusters)):
                together = group_sum(self._cluster + 1, clusters + 1, together)[1:]
            cross = np.vstack([self._joint.influence(each.left).T @ together for each in sources])
            out += 2 * np.einsum("ij,ij->j", cross, means.gradient)
        return np.sqrt(np.maximum(out, 0))

    def _points_of(self, stratum: int) -> Any:
        if stratum not in self._points:
            choose = points_under if self._which == "rmst" else points_at
            points = choose(self._fit, stratum, self._times)
            self._points[stratum] = points, points.collect(len(self._times))
        return self._points[stratum]

    def _slopes(self, curves: Curves, u: Floats, rows: Any) -> ValueWithDerivatives:
        if self._which == "events":
            return count_slopes(curves, u, rows)
        with np.errstate(all="ignore"):
            cumhaz = curves.mixing.cumhaz(u, rows)
        survival = survival_slopes(cumhaz)
        if self._which == "risk":
            return ValueWithDerivatives(
                -np.expm1(-cumhaz.value), *(-slope for slope in survival[1:])
            )
        return survival
