"""Inference from the full likelihood: ratio tests, the profile interval, AIC and BIC.

    statistic = 2 (llf of the full model - llf of the restricted one),
    AIC = -2 llf + 2 k,    BIC = -2 llf + k log(events),

where llf is the maximised log-likelihood and k the number of free parameters. After ``reml=True``
only the tests and profiles of theta use the restricted likelihood, since it changes its meaning
with the covariates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from frailtymodels._utils._messages import ConvergenceWarning, DataWarning, warn
from frailtymodels._utils._types import Ints
from frailtymodels.baselines._base import STEPS
from frailtymodels.data._cells import TermCells
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimate import Parameters
from frailtymodels.estimation._estimator import Solution
from frailtymodels.estimation._maxima import highest
from frailtymodels.estimation._method import MLE
from frailtymodels.estimation._newton import Controls
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.few_groups._restricted import restricted_at
from frailtymodels.fit._cautions import HEAVY_TIES, weight_cautions
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._intervals import critical_value

from ._matching import match_rows
from ._nesting import dropped_variances, free_parameters, why_incomparable, why_not_nested
from ._profile_search import profile_limit
from ._test_result import ChiSquaredTest

WITHOUT_REML = (
    "Restricted likelihoods cannot compare covariates, so this comes from fits without reml. "
    "With few groups, test a group-level term by its t or F test, as the ratio's p is too small. "
)
WITH_REML = "The likelihoods are the restricted ones. "


class NoLikelihoodError(ValueError, AttributeError):
    """The error raised when a fit has no likelihood to report.

    It is also an AttributeError, so that table packages can probe for ``aic``.
    """


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(ChiSquaredTest):
    """A likelihood-ratio test. Like statsmodels', it unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    statistic : float
        Twice the full model's gain in log-likelihood over the restricted one.
    pvalue : float
        The p-value, which allows for a variance that is tested at the end of its range.
    df : int
        The number of parameters that the restricted model lacks.
    note : str
        How the test was made, where that is not plain; otherwise empty.
    """

    _statistic_name = "Likelihood ratio"


def ratio_test(
    full: float, restricted: float, df: int, zeros: int, note: str
) -> LikelihoodRatioTest:
    """Compare two maximised log-likelihoods.

    ``zeros`` counts the variances that the restricted model puts at the end of their range.
    """
    statistic = max(2 * (full - restricted), 0.0)
    pvalue = special.chdtrc(df, statistic)
    if zeros:
        pvalue = (pvalue + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2
        note += (
            "Independence is on the boundary, so p is from a 50:50 mixture of "
            f"chi-squared({df - 1}) and chi-squared({df})."
        )
        if zeros > 1:
            note += f" With {zeros} variances at 0, that is an upper bound on p."
    return LikelihoodRatioTest(float(statistic), float(pvalue), df, note)


class Likelihood:
    """The maximum-likelihood fit of a fit's model, found anew if the fit is not that.

    ``purpose`` names the caller in errors. ``free_theta`` estimates a theta that the fit held, and
    ``step_baseline`` replaces a parametric baseline. ``best`` and ``llf`` are the maximum's
    parameters and log-likelihood, ``fit`` is the whole fit, and ``note`` tells the user of a change
    of method. A fit by the restricted likelihood is made again without it, unless the question is
    ``about_theta``: then ``reml`` is true, and ``llf`` and ``at`` give the restricted criterion.
    """

    def __init__(
        self,
        fit: Fit,
        purpose: str,
        *,
        free_theta: bool,
        step_baseline: bool = False,
        about_theta: bool = False,
    ) -> None:
        fit.require_unshrunk(purpose)
        rows, settings = fit.rows(purpose), fit.settings
        if free_theta and not (fit.schema.cluster or fit.schema.effects):
            raise ValueError(f"{purpose} needs a frailty, so add a cluster() term to the formula.")
        position: Ints | None = rows.fitted.tie_position
        self.note = ""
        if not settings.method.has_likelihood or (
            step_baseline and not settings.baseline.jumps_at_events
        ):
            heavy = fit.estimate.diagnostics.tie_heaviness > HEAVY_TIES
            ties = "random" if heavy or settings.ties is None else "breslow"
            if ties != settings.ties:
                position = None
            settings = replace(settings, baseline=STEPS, method=MLE, ties=ties)
            self.note = (
                "A pseudo-likelihood has no ratio test, so this comes from new fits with "
                f"method='mle', ties={ties!r}. "
            )
        self.reml = fit.reml and about_theta
        if fit.reml and not about_theta:
            self.note = WITHOUT_REML
        settings = replace(
            settings,
            controls=Controls(reltol=fit.dependence.reltol, threads=settings.controls.threads),
            theta=None if free_theta else settings.theta,
        )
        self.problem = Problem(rows.data, fit.dependence, settings, position)
        estimate = fit.estimate
        freed = free_theta and fit.settings.theta is not None
        if self.reml:
            self.note = WITH_REML
            self.check(estimate.diagnostics.failure)
        elif self.note or freed or estimate.diagnostics.failure:
            estimate = self.problem.estimate(sandwich=False)
            if fit.reml:  # as the fit's own llf was found
                estimate = highest(self.problem, estimate, sandwich=False)
            self.check(estimate.diagnostics.failure)
        self.fit = replace(fit, settings=settings, estimate=estimate)
        self.best: Parameters = estimate.parameters
        self.llf = estimate.llf if estimate.restricted_llf is None else estimate.restricted_llf
        self.boundary = estimate.diagnostics.boundary

    def at(self, theta: Theta, near: Parameters | None = None) -> Solution:
        """Maximise with theta held, starting from ``near`` or else from the maximum."""
        if self.reml:
            point = restricted_at(self.problem, near or self.best, theta)
            self.check(None if math.isfinite(point.llf) else "the information is singular")
            return point
        found = self.problem.refit(near or self.best, theta)
        self.check(found.failure)
        return found.point

    @staticmethod
    def check(failure: str | None) -> None:
        """Warn if a search failed, for the reason given."""
        if failure:
            warn(
                f"A likelihood fit behind this result did not converge: {failure}. Do not use it.",
                ConvergenceWarning,
            )


def test_frailty(fit: Fit) -> LikelihoodRatioTest:
    """Test a model with one frailty against independence."""
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True, about_theta=True)
    independence = fit.law.independence
    at_independence = likelihood.best.theta == independence
    null = likelihood.llf if at_independence else likelihood.at(independence).llf
    return ratio_test(likelihood.llf, null, df=1, zeros=1, note=likelihood.note + weights_note(fit))


def weights_note(fit: Fit) -> str:
    """Warn if a likelihood ratio would misread the weights, and return a note on them."""
    for caution in weight_cautions(fit, "A likelihood ratio", "a Wald test with a sandwich"):
        warn(*caution)
    if fit.counts.weighted and fit.counts.whole_weights and fit.cov_type != "oim":
        warn(
            "The fit's errors read the weights as sampling weights, but a likelihood ratio reads "
            "them as counts of repeated clusters. For sampling weights use a Wald test.",
            DataWarning,
        )
    if fit.counts.row_weighted and fit.cov_type != "oim":
        warn(
            "A likelihood ratio reads the row weights as counts of repeated rows. For sampling "
            "weights use a Wald test, whose errors are the sandwich's.",
            DataWarning,
        )
    return "Weights count as repeated clusters. " if fit.counts.weighted else ""


def profile_interval(fit: Fit, alpha: float) -> tuple[float, float]:
    """Return the profile-likelihood interval for theta, in a model with one frailty."""
    cut, family = critical_value(alpha), fit.law
    if not fit.settings.method.has_likelihood:
        raise ValueError(
            "A profile interval needs a likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    likelihood = Likelihood(fit, "The profile interval", free_theta=True, about_theta=True)
    weights_note(fit)
    estimate = likelihood.fit.scalar_theta
    solved = {estimate: likelihood.best}

    def deviance(theta: float) -> float:
        nearest = min(solved, key=lambda known: abs(known - theta))
        point = likelihood.at(theta, near=solved[nearest])
        solved[theta] = likelihood.problem.scale.parameters(point)
        return 2 * (likelihood.llf - point.llf)

    def stride(theta: float, taken: int) -> float:
        return min(0.1 * 2**taken, 0.8) * (theta + 0.2)

    lower, upper = (
        profile_limit(deviance, cut, estimate, end, stride, tolerance=1e-8) for end in family.range
    )
    return 0.0 if lower is None else lower, family.upper if upper is None else upper


def aic(fit: Fit) -> float:
    """Return Akaike's information criterion."""
    return _information_criterion(fit, 2)


def bic(fit: Fit) -> float:
    """Return the Bayesian information criterion, with the events as the sample size."""
    return _information_criterion(fit, math.log(fit.counts.events))


def _information_criterion(fit: Fit, penalty: float) -> float:
    """Return -2 llf plus ``penalty`` for each free parameter."""
    if not fit.settings.method.has_likelihood:
        raise NoLikelihoodError(
            "AIC and BIC need a maximised likelihood, and this is a pseudo-likelihood fit. "
            "Fit with method='mle'."
        )
    return -2 * fit.estimate.plain_llf + penalty * free_parameters(fit)


def compare_lr_test(full: Fit, restricted: Fit) -> LikelihoodRatioTest:
    """Test a fit against one nested in it, or say why the two cannot be compared."""
    reason = why_incomparable(full, restricted) or why_not_nested(full, restricted)
    if reason:
        raise ValueError(f"These fits cannot be compared by their likelihoods: {reason}.")
    if not (full.converged and restricted.converged):
        warn("One of the two fits did not converge, so the test is doubtful.", ConvergenceWarning)
    null = _restricted_llf(full, restricted)
    zeros = dropped_variances(full, restricted)
    df = int(free_parameters(full) - free_parameters(restricted))
    note = WITHOUT_REML * (full.reml or restricted.reml) + weights_note(full)
    return ratio_test(full.estimate.llf, null, df, zeros, note)


def _restricted_llf(full: Fit, restricted: Fit) -> float:
    """Return the restricted log-likelihood, with the full fit's order of ties and with its cells.

    That order can depend on the covariates, and the error of expectation propagation on the cells.
    """
    full_rows, own_rows = full.rows("The test"), restricted.rows("The test")
    data, settings = own_rows.data, restricted.settings
    random_ties = full.settings.ties == "random"
    borrows_cells = full_rows.data.cells is not None and settings.theta is None
    if not random_ties and not (borrows_cells and full_rows.data.n_units > data.n_units):
        return restricted.estimate.llf

    order = match_rows(full, restricted).source
    position = full_rows.fitted.tie_position[order] if random_ties else own_rows.fitted.tie_position
    dependence, start = restricted.dependence, restricted.parameters
    if borrows_cells:
        if data.cells is None:  # on cells, a lognormal frailty is a normal random intercept
            dependence = NormalEffects([Covariance("", ["1"], True, np.eye(1))])
            start = replace(start, theta=np.array([start.theta]))
        data = _on_cells_of(full_rows.data, data, order)
        settings = replace(settings, controls=full.settings.controls)
    found = Problem(data, dependence, settings, position).refit(start, settings.theta)
    Likelihood.check(found.failure)
    return found.point.llf


def _on_cells_of(full: SurvivalData, data: SurvivalData, order: Ints) -> SurvivalData:
    """Give ``data`` the cells and clusters of ``full``, whose rows ``order`` are its own."""
    assert full.cells is not None
    if data.cells is None:
        terms = [TermCells(data.cluster, np.ones((len(order), 1)), data.n_clusters)]
    else:
        terms = data.cells.by_row()
    cells = full.cells.with_terms(terms, order)
    return replace(data, cluster=full.cluster[order], weights=full.weights, cells=cells)
