"""Inference from the full likelihood: ratio tests, the profile interval, AIC and BIC."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from frailtymodels._utils._messages import ConvergenceWarning, DataWarning, warn
from frailtymodels.baselines._base import STEPS
from frailtymodels.data._cells import TermCells
from frailtymodels.dependence._interface import Theta
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimate import Parameters
from frailtymodels.estimation._estimator import Solution
from frailtymodels.estimation._method import MLE
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.search._one_theta import Controls
from frailtymodels.fit._cautions import HEAVY_TIES, of_weights_as_counts
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import critical_value

from ._matching import match_rows
from ._nesting import dropped_variances, free_parameters, why_incomparable, why_not_nested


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


def ratio_test(
    full: float, restricted: float, df: int, zeros: int, note: str
) -> LikelihoodRatioTest:
    """``zeros`` counts the variances that the restricted model puts at the end of their range."""
    statistic = max(2 * (full - restricted), 0.0)
    pvalue = special.chdtrc(df, statistic)
    if zeros:
        pvalue = (pvalue + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2
        note += (
            "Independence is on the boundary, so p is from a 50:50 mixture of "
            f"chi-squared({df - 1}) and chi-squared({df})."
        ) + f" With {zeros} variances at 0, that is an upper bound on p." * (zeros > 1)
    return LikelihoodRatioTest(float(statistic), float(pvalue), df, note)


class Likelihood:
    """The maximum-likelihood fit of a fit's model, found anew if the fit is not that."""

    def __init__(
        self, fit: Fit, purpose: str, *, free_theta: bool, step_baseline: bool = False
    ) -> None:
        rows, settings = fit.rows(purpose), fit.settings
        position, self.note = rows.fitted.tie_position, ""
        if not settings.method.has_likelihood or (
            step_baseline and not settings.baseline.jumps_at_events
        ):
            heavy = fit.estimate.diagnostics.tie_heaviness > HEAVY_TIES
            ties = "random" if heavy or settings.ties is None else "breslow"
            position = position if ties == settings.ties else None  # type: ignore[assignment]
            settings = replace(settings, baseline=STEPS, method=MLE, ties=ties)
            self.note = (
                "A pseudo-likelihood has no ratio test, so this comes from new fits with "
                f"method='mle', ties={ties!r}. "
            )
        settings = replace(
            settings,
            controls=Controls(reltol=fit.dependence.reltol, threads=settings.controls.threads),
            theta=None if free_theta else settings.theta,
        )
        self.problem = Problem(rows.data, fit.dependence, settings, position)
        estimate = fit.estimate
        freed = free_theta and fit.settings.theta is not None
        if self.note or freed or estimate.diagnostics.failure:
            estimate = self.problem.estimate(sandwich=False)
            self.check(estimate.diagnostics.failure)
        self.fit = replace(fit, settings=settings, estimate=estimate)
        self.best: Parameters = estimate.parameters
        self.llf = estimate.llf
        self.boundary = estimate.diagnostics.boundary

    def at(self, theta: Theta, near: Parameters | None = None) -> Solution:
        found = self.problem.refit(near or self.best, theta)
        self.check(found.failure)
        return found.point

    @staticmethod
    def check(failure: str | None) -> None:
        if failure:
            warn(
                f"A likelihood fit behind this result did not converge: {failure}. Do not use it.",
                ConvergenceWarning,
            )


def test_frailty(fit: Fit) -> LikelihoodRatioTest:
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True)
    independence = fit.law.independence
    null = (
        likelihood.llf if likelihood.best.theta == independence else likelihood.at(independence).llf
    )
    return ratio_test(likelihood.llf, null, 1, 1, likelihood.note + weights_note(fit))


def weights_note(fit: Fit) -> str:
    for caution in of_weights_as_counts(fit, "A likelihood ratio", "a Wald test with a sandwich"):
        warn(*caution)
    if fit.counts.weighted and fit.counts.whole_weights and fit.cov_type != "oim":
        warn(
            "The fit's errors read the weights as sampling weights, but a likelihood ratio reads "
            "them as counts of repeated clusters. For sampling weights use a Wald test.",
            DataWarning,
        )
    return "Weights count as repeated clusters. " * fit.counts.weighted


def profile_interval(fit: Fit, alpha: float) -> tuple[float, float]:
    cut, family = critical_value(alpha), fit.law
    if not fit.settings.method.has_likelihood:
        raise ValueError(
            "A profile interval needs a likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    likelihood = Likelihood(fit, "The profile interval", free_theta=True)
    weights_note(fit)
    nearest = {likelihood.best.theta: likelihood.best}

    def deviance(theta: float) -> float:
        point = likelihood.at(theta, nearest[min(nearest, key=lambda known: abs(known - theta))])
        nearest[theta] = likelihood.problem.scale.parameters(point)
        return 2 * (likelihood.llf - point.llf)

    def stride(theta: float, taken: int) -> float:
        return min(0.1 * 2**taken, 0.8) * (theta + 0.2)

    lower, upper = (
        profile_limit(deviance, cut, likelihood.best.theta, end, stride, tolerance=1e-8)
        for end in family.range
    )
    return 0.0 if lower is None else lower, family.upper if upper is None else upper


def profile_limit(
    deviance: Callable[[float], float],
    cut: float,
    estimate: float,
    end: float,
    stride: Callable[[float, int], float],
    tolerance: float,
) -> float | None:
    """Where the root of the deviance first reaches ``cut``; None if not before ``end``.

    The search walks out from the estimate, so that each fit starts near the last. ``stride`` gives
    the length of a step from where it starts and how many were taken before.
    """

    @functools.cache
    def excess(place: float) -> float:
        return -cut if place == estimate else math.sqrt(max(deviance(place), 0)) - cut

    inside, taken = estimate, 0
    while inside != end:
        step = stride(inside, taken)
        trial = end if abs(end - inside) <= step else inside + math.copysign(step, end - inside)
        if excess(trial) > 0:
            return float(optimize.brentq(excess, inside, trial, xtol=tolerance))
        inside, taken = trial, taken + 1
    return None


def aic(fit: Fit) -> float:
    return _information_criterion(fit, 2)


def bic(fit: Fit) -> float:
    return _information_criterion(fit, math.log(fit.counts.events))


def _information_criterion(fit: Fit, penalty: float) -> float:
    if not fit.settings.method.has_likelihood:
        raise NoLikelihoodError(
            "AIC and BIC need a maximised likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    return -2 * fit.estimate.llf + penalty * free_parameters(fit)


def compare_lr_test(full: Fit, restricted: Fit) -> LikelihoodRatioTest:
    reason = why_incomparable(full, restricted) or why_not_nested(full, restricted)
    if reason:
        raise ValueError(f"These fits cannot be compared by their likelihoods: {reason}.")
    if not (full.converged and restricted.converged):
        warn("One of the two fits did not converge, so the test is doubtful.", ConvergenceWarning)
    null = _on_equal_terms(full, restricted)
    zeros = dropped_variances(full, restricted)
    df = free_parameters(full) - free_parameters(restricted)
    return ratio_test(full.estimate.llf, null, df, zeros, weights_note(full))


def _on_equal_terms(full: Fit, restricted: Fit) -> float:
    """The restricted log-likelihood, with the full fit's order of ties and with its cells.

    That order can depend on the covariates, and the error of expectation propagation on the cells.
    """
    (wide, fitted, *_), (data, own, *_) = full.rows("The test"), restricted.rows("The test")
    finer = wide.cells is not None and restricted.settings.theta is None
    if full.settings.ties != "random" and not (finer and wide.n_units > data.n_units):
        return restricted.estimate.llf
    order, dependence, start = (
        match_rows(full, restricted)[0],
        restricted.dependence,
        restricted.parameters,
    )
    position = fitted.tie_position[order] if full.settings.ties == "random" else own.tie_position
    settings = restricted.settings
    if finer and wide.cells is not None:
        terms = (
            data.cells.by_row()
            if data.cells
            else [TermCells(data.cluster, np.ones((len(order), 1)), data.n_clusters)]
        )
        cells = wide.cells.with_terms(terms, order)
        data = replace(data, cluster=wide.cluster[order], weights=wide.weights, cells=cells)
        settings = replace(settings, controls=full.settings.controls)
        if dependence.family:
            dependence = NormalEffects([Covariance("", ["1"], True, np.eye(1))])
            start = replace(start, theta=np.array([start.theta]))
    found = Problem(data, dependence, settings, position).refit(start, settings.theta)
    Likelihood.check(found.failure)
    return found.point.llf
