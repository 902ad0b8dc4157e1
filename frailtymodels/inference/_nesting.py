"""Whether two fits' likelihoods can be compared, and whether one model holds the other."""

import itertools
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._response import ends, row_weights
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.families import LogNormal
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._pooled_fit import PooledFit

from ._matching import Matching, match_rows


def free_parameters(fit: Fit) -> float:
    """Count the parameters that the fit estimated, and penalised ones by their edf."""
    count = len(fit.parameters.vector) - (fit.settings.theta is not None)
    return count - fit.estimate.shrinkage if fit.estimate.shrinkage else count


class _Effect(NamedTuple):
    """A variance, or a correlation, in terms that do not depend on labels or the rows' order."""

    law: str  # the title of its family
    columns: frozenset[str]  # one effect for a variance, and two for a correlation
    partition: Floats  # the fingerprint of its groups
    relatedness: Floats  # the fingerprint of how its levels are related; empty if they are not

    def is_among(self, others: "list[_Effect]") -> bool:
        """Say whether one of the others is the same parameter."""
        return any(
            self.law == other.law
            and self.columns == other.columns
            and _close(self.partition, other.partition)
            and _close(self.relatedness, other.relatedness, within=1e-6)
            for other in others
        )


def _effects(fit: Fit) -> list[_Effect]:
    """List the variances and correlations of the fit's dependence."""
    data, unrelated = fit.rows("The test").data, np.empty(0)
    if data.cells is None or isinstance(fit.dependence, PoweredFrailty):
        law = fit.dependence.title
        own = _Effect(law, frozenset("1"), _partition(data, data.cluster), unrelated)
        return [] if fit.has_no_frailty else [own]
    out = []
    for term, cells in zip(fit.schema.effects, data.cells.by_row(), strict=True):
        pairs = itertools.combinations(term.columns if term.correlated else [], 2)
        related = _among_relatives(data, cells) if cells.related else unrelated
        partition = _partition(data, cells.level)
        for columns in [*zip(term.columns), *pairs]:
            law = "normal on log time" if data.effects_on_log_time else LogNormal.title
            out.append(_Effect(law, frozenset(columns), partition, related))
    return out


def _among_relatives(data: SurvivalData, rows: TermCells) -> Floats:
    """Return a fingerprint of how rows are related, which ignores labels and order.

    It holds, sorted, each row's sum of all the outcomes weighted by their relatedness to it.
    """
    assert rows.related is not None
    outcomes = np.bincount(rows.level, data.time + data.status + 1, rows.n_levels)
    return np.sort(rows.related.times(outcomes)[rows.level])


def dropped_variances(full: Fit, restricted: Fit) -> int:
    """Count the full model's variances that the restricted one has at the end of their range."""
    kept = _effects(restricted)
    estimated = _effects(full) if full.settings.theta is None else []
    return sum(len(each.columns) == 1 and not each.is_among(kept) for each in estimated)


def _outcomes(data: SurvivalData) -> Floats:
    """Return the weights, times and statuses, in an order that does not depend on the rows'."""
    start = np.zeros(len(data.time)) if data.start is None else data.start
    table = np.array(
        [data.weights[data.cluster], row_weights(data), start, data.status, *ends(data)]
    )
    return table[:, np.lexsort(table)]


def _partition(data: SurvivalData, group: Ints) -> Floats:
    """Return a fingerprint of a grouping: the sorted sums of its groups' outcomes."""
    sums = np.sort(np.bincount(group, data.time + data.status + 1))
    return sums[sums > 0]


def _close(first: Floats, second: Floats, within: float = 1e-10) -> bool:
    """Say whether two fingerprints agree to this relative tolerance."""
    return len(first) == len(second) and np.allclose(first, second, within, 0)


def why_incomparable(first: Fit, second: Fit) -> str | None:
    """Say why two fits' likelihoods are not on one scale, or return None if they are."""
    if isinstance(first, PooledFit) or isinstance(second, PooledFit):
        return "results pooled over imputations have no likelihood"
    if not first.settings.method.has_likelihood or not second.settings.method.has_likelihood:
        return "a pseudo-likelihood fit does not maximise a likelihood; fit with method='mle'"
    steps = first.settings.baseline.jumps_at_events
    if steps != second.settings.baseline.jumps_at_events:
        return (
            "a parametric baseline gives a density and a nonparametric one gives probabilities "
            "of jumps; compare the curves with plot_cumhaz(nonparametric=True)"
        )
    if (first.settings.ties == "grouped") != (second.settings.ties == "grouped"):
        return "the fits treat ties differently"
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
    """Return a warning if approximation distorts these fits' AICs, and otherwise "".

    Fits with the same random terms have much the same error, so they need none.
    """
    terms = {tuple(each.name for each in fit.dependence.parameters) for fit in fits}
    if len(terms) <= 1 or not any(fit.counts.sparse_cells for fit in fits):
        return ""
    return (
        "Where groups hold few events and span several cells, the approximate likelihood runs low, "
        "so AIC favours the simpler random terms unduly. Compare those by likelihood-ratio tests."
    )


def why_not_nested(full: Fit, restricted: Fit) -> str | None:
    """Say why the restricted model is no special case of the full one, or return None if it is."""
    full_data, restricted_data = full.rows("The test").data, restricted.rows("The test").data
    if full.settings.penalized or restricted.settings.penalized:
        return (
            "a ratio of penalised likelihoods has no known law; use aic, or one fit's anova() and "
            "test_frailty()"
        )
    if free_parameters(full) <= free_parameters(restricted):
        return "the restricted fit must have fewer parameters; to choose among families, use aic"
    independent = restricted.has_no_frailty
    if reason := _why_powers_not_nested(full, restricted):
        return reason
    has = _effects(full)
    if not all(each.is_among(has) for each in _effects(restricted)):
        return "fits with different families or clusters are not nested; use aic"
    if full.settings.theta is not None and not (
        full.settings.theta == restricted.settings.theta or (independent and full.has_no_frailty)
    ):
        return "theta is fixed in the full fit, but not at that value in the restricted one"
    small, large = restricted.settings.baseline, full.settings.baseline
    if small.accelerated != large.accelerated:
        return "one fit has form='aft' and the other form='ph'; use aic"
    if not small.is_special_case_of(large):
        return f"a {small.name} baseline is not a special case of a {large.name} one; use aic"
    return _why_predictor_not_nested(full_data, restricted_data, match_rows(full, restricted))


def _why_powers_not_nested(full: Fit, restricted: Fit) -> str | None:
    """Say why the powers of a joint model's frailty stand in the way of the test, if they do."""
    large, small = full.dependence, restricted.dependence
    if not isinstance(large, PoweredFrailty) and not isinstance(small, PoweredFrailty):
        return None
    if not (isinstance(large, PoweredFrailty) and isinstance(small, PoweredFrailty)):
        return "only one of them has a frailty that its kinds of event take to powers; use aic"
    if restricted.has_no_frailty:
        unknown = "without a frailty the powers are not identified; use test_frailty()"
        return unknown if len(large.estimated) else None
    fixed = ~np.isnan(large.powers)
    if large.kinds != small.kinds or not np.array_equal(large.powers[fixed], small.powers[fixed]):
        return "the full fit fixes a power that the restricted one does not; use aic"
    return None


def _why_predictor_not_nested(
    full: SurvivalData, restricted: SurvivalData, matching: Matching
) -> str | None:
    """Say why the full strata and covariates cannot reproduce the restricted ones, if so."""
    sure, n_coefs = matching.sure, full.exog.shape[1]
    if sure.sum() < min(len(sure), 2 * (n_coefs + full.n_strata) + 10):
        return "their rows are in different orders and cannot be matched; sort the frames alike"
    rows, partners = matching.source[sure], np.flatnonzero(sure)
    stratum = dense_rank(full.stratum[rows])
    if len(np.unique(stratum + 1j * restricted.stratum[partners])) > stratum.max() + 1:
        return "the full fit's strata do not subdivide the restricted one's; use aic"

    # Centre within strata, whose baselines absorb constants, and regress one set on the other.
    offset_change = restricted.offset[partners] - full.offset[rows]
    columns = np.column_stack(
        [full.exog_at_exit[rows], restricted.exog_at_exit[partners], offset_change]
    )
    totals = group_sum(stratum, full.n_strata, columns)
    columns -= totals[stratum] / np.bincount(stratum)[stratum, None]
    columns /= np.linalg.norm(columns, axis=0) + 1e-6
    available, needed = np.split(columns, [n_coefs], axis=1)
    residuals = needed - available @ np.linalg.lstsq(available, needed, rcond=None)[0]
    if np.linalg.norm(residuals) > 1e-5:
        return "the restricted fit has a covariate or offset that the full one lacks; use aic"
    return None
