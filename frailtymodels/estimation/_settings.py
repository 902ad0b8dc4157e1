"""Checks the options of a fit against the model, and fills in their defaults."""

import math
import numbers

import numpy as np

from .._messages import check_choice, check_count
from .._native.kernel import Quadrature
from ..data._survival import SurvivalData
from ..families import Family
from ._baselines import BASELINES
from ._solver import Controls

NONPARAMETRIC = "nonparametric"
_MAX_PARAMETRIC_CELLS = 50_000_000


def choose_method(
    data: SurvivalData, family: Family, baseline: str, method: str | None, keep_pseudo: bool
) -> str:
    """``keep_pseudo`` says that the other options ask for it, or make the two the same."""
    obstacle = None
    if baseline != NONPARAMETRIC:
        obstacle = "its recursion estimates a nonparametric baseline"
    elif data.start is not None:
        obstacle = "its recursion needs every row of a cluster to be at risk from time 0"
    elif not family._finite_mean:
        obstacle = f"its recursion starts from the frailty's mean, which the {family.title} lacks"
    if method is None:
        return "mle" if obstacle or (not keep_pseudo and data.like_gap_times) else "score"
    check_choice("method", method, ("score", "loglik", "mle"))
    if obstacle and method != "mle":
        raise ValueError(
            f"method={method!r} is the pseudo-likelihood, which cannot fit this model: "
            f"{obstacle}. Use method='mle'."
        )
    return method


def choose_ties(baseline: str, method: str, ties: str | None) -> str | None:
    if ties is not None:
        check_choice("ties", ties, ("random", "breslow", "sequential", "efron"))
    if baseline != NONPARAMETRIC:
        if ties is not None:
            raise ValueError("A parametric baseline needs no rule for ties; leave `ties` out.")
        return None
    if ties == "efron" and method != "mle":
        raise ValueError(
            "ties='efron' needs method='mle'. ties='random' serves the same end for every "
            "estimator."
        )
    if ties == "sequential" and method == "mle":
        raise ValueError(
            "ties='sequential' exists to reproduce frailtySurv's pseudo-likelihood. "
            "With method='mle' use 'breslow', 'random' or 'efron'."
        )
    return ties or ("breslow" if method == "mle" else "random")


def choose_cov_type(method: str, cov_type: str | None, robust: bool = False) -> str:
    """``robust`` makes the sandwich the default for maximum likelihood too."""
    if cov_type is None:
        return "oim" if method == "mle" and not robust else "sandwich"
    check_choice("cov_type", cov_type, ("sandwich", "oim", "bootstrap"))
    if cov_type == "oim" and method != "mle":
        raise ValueError(
            "cov_type='oim' needs method='mle': a pseudo-likelihood's curvature is not its "
            "information. Use 'sandwich' or 'bootstrap'."
        )
    return cov_type


def _check_tolerances(**tolerances: float) -> None:
    for name, value in tolerances.items():
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a number of at least 0; got {value!r}.")
    if not any(tolerances.values()):
        raise ValueError(f"One of {' and '.join(tolerances)} must be above 0.")


def checked_controls(maxiter: int, reltol: float, abstol: float) -> Controls:
    check_count("maxiter", maxiter, 0)
    _check_tolerances(reltol=reltol, abstol=abstol)
    return Controls(int(maxiter), float(reltol), float(abstol))


def checked_quadrature(rule: str, abstol: float, reltol: float, maxiter: int) -> Quadrature:
    check_choice("integration", rule, ("cubature", "builtin"))
    check_count("int_maxiter", maxiter)
    _check_tolerances(int_reltol=reltol, int_abstol=abstol)
    return Quadrature(rule, float(abstol), float(reltol), min(int(maxiter), 2**31 - 1))


def checked_theta(family: Family, theta: float, name: str) -> float:
    theta = family._checked(theta)
    low, high = family._range
    if not low <= theta <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}; got {theta!r}.")
    return theta


def check_size(data: SurvivalData, family: Family, baseline: str) -> None:
    most = int(np.max(data.cluster_events))
    if most > family._max_events:
        raise ValueError(
            f"One cluster has {most:,} events; the {family.title} family handles up to "
            f"{family._max_events:,}. Use frailty='gamma' or 'lognormal'."
        )
    if (
        baseline in BASELINES
        and data.n_strata > 1
        and (data.n_strata > 500 or data.n_strata * data.n_clusters > _MAX_PARAMETRIC_CELLS)
    ):
        raise ValueError(
            f"A parametric baseline handles up to 500 strata, and {_MAX_PARAMETRIC_CELLS:,} for "
            f"strata times clusters; these data have {data.n_strata:,} strata and "
            f"{data.n_clusters:,} clusters. Use the nonparametric baseline."
        )
