"""The search for a frailty's parameter and its powers.

The working theta is like the column of a Cholesky factor: minus it gives the same model, and
independence is an ordinary maximum, at 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.estimation._estimator import Solution
from frailtymodels.estimation._newton import Search
from frailtymodels.estimation._objective import Objective

from ._climb import climb

_ALL_BUT_ZERO = 1e-4  # a search that ends with no larger loading is finished at independence


def climb_in_powers(
    estimator: Objective, x: Floats, theta: Floats, free: bool, report: Callable[[Solution], None]
) -> Search[Solution]:
    """Climb the likelihood, and end with a first loading that is not negative."""
    axes = np.eye(len(theta))
    if not free:
        return climb(estimator, x, theta, axes[:, :0], report)
    found = climb(estimator, x, theta, axes, report)
    x, theta = found.point.x, np.asarray(found.point.theta)
    if not found.failure and np.abs(theta).max() < _ALL_BUT_ZERO:
        last = climb(estimator, x, np.zeros(len(theta)), axes[:, :0])
        report(last.point)
        return replace(last, iterations=found.iterations + 1, boundary="independence")
    return found if theta[0] >= 0 else replace(found, point=estimator.evaluate(x, -theta))
