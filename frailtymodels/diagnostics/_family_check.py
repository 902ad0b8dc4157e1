"""Whether the frailty's family fits: the gradient function, and a score test built on it.

The gradient function (Verbeke and Molenberghs 2013) at the frailty w is

    mean over clusters of  w^N exp(-w H) / phi(N, H),

where N is a cluster's events, H its cumulative hazard at frailty 1, and phi the mean of the
numerator under the fitted law. Less 1, it is the score for moving a little of the law's mass to w.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._native.kernel import Posterior, Quadrature
from frailtymodels._native.sums import group_sum
from frailtymodels._utils._messages import FrailtyWarning, check_alpha, warn
from frailtymodels._utils._types import Floats
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._sample import Spells
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import (
    require_closed_form,
    require_constant_effects,
    require_proportional,
)
from frailtymodels.inference._likelihood import Likelihood
from frailtymodels.inference._test_result import ChiSquaredTest
from frailtymodels.uncertainty._intervals import critical_value

_DEGREES = [3, 4]
_TILTED_MASS = 0.95, 0.85, 0.7, 0.5, 0.3, 0.15, 0.07, 0.03  # E exp(-s w), which sets each s
_FEW_CLUSTERS = 50
_BUILTIN = Quadrature("builtin")
_REFITTED = "This comes from a new fit with method='mle'. "


@dataclass(frozen=True, repr=False)
class FamilyTest(ChiSquaredTest):
    """A score test of the frailty's family. It unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    statistic : float
        The score statistic.
    pvalue : float
        Its chi-squared p-value. A small one says that the family does not fit.
    df : int
        The degrees of freedom.
    note : str
        Whether the model was fitted anew, and whether the test has little power; otherwise empty.
    """

    _statistic_name = "Score statistic"


class _Ratios(NamedTuple):
    """Each unit's likelihood under other laws over that under the fitted one, (units, laws)."""

    value: Floats
    by_hazard: Floats  # the derivative of the log ratio in the unit's cumulative hazard
    by_theta: Floats  # and in theta


class _Check:
    """The maximum-likelihood fit, and each cluster's influence on it."""

    def __init__(self, fit: Fit, purpose: str) -> None:
        require_closed_form(fit, purpose, "compare_families()")
        require_proportional(fit, purpose, "compare_families()")
        require_constant_effects(fit, purpose, "compare_families()")
        likelihood = Likelihood(fit, purpose, free_theta=False)
        problem, self.note = likelihood.problem, likelihood.note and _REFITTED
        self.fitted, self.law, self.theta = likelihood.best, fit.law, likelihood.fit.scalar_theta
        if self.theta == self.law.independence:
            raise ValueError(
                f"{purpose} has no law to check: theta is at independence, so the frailty is "
                "constant."
            )
        if not self.law.is_solution(likelihood.boundary):
            warn(*self.law.boundary_caution(self.theta, "strongest"))
        if fit.counts.clusters < _FEW_CLUSTERS:
            warn(
                f"{purpose} needs many clusters. With {fit.counts.clusters} it sees little, and "
                "its errors are rough.",
                FrailtyWarning,
            )
        point, data = likelihood.at(self.theta), problem.data
        with np.errstate(all="ignore"):
            self._uncertainty = point.uncertainty(True, problem.free(point, likelihood.boundary))
            self._params = problem.scale.factors(self._uncertainty, self.fitted).left
        self.sample, self.kernel = problem.estimator.sample, self.law.kernel(self.theta, _BUILTIN)
        self.events, self.hazard = data.unit_events, self.sample.by_unit(point.row_hazard())
        self.posterior = self.kernel.posterior(self.events, self.hazard)
        self.exposed = (self.hazard > 0) | (self.events > 0)

        self._expand_hazards(data)

    def _expand_hazards(self, data: SurvivalData) -> None:
        """Write each unit's hazard as a sum of terms, and find its slopes in the coefficients."""
        spells = Spells.of(data)
        exog, linear = self.fitted.centred(data.exog, data.offset, data.stratum)
        row, unit, time, sign = spells.row, spells.unit, spells.time, np.ones(len(spells.row))
        if spells.start is not None:  # the baseline at a spell's start is subtracted
            row, unit = np.tile(row, 2), np.tile(unit, 2)
            time, sign = np.append(time, spells.start), np.append(sign, -sign)
        #: A unit's hazard is the sum of its terms' risk times the baseline there.
        self._unit, self._stratum, self._time = unit, data.stratum[row], time
        self._risk = sign * np.exp(linear[row])
        terms = self._risk * self.fitted.curve.at(self._stratum, time)
        self._hazard_by_coefficients = group_sum(unit, len(self.hazard), exog, terms, row)

    def scores(self, ratios: _Ratios) -> tuple[Floats, Floats]:
        """Return each law's score, the sum of its ratios less 1, and each cluster's share.

        The shares, (clusters, laws), include the cluster's influence through the estimates.
        """
        sample, exposed = self.sample, self.exposed[:, None]
        own = sample.weighted_by_cluster(np.where(exposed, ratios.value - 1, 0))
        by_hazard, by_theta = (
            np.where(exposed, sample.weight[:, None] * ratios.value * slope, 0)
            for slope in ratios[1:]
        )
        by_params = np.vstack([self._hazard_by_coefficients.T @ by_hazard, by_theta.sum(axis=0)])
        through = self._params[:, : len(by_params)] @ by_params
        column = np.zeros(len(self._time), int)
        for k, slope in enumerate(by_hazard.T):
            sums = BaselineSums(
                columns=1,
                column=column,
                stratum=self._stratum,
                time=self._time,
                weight=slope[self._unit] * self._risk,
            )
            with np.errstate(all="ignore"):
                through[:, k] += self._uncertainty.curve(sums).left[:, 0]
        if self.fitted.curve.continuous:  # its factors have a row for each parameter, not cluster
            through = self._uncertainty.influence @ through  # type: ignore[attr-defined]
        return own.sum(axis=0), own + through[: len(own)]  # a penalty adds further rows

    def at_points(self, w: Floats) -> _Ratios:
        """Return the ratios for the laws that put all their mass at one of the frailties ``w``."""
        events, hazard, posterior = self.events[:, None], self.hazard[:, None], self.posterior
        with np.errstate(all="ignore"):
            value = np.exp(events * np.log(w) - hazard * w - posterior.log_phi[:, None])
        return _Ratios(
            value, by_hazard=posterior.mean[:, None] - w, by_theta=-posterior.dlog_phi[:, None]
        )

    def tilted(self, s: Floats) -> _Ratios:
        """Return the ratios for the fitted law times exp(-s w): averages of those at points."""
        events, hazard = np.broadcast_arrays(self.events[:, None], self.hazard[:, None] + s)
        after, prior = self.kernel.posterior(events, hazard), self.prior(s)
        return _Ratios(
            np.exp(after.log_phi - self.posterior.log_phi[:, None] - prior.log_phi),
            self.posterior.mean[:, None] - after.mean,
            after.dlog_phi - self.posterior.dlog_phi[:, None] - prior.dlog_phi,
        )

    def quantiles(self, levels: Floats) -> Floats:
        """Return the fitted law's quantiles."""
        no_events, no_hazard = np.zeros(1, int), np.zeros(1)
        with np.errstate(all="ignore"):
            return self.law.posterior_quantiles(levels, no_events, no_hazard, self.theta)[0]

    def prior(self, s: Floats) -> Posterior:
        """Return the fitted law tilted by exp(-s w), whose ``log_phi`` is log E[exp(-s w)]."""
        return self.kernel.posterior(np.zeros(s.shape, int), s)


def gradient_function(fit: Fit, alpha: float | None) -> pd.DataFrame:
    """Tabulate the gradient function over the middle 95% of the fitted law.

    With ``alpha`` the table has a pointwise band.
    """
    if alpha is not None:
        check_alpha(alpha)
    check = _Check(fit, "The frailty check")
    low, high = check.quantiles(np.array([0.025, 0.975]))
    w, weight = np.geomspace(low, high, 81), check.sample.cluster_weight
    total, se = np.empty((2, len(w)))
    for part in np.array_split(np.arange(len(w)), 9):
        total[part], shares = check.scores(check.at_points(w[part]))
        se[part] = np.linalg.norm(shares - np.outer(weight, total[part] / weight.sum()), axis=0)
    out = pd.DataFrame({"frailty": w, "estimate": 1 + total / weight.sum()})
    if alpha is not None:
        out["se"] = se / weight.sum()
        reach = critical_value(alpha) * out["se"]
        out["lower"], out["upper"] = out["estimate"] - reach, out["estimate"] + reach
    return out


def test_family(fit: Fit) -> FamilyTest:
    """Make Neyman's smooth test, against the fitted law times 1 + a polynomial in its quantile.

    The baseline and theta make up for degrees 1 and 2, so it takes degrees 3 and 4. Sums of exp(-s
    w) stand in for them: their scores are exact, however large a cluster is.
    """
    check = _Check(fit, "test_family()")

    # Choose each s so that E[exp(-s w)] has a set value, whatever the law's scale.
    log_s = np.linspace(-120, 120, 241)
    minus_log_mass = np.fmax.accumulate(np.nan_to_num(-check.prior(np.exp(log_s)).log_phi))
    s = np.exp(np.interp(-np.log(_TILTED_MASS), minus_log_mass, log_s))

    # Fit the polynomials by those exponentials, with a small ridge since they are nearly collinear.
    levels = (np.arange(100) + 0.5) / 100
    mass = np.exp(check.prior(s).log_phi)
    basis = np.exp(-check.quantiles(levels)[:, None] * s) - mass
    polynomials = np.polynomial.legendre.legvander(2 * levels - 1, max(_DEGREES))[:, _DEGREES]
    mixture = np.linalg.solve(basis.T @ basis + 1e-5 * np.eye(len(s)), basis.T @ polynomials)

    total, shares = (part @ (mass[:, None] * mixture) for part in check.scores(check.tilted(s)))
    variance, df = shares.T @ shares, len(_DEGREES)
    if not (np.isfinite(variance).all() and np.linalg.cond(variance) < 1e10):
        raise ValueError(
            "test_family() cannot tell one law from another here: the dependence is too weak, or "
            "the fit has no standard errors."
        )
    statistic, note = float(total @ np.linalg.solve(variance, total)), check.note
    if fit.counts.events < 4 * fit.counts.clusters:
        note += "With so few events in a cluster, it has little power against a similar law."
    return FamilyTest(statistic, float(special.chdtrc(df, statistic)), df, note)
