"""The weighted bootstrap: refit with each cluster's weight times an exponential draw."""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._messages import check_alpha, check_count
from frailtymodels._utils._parallel import replicate, root_seed
from frailtymodels._utils._types import Floats, Ints, Seed
from frailtymodels.baselines._curves import BaselineSums, ParametricCurve
from frailtymodels.data._values import as_query_times
from frailtymodels.estimation._estimate import Parameters
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.estimation._problem import Problem
from frailtymodels.fit._cautions import bootstrap_cautions
from frailtymodels.fit._fit import Fit, Replicates, stratum_names

from ._curve_draws import knots_to_keep, pack_curve, unpack_curves

_KEPT_VALUES = 10_000_000  # of the baseline, over all replicates
_MAX_REPS = 100_000  # each keeps up to 2,000 values of the baseline, however many there are


class _Draw(NamedTuple):
    """One replicate that converged."""

    params: Floats
    curve: Floats  # from ``pack_curve``
    at_boundary: bool


def check_reps(reps: int) -> None:
    """Refuse a number of replicates that is too small to use or too large to keep."""
    check_count("reps", reps, 2)
    if reps > _MAX_REPS:
        raise ValueError(
            f"reps is {reps:,}, but the limit is {_MAX_REPS:,} bootstrap replicates. A few "
            "hundred serve for standard errors, and a few thousand for percentile intervals."
        )


def run_bootstrap(fit: Fit, reps: int, rng: Seed, n_jobs: int | None, progress: bool) -> Replicates:
    """Refit ``reps`` times with random weights, each time starting from the fit's estimate."""
    check_reps(reps)
    if fit.reml:
        raise ValueError(
            "A fit with reml=True has no bootstrap, whose intervals are too narrow with few "
            "groups. Use its own t and profile intervals, or fit without reml."
        )
    fit.require_unshrunk("The bootstrap")
    rows, curve = fit.rows("The bootstrap"), fit.parameters.curve
    rows.data.require_blocks("The bootstrap", "Use the standard errors or profile intervals.")
    knots = knots_to_keep(curve, size=max(2000, _KEPT_VALUES // reps))
    # Each worker process builds the problem for itself.
    make_problem = functools.partial(
        Problem, rows.data, fit.dependence, fit.settings, rows.fitted.tie_position
    )
    batch = functools.partial(_run_batch, make_problem, fit.parameters, knots, root_seed(rng))
    outcomes = replicate(batch, reps, n_jobs, progress, "bootstrap")
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    draws = {k: outcome for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    if len(draws) < 2:
        raise ValueError(f"The bootstrap replicates did not converge: {next(iter(failures))}.")
    return Replicates(
        reps=reps,
        number=np.array(list(draws)),
        params=np.array([draw.params for draw in draws.values()]),
        curves=np.array([draw.curve for draw in draws.values()]),
        knots=knots,
        at_boundary=sum(draw.at_boundary for draw in draws.values()),
        failures=dict(failures),
    )


def _run_batch(
    make_problem: Callable[[], Problem], fitted: Parameters, knots: Ints, seed: int, batch: range
) -> list[_Draw | str]:
    """Return each replicate's draw, or the reason that it failed."""
    problem = make_problem()
    outcomes: list[_Draw | str] = []
    for k in batch:
        # A seed for each replicate makes the results the same however the work is shared.
        factor = np.random.default_rng([seed, k]).standard_exponential(problem.data.n_clusters)
        found = problem.refit(fitted, problem.settings.theta, factor / factor.mean())
        if found.failure or not problem.dependence.is_solution(found.boundary):
            outcomes.append(found.failure or "theta has no root in its range")
            continue
        drawn = problem.scale.parameters(found.point)
        curve = pack_curve(drawn.curve, fitted=fitted.curve, knots=knots)
        outcomes.append(_Draw(drawn.vector, curve, at_boundary=found.boundary is not None))
    return outcomes


def with_bootstrap_cov(fit: Fit, replicates: Replicates) -> Fit:
    """Return the fit with the replicates' covariance in place of its own."""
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
        self._centred_in_time = fit.varying is not None and not fit.parameters.curve.continuous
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
            [head, table.to_string(), *(text for text, _ in bootstrap_cautions(self._replicates))]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters of each replicate that converged.

        Returns
        -------
        DataFrame
            A row for each such replicate, and a column for each parameter. A coefficient that
            has no finite estimate in the fit is NaN throughout.
        """
        index = pd.Index(self._replicates.number, name="replicate")
        values = self._replicates.params.copy()
        values[:, self._runaway] = np.nan
        return pd.DataFrame(values, index, self._names)

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors.

        Returns
        -------
        Series
            The standard deviation of each parameter's draws.
        """
        return self.draws.std()

    def cov_params(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the covariance of the draws.

        Parameters
        ----------
        times : array_like, optional
            Times at which to add the cumulative baseline hazard, at covariates of 0 and frailty
            1. Each gives an entry ``cumhaz(t)`` for every stratum.

        Returns
        -------
        DataFrame
            A row and a column for each parameter, and then for each value of the baseline.

        Examples
        --------
        >>> res.bootstrap(20, rng=1).cov_params().shape
        (2, 2)
        """
        return self._with_baseline(times).cov()

    def conf_int(self, alpha: float = 0.05, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return percentile confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits are the draws' ``alpha / 2`` and ``1 - alpha / 2`` quantiles.
        times : array_like, optional
            Times at which to add the cumulative baseline hazard, at covariates of 0 and frailty
            1. Each gives an entry ``cumhaz(t)`` for every stratum.

        Returns
        -------
        DataFrame
            A row for each parameter, and then for each value of the baseline. The lower limit is
            in column 0 and the upper in column 1, as in statsmodels.

        Examples
        --------
        >>> res.bootstrap(20, rng=1).conf_int(times=[12, 24]).shape
        (4, 2)
        """
        check_alpha(alpha)
        limits = self._with_baseline(times).quantile([alpha / 2, 1 - alpha / 2])
        return limits.T.set_axis([0, 1], axis=1)

    def _with_baseline(self, times: ArrayLike | None) -> pd.DataFrame:
        """Return the draws, with more columns for the cumulative baseline at ``times``."""
        draws, fitted = self.draws, self._fitted
        if times is None:
            return draws
        if self._centred_in_time:
            raise ValueError(
                "With tv() terms the replicates do not hold the baseline at covariates 0. Use "
                "baseline_table(times, bootstrap=...) for its errors."
            )
        times = as_query_times(times)
        stratum = np.arange(len(self._strata)).repeat(len(times))
        time = np.tile(times, len(self._strata))
        # Each replicate moves its baseline from the centre to covariates of 0 by its own estimates.
        coefficients = self._replicates.params[:, : len(fitted.coefficients)]
        shift = fitted.center @ coefficients.T + fitted.offset_center[:, None]
        if isinstance(fitted.curve, ParametricCurve):
            curves = (replace(fitted.curve, working=each) for each in self._replicates.curves)
            pairs = zip(curves, shift[stratum].T, strict=True)
            with np.errstate(divide="ignore"):
                values = np.array([curve.at_zero(stratum, time, by) for curve, by in pairs]).T
        else:
            values = self._cumhaz(stratum, time) * np.exp(-shift[stratum])
        suffixes = [f"[{name}]" if name else "" for name in self._strata]
        names = [f"cumhaz({t:g}){suffixes[s]}" for s, t in zip(stratum, time, strict=True)]
        return pd.concat([draws, pd.DataFrame(values.T, draws.index, names)], axis=1)

    def _cumhaz(self, stratum: Ints, time: Floats) -> Floats:
        """Return the draws of the baseline at the covariates' centre, (points, replicates)."""
        return unpack_curves(self._fitted.curve, self._replicates, stratum, time)

    def _param_factors(self) -> CovarianceFactors:
        """Return the factors of the parameters' covariance, (replicates, parameters)."""
        return _factors_of_draws(self._replicates.params)

    def _curve_factors(self, sums: BaselineSums) -> CovarianceFactors:
        """Return the factors of the covariance of sums of the baseline, (replicates, sums)."""
        values = self._cumhaz(sums.stratum, sums.time)
        return _factors_of_draws(group_sum(sums.column, sums.columns, values, sums.weight).T)


def _factors_of_draws(draws: Floats) -> CovarianceFactors:
    """Return the factors whose product is the covariance of draws, (replicates, quantities)."""
    scaled = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
    return CovarianceFactors(scaled, scaled)
