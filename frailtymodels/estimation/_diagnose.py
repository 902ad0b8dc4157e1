"""What is recorded about how a search ended."""

import math
from typing import TYPE_CHECKING

import numpy as np

from frailtymodels._utils._types import Floats

from ._estimate import Diagnostics
from ._estimator import Solution
from .pseudo._estimator import PseudoPoint
from .pseudo._likelihood_gain import likelihood_gain
from .search._one_theta import Search

if TYPE_CHECKING:
    from ._problem import Problem


def diagnose(
    problem: "Problem", found: Search[Solution], trace: list[Floats], check_gain: bool
) -> Diagnostics:
    estimator, point, runaway = problem.estimator, found.point, problem.cox.runaway
    sample = estimator.sample
    linear = sample.linear(point.x[: sample.exog.shape[1]])
    extreme = max(linear.max(), -linear[sample.status].min()) >= sample.max_linear
    if np.ptp(linear) > 15 and problem.settings.baseline.jumps_at_events:
        extreme |= not estimator.timeline.cancellation(np.exp(linear)) < 1e11
    gain = math.nan
    check_gain = check_gain and not found.failure
    if isinstance(point, PseudoPoint) and check_gain and point.theta != estimator.law.independence:
        gain = likelihood_gain(point, bool(problem.free(point, found.boundary)[0]))
    integrated = problem.dependence.integrated
    return Diagnostics(
        found.iterations,
        found.failure,
        found.boundary,
        runaway,
        bool(extreme and not runaway.any()),
        problem.settings.quadrature.available_rule if integrated else None,
        point.inexact,
        *problem.ties,
        np.array(trace),
        gain,
    )
