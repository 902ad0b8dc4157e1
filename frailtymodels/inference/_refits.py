"""Several fits, brought to likelihoods that can be compared."""

from dataclasses import replace

import numpy as np

from frailtymodels.estimation._method import MLE
from frailtymodels.estimation._newton import Controls
from frailtymodels.fit._cautions import HEAVY_TIES
from frailtymodels.fit._fit import Fit

from ._matching import match_rows
from ._nesting import free_parameters, why_incomparable


def comparable(fits: list[Fit], labels: list[object], purpose: str) -> tuple[list[Fit], str]:
    """Return maximum-likelihood fits with one rule and order for ties, and a note of any refits."""
    for fit in fits:
        fit.rows(purpose)
    pseudo = [fit for fit in fits if not fit.settings.method.has_likelihood]
    heavy = any(fit.estimate.diagnostics.tie_heaviness > HEAVY_TIES for fit in pseudo)
    rules = [fit.settings.ties for fit in fits if fit.settings.method.has_likelihood]
    ties = next(filter(None, rules), "random" if heavy else "breslow")
    wanted = [
        fit if fit.settings.method.has_likelihood else _as_likelihood(fit, ties) for fit in fits
    ]
    for label, other in zip(labels[1:], wanted[1:], strict=True):
        if reason := why_incomparable(wanted[0], other):
            raise ValueError(
                f"Fits {labels[0]!r} and {label!r} cannot be compared by their likelihoods: "
                f"{reason}."
            )

    results, notes, largest = list(wanted), [], None
    for k in sorted(range(len(fits)), key=lambda k: -free_parameters(fits[k])):
        rows = fits[k].rows(purpose)
        position = rows.fitted.tie_position if fits[k].settings.ties == ties else None
        needs_refit = fits[k] is not wanted[k]
        if largest is not None:  # the order depends on the model, so take the largest's
            position = largest.rows(purpose).fitted.tie_position[
                match_rows(largest, fits[k]).source
            ]
            needs_refit |= not np.array_equal(position, rows.fitted.tie_position)
        if needs_refit:
            fits[k].require_unshrunk(f"{purpose} with ties='random'")
            results[k] = wanted[k].refit(tie_position=position)
        if largest is None and ties == "random" and results[k].estimate.diagnostics.tied_events:
            largest = results[k]
            notes.append("Tied events are taken in one order in all the fits.")
    if any(fit.reml for fit in fits):
        notes.append("The likelihoods are those of fits without reml.")
    if pseudo:
        notes.insert(
            0,
            "A pseudo-likelihood cannot be compared, so this comes from new fits with "
            f"method='mle', ties={ties!r}.",
        )
    return results, " ".join(notes)


def _as_likelihood(fit: Fit, ties: str) -> Fit:
    """Return the fit with the settings of maximum likelihood. Its estimate is still the old one."""
    controls = Controls(threads=fit.settings.controls.threads)
    settings = replace(fit.settings, method=MLE, ties=ties, controls=controls)
    return replace(fit, settings=settings, cov_type="oim", replicates=None)


def description(fit: Fit) -> str:
    """Describe a fit in one line: its terms, its dependence and its baseline."""
    held = "" if fit.settings.theta is None else f" held at {fit.settings.theta:g}"
    terms = fit.schema.formula or " + ".join(fit.schema.design.names) or "1"
    return f"{terms}; {fit.dependence.title}{held}; {fit.settings.baseline.name}"
