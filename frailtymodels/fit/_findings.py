"""What the checks of a model's assumptions found. They run once, when the user fits.

The record holds no rows, so the cautions that follow from it outlast ``remove_data()``. Internal
refits never come here.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._sorting import dense_rank
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._ties import count_ties
from frailtymodels.formula._schema import Schema

from ._cluster_sizes import informative_sizes, members_enter_late
from ._own_time import columns_of_own_time, spread_over
from ._rounding import harmful_rounding
from ._weight_bias import harmful_biases

# The checks read at most this many rows or clusters, so that they cost little on large data.
_ROWS_FOR_TIES = 4000
_CLUSTERS_FOR_ENTRY = 500


@dataclass(frozen=True)
class Findings:
    """The outcome of each check of the model's assumptions.

    The defaults raise no caution, and stand in for a file that was saved without them.
    """

    #: Whether the user asked for cov_type="oim", and so said that any weights are counts.
    counts_declared: bool = True
    #: As in ``TieCount``, but measured for parametric baselines too.
    tie_heaviness: float = 0.0
    #: Under left truncation, the median fitted chance that a whole cluster survives to entry.
    entry_chance: float = math.nan
    #: For each grouping whose sizes depend on the frailty, the z of that test.
    informative_sizes: dict[str, float] = field(default_factory=dict)
    #: For each column that is a function of its row's time, the column that multiplies it, or "".
    own_time: dict[str, str] = field(default_factory=dict)
    #: The unit to which the times are rounded, if that biases a parametric baseline; otherwise 0.
    harmful_rounding: float = 0.0
    #: Whether members entered late, so that frail clusters lost more of them beforehand.
    members_enter_late: bool = False
    #: With few groups, the fewest degrees of freedom that ``reml=True`` would give a coefficient.
    fewest_df: float = math.inf
    #: The largest share of itself by which that would move a variance; infinite if one leaves 0.
    reml_move: float = 0.0
    #: The harmful biases that row weights cause, in standard errors; see ``harmful_biases``.
    weight_biases: dict[str, float] = field(default_factory=dict)


def examine(
    data: SurvivalData,
    schema: Schema,
    dependence: Dependence,
    settings: Settings,
    estimate: Estimate,
    *,
    counts_declared: bool,
) -> Findings:
    """Run every check. Most that read the estimates need a search that succeeded."""
    search = estimate.diagnostics
    findings = Findings(
        counts_declared=counts_declared,
        tie_heaviness=_tie_heaviness(data) if settings.ties is None else search.tie_heaviness,
        own_time=columns_of_own_time(data, schema),
        harmful_rounding=0.0 if settings.baseline.jumps_at_events else harmful_rounding(data),
    )
    if data.intervals is not None:  # the likelihood allows for the coarse times
        findings = replace(findings, tie_heaviness=0.0, harmful_rounding=0.0)
    if dependence.is_independence(settings.theta):
        return findings  # a model without frailty describes the rows, however they were gathered
    # The wrong kind of delayed entry often makes the search fail, and is then the thing to say.
    findings = replace(findings, entry_chance=_entry_chance(dependence, estimate))
    if search.failure or estimate.rows is None or not dependence.is_solution(search.boundary):
        return findings
    if not counts_declared:
        held = settings.theta is not None
        biases = harmful_biases(data, schema, dependence, estimate, held=held)
        findings = replace(findings, weight_biases=biases)
    sizes = informative_sizes(data, schema, estimate.rows)
    return replace(
        findings,
        informative_sizes=sizes,
        members_enter_late=bool(sizes) and members_enter_late(data),
    )


def _tie_heaviness(data: SurvivalData) -> float:
    """Estimate from a sample the share of the rows at risk that a typical event is tied with."""
    rows = spread_over(len(data.time), _ROWS_FOR_TIES)
    sample = replace(
        data,
        start=None if data.start is None else data.start[rows],
        time=data.time[rows],
        status=data.status[rows],
        stratum=data.stratum[rows],
    )
    return count_ties(sample, dense_rank(sample.time)).heaviness


def _entry_chance(dependence: Dependence, estimate: Estimate) -> float:
    """Return the median cluster's chance of surviving to entry; NaN without left truncation.

    A cluster with the cumulative hazard H at entry gets there with the chance phi(0, H).
    """
    hazard = None if estimate.rows is None else estimate.rows.entry_hazard
    if hazard is None or not isinstance(dependence, OneFrailty):
        return math.nan
    sample = np.sort(hazard[spread_over(len(hazard), _CLUSTERS_FOR_ENTRY)])
    median = sample[len(sample) // 2]
    if np.isnan(median):
        return math.nan
    if not 0 < median < math.inf:
        return 1.0 if median == 0 else 0.0
    kernel = dependence.kernel(float(estimate.parameters.theta), Quadrature("builtin"))
    no_events = np.zeros(1, np.intc)
    return float(np.exp(kernel.posterior(no_events, np.array([median])).log_phi[0]))
