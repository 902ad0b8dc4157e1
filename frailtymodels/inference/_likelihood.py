"""Inference from the full likelihood: ratio tests, the profile interval, AIC and BIC."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from .._messages import ConvergenceWarning, warn
from .._native.sums import group_sum
from ..data._survival import SurvivalData
from ..estimation._estimate import Parameters
from ..estimation._estimator import Solution
from ..estimation._problem import Problem
from ..estimation._settings import NONPARAMETRIC
from ..estimation._solver import Controls
from ..estimation._ties import dense_rank
from ._cautions import HEAVY_TIES, of_weights_as_counts
from ._fit import Fit
from ._matching import match_rows
from ._wald import critical_value

_NESTED_BASELINES = {("exponential", "weibull"), ("exponential", "gompertz")}


class NoLikelihoodError(ValueError, AttributeError):
    """Also an AttributeError, so that table packages can probe for ``aic``."""


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """A likelihood-ratio test. Like statsmodels', it unpacks as ``statistic, pvalue, df``."""

    statistic: float
    pvalue: float
    df: int
    note: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __repr__(self) -> str:
        head = f"Likelihood ratio {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.3g}."
        return f"{head}\n{self.note}".strip()


def _ratio_test(
    full: float, restricted: float, df: int, boundary: bool, note: str
) -> LikelihoodRatioTest:
    statistic = max(2 * (full - restricted), 0.0)
    pvalue = special.chdtrc(df, statistic)
    if boundary:
        pvalue = (pvalue + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2
        note += (
            "Independence is on the boundary, so p is from a 50:50 mixture of "
            f"chi-squared({df - 1}) and chi-squared({df})."
        )
    return LikelihoodRatioTest(float(statistic), float(pvalue), df, note)


class Likelihood:
    """The maximum-likelihood fit of a fit's model, found anew if the fit is not that."""

    def __init__(
        self, fit: Fit, purpose: str, *, free_theta: bool, step_baseline: bool = False
    ) -> None:
        rows, settings = fit.rows(purpose), fit.settings
        position, self.note = rows.fitted.tie_position, ""
        if settings.method != "mle" or (step_baseline and settings.baseline != NONPARAMETRIC):
            heavy = fit.estimate.diagnostics.tie_heaviness > HEAVY_TIES
            ties = "random" if heavy or settings.ties is None else "breslow"
            position = position if ties == settings.ties else None  # type: ignore[assignment]
            settings = replace(settings, baseline=NONPARAMETRIC, method="mle", ties=ties)
            self.note = (
                "A pseudo-likelihood has no ratio test, so this comes from new fits with "
                f"method='mle', ties={ties!r}. "
            )
        settings = replace(
            settings, controls=Controls(), theta=None if free_theta else settings.theta
        )
        self.problem = Problem(rows.data, fit.family, settings, position)
        estimate = fit.estimate
        if self.note or settings.theta != fit.settings.theta or estimate.diagnostics.failure:
            estimate = self.problem.estimate(sandwich=False)
            self._check(estimate.diagnostics.failure)
        self.best: Parameters = estimate.parameters
        self.llf = estimate.llf
        self.theta_is_free = settings.theta is None and estimate.diagnostics.boundary is None

    def at(self, theta: float, near: Parameters | None = None) -> Solution:
        found = self.problem.refit(near or self.best, theta)
        self._check(found.failure)
        return found.point

    @staticmethod
    def _check(failure: str | None) -> None:
        if failure:
            warn(
                f"A likelihood fit behind this result did not converge: {failure}. Do not use it.",
                ConvergenceWarning,
            )


def test_frailty(fit: Fit) -> LikelihoodRatioTest:
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True)
    independence = fit.family.independence
    null = (
        likelihood.llf if likelihood.best.theta == independence else likelihood.at(independence).llf
    )
    return _ratio_test(likelihood.llf, null, 1, True, likelihood.note + _weights_note(fit))


def _weights_note(fit: Fit) -> str:
    for caution in of_weights_as_counts(fit, "A likelihood ratio", "a Wald test with a sandwich"):
        warn(*caution)
    return "Weights count as repeated clusters. " * fit.counts.weighted


def profile_interval(fit: Fit, alpha: float) -> tuple[float, float]:
    cut, family = critical_value(alpha), fit.family
    if fit.settings.method != "mle":
        raise ValueError(
            "A profile interval needs a likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    likelihood = Likelihood(fit, "The profile interval", free_theta=True)
    _weights_note(fit)
    nearest = {likelihood.best.theta: likelihood.best}

    @functools.cache
    def excess(theta: float) -> float:
        point = likelihood.at(theta, nearest[min(nearest, key=lambda known: abs(known - theta))])
        nearest[theta] = likelihood.problem.parameters(point)
        return math.sqrt(max(2 * (likelihood.llf - point.llf), 0)) - cut

    def limit(end: float, if_open: float) -> float:
        inside, share = likelihood.best.theta, 0.1
        while inside != end:
            step = share * (inside + 0.2)
            trial = end if abs(end - inside) <= step else inside + math.copysign(step, end - inside)
            if excess(trial) > 0:
                return float(optimize.brentq(excess, inside, trial, xtol=1e-8))
            inside, share = trial, min(2 * share, 0.8)
        return if_open

    low, high = family._range
    return limit(low, 0.0), limit(high, family.upper)


def free_parameters(fit: Fit) -> int:
    return len(fit.parameters.vector) - (fit.settings.theta is not None)


def aic(fit: Fit) -> float:
    return _information_criterion(fit, 2)


def bic(fit: Fit) -> float:
    return _information_criterion(fit, math.log(fit.counts.events))


def _information_criterion(fit: Fit, penalty: float) -> float:
    if fit.settings.method != "mle":
        raise NoLikelihoodError(
            "AIC and BIC need a maximised likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    return -2 * fit.estimate.llf + penalty * free_parameters(fit)


def _outcomes(data: SurvivalData) -> np.ndarray:
    """What the likelihood is of, in an order that does not depend on the rows'."""
    start = np.zeros(len(data.time)) if data.start is None else data.start
    table = np.array([data.weights[data.cluster], start, data.status, data.time])
    return table[:, np.lexsort(table)]


def _partition(data: SurvivalData, group: np.ndarray) -> np.ndarray:
    return np.sort(np.bincount(group, data.time + data.status + 1))


def _same_partition(a: SurvivalData, b: SurvivalData, name: str) -> bool:
    first, second = _partition(a, getattr(a, name)), _partition(b, getattr(b, name))
    return len(first) == len(second) and np.allclose(first, second, 1e-10, 0)


def why_incomparable(first: Fit, second: Fit) -> str | None:
    """Why two fits' likelihoods are not on one scale, if they are not."""
    if first.settings.method != "mle" or second.settings.method != "mle":
        return "a pseudo-likelihood fit does not maximise a likelihood; fit with method='mle'"
    steps = first.settings.baseline == NONPARAMETRIC
    if steps != (second.settings.baseline == NONPARAMETRIC):
        return (
            "a parametric baseline gives a density and a nonparametric one gives probabilities "
            "of jumps; compare the curves with plot_cumhaz(nonparametric=True)"
        )
    a, b = first.data, second.data
    if a is None or b is None:
        return "remove_data() took away the rows, so they cannot be checked to be the same"
    if len(a.time) != len(b.time) or not np.array_equal(_outcomes(a), _outcomes(b)):
        return (
            f"the fits are on different rows, times or weights ({len(a.time)} and {len(b.time)} "
            "rows); a missing value in a covariate drops its row"
        )
    if a.left_truncation != b.left_truncation:
        return "only one fit is conditional on survival to entry"
    if steps and not _same_partition(a, b, "stratum"):
        return "nonparametric baselines with different strata have different jumps"
    tied = first.estimate.diagnostics.tied_events > 0
    if steps and tied and first.settings.ties != second.settings.ties:
        return "the fits treat ties differently"
    return None


def _why_not_nested(full: Fit, restricted: Fit) -> str | None:
    a, b = full.rows("The test").data, restricted.rows("The test").data
    if free_parameters(full) <= free_parameters(restricted):
        return "the restricted fit must have fewer parameters; to choose among families, use aic"
    independent = restricted.settings.theta == restricted.family.independence
    if not independent and (
        full.family.name != restricted.family.name or not _same_partition(a, b, "cluster")
    ):
        return "fits with different families or clusters are not nested; use aic"
    if full.settings.theta is not None and not (
        full.settings.theta == restricted.settings.theta
        or (independent and full.settings.theta == full.family.independence)
    ):
        return "theta is fixed in the full fit, but not at that value in the restricted one"
    baselines = restricted.settings.baseline, full.settings.baseline
    if baselines[0] != baselines[1] and baselines not in _NESTED_BASELINES:
        return "a {} baseline is not a special case of a {} one; use aic".format(*baselines)
    source, sure = match_rows(full, restricted)
    if sure.sum() < min(len(sure), 2 * (a.exog.shape[1] + a.n_strata) + 10):
        return "their rows are in different orders and cannot be matched; sort the frames alike"
    rows, others = source[sure], np.flatnonzero(sure)
    stratum = dense_rank(a.stratum[rows])
    if len(np.unique(stratum + 1j * b.stratum[others])) > stratum.max() + 1:
        return "the full fit's strata do not subdivide the restricted one's; use aic"
    known = np.column_stack([a.exog[rows], b.exog[others], b.offset[others] - a.offset[rows]])
    known -= (group_sum(stratum, a.n_strata, known).T[:, stratum] / np.bincount(stratum)[stratum]).T
    known /= np.linalg.norm(known, axis=0) + 1e-6
    wide, narrow = np.split(known, [a.exog.shape[1]], axis=1)
    if np.linalg.norm(narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=None)[0]) > 1e-5:
        return "the restricted fit has a covariate or offset that the full one lacks; use aic"
    return None


def compare_lr_test(full: Fit, restricted: Fit) -> LikelihoodRatioTest:
    reason = why_incomparable(full, restricted) or _why_not_nested(full, restricted)
    if reason:
        raise ValueError(f"These fits cannot be compared by their likelihoods: {reason}.")
    if not (full.converged and restricted.converged):
        warn("One of the two fits did not converge, so the test is doubtful.", ConvergenceWarning)
    null = restricted.estimate.llf
    if full.settings.ties == "random":
        # The order of ties can depend on the covariates; both fits must use one order.
        position = full.rows("The test").fitted.tie_position[match_rows(full, restricted)[0]]
        data = restricted.rows("The test").data
        problem = Problem(data, restricted.family, restricted.settings, position)
        null = problem.refit(restricted.parameters, restricted.settings.theta).point.llf
    boundary = (
        full.settings.theta is None and restricted.settings.theta == restricted.family.independence
    )
    df = free_parameters(full) - free_parameters(restricted)
    return _ratio_test(full.estimate.llf, null, df, boundary, _weights_note(full))
