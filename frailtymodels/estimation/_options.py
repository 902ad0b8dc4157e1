"""Checks the options of a fit against the model, and fills in their defaults."""

import math
import numbers

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import check_choice, check_count
from frailtymodels.baselines._base import Baseline
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.dependence.rowwise._laws import density_of

from ._method import METHODS, MLE, SCORE, Method
from ._newton import Controls

_WHY_NOT_TIES = {
    "efron": (
        "ties='efron' needs method='mle'. ties='random' serves the same end for every estimator."
    ),
    "sequential": (
        "ties='sequential' exists to reproduce frailtySurv's pseudo-likelihood. "
        "With method='mle' use 'breslow', 'random' or 'efron'."
    ),
}


def choose_method(
    data: SurvivalData,
    law: OneFrailty,
    baseline: Baseline,
    method: str | None,
    keep_pseudo: bool,
) -> Method:
    """Return the method that was asked for, or by default the one that suits the data.

    ``keep_pseudo`` says that the other options ask for the pseudo-likelihood, or make the two
    methods the same.
    """
    if method is None:
        unsuited = SCORE.obstacle(data, law, baseline) or (not keep_pseudo and data.like_gap_times)
        return MLE if unsuited else SCORE
    check_choice("method", method, METHODS)
    if obstacle := METHODS[method].obstacle(data, law, baseline):
        raise ValueError(
            f"method={method!r} is the pseudo-likelihood, which cannot fit this model: "
            f"{obstacle}. Use method='mle'."
        )
    return METHODS[method]


def choose_ties(
    baseline: Baseline, method: Method, ties: str | None, default: str | None = None
) -> str | None:
    """Return the rule for ties, or None if the baseline needs none.

    ``default`` replaces the method's own.
    """
    if ties is not None:
        check_choice("ties", ties, ("random", "breslow", "sequential", "efron", "grouped"))
    if not baseline.jumps_at_events:
        if ties == "grouped":
            raise ValueError(
                "ties='grouped' gives the baseline a free increment at each time. With a "
                "parametric one, write the intervals: Surv(lower, upper, type='interval2')."
            )
        if ties is not None:
            raise ValueError("A parametric baseline needs no rule for ties; leave `ties` out.")
        return None
    if ties is not None and ties not in method.ties:
        raise ValueError(_WHY_NOT_TIES[ties])
    return ties or default or method.ties[0]


def choose_cov_type(method: Method, cov_type: str | None, robust: bool = False) -> str:
    """Return the kind of covariance; ``robust`` makes the sandwich every method's default."""
    if cov_type is None:
        return "sandwich" if robust else method.cov_types[0]
    check_choice("cov_type", cov_type, ("sandwich", "oim", "bootstrap"))
    if cov_type not in method.cov_types:
        raise ValueError(
            "cov_type='oim' needs method='mle': a pseudo-likelihood's curvature is not its "
            "information. Use 'sandwich' or 'bootstrap'."
        )
    return cov_type


def check_reml(reml: object, method: str | None, cov_type: str | None, theta: float | None) -> None:
    """Refuse the options that contradict ``reml=True``."""
    if not isinstance(reml, bool | np.bool_):
        raise ValueError(f"reml must be True or False; got {reml!r}.")
    if not reml:
        return
    if method in METHODS and not METHODS[method].has_likelihood:
        raise ValueError(
            f"reml=True adjusts a likelihood, but method={method!r} is the pseudo-likelihood, "
            "which has none. Leave method out, or use method='mle'."
        )
    if theta is not None:
        raise ValueError(
            "reml=True changes how theta is estimated, so theta cannot be held. Leave out one of "
            "the two. With few clusters, fit(theta=0) corrects its sandwich by itself."
        )
    if cov_type in ("sandwich", "bootstrap"):
        raise ValueError(
            f"reml=True has the model's own errors, with t intervals; cov_type={cov_type!r} is too "
            "small with few groups. Leave cov_type out. For robust errors with few clusters, use "
            "SharedFrailty's fit(theta=0)."
        )


def check_firth(firth: object, method: str | None, reml: bool) -> None:
    """Refuse the options that contradict ``firth=True``."""
    if not isinstance(firth, bool | np.bool_):
        raise ValueError(f"firth must be True or False; got {firth!r}.")
    if firth:
        check_has_likelihood(method, "firth=True")
    if firth and reml:
        raise ValueError(
            "firth=True has profile intervals and reml=True has t intervals, and no interval does "
            "the work of both. Use firth=True if a coefficient runs away, and otherwise reml=True."
        )


def check_has_likelihood(method: str | None, subject: str) -> None:
    """Refuse the pseudo-likelihood for a fit with a penalty, which ``subject`` names."""
    if method in METHODS and not METHODS[method].has_likelihood:
        raise ValueError(
            f"{subject} penalises a likelihood, but method={method!r} is the pseudo-likelihood, "
            "which has none. Leave method out, or use method='mle'."
        )


def _check_tolerances(**tolerances: float) -> None:
    for name, value in tolerances.items():
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a number of at least 0; got {value!r}.")
    if not any(tolerances.values()):
        raise ValueError(f"One of {' and '.join(tolerances)} must be above 0.")


def checked_controls(maxiter: int, reltol: float, abstol: float, n_jobs: int | None) -> Controls:
    """Check the user's limits and tolerances for the search, and return them."""
    check_count("maxiter", maxiter, 0)
    _check_tolerances(reltol=reltol, abstol=abstol)
    threads = 1 if n_jobs is None else n_jobs
    if isinstance(threads, numbers.Integral) and threads < 0:  # as joblib counts
        from joblib import cpu_count  # it heeds the process's affinity and a container's quota

        threads = max(cpu_count() + 1 + threads, 1)
    check_count("n_jobs", threads)
    return Controls(int(maxiter), float(reltol), float(abstol), int(threads))


def checked_quadrature(rule: str, abstol: float, reltol: float, maxiter: int) -> Quadrature:
    """Check the user's options for numerical integration, and return them."""
    check_choice("integration", rule, ("cubature", "builtin"))
    check_count("int_maxiter", maxiter)
    _check_tolerances(int_reltol=reltol, int_abstol=abstol)
    return Quadrature(rule, float(abstol), float(reltol), min(int(maxiter), 2**31 - 1))


def check_size(data: SurvivalData, law: OneFrailty) -> None:
    """Refuse a cluster with more events than the frailty's family can handle."""
    if not data.has_closed_form:
        density_of(law.family, law.start)  # which refuses a family that it cannot integrate
    most = int(np.max(data.cluster_events))
    if most > law.max_events:
        raise ValueError(
            f"One cluster has {most:,} events; the {law.title} family handles up to "
            f"{law.max_events:,}. Use frailty='gamma' or 'lognormal'."
        )
