"""From a start to the estimate, for either kind of dependence."""

from collections.abc import Callable
from dataclasses import replace

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._estimator import Estimator, Solution

from ._climb import climb_to_boundary
from ._one_theta import Search


def search(
    estimator: Estimator, x: Floats, theta: Theta, free: bool, report: Callable[[Solution], None]
) -> Search[Solution]:
    """Theta is on the working scale."""
    if estimator.dependence.family is None:
        return climb_to_boundary(estimator, x, theta, free, report)
    settings, law = estimator.settings, estimator.law
    controls, how = settings.controls, settings.quadrature
    rough = estimator
    if law.integrated:  # the fixed rule is quicker, and finds the same point
        rough = estimator.with_settings(replace(settings, quadrature=replace(how, rule="builtin")))
    found = rough.search(x, theta, free, controls, report)
    if found.boundary != "independence" and (rough is estimator or how.available_rule == "builtin"):
        return found
    x, theta = found.point.x, found.point.theta
    iterations, failure, boundary = found.iterations, found.failure, found.boundary
    del found  # its point holds arrays as large as the data
    if boundary == "independence":
        last = estimator.polish(x, law.independence, False, controls)
        report(last.point)
        return replace(last, iterations=iterations + 1, boundary=boundary)
    if failure:
        return Search(estimator.evaluate(x, theta), iterations, failure, boundary)
    return replace(estimator.polish(x, theta, free, controls), iterations=iterations)
