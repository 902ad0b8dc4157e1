"""The weighted bootstrap: refit with each cluster's weight times an exponential draw."""

import functools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._messages import check_alpha, check_count
from frailtymodels._utils._parallel import replicate, root_seed
from frailtymodels._utils._types import Floats, Ints, Seed
from frailtymodels.baselines._curves import BaselineSums, StepCurve
from frailtymodels.data._values import as_query_times
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.estimation._problem import Problem
from frailtymodels.fit._cautions import of_bootstrap
from frailtymodels.fit._fit import Fit, Replicates, stratum_names

from ._step_grid import choose_knots, interpolate

_KEPT_VALUES = 10_000_000  # of the baseline, over all replicates
_MAX_REPS = 100_000  # each keeps up to 2,000 values of the baseline, however many there are


def check_reps(reps: int) -> None:
    """Refuse a number of replicates that is too small to use or too large to keep."""
    check_count("reps", reps, 2)
    if reps > _MAX_REPS:
        raise ValueError(
            f"reps is {reps:,}, but the limit is {_MAX_REPS:,} bootstrap replicates. A few "
            "hundred serve for standard errors, and a few thousand for percentile intervals."
        )


def run_bootstrap(fit: Fit, reps: int, rng: Seed, n_jobs: int | None, progress: bool) -> Replicates:
    check_reps(reps)
    rows, curve = fit.rows("The bootstrap"), fit.parameters.curve
    rows.data.need_blocks("The bootstrap", "Use the standard errors or profile intervals.")
    knots = np.empty(0, int)
    if isinstance(curve, StepCurve):
        knots = choose_knots(curve, np.arange(len(curve.time)), max(2000, _KEPT_VALUES // reps))
    inputs = rows.data, fit.dependence, fit.settings, rows.fitted.tie_position
    batch = functools.partial(_run_batch, inputs, fit.parameters, knots, root_seed(rng))
    outcomes = replicate(batch, reps, n_jobs, progress, "bootstrap")
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    good = [(k, *outcome) for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    if len(good) < 2:
        raise ValueError(f"The bootstrap replicates did not converge: {next(iter(failures))}.")
    number, params, curves, boundary = map(np.array, zip(*good, strict=True))
    return Replicates(reps, number, params, curves, knots, int(boundary.sum()), dict(failures))


def _run_batch(
    inputs: tuple[Any, ...], fitted: Any, knots: Ints, seed: int, batch: range
) -> list[Any]:
    """For each replicate its parameters, curve and boundary flag, or why it failed."""
    problem = Problem(*inputs)
    out: list[Any] = []
    for k in batch:
        factor = np.random.default_rng([seed, k]).standard_exponential(problem.data.n_clusters)
        found = problem.refit(fitted, problem.settings.theta, factor / factor.mean())
        if found.failure or not problem.dependence.is_solution(found.boundary):
            out.append(found.failure or "theta has no root in its range")
            continue
        drawn = problem.scale.parameters(found.point)
        if isinstance(drawn.curve, StepCurve):
            curve = drawn.curve.cumhaz[knots] / fitted.curve.cumhaz[knots]
        else:
            curve = drawn.curve.working
        out.append((drawn.vector, curve, found.boundary is not None))
    return out


def with_bootstrap_cov(fit: Fit, replicates: Replicates) -> Fit:
    cov = np.atleast_2d(np.cov(replicates.params.T))
    absent = np.flatnonzero(np.append(fit.estimate.diagnostics.runaway, ~fit.free))
    cov[absent] = cov[:, absent] = np.nan
    return replace(fit, estimate=replace(fit.estimate, cov=cov), replicates=replicates)


class Bootstrap:
    """The replicates of a weighted bootstrap; made by ``results.bootstrap``.

    Attributes
    ----------
    reps, n_failed, n_boundary : int
        Replicates asked for; those that failed and are left out; and those, kept, whose
        theta ended at a boundary.
    failures : dict
        How many failed for each cause.

    Examples
    --------
    >>> res.bootstrap(20, rng=1).draws.shape
    (20, 2)
    """

    def __init__(self, fit: Fit, replicates: Replicates) -> None:
        self._names, self._fitted, self._replicates = fit.names, fit.parameters, replicates
        self._strata = stratum_names(fit.schema)
        self._runaway = np.flatnonzero(fit.estimate.diagnostics.runaway)
        self.reps, self.n_boundary = replicates.reps, replicates.at_boundary
        self.failures = dict(replicates.failures)
        self.n_failed = sum(self.failures.values())

    def __repr__(self) -> str:
        head = (
            f"Weighted bootstrap: {self.reps} replicates, {self.n_failed} failed, "
            f"{self.n_boundary} at a boundary"
        )
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table.insert(0, "se", self.bse)
        return "\n".join(
            [head, table.to_string(), *(text for text, _ in of_bootstrap(self._replicates))]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters, a row for each replicate that converged; NaN if one runs away."""
        index = pd.Index(self._replicates.number, name="replicate")
        values = self._replicates.params.copy()
        values[:, self._runaway] = np.nan
        return pd.DataFrame(values, index, self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter's draws."""
        return self.draws.std()

    def cov_params(self, times: Any = None) -> pd.DataFrame:
        """The covariance of the parameters and of the cumulative baseline at ``times``."""
        return self._with_baseline(times).cov()

    def conf_int(self, alpha: float = 0.05, times: Any = None) -> pd.DataFrame:
        """Percentile intervals, also for the cumulative baseline at ``times``."""
        check_alpha(alpha)
        return (
            self._with_baseline(times)
            .quantile([alpha / 2, 1 - alpha / 2])
            .T.set_axis([0, 1], axis=1)
        )

    def _with_baseline(self, times: Any) -> pd.DataFrame:
        draws, fitted = self.draws, self._fitted
        if times is None:
            return draws
        times = as_query_times(times)
        stratum, time = (
            np.arange(len(self._strata)).repeat(len(times)),
            np.tile(times, len(self._strata)),
        )
        coefficients = self._replicates.params[:, : len(fitted.coefficients)]
        shift = fitted.center @ coefficients.T + fitted.offset_center[:, None]
        values = self._cumhaz(stratum, time) * np.exp(-shift[stratum])
        suffixes = [f"[{name}]" if name else "" for name in self._strata]
        names = [f"cumhaz({t:g}){suffixes[s]}" for s, t in zip(stratum, time, strict=True)]
        return pd.concat([draws, pd.DataFrame(values.T, draws.index, names)], axis=1)

    def _cumhaz(self, stratum: Ints, time: Floats) -> Floats:
        """Draws of the centred baseline, (points, replicates)."""
        curve, drawn = self._fitted.curve, self._replicates
        if not isinstance(curve, StepCurve):
            return np.column_stack(
                [replace(curve, working=w).at(stratum, time) for w in drawn.curves]
            )
        steps = np.maximum(curve.slots(stratum, time) - 1, 0)
        return curve.at(stratum, time)[:, None] * interpolate(
            curve, drawn.knots, drawn.curves.T, steps
        )

    def _param_factors(self) -> CovarianceFactors:
        return _spread(self._replicates.params)

    def _curve_factors(self, sums: BaselineSums) -> CovarianceFactors:
        values = self._cumhaz(sums.stratum, sums.time)
        return _spread(group_sum(sums.column, sums.columns, values, sums.weight).T)


def _spread(draws: Floats) -> CovarianceFactors:
    scaled = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
    return CovarianceFactors(scaled, scaled)
