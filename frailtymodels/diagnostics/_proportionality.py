"""Whether, and how, the coefficients change with time at equal frailty.

Each coefficient gains terms gamma * g(t). The score and information for gamma at 0 allow for
the estimated coefficients, dependence and baseline. Taking the frailties as known offsets
would overstate the information, and so flatten a trend.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from frailtymodels._utils._messages import FrailtyWarning, check_choice, warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimator import inverse_with_held
from frailtymodels.estimation.likelihood._steps import LikelihoodPoint
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_event_times, require_proportional
from frailtymodels.inference._likelihood import Likelihood

TRANSFORMS = ("rank", "km", "identity", "log")
_LEAST_SHARE_LEFT = 0.15  # of the information on trends, once the dependence is estimated


class NoTrendError(ValueError):
    """The error raised when the data cannot support a trend in the coefficients."""


class _Expansion(NamedTuple):
    """The log-likelihood about the fit, in the coefficients and then each trend's gammas."""

    score: Floats
    information: Floats
    variance: Floats  # of the score
    at_known_theta: Floats  # the information if the dependence were known


def transformed_time(data: SurvivalData, time: Floats, transform: str) -> Floats:
    """Put event times on the scale along which a coefficient's trend is sought."""
    if transform == "rank":  # among the events, from -1 to 1
        events = np.sort(data.time[data.status])
        return (events.searchsorted(time) + events.searchsorted(time, "right")) / len(events) - 1
    if transform == "km":
        return 1 - _survival_before(data, time)
    if transform == "log":
        if time.min() == 0:
            raise ValueError("The event times must be above 0 for transform='log'.")
        return np.log(time)
    return time


def _survival_before(data: SurvivalData, time: Floats) -> Floats:
    """Return the Kaplan-Meier curve just before each time.

    Like R's cox.zph, it ignores strata and weights.
    """
    steps, events = np.unique(data.time[data.status], return_counts=True)
    entered = len(data.time) if data.start is None else np.sort(data.start).searchsorted(steps)
    at_risk = entered - np.sort(data.time).searchsorted(steps)
    return np.append(1, np.cumprod(1 - events / at_risk))[steps.searchsorted(time)]


class _Trends:
    """The likelihood fit with a step baseline, ready to be given trends."""

    def __init__(self, fit: Fit) -> None:
        require_event_times(fit, "The check of proportional hazards", "plot_observed(by=...)")
        require_proportional(
            fit, "This check", "plot_observed(by=...), or compare the forms by AIC"
        )
        self.likelihood = Likelihood(fit, "The test", free_theta=False, step_baseline=True)
        if self.likelihood.problem.cox.runaway.any():
            raise NoTrendError(
                "A trend needs finite coefficients, and with a step baseline one runs away."
            )
        point = self.likelihood.at(self.likelihood.best.theta)
        assert isinstance(point, LikelihoodPoint)
        self.point, self.time = point, point.timeline.step_time
        self.data = fit.rows("The test").data
        # The information is no variance if weights are not frequencies, or theta is not fitted.
        held = fit.settings.theta is not None
        self._robust = fit.cov_type != "oim" and (
            fit.counts.weighted or fit.counts.row_weighted or held
        )

    def expand(self, trends: Sequence[Floats]) -> _Expansion:
        """Expand the log-likelihood, with the baseline and the dependence profiled out.

        Each trend holds the values of one g(t) at the baseline's steps.
        """
        point = self.point
        with np.errstate(all="ignore"):
            effects = point.effects(trends)
            response, information = point.profiled(effects)
        count = point.sample.exog.shape[1] * (1 + len(trends))
        # Directions along which the dependence keeps its equations at 0.
        directions = np.eye(len(information))[:, :count]
        free = self.likelihood.problem.free(point, self.likelihood.boundary)
        inverse = inverse_with_held(information[count:, count:], free)
        directions[count:] = -inverse @ information[count:, :count]
        at_known_theta = information[:count, :count]
        variance = information = directions.T @ information @ directions
        if not np.isfinite(information).all():
            raise NoTrendError("The information is not finite, so no trend can be estimated.")
        values = np.linalg.eigvalsh(information)
        if values[0] < -1e-6 * values[-1]:
            warn(
                "There are too few events for so many trends: their information is not positive. "
                "Do not rely on this result.",
                FrailtyWarning,
            )
        if self._robust:
            scores = effects.unit_score @ directions - point.jump_scores(response @ directions)
            shares = point.sample.weighted_by_cluster(scores)
            variance = shares.T @ shares
        return _Expansion(effects.score[:count], information, variance, at_known_theta)


def _is_confounded(expansion: _Expansion, columns: list[int]) -> bool:
    """Say whether estimating the dependence takes nearly all the information on these trends.

    What is left is then a small difference of large terms, and the score is far from normal.
    """
    count = len(expansion.score) // 2
    kept = np.r_[:count, np.add(columns, count)]
    left, known = (m[np.ix_(kept, kept)] for m in (expansion.information, expansion.at_known_theta))
    return bool(np.linalg.eigvals(np.linalg.pinv(known) @ left).real.min() < _LEAST_SHARE_LEFT)


def test_proportional_hazards(
    fit: Fit, transform: str, terms: dict[str, list[int]] | None = None
) -> pd.DataFrame:
    """Tabulate the score test of a trend in each term, and in all of them together.

    ``terms`` gives the columns of each term to test, if not all of the fit's.
    """
    check_choice("transform", transform, TRANSFORMS)
    terms = fit.schema.design.term_columns() if terms is None else terms
    n_coefs = len(fit.parameters.coefficients)
    if fit.varying is not None:  # an effect that is free to change has nothing to be tested for
        terms = {name: own for name, own in terms.items() if not fit.varying.involved[own].any()}
        if not terms:
            raise ValueError("Every effect already changes with time; see wald_test_terms().")
    if not terms:
        raise ValueError("The model has no covariates whose effects could change with time.")
    trends = _Trends(fit)
    trend = transformed_time(trends.data, trends.time, transform)
    if np.ptp(trend) == 0:
        raise ValueError("The test needs two distinct event times.")
    scores, information, variance, _ = expansion = trends.expand([stats.zscore(trend)])
    # The trends' score has less variance once the coefficients are estimated.
    regression = (
        inverse_with_held(information[:n_coefs, :n_coefs], np.ones(n_coefs, bool))
        @ information[:n_coefs, n_coefs:]
    )
    directions = np.vstack([-regression, np.eye(n_coefs)])
    variance = directions.T @ variance @ directions

    rows = {}
    for name, columns in (terms | {"GLOBAL": [k for own in terms.values() for k in own]}).items():
        score = scores[n_coefs:][columns]
        inverse, df = np.linalg.pinv(variance[np.ix_(columns, columns)]), len(columns)
        statistic = score @ inverse @ score
        if name == "GLOBAL" and len(terms) > 1 and _is_confounded(expansion, columns):
            statistic = np.nan
            warn(
                "There is no global test: trends in all the terms at once cannot be told from a "
                "change in the frailty's variance. Read the terms' own tests.",
                FrailtyWarning,
            )
        rows[name] = statistic, df, special.chdtrc(df, statistic)
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
    if not (rejected := [name for name in terms if rows[name][2] < 0.05]):
        return table
    advice = "To let the effect of x change with time, write tv(x) in the formula."
    return with_notes(table, f"The p-value is under 0.05 for {', '.join(rejected)}. {advice}")


def coefficients_over_time(
    fit: Fit, time: Floats, transform: str = "rank"
) -> tuple[Floats, Floats, Floats]:
    """Take one Newton step towards coefficients that are cubics in the transformed time.

    The rank makes the curve as sure where events are sparse as where they are dense. Returns the
    cubics' basis at these times, and the coefficients and their errors, (times, coefficients).
    """
    check_choice("transform", transform, TRANSFORMS)
    trends = _Trends(fit)
    steps, wanted = (transformed_time(trends.data, t, transform) for t in (trends.time, time))
    degree = min(3, len(np.unique(steps)) - 1)
    middle, half_range = (steps.min() + steps.max()) / 2, np.ptp(steps) / 2 or 1.0
    at_steps, basis = (
        np.polynomial.legendre.legvander((x - middle) / half_range, degree) for x in (steps, wanted)
    )
    score, information, variance, _ = trends.expand(list(at_steps.T[1:]))
    inverse = np.linalg.pinv(information)
    unit = np.diag(trends.likelihood.problem.scaling.basis)
    shape = degree + 1, len(unit)
    change = basis @ (inverse @ score).reshape(shape) * unit
    cov = np.einsum("ajbj->abj", (inverse @ variance @ inverse).reshape(shape + shape))
    se = np.sqrt(np.maximum(np.einsum("ta,abj,tb->tj", basis, cov, basis), 0)) * unit
    return basis, trends.likelihood.best.coefficients + change, se
