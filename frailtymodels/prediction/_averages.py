"""Means of a prediction over many rows, with their standard errors.

    mean(t) = sum_i share_i f(H0(t) exp(eta_i)),

where f is the marginal survival, risk or count, H0 the cumulative baseline and eta_i row i's linear
predictor. The variance has two sources: the estimates, by the delta method, and the sampling of the
rows' covariates.
"""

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

from ._areas import Points, check_follow_up, points_at, points_under
from ._curves import Curves, scaled_hazard
from ._events import count_slopes
from ._nodes import choose_nodes
from ._population import Population
from ._rmst import survival_slopes

_CELLS = 1_000_000
_NEARLY = 0.01  # the relative error allowed in the weights of a sum that counts as a multiple


class Means(NamedTuple):
    """The means under one setting, and what their errors need. The last axis is the time."""

    value: Floats
    #: Derivatives in the parameters, the first setting's sums of the baseline, and then ``own``.
    gradient: Floats
    #: The covariance factors of the sums of the baseline that only this setting has.
    own: list[CovarianceFactors]
    #: Each sampled cell's influence through its covariates, (cells, times).
    sampling: Floats
    #: Derivatives in the coefficients and the strata's log levels, for degrees of freedom.
    direction: Floats

    def compared_with(
        self, first: "Means", value: Floats, slope: Floats | float, against: Floats | float
    ) -> "Means":
        """Return a contrast that has the slope ``slope`` in these and ``-against`` in ``first``."""
        gradient = slope * self.gradient
        gradient[: len(first.gradient)] -= against * first.gradient
        sampling = slope * self.sampling - against * first.sampling
        direction = slope * self.direction - against * first.direction
        return Means(value, gradient, self.own, sampling, direction)


class Averager:
    """The averaging of one kind of prediction over one population, at sorted times.

    Rows differ only in their law and their linear predictor, so a few nodes stand for them.
    """

    def __init__(
        self, fit: Fit, joint: SamplingCovariance, people: Population, which: str, times: Floats
    ) -> None:
        from scipy import sparse

        self._fit, self._joint, self._people, self._which = fit, joint, people, which
        weight = people.weight / people.repeats
        self._times, self._share = times, weight / weight.sum()
        # The observed information takes a weight for so many copies of a cluster.
        influence_scale = self._share / (np.sqrt(people.weight) if fit.cov_type == "oim" else 1)
        self._sampling = Sampling.of(people.groups)
        self._by_cell = sparse.csr_array(
            (influence_scale, (self._sampling.cell, np.arange(len(influence_scale))))
        )
        self._cluster = np.full(self._by_cell.shape[0], -1)
        self._cluster[self._sampling.cell] = people.cluster
        self._points: dict[int, tuple[Points, Any]] = {}
        self._first: BaselineSums | None = None

    def _frame(self, setting: dict[str, Any]) -> pd.DataFrame:
        """Return the population's rows, with the columns in ``setting`` at its values."""
        kept, rows = self._fit.schema.kept, np.zeros(len(self._share), int)
        columns = {n: as_fitted(n, [v], kept).array.take(rows) for n, v in setting.items()}
        return pd.DataFrame(self._people.columns | columns, pd.RangeIndex(len(rows)))

    def means(self, setting: dict[str, Any]) -> Means:
        """Average the prediction with the columns in ``setting`` held at its values."""
        fit, times = self._fit, self._times
        curves = Curves(fit, self._frame(setting), "marginal")
        stratum, law = curves.rows.stratum.astype(np.int64), curves.frailty.law + 1
        nodes = choose_nodes(curves.linear, stratum * (law.max() + 1) + law)
        # Move the rows' shares, and their covariates times those shares, onto the nodes.
        share = nodes.matrix.T @ self._share
        weighted_exog = nodes.matrix.T @ (curves.exog * self._share[:, None])
        strata, firsts = np.unique(stratum[nodes.source], return_index=True)
        if self._which == "rmst":
            check_follow_up(fit, strata, times[-1])

        at_nodes, entries = np.empty((len(share), len(times))), []
        by_params, n_coefs = np.zeros((fit.parameters.leading, len(times))), weighted_exog.shape[1]
        by_level = np.zeros((len(fit.parameters.center), len(times)))
        for s, members in zip(strata, np.split(np.arange(len(share)), firsts[1:]), strict=True):
            points, weights = self._points_of(s)
            by_curve, size = np.zeros(len(points.nodes)), 1 + _CELLS // (len(points.nodes) + 1)
            for chunk in np.split(members, np.arange(size, len(members), size)):
                u = scaled_hazard(points.nodes[:, None], nodes.place[chunk])
                slopes = self._slopes(curves, u, nodes.source[chunk])
                at_nodes[chunk] = (weights @ slopes.value).T
                by_params[:n_coefs] += (weights @ (slopes.by_log_u @ weighted_exog[chunk])).T
                by_params[n_coefs:] += (weights @ (slopes.by_theta @ share[chunk]).T).T
                by_curve += slopes.by_log_u @ share[chunk]
            by_level[s] = weights @ by_curve
            weight = points.per_cumhaz() * (points.spread @ by_curve)
            entries.append((points.part, np.full(len(weight), s), points.time, weight))

        sums = BaselineSums(len(times), *map(np.concatenate, zip(*entries, strict=True)))
        own, by_sums = self._in_shared_terms(sums)
        if self._which == "rmst":  # so far, each column is the area since the time before
            at_nodes, by_params, by_sums, by_level = (
                x.cumsum(axis=1) for x in (at_nodes, by_params, by_sums, by_level)
            )
        value = at_nodes[0] + share @ (at_nodes - at_nodes[0])  # exact where all agree
        value = np.clip(value, 0, {"rmst": times, "events": None}.get(self._which, 1))
        sampling = self._by_cell @ nodes.matrix @ (at_nodes - value)
        direction = np.vstack([by_params[:n_coefs], by_level])
        return Means(value, np.vstack([by_params, by_sums]), own, sampling, direction)

    def _in_shared_terms(self, sums: BaselineSums) -> tuple[list[CovarianceFactors], Floats]:
        """Express sums of the baseline through the first setting's, as far as they are multiples.

        Returns the covariance factors of the other sums, and the derivatives of all in both sets.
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
        """Return the standard error at each time.

        Under the model the two sources of error are uncorrelated. A sandwich does not assume so.
        """
        sources = [*self._shared, *means.own]
        out = variances(sources, means.gradient) + self._sampling.variance(means.sampling)
        if self._joint.is_sandwich:
            together, clusters = means.sampling, self._fit.counts.clusters
            if not np.array_equal(self._cluster, np.arange(clusters)):
                together = group_sum(self._cluster + 1, clusters + 1, together)[1:]
            cross = np.vstack([self._joint.influence(each.left).T @ together for each in sources])
            out += 2 * np.einsum("ij,ij->j", cross, means.gradient)
        return np.sqrt(np.maximum(out, 0))

    def _points_of(self, stratum: int) -> tuple[Points, Any]:
        """Return a stratum's points in time, and each sum's weights on their nodes."""
        if stratum not in self._points:
            choose = points_under if self._which == "rmst" else points_at
            points = choose(self._fit, stratum, self._times)
            self._points[stratum] = points, points.collect(len(self._times))
        return self._points[stratum]

    def _slopes(self, curves: Curves, u: Floats, rows: Any) -> ValueWithDerivatives:
        """Return the averaged quantity and its derivatives, at these values of u."""
        if self._which == "events":
            return count_slopes(curves, u, rows)
        with np.errstate(all="ignore"):
            cumhaz = curves.frailty.cumhaz(u, rows)
        survival = survival_slopes(cumhaz)
        if self._which == "risk":
            return ValueWithDerivatives(
                -np.expm1(-cumhaz.value), *(-slope for slope in survival[1:])
            )
        return survival
