"""Cross-validation: each row's risk is predicted by a fit that did not see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from frailtymodels._utils._messages import (
    ConvergenceWarning,
    DataWarning,
    check_choice,
    check_count,
    listing,
    warn,
)
from frailtymodels._utils._parallel import replicate
from frailtymodels._utils._types import Bools, Floats, Ints, Seed
from frailtymodels.data._cells import Cells
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation.few_groups._restricted import restrict
from frailtymodels.fit._fit import Fit, stratum_names
from frailtymodels.prediction._choose import curves_of_rows
from frailtymodels.prediction._curves import read_rows

from ._across_folds import HeldOut, gather, risks_without_model
from ._scored import Scored, Subjects, checked_times
from ._validate import fitted_subjects, predicted_risks

#: The kind of prediction that each split scores.
KIND_OF = {"clusters": "marginal", "rows": "cluster"}


class FoldResult(NamedTuple):
    """What one training fit says of the rows that it left out."""

    held_out: HeldOut
    absent_columns: list[str]
    absent_strata: list[str]
    converged: bool


def assign_folds(cluster: Ints, folds: int, split: str, rng: Seed) -> Ints:
    """Deal whole clusters, or each cluster's rows, evenly into folds; return each row's fold."""
    check_choice("split", split, ("clusters", "rows"))
    check_count("folds", folds, least=2)
    generator, sizes = np.random.default_rng(rng), np.bincount(cluster)
    count = len(sizes) if split == "clusters" else len(cluster)
    if folds > count:
        linked = " Crossed or related effects link all the rows, so use split='rows'."
        raise ValueError(
            f"There are {folds} folds but only {count} {split} to share among them."
            + (linked if count == 1 else " Use fewer folds.")
        )
    turn = generator.permutation(len(sizes))[cluster]
    if split == "clusters":
        return turn % folds
    fold = np.empty(count, int)
    fold[np.lexsort([generator.random(count), turn])] = np.arange(count) % folds
    return fold


def cross_validate(
    fit: Fit, times: Any, fold: Ints, split: str, n_jobs: int | None, progress: bool
) -> Scored:
    """Refit without each fold in turn, with the settings of ``fit``, and predict that fold."""
    subjects = fitted_subjects(fit, "cross_validate()")
    times = checked_times(times, subjects)
    run = partial(_run_fold, fit, fold, times, KIND_OF[split])
    return score_folds(fit, subjects, times, fold, split, run, n_jobs, progress)


def score_folds(
    fit: Fit,
    subjects: Subjects,
    times: Floats,
    fold: Ints,
    split: str,
    run: Callable[[int], FoldResult],
    n_jobs: int | None,
    progress: bool,
) -> Scored:
    """Gather the risks that ``run`` predicts for each fold, and warn of what went wrong."""
    folds, kind = int(fold.max()) + 1, KIND_OF[split]
    results = replicate(partial(_run_batch, run), folds, n_jobs, progress, "Cross-validation")
    risk, aligned = gather([each.held_out for each in results], fold)
    predicted = ~np.isnan(risk[0])
    if not predicted.any():
        raise ValueError(
            "No row can be predicted, as each stratum lies within one fold. Use split='rows'."
        )
    notes = [f"{folds}-fold cross-validation over {split}, with predictions of kind {kind!r}."]
    for doubt, category in _doubts(results, unpredicted=int(np.sum(~predicted))):
        notes.append(f"Warning: {doubt}")
        warn(doubt, category)
    null = risks_without_model(subjects, times, fold)
    scored = Scored(subjects, times, risk, fit.schema.time_name, notes, aligned, null)
    return scored if predicted.all() else scored.take(np.flatnonzero(predicted))


def _doubts(results: list[FoldResult], unpredicted: int) -> list[tuple[str, type[Warning]]]:
    """Say what the training folds lacked, and which of their fits failed."""
    out: list[tuple[str, type[Warning]]] = []
    if columns := dict.fromkeys(name for each in results for name in each.absent_columns):
        message = (
            f"Some training folds cannot estimate {listing(columns)}, as when a level is absent "
            "from them. There the coefficient is taken as 0. Merging rare levels avoids this."
        )
        out.append((message, DataWarning))
    if strata := dict.fromkeys(name for each in results for name in each.absent_strata):
        message = (
            f"The strata {listing(strata)} are absent from a training fold, so {unpredicted} rows "
            "have no prediction and are not scored."
        )
        out.append((message, DataWarning))
    if failed := [k + 1 for k, each in enumerate(results) if not each.converged]:
        message = (
            f"The fits without the folds {listing(failed)} did not converge, or a coefficient ran "
            "away. Their predictions are scored as they are. Try more folds or a simpler model."
        )
        out.append((message, ConvergenceWarning))
    return out


def _run_batch(run: Callable[[int], FoldResult], batch: range) -> list[FoldResult]:
    return [run(number) for number in batch]


def _run_fold(fit: Fit, fold: Ints, times: Floats, kind: str, number: int) -> FoldResult:
    """Fit to the other folds, and place this one's risks among those of all the rows."""
    data, held_out = fit.rows("cross_validate()").data, fold == number
    training, cluster_code, stratum_code = _training_rows(data, np.flatnonzero(~held_out))
    if not training.status.any():
        raise ValueError("One fold holds every event, so the others cannot be fitted.")
    estimable = estimable_columns(training)
    trained = fit.refit(
        data=training.of_columns(estimable), columns=estimable, choose_smoothness=True
    )
    if fit.reml:
        problem = trained.problem("cross_validate()")
        trained = replace(trained, estimate=restrict(problem, trained.estimate, None))

    rows = read_rows(fit, None, strata=True, clusters=True)
    has_baseline = stratum_code[rows.stratum] >= 0
    absent_strata = [stratum_names(fit.schema)[k] for k in np.unique(rows.stratum[~has_baseline])]
    rows = rows.take(np.flatnonzero(has_baseline))
    rows = rows._replace(
        exog=rows.exog[:, estimable],
        stratum=stratum_code[rows.stratum],
        cluster=cluster_code[rows.cluster],
    )
    risk = np.full((len(times), len(has_baseline)), np.nan)
    risk[:, has_baseline] = predicted_risks(curves_of_rows(trained, rows, kind), times)
    absent_columns = np.array(fit.schema.design.names)[~estimable].tolist()
    return FoldResult(
        HeldOut.among(risk, held_out), absent_columns, absent_strata, trained.converged
    )


def _training_rows(data: SurvivalData, rows: Ints) -> tuple[SurvivalData, Ints, Ints]:
    """Return these rows, and the new code of each old cluster and stratum; -1 if it has no row."""

    def recoded(code: Ints, count: int) -> Ints:
        present = np.bincount(code[rows], minlength=count) > 0
        return np.where(present, np.cumsum(present) - 1, -1).astype(np.intc)

    cluster, stratum = recoded(data.cluster, data.n_clusters), recoded(data.stratum, data.n_strata)
    by_row: dict[str, Any] = data.response_of_rows(rows)
    for name in ("start", "time", "status", "exog", "offset"):
        by_row[name] = None if getattr(data, name) is None else getattr(data, name)[rows]
    by_row |= {"cluster": cluster[data.cluster[rows]], "stratum": stratum[data.stratum[rows]]}
    # The levels of random terms keep their codes, and one with no rows keeps its prior.
    terms = [term.take(rows) for term in data.cells.by_row()] if data.cells else None
    training = replace(
        data,
        **by_row,
        weights=data.weights[cluster >= 0],
        n_strata=int(stratum.max()) + 1,
        cells=Cells.of(terms, by_row["cluster"]) if terms else None,
    )
    return training, cluster, stratum


def estimable_columns(data: SurvivalData) -> Bools:
    """Mark the covariates that are neither constant nor determined by the earlier ones."""
    centred = data.centred_in_strata(data.exog_at_exit)
    gram = centred.T @ centred
    size = np.abs(data.exog).max(axis=0, initial=0) * np.sqrt(len(centred))
    estimable = np.sqrt(np.diag(gram)) > 1e-11 * size
    # Cholesky's method, which passes over a column that has nothing left to explain.
    factor = np.eye(len(gram))
    for k in np.flatnonzero(estimable):
        row = linalg.solve_triangular(factor, gram[:, k] * estimable, lower=True)[:k]
        residual = gram[k, k] - row @ row
        estimable[k] = residual > 1e-10 * gram[k, k]
        if estimable[k]:
            factor[k, :k], factor[k, k] = row, np.sqrt(residual)
    return estimable
