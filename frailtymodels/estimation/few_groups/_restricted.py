"""Fits by the restricted likelihood, starting from the maximum-likelihood estimate."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._estimate import Estimate, Parameters, SmallSample
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.search._run import start_near

from ._criterion import Restricted, RestrictedPoint
from ._information import (
    MOST_COLUMNS,
    MOST_ENTRIES,
    group_level_columns,
    has_level_information,
    is_too_large,
)


def check_restrictable(problem: Problem, group_names: list[str]) -> None:
    """Refuse a model whose restricted likelihood is unknown, too large or silent on a variance."""
    data = problem.data
    if not has_level_information(problem.estimator):
        raise ValueError(
            "reml=True does not suit this likelihood. Leave it out, and with few groups read the "
            "intervals of group-level effects as too narrow."
        )
    if is_too_large(data):
        raise ValueError(
            f"reml=True takes up to {MOST_COLUMNS:,} coefficients and strata, and up to "
            f"{MOST_ENTRIES:,} of those times clusters; this model has {data.n_strata:,} strata. "
            "Use fewer strata, or leave reml out."
        )
    for name, group, z in _effects(data, group_names):
        groups = np.count_nonzero(np.bincount(group, z != 0))
        if groups > data.exog.shape[1] + data.n_strata:
            continue
        if groups <= (used := group_level_columns(data, group, z)):
            raise ValueError(
                f"reml=True needs more groups than group-level coefficients, but there are "
                f"{groups} {name} for {used} such coefficients, counting the level of each "
                "stratum's baseline. Nothing is left to estimate their variance from. Drop "
                "covariates or strata that are constant within groups, or that random term."
            )


def _effects(data: SurvivalData, group_names: list[str]) -> Iterator[tuple[str, Ints, Floats]]:
    """Yield for each random effect its groups' title, and each row's group and multiplier."""
    if data.cells is None:
        yield "clusters", data.cluster, np.ones(len(data.time))
        return
    for name, term in zip(group_names, data.cells.by_row(), strict=True):
        for z in term.z.T:
            yield f"levels of {name}", term.level, z


def criterion(problem: Problem) -> Restricted:
    """Return the restricted likelihood of a problem that has a likelihood."""
    return Restricted(problem.objective, problem.data.n_strata)


def restricted_at(problem: Problem, near: Parameters, theta: Theta) -> RestrictedPoint:
    """Return the restricted likelihood at a named theta, solving from the fit ``near``."""
    restricted = criterion(problem)
    with np.errstate(all="ignore"):
        x = restricted.resume(problem.scaling.working(near.coefficients), near.curve)
        return restricted.evaluate(x, restricted.integrator.working(theta))


def restrict(
    problem: Problem, maximum: Estimate, show: Callable[[int, Floats], None] | None = None
) -> Estimate:
    """Return the restricted estimate, given the maximum-likelihood one.

    Its ``llf`` stays the likelihood's maximum, so that no ratio test or AIC can misuse it.
    """
    restricted, fitted = criterion(problem), maximum.parameters
    with np.errstate(all="ignore"):
        x = restricted.resume(problem.scaling.working(fitted.coefficients), fitted.curve)
        theta = restricted.integrator.working(start_near(problem.dependence, fitted.theta))
        found, trace = problem.run_search(restricted, x, theta, show)
        estimate = problem.estimate_at(found, trace, sandwich=False)
        assert isinstance(found.point, RestrictedPoint)
        small_sample = _small_sample(problem, found.point, estimate)
    diagnostics = replace(
        estimate.diagnostics,
        failure=estimate.diagnostics.failure or maximum.diagnostics.failure,
        several_maxima=maximum.diagnostics.several_maxima,
    )
    return replace(estimate, llf=maximum.llf, diagnostics=diagnostics, small_sample=small_sample)


def _small_sample(problem: Problem, point: RestrictedPoint, estimate: Estimate) -> SmallSample:
    """Collect what Satterthwaite's degrees of freedom need."""
    to_user = linalg.block_diag(problem.scaling.basis, np.eye(problem.data.n_strata))
    inverse = np.zeros_like(point.information)
    slopes = np.zeros((0, *inverse.shape))
    if np.isfinite(point.llf):
        inverse = np.linalg.inv(point.information)
        if (root := theta_root(problem, estimate)).size:
            slopes = np.tensordot(root.T, -inverse @ point.adjustment.information @ inverse, 1)
    return SmallSample(
        cov=to_user @ inverse @ to_user.T,
        slopes=to_user @ slopes @ to_user.T,
        restricted_llf=float(point.llf),
    )


def theta_root(problem: Problem, estimate: Estimate) -> Floats:
    """Return a root R of the working theta's covariance R R', (parameters, directions).

    A parameter at a boundary is taken as known.
    """
    fitted, integrator = estimate.parameters, problem.estimator.integrator
    own, working = slice(len(fitted.coefficients), fitted.leading), integrator.working(fitted.theta)
    cov, free = estimate.cov[own, own], integrator.free(working, estimate.diagnostics.boundary)
    known = np.isfinite(np.diag(cov))
    sd = np.sqrt(np.diag(cov)[known])
    values, vectors = np.linalg.eigh(cov[np.ix_(known, known)] / np.outer(sd, sd))
    jacobian = (integrator.jacobian(working) * free)[known] / sd[:, None]
    if not known.any():
        return np.zeros((len(known), 0))
    return np.linalg.pinv(jacobian) @ (vectors * np.sqrt(np.maximum(values, 0)))
