"""What is recorded about how a search ended."""

import math

import numpy as np

from frailtymodels._utils._types import Bools, Floats

from ._estimate import Diagnostics
from ._estimator import Estimator, Solution
from ._newton import Search
from ._ties import TieCount
from .pseudo._estimator import PseudoPoint
from .pseudo._likelihood_gain import likelihood_gain

#: Rounding is only looked into when the linear predictors span more than this.
_WIDE_SPAN = 15
#: Sums whose rounding is magnified this much have too few digits left.
_WORST_CANCELLATION = 1e11


def diagnose(
    estimator: Estimator,
    found: Search[Solution],
    *,
    runaway: Bools,
    free: Bools,
    ties: TieCount,
    trace: list[Floats],
    check_gain: bool,
) -> Diagnostics:
    """Collect what the cautions and the summary need to know of a finished search.

    ``runaway`` marks the coefficients with no finite estimate, and ``free`` the parameters of
    theta that were estimated inside their range. ``check_gain`` asks how far the likelihood
    could rise from a pseudo-likelihood estimate.
    """
    point, gain = found.point, math.nan
    extreme = _has_extreme_risk(estimator, point)
    check_gain = check_gain and not found.failure
    if isinstance(point, PseudoPoint) and check_gain and point.theta != estimator.law.independence:
        gain = likelihood_gain(point, bool(free[0]))
    integrated = estimator.dependence.integrated
    return Diagnostics(
        iterations=found.iterations,
        failure=found.failure,
        boundary=found.boundary,
        runaway=runaway,
        extreme_risk=extreme and not runaway.any(),
        integration=estimator.settings.quadrature.available_rule if integrated else None,
        inexact=point.inexact,
        tied_events=ties.events,
        tie_heaviness=ties.heaviness,
        trace=np.array(trace),
        gain=gain,
    )


def _has_extreme_risk(estimator: Estimator, point: Solution) -> bool:
    """Say whether a linear predictor is cut off, or is so far out that rounding spoils the sums."""
    sample = estimator.sample
    linear = sample.linear(point.x[: sample.exog.shape[1]])
    extreme = max(linear.max(), -linear[sample.status].min()) >= sample.max_linear
    if np.ptp(linear) > _WIDE_SPAN and estimator.settings.baseline.jumps_at_events:
        extreme |= not estimator.timeline.cancellation(np.exp(linear)) < _WORST_CANCELLATION
    return bool(extreme)
