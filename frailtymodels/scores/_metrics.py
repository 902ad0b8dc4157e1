"""The scores of predicted risks at one horizon, each with every row's influence on it.

With p a row's predicted risk, Y whether it had the event by the horizon, and W its weight against
censoring, the means being over the rows:

    observed risk        F = mean(W Y), which is Kaplan-Meier's or Aalen and Johansen's estimate
    brier                B = mean(W (Y - p)^2)
    ipa                  1 - B / (F (1 - F)), the gain over predicting F for everyone
    auc                  the chance that a row with Y = 1 has a higher p than one with Y = 0
    uno_c                the same for an event by the horizon, and a row that had not yet had it
    observed_expected    F / mean(p)
    slope                b in the weighted regression  cloglog P(Y = 1) = a + b cloglog p

A row with a competing event has Y = 0, and never has the event later. A row's influence is the
derivative of the score in the log of its weight, which includes its effect on W.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtymodels._native.pairs import earlier_below
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints

from ._censoring import COMPETING, EVENT, Censoring

METRICS = "brier", "ipa", "auc", "uno_c", "observed_expected", "slope"
_SUREST = 1e-10  # a risk is kept this far from 0 and 1, where its cloglog is infinite


class Score(NamedTuple):
    """An estimate, and each row's influence on it, (rows,)."""

    value: float
    influence: Floats


class SortedRows:
    """Outcomes in order of time, with their censoring curve. ``order`` gives the rows' places."""

    def __init__(self, time: Floats, outcome: Ints, weight: Floats) -> None:
        self.order = np.argsort(dense_rank(time) * 3 + outcome)
        self.time, self.outcome = time[self.order], outcome[self.order]
        self.weight = weight[self.order] / weight.sum()
        self.censoring = Censoring(self.time, self.outcome, self.weight)


class Horizon:
    """The scores at one time before the end of follow-up. Each is a method, named as in METRICS.

    ``risk`` is in the order of the sorted ``rows``, of which the first ``left`` have left by then.
    Cross-validation also gives ``aligned`` risks, for the scores that compare rows with each other,
    and the ``null`` risks that stand for F in the index. See _across_folds.py.
    """

    def __init__(
        self,
        rows: SortedRows,
        time: float,
        risk: Floats,
        aligned: Floats | None = None,
        null: Floats | None = None,
    ) -> None:
        self._rows, self._risk, self._null = rows, risk, null
        self._aligned = risk if aligned is None else aligned
        self._left = int(np.searchsorted(rows.time, time, "right"))
        self._cases = np.flatnonzero(rows.outcome[: self._left] == EVENT)
        # The weights against censoring: of all rows, of the cases, and of the others.
        self._known = rows.censoring.known_weights(self._left)
        self._of_cases = self._known[self._cases]
        self._of_controls = self._known.copy()
        self._of_controls[self._cases] = 0

    def _undefined(self) -> Score:
        return Score(np.nan, np.full(len(self._risk), np.nan))

    def _with_censoring(self, by_log_weight: Floats) -> Floats:
        """Complete, in place, the influence that rows have through their own weights W."""
        return self._rows.censoring.add_influence(by_log_weight, by_log_weight, self._left)

    def _mean(self, terms: Floats) -> Score:
        """Return the sum of terms that each have a factor W."""
        value = float(terms.sum())
        return Score(value, self._with_censoring(terms) - value * self._rows.weight)

    @cached_property
    def observed(self) -> Score:
        """The share that has had the event."""
        return self._mean(self._known - self._of_controls)

    def _squared_error(self, risk: Floats) -> Score:
        error = risk.copy()
        error[self._cases] -= 1
        return self._mean(self._known * error * error)

    @cached_property
    def _brier(self) -> Score:
        return self._squared_error(self._risk)

    def null_brier(self) -> Score:
        """Return the Brier score of one risk for everyone."""
        if self._null is not None:
            return self._squared_error(self._null)
        share, of_share = self.observed
        return Score(share * (1 - share), of_share * (1 - 2 * share))

    @cached_property
    def _rank(self) -> Ints:
        return dense_rank(self._aligned)

    def brier(self) -> Score:
        return self._brier

    def ipa(self) -> Score:
        if not len(self._cases):
            return self._undefined()
        (null, of_null), (brier, of_brier) = self.null_brier(), self._brier
        return Score(1 - brier / null, of_null * (brier / null**2) - of_brier / null)

    def observed_expected(self) -> Score:
        weight, (share, of_share) = self._rows.weight, self.observed
        expected = float(weight @ self._risk)
        if not expected > 0:
            return self._undefined()
        ratio = share / expected
        return Score(ratio, (of_share - ratio * weight * (self._risk - expected)) / expected)

    def _below(self, rank: Ints, weight: Floats) -> Floats:
        """Return for each rank the weight of these rows below it, and half of that at it."""
        at_rank = np.bincount(rank, weight, self._rank.max() + 1)
        return np.cumsum(at_rank) - at_rank / 2

    def auc(self) -> Score:
        if not len(self._cases):
            return self._undefined()
        rank, cases = self._rank, self._cases
        of_cases = self._of_cases / self._of_cases.sum()
        of_controls = self._of_controls / self._of_controls.sum()
        controls_below = self._below(rank, of_controls)[rank[cases]]
        value = float(of_cases @ controls_below)
        influence = of_controls * (1 - value - self._below(rank[cases], of_cases)[rank])
        influence[cases] = of_cases * (controls_below - value)
        return Score(value, self._with_censoring(influence))

    def uno_c(self) -> Score:
        """Compare each event with the rows that outlast it, and with earlier competing events.

        A pair of the first kind has the weight 1 / G^2 at the event. One of the second kind has
        1 / G at each of its two events, as in Wolbers and others (2014).
        """
        if not len(self._cases):
            return self._undefined()
        rows, left = self._rows, self._left
        weight, inverse = rows.weight[:left], rows.censoring.inverse[:left]
        as_case = weight * inverse * (rows.outcome[:left] == EVENT)
        as_competing = weight * inverse * (rows.outcome[:left] == COMPETING)

        # Each array is (2, rows): the weight of a row's concordant pairs, and of all its pairs.
        beyond, outlasted = self._rank[left:], as_case * inverse
        later = self._partners(weight, later=True, higher=False)
        later[0] += self._below(beyond, rows.weight[left:])[self._rank[:left]]
        later[1] += rows.weight[left:].sum()
        own_event = outlasted * later
        as_survivor = np.empty((2, len(self._rank)))
        as_survivor[:, :left] = self._partners(outlasted, later=False, higher=True)
        as_survivor[1, left:] = outlasted.sum()
        as_survivor[0, left:] = outlasted.sum() - self._below(self._rank[:left], outlasted)[beyond]
        with_competing = np.zeros((2, left))
        if as_competing.any():
            with_competing += as_case * self._partners(as_competing, later=False, higher=False)
            with_competing += as_competing * self._partners(as_case, later=True, higher=True)

        concordant, pairs = own_event.sum(axis=1) + with_competing.sum(axis=1) / 2
        value = float(concordant / pairs)
        centred = np.array([1, -value]) / pairs
        own, competing = centred @ own_event, centred @ with_competing
        influence, by_log_weight = rows.weight * (centred @ as_survivor), np.zeros(len(self._rank))
        influence[:left] += own + competing
        by_log_weight[:left] = 2 * own + competing
        return Score(value, rows.censoring.add_influence(influence, by_log_weight, left))

    def _partners(self, weight: Floats, *, later: bool, higher: bool) -> Floats:
        """Weigh, among the rows that have left, each row's partners that left earlier or later.

        The result, (2, left), holds those with a lower or ``higher`` risk, and then all of them.
        """
        way = slice(None, None, -1 if later else 1)
        block, rank = self._rows.censoring.block[: self._left], self._rank[: self._left]
        found = earlier_below(block[way], rank[way], weight[way])[:, way]
        if higher:
            found[0] = found[1] - found[0]
        return found

    def slope(self) -> Score:
        controls = np.flatnonzero(self._of_controls)
        used, n_cases = np.append(self._cases, controls), len(self._cases)
        x = np.log(-np.log1p(-np.clip(self._aligned[used], _SUREST, 1 - _SUREST)))
        # Without an overlap of the cases' and the others' risks, the slope has no finite estimate.
        of_cases, of_controls = x[:n_cases], x[n_cases:]
        if not (
            n_cases and of_cases.min() < of_controls.max() and of_cases.max() > of_controls.min()
        ):
            return self._undefined()
        found = _cloglog_slope(x, self._known[used], n_cases)
        if found is None:
            return self._undefined()
        influence = np.zeros(len(self._risk))
        influence[used] = found.influence
        return Score(found.value, self._with_censoring(influence))


def _cloglog_slope(x: Floats, weight: Floats, n_cases: int) -> Score | None:
    """Regress on x whether a row is among the first ``n_cases``, by Newton's method.

    With h = exp(a + b x), a case adds log(1 - exp(-h)) to the likelihood and any other row -h.
    """
    centre = x.mean()
    x = x - centre
    squares, farthest = x * x, np.abs(x).max()
    intercept, slope = centre, 1.0  # perfect calibration
    for _ in range(100):
        h = np.exp(np.clip(intercept + slope * x, -200, 6))
        curvature = weight * h
        score, of_cases = -curvature, h[:n_cases]
        share = of_cases / np.expm1(of_cases)
        score[:n_cases] = weight[:n_cases] * share
        curvature[:n_cases] = score[:n_cases] * (of_cases + share - 1)
        cross = curvature @ x
        inverse = np.linalg.pinv([[curvature.sum(), cross], [cross, curvature @ squares]])
        step = inverse @ [score.sum(), score @ x]
        move = abs(step[0]) + abs(step[1]) * farthest
        if move < 1e-5:  # the step that follows is then near 1e-10
            return Score(slope + step[1], score * (inverse[1, 0] + inverse[1, 1] * x))
        step *= min(1, 2 / move)
        intercept, slope = intercept + step[0], slope + step[1]
    return None
