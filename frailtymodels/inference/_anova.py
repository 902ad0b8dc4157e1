"""Tables of likelihood-ratio tests."""

import functools
import itertools

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import ConvergenceWarning, warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.estimation.penalized._profiles import Profiles
from frailtymodels.fit._fit import Fit

from ._likelihood import Likelihood, compare_lr_test, ratio_test, weights_note
from ._nesting import free_parameters
from ._refits import comparable, description
from ._smooth_tests import test_if_smooth

_COLUMNS = ["statistic", "df", "pvalue"]
_WITH_SMOOTHS = "A smooth term has Wood's (2013) test instead; the others hold its smoothness."


def by_term(fit: Fit) -> pd.DataFrame:
    """Test each term in the model without the interactions that contain it (type II tests)."""
    likelihood, design = Likelihood(fit, "anova()", free_theta=False), fit.schema.design
    whole, columns = likelihood.problem, design.term_columns()
    factors: dict[str, set[str]] = {term: set() for term in columns}
    for block in design.blocks:
        factors[block.term].update(block.factors)
    for function in design.varying.functions if design.varying else ():
        factors[function.term].add(function.term)  # as an interaction of its covariate with time

    @functools.cache
    def llf(without: frozenset[str]) -> float:
        if not without:
            return likelihood.llf
        kept = [
            k for term, term_columns in columns.items() if term not in without for k in term_columns
        ]
        has = np.isin(np.arange(len(design.names)), kept)
        if fit.settings.firth:  # the penalty must stay that of the whole model
            dropped = np.flatnonzero(~has).tolist()
            return likelihood.llf - Profiles(whole, likelihood.fit.estimate).deviance(dropped) / 2
        data = whole.data.of_columns(kept)
        estimate = likelihood.fit.refit(
            data=data, tie_position=whole.tie_position, columns=has
        ).estimate
        diagnostics = estimate.diagnostics
        if diagnostics.failure or not fit.dependence.is_solution(diagnostics.boundary):
            warn(
                f"The likelihood fit without {', '.join(sorted(without))} did not converge, so "
                "its tests are doubtful.",
                ConvergenceWarning,
            )
        return estimate.llf

    rows: list[tuple[float, float, float]] = []
    for term, term_columns in columns.items():
        if smooth := test_if_smooth(fit, term_columns):
            rows.append((smooth.statistic, smooth.df, smooth.pvalue))
            continue
        containing = frozenset(other for other in columns if factors[term] < factors[other])
        test = ratio_test(
            llf(containing), llf(containing | {term}), df=len(term_columns), zeros=0, note=""
        )
        rows.append((test.statistic, test.df, test.pvalue))
    return with_notes(
        pd.DataFrame(rows, pd.Index(list(columns), name="term"), _COLUMNS),
        "Likelihood-ratio tests of each term, after all others that do not contain it.",
        likelihood.note + weights_note(fit) + held_note(fit),
        *[_WITH_SMOOTHS] * bool(fit.estimate.information),
    )


def held_note(fit: Fit) -> str:
    """Return a note for a fit whose sandwich allows for dependence that its held theta does not."""
    if fit.settings.theta is None or fit.cov_type == "oim":
        return ""
    return "Theta is held, so unlike the fit's standard errors these allow for no other dependence."


def sequential_tests(fits: list[Fit], labels: list[object]) -> pd.DataFrame:
    """Test each fit against the one before it, whichever of the two is the larger."""
    likelihoods, note = comparable(fits, labels, "anova()")
    rows, notes = [(np.nan,) * 3], [note, *map(held_note, fits[-1:])]
    for label, pair in zip(labels[1:], itertools.pairwise(likelihoods), strict=True):
        restricted, full = sorted(pair, key=free_parameters)
        test = compare_lr_test(full, restricted)
        rows.append((test.statistic, test.df, test.pvalue))
        if test.note:
            notes.append(f"Row {label}: {test.note}")
    return with_notes(
        pd.DataFrame(rows, pd.Index(labels, name="fit", tupleize_cols=False), _COLUMNS),
        "Likelihood-ratio tests of each fit against the one before.",
        *(f"{label}: {description(fit)}" for label, fit in zip(labels, fits, strict=True)),
        *notes,
    )
