"""Checks the options of a fit against the model, and fills in their defaults."""

import math
import numbers

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import check_choice, check_count
from frailtymodels.baselines._named import Baseline
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._one_frailty import OneFrailty

from .search._one_theta import Controls


def choose_method(
    data: SurvivalData,
    law: OneFrailty,
    baseline: Baseline | None,
    method: str | None,
    keep_pseudo: bool,
) -> str:
    """``keep_pseudo`` says that the other options ask for it, or make the two the same."""
    obstacle = None
    if baseline:
        obstacle = "its recursion estimates a nonparametric baseline"
    elif data.start is not None:
        obstacle = "its recursion needs every row of a cluster to be at risk from time 0"
    elif not law.finite_mean:
        obstacle = f"its recursion starts from the frailty's mean, which the {law.title} lacks"
    if method is None:
        return "mle" if obstacle or (not keep_pseudo and data.like_gap_times) else "score"
    check_choice("method", method, ("score", "loglik", "mle"))
    if obstacle and method != "mle":
        raise ValueError(
            f"method={method!r} is the pseudo-likelihood, which cannot fit this model: "
            f"{obstacle}. Use method='mle'."
        )
    return method


def choose_ties(baseline: Baseline | None, method: str, ties: str | None) -> str | None:
    if ties is not None:
        check_choice("ties", ties, ("random", "breslow", "sequential", "efron"))
    if baseline:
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


def checked_controls(maxiter: int, reltol: float, abstol: float, n_jobs: int | None) -> Controls:
    check_count("maxiter", maxiter, 0)
    _check_tolerances(reltol=reltol, abstol=abstol)
    threads = 1 if n_jobs is None else n_jobs
    if isinstance(threads, numbers.Integral) and threads < 0:  # as joblib counts
        from joblib import cpu_count  # it heeds the process's affinity and a container's quota

        threads = max(cpu_count() + 1 + threads, 1)
    check_count("n_jobs", threads)
    return Controls(int(maxiter), float(reltol), float(abstol), int(threads))


def checked_quadrature(rule: str, abstol: float, reltol: float, maxiter: int) -> Quadrature:
    check_choice("integration", rule, ("cubature", "builtin"))
    check_count("int_maxiter", maxiter)
    _check_tolerances(int_reltol=reltol, int_abstol=abstol)
    return Quadrature(rule, float(abstol), float(reltol), min(int(maxiter), 2**31 - 1))


def check_size(data: SurvivalData, law: OneFrailty) -> None:
    most = int(np.max(data.cluster_events))
    if most > law.max_events:
        raise ValueError(
            f"One cluster has {most:,} events; the {law.title} family handles up to "
            f"{law.max_events:,}. Use frailty='gamma' or 'lognormal'."
        )
