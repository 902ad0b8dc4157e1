"""Whether, and how, the coefficients change with time at equal frailty.

Each coefficient gains terms gamma * g(t). The score and information for gamma at 0 allow for
the estimated coefficients, dependence and baseline. Taking the frailties as known offsets
would overstate the information, and so flatten a trend.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from .._messages import FrailtyWarning, check_choice, warn
from .._types import Floats
from ..estimation._estimator import inverse_with_held
from ..estimation._mle import LikelihoodPoint
from ._fit import Fit
from ._likelihood import Likelihood


class NoTrendError(ValueError):
    pass


class _Trends:
    """The likelihood fit with a step baseline, ready to be given trends."""

    def __init__(self, fit: Fit) -> None:
        self.likelihood = Likelihood(fit, "The test", free_theta=False, step_baseline=True)
        if self.likelihood.problem.cox.runaway.any():
            raise NoTrendError(
                "A trend needs finite coefficients, and with a step baseline one runs away."
            )
        point = self.likelihood.at(self.likelihood.best.theta)
        assert isinstance(point, LikelihoodPoint)
        self.point, self.time = point, point.timeline.step_time
        data = fit.rows("The test").data
        self._events = np.sort(data.time[data.status])
        # The information is no variance if weights are not frequencies, or theta is not fitted.
        held = fit.settings.theta is not None
        self._robust = fit.cov_type != "oim" and (fit.counts.weighted or held)

    def rank(self, time: Floats) -> Floats:
        """Among the events, from -1 to 1."""
        events = self._events
        return (events.searchsorted(time) + events.searchsorted(time, "right")) / len(events) - 1

    def expand(self, trends: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """The score, information and score variance of the coefficients and then each trend."""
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
        return effects.score[:count], information, variance


def test_proportional_hazards(fit: Fit, transform: str) -> pd.DataFrame:
    check_choice("transform", transform, ("rank", "identity", "log"))
    terms, p = fit.schema.design.term_columns(), len(fit.parameters.coefficients)
    if not terms:
        raise ValueError("The model has no covariates whose effects could change with time.")
    trends = _Trends(fit)
    time = trends.time
    if np.ptp(time) == 0 or (transform == "log" and time.min() == 0):
        raise ValueError(
            "The test needs two distinct event times, and above 0 for transform='log'."
        )
    trend = np.log(time) if transform == "log" else time
    trend = trends.rank(time) if transform == "rank" else trend
    scores, information, variance = trends.expand([stats.zscore(trend)])
    lean = inverse_with_held(information[:p, :p], np.ones(p, bool)) @ information[:p, p:]
    directions = np.vstack([-lean, np.eye(p)])
    variance = directions.T @ variance @ directions

    rows = {}
    for name, columns in (terms | {"GLOBAL": list(range(p))}).items():
        score = scores[p:][columns]
        inverse, df = np.linalg.pinv(variance[np.ix_(columns, columns)]), len(columns)
        statistic = score @ inverse @ score
        rows[name] = statistic, df, special.chdtrc(df, statistic)
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])


def coefficients_over_time(fit: Fit, time: Floats) -> tuple[Floats, Floats, Floats]:
    """One Newton step towards coefficients that are cubics in the rank of time.

    That scale makes the curve as sure where events are sparse as where they are dense. Returns
    the cubics' basis at these times, and the coefficients and their errors, (times, coefficients).
    """
    trends = _Trends(fit)
    degree = min(3, len(np.unique(trends.time)) - 1)
    at_steps, basis = (
        np.polynomial.legendre.legvander(trends.rank(t), degree) for t in (trends.time, time)
    )
    score, information, variance = trends.expand(list(at_steps.T[1:]))
    inverse = np.linalg.pinv(information)
    unit = np.diag(trends.likelihood.problem.scaling.basis)
    shape = degree + 1, len(unit)
    change = basis @ (inverse @ score).reshape(shape) * unit
    cov = np.einsum("ajbj->abj", (inverse @ variance @ inverse).reshape(shape + shape))
    se = np.sqrt(np.maximum(np.einsum("ta,abj,tb->tj", basis, cov, basis), 0)) * unit
    return basis, trends.likelihood.best.coefficients + change, se
