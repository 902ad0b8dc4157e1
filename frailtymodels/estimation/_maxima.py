"""On small data the likelihood can have several maxima, so other starts are tried."""

import copy
from dataclasses import replace

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta

from ._estimate import Estimate
from ._estimator import Solution
from ._newton import Search
from ._problem import Problem
from ._start import Start
from .search._run import search

_FEW_GROUPS, _FEW_EVENTS = 20, 50
#: Two maxima count as different if their log-likelihoods differ by more than this.
_DISTINCT = 0.005
#: A search has reached a known maximum if it is as high, and theta differs by less than this share.
_SAME_THETA = 0.05
#: The tolerance of a search that only prepares the start of another.
_ROUGH = 0.02


class _Arrived(Exception):
    """Ends a search that has reached a known maximum."""


def highest(problem: Problem, first: Estimate, sandwich: bool) -> Estimate:
    """Return the best of the maxima that a few starts reach, noting if they differ.

    Other starts are tried only if the data are small or the first search failed. They are not
    tried if theta is held, a coefficient runs away, the equations are not centred, or the user
    allows few iterations.

    A pseudo-likelihood's roots cannot be ranked, so it keeps its first unless that search
    failed. Any method keeps a first search that converged to a boundary which is no estimate,
    such as a variance without bound.
    """
    settings, dependence, diagnostics = problem.settings, problem.dependence, first.diagnostics
    if settings.theta is not None or diagnostics.runaway.any() or not settings.center:
        return first
    if settings.controls.maxiter < 50 or not (diagnostics.failure or _is_small(problem.data)):
        return first
    solved = not diagnostics.failure and dependence.is_solution(diagnostics.boundary)
    best, best_llf, several = None, first.llf if solved else -np.inf, False
    for start in _starts(problem):
        theta = problem.estimator.integrator.working(start.theta)
        with np.errstate(all="ignore"):
            x = problem.estimator.start(problem.scaling.working(start.coefficients), theta)
            other = _search_from(problem, x, theta, first if solved else None)
        if other is None:
            continue
        if other.failure or not dependence.is_solution(other.boundary):
            # It is no estimate, but a higher likelihood shows that the first is not the highest.
            several |= bool(
                other.point.llf > first.llf + _DISTINCT and settings.method.has_likelihood
            )
            continue
        several |= not diagnostics.failure and abs(other.point.llf - first.llf) > _DISTINCT
        may_replace = settings.method.has_likelihood or not solved
        is_higher = other.point.llf > best_llf + _DISTINCT
        if may_replace and is_higher and (solved or diagnostics.failure):
            best, best_llf = other, other.point.llf
    out = first if best is None else problem.estimate_from(best.point.x, best.point.theta, sandwich)
    return replace(out, diagnostics=replace(out.diagnostics, several_maxima=several))


def _search_from(
    problem: Problem, x: Floats, theta: Theta, known: Estimate | None
) -> Search[Solution] | None:
    """Search from another start, and return None as soon as that arrives at the known maximum.

    Only once the rest suits this theta is the search sure to stay on its side. So a first search
    holds theta, and a second frees it.
    """
    estimator, settings = problem.estimator, problem.settings
    if known is None or not settings.method.has_likelihood:
        x = search(estimator, x, theta, False, lambda point: None).point.x
        return search(estimator, x, theta, True, lambda point: None)
    target = estimator.integrator.working(known.parameters.theta)

    def stop_on_arrival(point: Solution) -> None:
        near = np.all(np.abs(point.theta - target) <= _SAME_THETA * np.abs(target) + 1e-3)
        if near and abs(point.llf - known.llf) < _DISTINCT:
            raise _Arrived

    rough = copy.copy(estimator)
    rough.settings = replace(settings, controls=replace(settings.controls, reltol=_ROUGH))
    x = search(rough, x, theta, False, lambda point: None).point.x
    try:
        return search(estimator, x, theta, True, stop_on_arrival)
    except _Arrived:
        return None


def _is_small(data: SurvivalData) -> bool:
    """Say whether the data hold so little information that several maxima are likely."""
    groups = min(term.n_levels for term in data.cells.terms) if data.cells else data.n_clusters
    events = data.status.sum()
    # Late entry takes much of the information away.
    few = _FEW_EVENTS * (10 if data.start is not None or groups <= _FEW_GROUPS else 1)
    return bool(events < few)


def _starts(problem: Problem) -> list[Start]:
    """Return the other starts. Strong dependence goes with coefficients larger than Cox's."""
    strong, weak = problem.dependence.other_starts()
    cox = problem.cox.coefficients
    return [*(Start(1.5 * cox, theta) for theta in strong), Start(cox, weak)]
