"""Finds where a search begins.

A rough Cox fit gives coefficients. On large data a pilot fit of the whole model to a part of the
rows improves on them and gives theta, so that few iterations are spent on all the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._threads import allow_threads, run_concurrently
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.baselines._forms import form_of
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta

from ._cox import cox_start, hold
from ._estimator import Estimator, Settings, Solution, step_sample
from ._method import SCORE
from ._newton import Controls, Search
from ._rescale import UserScale
from ._sample import Scaling, standard_scaling, thinned, thinned_within
from .pseudo._estimator import PseudoLikelihood, PseudoPoint
from .search._run import search, start_near
from .varying._setup import constant_start, scaled_for_time


class Start(NamedTuple):
    """The coefficients and theta at which a search begins, on the user's scale."""

    coefficients: Floats
    theta: Theta


class WithoutFrailty(NamedTuple):
    """A rough Cox fit, and an estimator that holds any coefficients that run away there."""

    coefficients: Floats
    runaway: Bools  # the coefficients with no finite estimate
    scaling: Scaling
    estimator: Estimator
    part: SurvivalData | None  # of the data, enough for a first estimate


class Prepared(Protocol):
    """The members of a ``Problem`` from which its start is found."""

    data: SurvivalData
    dependence: Dependence
    settings: Settings
    cox: WithoutFrailty
    estimator: Estimator
    scaling: Scaling
    scale: UserScale

    def with_changes(self, data: SurvivalData | None = None, **settings: object) -> "Prepared":
        """Return the same model on other rows or with other settings."""


def without_frailty(
    data: SurvivalData, settings: Settings, make_estimator: Callable[[Scaling], Estimator]
) -> WithoutFrailty:
    """Scale the covariates, make the estimator, and fit a rough Cox model."""
    centred = settings.baseline.scales or settings.baseline.accelerated
    with allow_threads(settings.controls.threads, len(data.time)):
        scaling, part = run_concurrently(
            lambda: standard_scaling(data, centred), lambda: thinned(data)
        )
        if data.varying is not None:
            scaling = scaled_for_time(scaling, data, settings.baseline)
        estimator = make_estimator(scaling)
    ridge = _starting_ridge(estimator)
    with np.errstate(all="ignore"):
        # Coefficients that are finite on a part of the rows are finite on all.
        on_part = part is not None and settings.baseline.jumps_at_events and data.varying is None
        if part is not None and on_part:
            turn = dense_rank(part.time) * len(part.time) + ~part.status
            beta, directions = cox_start(*step_sample(part, scaling, turn), ridge)
        if data.varying is not None:
            beta, directions = constant_start(data, scaling, *estimator.cox_inputs(), ridge)
        elif not on_part or directions.size:
            beta, directions = cox_start(*estimator.cox_inputs(), ridge)
    beta = form_of(settings.baseline).sign * beta  # a log time ratio opposes a log hazard ratio
    coefficients, runaway = scaling.coefficients(beta), np.zeros(len(beta), bool)
    if directions.size:
        # A coefficient runs away if it has a real share in moving the linear predictor.
        reach = np.abs(scaling.basis @ directions) * np.ptp(data.exog, axis=0)[:, None]
        runaway = np.any(reach > 0.02 * reach.max(axis=0), axis=1)
        scaling = hold(scaling, beta, directions)
        estimator = make_estimator(scaling)
    return WithoutFrailty(coefficients, runaway, scaling, estimator, part)


def _starting_ridge(estimator: Estimator) -> Floats | None:
    """Return a curvature that keeps finite, in the Cox fit, whatever a penalty will keep finite."""
    settings, p = estimator.settings, estimator.sample.exog.shape[1]
    if not settings.penalized:
        return None
    every = settings.firth or settings.elastic_net is not None
    ridge = np.eye(p) * every * estimator.sample.mean_weight
    return ridge if estimator.penalty is None else ridge + estimator.penalty.curvature[:p, :p]


def first_guess(problem: Prepared) -> Start:
    """Return a pilot's estimate if there is one, or else Cox's with weak dependence."""
    settings, dependence, cox = problem.settings, problem.dependence, problem.cox
    pseudo = not settings.method.has_likelihood
    # A pseudo-likelihood's pilot gets one thread, as the second prepares the full data meanwhile.
    threads = 1 if pseudo else settings.controls.threads
    rough: dict[str, Any] = {
        "controls": Controls(maxiter=30, reltol=3e-3, threads=threads),
        "quadrature": replace(settings.quadrature, rule="builtin"),
    }
    estimator, part = problem.estimator, cox.part
    if pseudo and not settings.center:
        # Uncentred equations can have several roots; seek the one next to the centred root.
        easier = partial(problem.with_changes, center=True, method=SCORE, **rough)
    else:
        part = thinned_within(problem.data) if part is None and pseudo else part
        if part is None or cox.runaway.any():
            return Start(cox.coefficients, dependence.start)
        easier = partial(problem.with_changes, part, **rough)

    with allow_threads(settings.controls.threads, len(problem.data.time)):
        pilot, found = run_concurrently(lambda: _solve_pilot(easier()), estimator.get_ready)[0]
    if found and dependence.is_solution(found.boundary) and not found.failure:
        if settings.method == SCORE and pilot.data is cox.part:
            _hand_on_jacobian(problem, pilot, found.point)
        coefficients, theta = pilot.scale.leading(found.point)
        return Start(coefficients, start_near(dependence, theta))
    return Start(cox.coefficients, dependence.start)


def _solve_pilot(pilot: Prepared) -> tuple[Prepared, Search[Solution] | None]:
    """Return the pilot and its search, or None for that if a coefficient runs away."""
    if pilot.cox.runaway.any():
        return pilot, None
    start, held, estimator = first_guess(pilot), pilot.settings.theta, pilot.estimator
    theta = estimator.integrator.working(start.theta if held is None else held)
    with np.errstate(all="ignore"):
        x = estimator.start(pilot.scaling.working(start.coefficients), theta)
        return pilot, search(estimator, x, theta, held is None, lambda point: None)


def _hand_on_jacobian(problem: Prepared, pilot: Prepared, point: Solution) -> None:
    """Hand on the pilot's Jacobian, in the working coefficients and at the size of the whole."""
    assert isinstance(problem.estimator, PseudoLikelihood) and isinstance(point, PseudoPoint)
    change = np.append(np.diag(problem.scaling.basis) / np.diag(pilot.scaling.basis), 1)
    growth = problem.estimator.weighed.events.sum() / point.events.sum()
    problem.estimator.guide = growth * point.jacobian * np.outer(change, change)
