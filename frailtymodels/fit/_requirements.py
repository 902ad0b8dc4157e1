"""Refuses, in a sentence that offers what does work, whatever a kind of outcome cannot give."""

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats

from ._accelerated import effects_on_log_time
from ._fit import Fit

_OBSERVED = "plot_observed() and resid_martingale"


def require_event_times(fit: Fit, purpose: str, instead: str = _OBSERVED) -> None:
    """Refuse ``purpose`` if the fit has only the intervals in which some events fell."""
    data = fit.rows(purpose).data
    if data.intervals is not None:
        raise ValueError(
            f"{purpose} needs the times of the events, but this fit has only the intervals in "
            f"which they fell. Use {instead}."
        )


def require_proportional(fit: Fit, purpose: str, instead: str = _OBSERVED) -> None:
    """Refuse ``purpose`` for a fit in accelerated time."""
    if fit.settings.baseline.accelerated:
        raise ValueError(
            f"{purpose} is for proportional hazards, but this fit has form='aft'. Use {instead}."
        )


def require_hazard_along_path(fit: Fit) -> None:
    """Refuse ``path`` for a fit in accelerated time."""
    if fit.settings.baseline.accelerated:
        raise ValueError(
            "path adds up each spell's hazard on one clock, but with form='aft' the covariates set "
            "the clock's speed, so a spell's hazard would depend on all the spells before it. Use "
            "form='ph', or rows whose covariates stay fixed."
        )


def require_closed_form(fit: Fit, purpose: str, instead: str) -> None:
    """Refuse ``purpose`` unless each cluster's data reduce to its events and its hazard."""
    if not fit.counts.closed_form:
        raise ValueError(
            f"{purpose} is not available with interval-censored or grouped times, with "
            f"row_weights, or with random effects on log time. Use {instead}."
        )


def require_hazard_frailty(fit: Fit, purpose: str, instead: str) -> None:
    """Refuse ``purpose`` if the random effects do not multiply the hazard."""
    if effects_on_log_time(fit):
        raise ValueError(
            f"{purpose} is for a frailty that multiplies the hazard, but with form='aft' these "
            f"effects are added to log time. Use {instead}."
        )


def require_constant_effects(
    fit: Fit, purpose: str, instead: str, combinations: Floats | None = None
) -> None:
    """Refuse ``purpose`` if an effect changes with time.

    Given ``combinations`` of the coefficients, (any, coefficients), only those in them count.
    """
    if (varying := fit.varying) is None:
        return
    used = varying.changes
    if combinations is not None:
        used = used & (abs(combinations) > 1e-12).any(axis=0)
    if used.any():
        terms = listing(dict.fromkeys(varying.functions[k].term for k in varying.function[used]))
        raise ValueError(
            f"{purpose} needs effects that are constant, but {terms} changes with time. "
            f"Use {instead}."
        )
