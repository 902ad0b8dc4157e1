"""Bands for observed curves, and the log-rank test between them, both allowing for the clusters.

Each rests on the rows' martingale residuals. With d the events and y the rows at risk at a time,

    r_i(f, t) = sum over event times s <= t of f(s) (event_i(s) - at_risk_i(s) d(s) / y(s))

is row i's influence on the mean count if f = 1 / y, and on minus the log of the Kaplan-Meier curve
if f = 1 / (y - d). It is the row's share of a group's log-rank score if f is the row's membership
less the group's share of y. A variance adds up the squares of the clusters' totals.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from frailtymodels._utils._messages import FrailtyWarning, warn
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.fit._cautions import FEW_CLUSTERS
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import Sampling, fitted_groups
from frailtymodels.formula._outcomes import response_codes
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.uncertainty._intervals import log_interval

from ._observed import at_risk


class LogRank(NamedTuple):
    """A chi-squared test that some groups have one curve."""

    statistic: float
    df: int
    pvalue: float
    robust: bool  # whether its variance allows for clusters or weights


class _Residuals:
    """The risk sets of some rows at their event times, ``steps``, and the rows' residuals."""

    def __init__(self, fit: Fit, rows: Ints) -> None:
        data = _right_censored_data(fit)
        of_cluster, self._status = data.weights[data.cluster[rows]], data.status[rows]
        self.weight = weight = of_cluster * (
            1 if data.row_weights is None else data.row_weights[rows]
        )
        self.steps, place = np.unique(data.time[rows][self._status], return_inverse=True)
        self.events = np.bincount(place, weight[self._status], len(self.steps))
        self.at_risk = at_risk(data, rows, self.steps, weight)
        # How many steps have passed when each row enters, and when it leaves.
        self._exit = self.steps.searchsorted(data.time[rows], "right")
        self._entry = (
            None if data.start is None else self.steps.searchsorted(data.start[rows], "right")
        )
        groups = [dense_rank(code[rows].astype(np.int64)) for code in fitted_groups(data)]
        self.sampling = Sampling.of(groups)
        # Under the model's own covariance, a weight stands for so many copies of the cluster.
        self._scale = weight / np.sqrt(of_cluster) if fit.cov_type == "oim" else weight

    def of(self, f: Floats, steps: int) -> Floats:
        """Return each row's r over the first so many ``steps``, given f at every step."""
        own = np.append(0, f[:steps])
        expected = np.cumsum(own * np.append(0, self.events / self.at_risk)[: steps + 1])
        out = -expected.take(self._exit, mode="clip")
        if self._entry is not None:
            out += expected.take(self._entry, mode="clip")
        return out + self._status * np.append(own, 0).take(self._exit, mode="clip")

    def by_cell(self, residuals: Floats) -> Floats:
        """Weigh the rows' residuals, and add them up within the sampled groups."""
        return np.bincount(self.sampling.cell, residuals * self._scale)


def _right_censored_data(fit: Fit) -> SurvivalData:
    # A joint model takes no other times.
    if not isinstance(fit.schema, JointSchema) and response_codes(fit.schema) is None:
        raise ValueError(
            "The bands and the log-rank test need exact or right-censored times. Use "
            "plot_survival() for bands, and wald_test_terms() for a test."
        )
    return fit.rows("plot_observed").data


def warn_of_few_clusters(fit: Fit, groups: list[Ints], instead: str = "plot_standardized") -> None:
    """Warn if some group's rows come from too few clusters for their errors to be trusted."""
    codes = fitted_groups(fit.rows("plot_observed").data)
    fewest = min(len(np.unique(code[rows])) for code in codes for rows in groups)
    if fewest < FEW_CLUSTERS:
        warn(
            f"A curve rests on only {fewest} clusters, so its band and the log-rank test are "
            f"unreliable. Use {instead}() and wald_test_terms(), after fit(reml=True).",
            FrailtyWarning,
        )


def observed_band(
    fit: Fit, rows: Ints, times: Floats, curve: Floats, which: str, alpha: float
) -> dict[str, Floats]:
    """Return the ``se``, ``lower`` and ``upper`` of these rows' observed ``curve`` at the times.

    The limits are symmetric in the log of the mean count, or of minus the log of the survival.
    """
    residuals = _Residuals(fit, rows)
    divisor = residuals.at_risk - residuals.events * (which == "survival")
    f = np.divide(1, divisor, np.zeros(len(divisor)), where=divisor > 1e-9 * residuals.at_risk)
    passed, place = np.unique(residuals.steps.searchsorted(times, "right"), return_inverse=True)
    variance = [residuals.sampling.variance(residuals.by_cell(residuals.of(f, k))) for k in passed]
    se = np.sqrt(variance)[place]
    if residuals.sampling.fewest < 2:
        se[:] = np.nan
    df = np.array(max(residuals.sampling.fewest - 1, 1))
    if which == "events":
        lower, upper = log_interval(curve, se, alpha, df)
        return {"se": se, "lower": lower, "upper": upper}
    alive = np.where(curve > 1e-12, curve, np.nan)  # a curve that has fallen to 0 has no band
    upper, lower = np.exp(-np.array(log_interval(-np.log(alive), se, alpha, df)))
    return {"se": se * alive, "lower": lower, "upper": upper}


def log_rank(fit: Fit, groups: list[Ints]) -> LogRank:
    """Test that the groups, which share out all the rows, have one hazard.

    With clusters or weights it is the robust score test of Cox's model. Otherwise it is Mantel and
    Haenszel's.
    """
    if len(groups) < 2:
        raise ValueError("logrank=True needs two groups or more to compare; name a column in by.")
    data = _right_censored_data(fit)
    residuals = _Residuals(fit, np.arange(len(data.time)))
    steps, y, d = len(residuals.steps), residuals.at_risk, residuals.events
    shares = np.array([at_risk(data, g, residuals.steps, residuals.weight[g]) / y for g in groups])
    plain, terms = residuals.of(np.ones(steps), steps), []
    for rows, share in zip(groups, shares, strict=True):
        terms.append(-residuals.of(share, steps))
        terms[-1][rows] += plain[rows]
    score = np.array(terms) @ residuals.weight

    robust = np.any(residuals.weight != 1) or residuals.sampling.fewest < len(data.time)
    if robust:
        # A covariance is a quarter of the variance of the sum, less that of the difference.
        variance, cells = residuals.sampling.variance, [residuals.by_cell(r) for r in terms]
        cov = np.array([[variance(a + b) - variance(a - b) for a in cells] for b in cells]) / 4
    else:
        spread = shares * d * (y - d) / np.maximum(y - 1, 1)
        cov = np.diag(spread.sum(axis=1)) - spread @ shares.T
    # The scores sum to 0, so the first group's is left out.
    values, axes = np.linalg.eigh(cov[1:, 1:])
    kept = values > 1e-10 * max(values[-1], 1e-10)
    statistic, df = float(np.sum((score[1:] @ axes[:, kept]) ** 2 / values[kept])), int(kept.sum())
    if not df:
        raise ValueError("The groups are never at risk together at an event, so they have no test.")
    return LogRank(statistic, df, float(special.chdtrc(df, statistic)), bool(robust))
