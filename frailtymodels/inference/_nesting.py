"""Whether two fits' likelihoods can be compared, and whether one model holds the other."""

import itertools
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels.data._cells import TermCells
from frailtymodels.data._survival import SurvivalData
from frailtymodels.families import LogNormal
from frailtymodels.fit._fit import Fit

from ._matching import match_rows


def free_parameters(fit: Fit) -> int:
    return len(fit.parameters.vector) - (fit.settings.theta is not None)


class _Effect(NamedTuple):
    """A variance, or a correlation, in terms that do not depend on labels or the rows' order."""

    law: str
    columns: frozenset[str]
    partition: np.ndarray
    relatedness: np.ndarray

    def is_among(self, others: "list[_Effect]") -> bool:
        return any(
            self[:2] == other[:2] and _close(self[2], other[2]) and _close(self[3], other[3], 1e-6)
            for other in others
        )


def _effects(fit: Fit) -> list[_Effect]:
    data, unrelated = fit.rows("The test").data, np.empty(0)
    if data.cells is None:
        law = getattr(fit.dependence.family, "title", "")
        own = _Effect(law, frozenset("1"), _partition(data, data.cluster), unrelated)
        return [] if fit.has_no_frailty else [own]
    out = []
    for term, cells in zip(fit.schema.effects, data.cells.by_row(), strict=True):
        pairs = itertools.combinations(term.columns * term.correlated, 2)
        related = _among_relatives(data, cells) if cells.related else unrelated
        partition = _partition(data, cells.level)
        for columns in [*zip(term.columns), *pairs]:
            out.append(_Effect(LogNormal.title, frozenset(columns), partition, related))
    return out


def _among_relatives(data: SurvivalData, rows: TermCells) -> np.ndarray:
    """For each row, the outcomes of all, weighted by how related they are to it; sorted."""
    assert rows.related is not None
    outcomes = np.bincount(rows.level, data.time + data.status + 1, rows.n_levels)
    return np.sort(rows.related.times(outcomes)[rows.level])


def dropped_variances(full: Fit, restricted: Fit) -> int:
    """How many of the full model's the restricted one has at the end of their range."""
    kept = _effects(restricted)
    estimated = _effects(full) if full.settings.theta is None else []
    return sum(len(each.columns) == 1 and not each.is_among(kept) for each in estimated)


def _outcomes(data: SurvivalData) -> np.ndarray:
    """What the likelihood is of, in an order that does not depend on the rows'."""
    start = np.zeros(len(data.time)) if data.start is None else data.start
    table = np.array([data.weights[data.cluster], start, data.status, data.time])
    return table[:, np.lexsort(table)]


def _partition(data: SurvivalData, group: np.ndarray) -> np.ndarray:
    sums = np.sort(np.bincount(group, data.time + data.status + 1))
    return sums[sums > 0]


def _close(first: np.ndarray, second: np.ndarray, within: float = 1e-10) -> bool:
    return len(first) == len(second) and np.allclose(first, second, within, 0)


def why_incomparable(first: Fit, second: Fit) -> str | None:
    """Why two fits' likelihoods are not on one scale, if they are not."""
    if not first.settings.method.has_likelihood or not second.settings.method.has_likelihood:
        return "a pseudo-likelihood fit does not maximise a likelihood; fit with method='mle'"
    steps = first.settings.baseline.jumps_at_events
    if steps != second.settings.baseline.jumps_at_events:
        return (
            "a parametric baseline gives a density and a nonparametric one gives probabilities "
            "of jumps; compare the curves with plot_cumhaz(nonparametric=True)"
        )
    a, b = first.data, second.data
    if a is None or b is None:
        return "remove_data() took away the rows, so they cannot be checked to be the same"
    if len(a.time) != len(b.time) or not np.array_equal(_outcomes(a), _outcomes(b)):
        return (
            f"the fits are on different rows, times or weights ({len(a.time)} and {len(b.time)} "
            "rows); a missing value in a covariate drops its row"
        )
    if a.left_truncation != b.left_truncation:
        return "only one fit is conditional on survival to entry"
    if steps and not _close(_partition(a, a.stratum), _partition(b, b.stratum)):
        return "nonparametric baselines with different strata have different jumps"
    tied = first.estimate.diagnostics.tied_events > 0
    if steps and tied and first.settings.ties != second.settings.ties:
        return "the fits treat ties differently"
    return None


def doubt_of_aic(fits: list[Fit]) -> str:
    """Fits with the same random terms have much the same error."""
    terms = {tuple(each.name for each in fit.dependence.parameters) for fit in fits}
    return (len(terms) > 1 and any(fit.counts.sparse_cells for fit in fits)) * (
        "Where groups hold few events and span several cells, the approximate likelihood runs low, "
        "so AIC favours the simpler random terms unduly. Compare those by likelihood-ratio tests."
    )


def why_not_nested(full: Fit, restricted: Fit) -> str | None:
    a, b = full.rows("The test").data, restricted.rows("The test").data
    if free_parameters(full) <= free_parameters(restricted):
        return "the restricted fit must have fewer parameters; to choose among families, use aic"
    independent = restricted.has_no_frailty
    has = _effects(full)
    if not all(each.is_among(has) for each in _effects(restricted)):
        return "fits with different families or clusters are not nested; use aic"
    if full.settings.theta is not None and not (
        full.settings.theta == restricted.settings.theta or (independent and full.has_no_frailty)
    ):
        return "theta is fixed in the full fit, but not at that value in the restricted one"
    small, large = restricted.settings.baseline, full.settings.baseline
    if not small.is_special_case_of(large):
        return f"a {small.name} baseline is not a special case of a {large.name} one; use aic"
    source, sure = match_rows(full, restricted)
    if sure.sum() < min(len(sure), 2 * (a.exog.shape[1] + a.n_strata) + 10):
        return "their rows are in different orders and cannot be matched; sort the frames alike"
    rows, others = source[sure], np.flatnonzero(sure)
    stratum = dense_rank(a.stratum[rows])
    if len(np.unique(stratum + 1j * b.stratum[others])) > stratum.max() + 1:
        return "the full fit's strata do not subdivide the restricted one's; use aic"
    known = np.column_stack([a.exog[rows], b.exog[others], b.offset[others] - a.offset[rows]])
    known -= (group_sum(stratum, a.n_strata, known).T[:, stratum] / np.bincount(stratum)[stratum]).T
    known /= np.linalg.norm(known, axis=0) + 1e-6
    wide, narrow = np.split(known, [a.exog.shape[1]], axis=1)
    if np.linalg.norm(narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=None)[0]) > 1e-5:
        return "the restricted fit has a covariate or offset that the full one lacks; use aic"
    return None
