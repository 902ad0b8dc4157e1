"""Runs the search that suits the dependence, from a start to the estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch
from typing import Any, Protocol, cast, runtime_checkable

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Dependence, Theta
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimator import Estimator, Solution
from frailtymodels.estimation._newton import Controls, Search
from frailtymodels.estimation._objective import Objective

from ._climb import climb_to_boundary
from ._one_theta import solve
from ._powers import climb_in_powers

#: Is called with each point that a search reaches.
Report = Callable[[Solution], None]


@runtime_checkable
class HasOwnSearch(Protocol):
    """An estimator of a single theta that knows a quicker way to the root than ``solve``."""

    def search(
        self, x: Floats, theta: float, theta_free: bool, controls: Controls, report: Report
    ) -> Search[Solution]:
        """Find the root from this start."""


def search(
    estimator: Estimator, x: Floats, theta: Theta, free: bool, report: Report
) -> Search[Solution]:
    """Find the estimate from this start. Theta is on the working scale, and held unless free."""
    return search_for(estimator.dependence, estimator, x, theta, free, report)


@singledispatch
def search_for(
    dependence: Dependence, estimator: Estimator, x: Floats, theta: Any, free: bool, report: Report
) -> Search[Solution]:
    """Each kind of dependence registers the search that suits the range of its theta."""
    raise TypeError(f"No search is registered for {type(dependence).__name__}.")


@search_for.register
def _among_factors(
    effects: NormalEffects,
    estimator: Objective,
    x: Floats,
    theta: Floats,
    free: bool,
    report: Report,
) -> Search[Solution]:
    """Climb the likelihood in the Cholesky factors of normal effects."""
    return climb_to_boundary(estimator, x, theta, free, report)


@search_for.register
def _among_powers(
    law: PoweredFrailty, estimator: Objective, x: Floats, theta: Floats, free: bool, report: Report
) -> Search[Solution]:
    """Climb the likelihood in a frailty's spread and the powers that the kinds of event take."""
    return climb_in_powers(estimator, x, theta, free, report)


@search_for.register
def _within_range(
    law: OneFrailty, estimator: Estimator, x: Floats, theta: float, free: bool, report: Report
) -> Search[Solution]:
    """Bracket a single theta with a quick rule of quadrature, and finish with the user's.

    A search that ends next to independence is finished at independence itself.
    """
    settings = estimator.settings
    controls, how = settings.controls, settings.quadrature
    rough = estimator
    if law.integrated:  # the fixed rule is quicker, and finds the same point
        rough = estimator.with_settings(replace(settings, quadrature=replace(how, rule="builtin")))
    moving = law if free else None
    if isinstance(rough, HasOwnSearch):
        found = rough.search(x, theta, free, controls, report)
    else:
        found = solve(rough.evaluate, x, theta, moving, controls, report)
    if found.boundary != "independence" and (rough is estimator or how.available_rule == "builtin"):
        return found
    x, theta = found.point.x, cast(float, found.point.theta)
    iterations, failure, boundary = found.iterations, found.failure, found.boundary
    del found  # its point holds arrays as large as the data
    if boundary == "independence":
        last = solve(estimator.evaluate, x, law.independence, law=None, controls=controls)
        report(last.point)
        return replace(last, iterations=iterations + 1, boundary=boundary)
    if failure:
        return Search(estimator.evaluate(x, theta), iterations, failure, boundary)
    polished = solve(estimator.evaluate, x, theta, moving, controls)
    return replace(polished, iterations=iterations)


@singledispatch
def start_near(dependence: Dependence, theta: Theta) -> Theta:
    """Return a theta near this estimate, from which the dependence's search is able to move."""
    return dependence.away_from_independence(theta)


@start_near.register
def _start_within_range(law: OneFrailty, theta: float) -> float:
    """A bracketed search can leave an end of the range, so it may start anywhere."""
    return theta
