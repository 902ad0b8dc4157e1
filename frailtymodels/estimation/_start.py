"""Where a search begins."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._dependence import Theta
from .._types import Bools, Floats
from ..data._survival import SurvivalData
from ._cox import cox_start, hold
from ._estimator import Estimator, Settings
from ._sample import Scaling, standard_scaling, thinned

if TYPE_CHECKING:
    from ._problem import Problem


class Start(NamedTuple):
    coefficients: Floats
    theta: Theta


class WithoutFrailty(NamedTuple):
    """A rough Cox fit, and an estimator that holds any coefficients that run away there."""

    coefficients: Floats
    runaway: Bools
    scaling: Scaling
    estimator: Estimator


def without_frailty(
    data: SurvivalData, settings: Settings, make: Callable[[Scaling], Estimator]
) -> WithoutFrailty:
    scaling = standard_scaling(data, centred=not settings.baseline or settings.baseline.scales)
    estimator = make(scaling)
    with np.errstate(all="ignore"):
        beta, directions = cox_start(*estimator.cox_inputs())
    coefficients, runaway = scaling.coefficients(beta), np.zeros(len(beta), bool)
    if directions.size:
        reach = np.abs(scaling.basis @ directions) * np.ptp(data.exog, axis=0)[:, None]
        runaway = np.any(reach > 0.02 * reach.max(axis=0), axis=1)
        scaling = hold(scaling, beta, directions)
        estimator = make(scaling)
    return WithoutFrailty(coefficients, runaway, scaling, estimator)


def first_guess(problem: "Problem") -> Start:
    """A rough fit to an easier problem if there is one, or else Cox and weak dependence."""
    settings, dependence, pilot = problem.settings, problem.dependence, None
    controls = replace(settings.controls, maxiter=30, reltol=1e-3, abstol=0.0)
    if not settings.center and settings.method != "mle":
        # Uncentred equations can have several roots; seek the one next to the centred root.
        pilot = problem.varied(controls=controls, center=True, method="score")
    elif not problem.cox.runaway.any() and (part := thinned(problem.data)) is not None:
        pilot = problem.varied(part, controls=controls)
    if pilot is not None:
        rough = pilot.estimate(sandwich=False)
        found = rough.diagnostics
        if dependence.is_solution(found.boundary) and not (found.failure or found.runaway.any()):
            theta = rough.parameters.theta
            theta = theta if dependence.family else dependence.away_from_independence(theta)
            return Start(rough.parameters.coefficients, theta)
    return Start(problem.cox.coefficients, dependence.start)
