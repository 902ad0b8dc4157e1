"""Fits an elastic net, after choosing its size along a path if the user did not give it.

    BIC = -2 llf + log(events) df,
    cross-validated deviance = -2 sum over folds k of (profile(b_k) - profile without k (b_k)),

where b_k is the estimate without fold k. The second is Verweij and van Houwelingen's (1993), which
needs no baseline at the times of the events left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._penalties import ElasticNet
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._problem import Problem

from ._elastic_net import EXACT, ROUGH, ElasticNetSolver

_PATH_LENGTH = 50
_HUGE = 1e30  # an alpha that keeps a coefficient at 0


def fit_elastic_net(problem: Problem, folds: Sequence[SurvivalData]) -> tuple[Estimate, ElasticNet]:
    """Return the estimate for ``settings.elastic_net``, and that record with any choice filled in.

    If a rule is to choose alpha, the record's is 1 for each coefficient to be penalised, and 0 for
    the others. ``folds`` holds the training rows for the rule "cv".
    """
    net = problem.settings.elastic_net
    assert net is not None
    solver = ElasticNetSolver(problem, len(problem.data.time))
    if net.rule is not None:
        net = _choose_alpha(solver, net, folds)
    coefficients = solver.solve(net.alpha, net.l1_weight, EXACT)
    if net.refit:
        return _refit(problem, coefficients != 0), net
    failure = solver.failure or None
    found = replace(solver.best.found, iterations=solver.iterations, failure=failure)
    trace = np.hstack([*problem.scale.leading(found.point), found.point.llf])
    estimate = problem.estimate_at(found, [trace], sandwich=False)  # type: ignore[arg-type]
    runaway = np.zeros(len(coefficients), bool)
    if (free := net.alpha == 0).any():
        runaway[free] = _on_columns(problem, free).cox.runaway
    return replace(
        estimate,
        cov=np.full_like(estimate.cov, np.nan),
        diagnostics=replace(estimate.diagnostics, runaway=runaway),
        shrinkage=len(coefficients) - solver.degrees,
    ), net


def _on_columns(problem: Problem, kept: Bools) -> Problem:
    """Return the problem with only these covariates, and no penalty."""
    data = replace(problem.data, exog=np.ascontiguousarray(problem.data.exog[:, kept]))
    settings = replace(problem.settings, elastic_net=None)
    return Problem(data, problem.dependence, settings, problem.tie_position)


def _refit(problem: Problem, kept: Bools) -> Estimate:
    """Fit the chosen covariates with no penalty, and give the others the coefficient 0."""
    if kept.sum() >= (events := problem.data.status.sum()):
        raise ValueError(
            f"refit=True would estimate {kept.sum()} coefficients from {events} events with no "
            "penalty. Raise alpha or L1_wt, or leave refit out."
        )
    small = _on_columns(problem, kept).estimate(sandwich=False)

    def widened(values: Floats) -> Floats:
        """Put zeros among the first entries of the last axis, for the columns left out."""
        return np.insert(values, np.cumsum(kept)[~kept], 0, axis=-1)

    fitted, search, cov = small.parameters, small.diagnostics, widened(widened(small.cov).T)
    absent = np.flatnonzero(~kept)
    cov[absent] = cov[:, absent] = np.nan
    coefficients, center = widened(fitted.coefficients), problem.scaling.center
    return replace(
        small,
        parameters=replace(fitted, coefficients=coefficients, center=center),
        cov=cov,
        diagnostics=replace(search, runaway=widened(search.runaway), trace=widened(search.trace)),
        shrinkage=float(len(absent)),
    )


def _choose_alpha(
    solver: ElasticNetSolver, net: ElasticNet, folds: Sequence[SurvivalData]
) -> ElasticNet:
    """Walk down the path, and leave the solver at the alpha that the rule prefers."""
    data, rows = solver.problem.data, []
    alphas = _grid(solver, net)
    for alpha in alphas:
        coefficients = solver.solve(alpha * net.alpha, net.l1_weight, ROUGH)
        bic = -2 * solver.best.llf + np.log(data.status.sum()) * solver.degrees
        rows.append([alpha, solver.degrees, np.nan if solver.failure else bic, 0, *coefficients])
    path = np.array(rows)
    path[:, 3] = np.nan
    if net.rule == "cv":
        deviances = np.array([_fold_deviances(solver, net, alphas, fold) for fold in folds])
        path[:, 2] = deviances.sum(axis=0)
        if np.isfinite(path[:, 2]).any():
            # The folds differ most in their events, so the error is that of the gap to the best.
            gaps = deviances - deviances[:, [np.nanargmin(path[:, 2])]]
            path[:, 3] = gaps.std(axis=0, ddof=1) * np.sqrt(len(folds))
    if not np.isfinite(path[:, 2]).any():
        raise ValueError("No fit on the path converged. Give alpha a value, or simplify the model.")
    best = int(np.nanargmin(path[:, 2]))
    solver.best = solver.profile(path[best, 4:] / solver.unit, None)
    return replace(net, alpha=alphas[best] * net.alpha, path=path)


def _grid(solver: ElasticNetSolver, net: ElasticNet) -> Floats:
    """Return falling values of alpha, from the least at which a lasso keeps nothing.

    A ridge keeps everything, so its path starts where it has shrunk the coefficients to under 1%.
    """
    data, penalised = solver.problem.data, net.alpha > 0
    solver.solve(_HUGE * net.alpha, 1.0, ROUGH)
    slopes = np.abs(solver.gradient(solver.best) / solver.unit)[penalised] / len(data.time)
    events = solver.problem.mean_weight * data.status.sum()
    precision = events / len(data.time) / solver.unit[penalised] ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.array([slopes.max(), 100 * precision.max()]) / [net.l1_weight, 1 - net.l1_weight]
    depth = 1e-3 if data.status.sum() > 2 * len(penalised) else 3e-2
    top = max(1.001 * np.nanmin(ends), 1e-12 * precision.min())
    bottom = depth * min(top, precision.min() if net.l1_weight < 1 else top)
    return np.geomspace(top, bottom, _PATH_LENGTH)


def _fold_deviances(
    whole: ElasticNetSolver, net: ElasticNet, alphas: Floats, training: SurvivalData
) -> Floats:
    """Return one fold's share of the cross-validated deviance at each alpha; NaN if a fit fails."""
    if not training.status.any():
        raise ValueError("One fold holds every event. Use alpha='bic'.")
    size = np.abs(training.exog).max(axis=0)
    varies = np.abs(training.centred_in_strata(training.exog)).max(axis=0) > 1e-10 * size
    training = replace(training, exog=np.ascontiguousarray(training.exog[:, varies]))
    own = replace(net, alpha=net.alpha[varies])
    problem = whole.problem.with_changes(training, elastic_net=own)
    solver, near, out = ElasticNetSolver(problem, len(training.time)), None, []
    for alpha in alphas:
        coefficients = np.zeros(len(varies))
        coefficients[varies] = solver.solve(alpha * own.alpha, net.l1_weight, ROUGH)
        near = whole.profile(coefficients / whole.unit, near)
        failed = solver.failure or near.found.failure
        out.append(np.nan if failed else -2 * (near.llf - solver.best.llf))
    return np.array(out)
