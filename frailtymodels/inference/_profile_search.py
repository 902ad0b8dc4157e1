"""The search for a limit of a profile-likelihood interval, which every model shares.

A limit is the value v nearest to the estimate at which

    sqrt(2 (llf - profile(v))) = z,

where llf is the maximised log-likelihood, profile(v) its maximum with the parameter held at v, and
z the normal critical value. The left side is nearly linear in v, so its root is quick to find.
"""

import functools
import math
from collections.abc import Callable

from scipy import optimize


def profile_limit(
    deviance: Callable[[float], float],
    cut: float,
    estimate: float,
    end: float,
    stride: Callable[[float, int], float],
    tolerance: float,
) -> float | None:
    """Return where the root of the deviance first reaches ``cut``, or None if not by ``end``.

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
