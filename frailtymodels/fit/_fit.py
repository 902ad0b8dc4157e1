"""Everything known about one fit. Inference and reporting read this, not the results class."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._base import Baseline
from frailtymodels.data._penalties import on_kept_columns
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._varying import Varying
from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation._estimate import Estimate, Parameters, RowFit
from frailtymodels.estimation._estimator import CovarianceFactors, Settings, Uncertainty
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.few_groups._restricted import restricted_at
from frailtymodels.estimation.few_groups._sandwich import CorrectedSandwich
from frailtymodels.estimation.penalized._profiles import Profiles
from frailtymodels.estimation.penalized._smoothness import fit_with_smoothness
from frailtymodels.formula._schema import Schema

from ._findings import Findings


@dataclass(frozen=True)
class Counts:
    """The facts about the data that summaries and cautions need, which outlast the rows."""

    rows: int
    events: int
    clusters: int  # with several effects, the independent blocks
    smallest: int  # the rows in the smallest cluster
    largest: int  # the rows in the largest cluster
    weighted: bool  # whether any weight differs from 1
    start_stop: bool  # whether the rows have start times
    left_truncation: bool
    strata_with_events: Ints
    last_time: float  # the end of follow-up
    gap_times: bool = False  # see SurvivalData.like_gap_times
    whole_weights: bool = True  # whether every weight is a whole number
    groups: dict[str, int] = field(default_factory=dict)  # the levels of each normal effect
    sparse_cells: bool = False  # see Cells.are_sparse
    closed_form: bool = True  # see SurvivalData.has_closed_form
    row_weighted: bool = False  # whether the rows have weights of their own

    @classmethod
    def of(cls, data: SurvivalData, schema: Schema) -> "Counts":
        """Count the rows, events, clusters and groups of these data."""
        groups = {
            term.group: int(np.count_nonzero(np.bincount(data.cells.levels(k))))
            for k, term in enumerate(schema.effects)
            if data.cells
        }
        sizes = np.bincount(data.cluster)
        events = int(data.status.sum())
        return cls(
            rows=len(data.time),
            events=events,
            clusters=len(sizes),
            smallest=int(sizes.min()),
            largest=int(sizes.max()),
            weighted=bool(np.any(data.weights != 1)),
            start_stop=data.start is not None,
            left_truncation=data.left_truncation,
            strata_with_events=data.strata_with_events,
            last_time=float(data.seen_at.max()),
            gap_times=data.like_gap_times,
            whole_weights=bool(np.all(data.weights % 1 == 0)),
            groups=groups,
            sparse_cells=bool(data.cells and data.cells.are_sparse(events)),
            closed_form=data.has_closed_form,
            row_weighted=data.row_weights is not None,
        )


@dataclass(frozen=True)
class Replicates:
    """The bootstrap fits that succeeded, a row for each."""

    reps: int  # how many were asked for
    number: Ints  # (replicates,), the place of each among those
    params: Floats  # (replicates, parameters)
    #: A step baseline: its ratio to the fitted one at the steps ``knots``. A parametric
    #: one: its working parameters, (replicates, strata, parameters).
    curves: Floats
    knots: Ints
    at_boundary: int  # how many ended with theta at a boundary
    failures: dict[str, int]  # how many failed for each cause


class Rows(NamedTuple):
    """The parts of a fit that ``remove_data()`` takes away."""

    data: SurvivalData
    fitted: RowFit
    index: pd.Index  # the rows' labels in the user's frame
    cluster_labels: pd.Index


@dataclass(frozen=True)
class Fit:
    """A model, its data and its estimate: all that predictions, tests and tables start from."""

    data: SurvivalData | None  # None after remove_data()
    schema: Schema
    counts: Counts
    dependence: Dependence
    settings: Settings
    estimate: Estimate
    cov_type: str  # the kind of covariance that ``estimate.cov`` is
    replicates: Replicates | None = None  # for cov_type "bootstrap"
    findings: Findings = field(default_factory=Findings)

    @property
    def parameters(self) -> Parameters:
        """The estimated coefficients, theta and baseline."""
        return self.estimate.parameters

    @property
    def names(self) -> list[str]:
        """The names of the entries of ``parameters.vector``."""
        return parameter_names(
            self.schema, self.dependence, self.settings.baseline, self.counts.strata_with_events
        )

    @property
    def varying(self) -> Varying | None:
        """The coefficients' functions of time, or None if no effect changes with time."""
        return self.schema.design.varying if self.data is None else self.data.varying

    @property
    def law(self) -> OneFrailty:
        """The dependence of a model with one frailty, for what only such a model has."""
        assert isinstance(self.dependence, OneFrailty)
        return self.dependence

    @property
    def scalar_theta(self) -> float:
        """The estimate of theta, in a model with one frailty."""
        return float(self.parameters.theta)

    @property
    def has_no_frailty(self) -> bool:
        """Whether theta was held at independence, as by ``fit(theta=0)``."""
        return self.dependence.is_independence(self.settings.theta)

    @property
    def reml(self) -> bool:
        """Whether theta maximises the restricted likelihood. No refit inherits that."""
        return self.estimate.restricted_llf is not None

    @property
    def corrected_sandwich(self) -> bool:
        """Whether the errors are those of the sandwich that is corrected for few clusters."""
        return self.estimate.small_sample is not None and not self.reml

    @property
    def free(self) -> Bools:
        """A mask of the entries of theta that were estimated and lie inside their range."""
        inside = self.dependence.inside(self.parameters.theta, self.estimate.diagnostics.boundary)
        return inside & (self.settings.theta is None)

    @property
    def converged(self) -> bool:
        """Whether the search found a solution, with every coefficient finite."""
        found = self.estimate.diagnostics
        solved = self.dependence.is_solution(found.boundary)
        return solved and not (found.failure or found.runaway.any())

    def rows(self, purpose: str) -> Rows:
        """Return the data and their fitted values, or say that ``purpose`` needs them."""
        schema, fitted = self.schema, self.estimate.rows
        if self.data is None or fitted is None:
            raise ValueError(f"{purpose} needs the data, which remove_data() took away.")
        return Rows(self.data, fitted, schema.index, schema.cluster_labels)

    def require_unshrunk(self, purpose: str) -> None:
        """Refuse ``purpose``, which is a test or an interval, after ``fit_regularized``."""
        if self.settings.elastic_net is not None:
            raise ValueError(
                f"{purpose} is not valid after fit_regularized, whose penalty shrinks and selects "
                "the coefficients. Leave out any alpha= of a band; for tests and intervals, use "
                "fit() on covariates that were chosen beforehand."
            )

    @property
    def has_profiles(self) -> bool:
        """Whether the coefficients' intervals and p-values are by Firth's profile likelihood."""
        return self.settings.firth and self.cov_type == "oim"

    def profiles(self, alpha: float) -> Floats:
        """Return each coefficient's profile limits and p-value, (coefficients, 3)."""
        if alpha == 0.05 and self.estimate.profiles is not None:
            return self.estimate.profiles
        if alpha not in self._profiles:
            problem = self.problem("A profile interval at another level than 95%")
            self._profiles[alpha] = Profiles(problem, self.estimate).table(alpha)
        return self._profiles[alpha]

    @cached_property
    def _profiles(self) -> dict[float, Floats]:
        return {}

    def problem(self, purpose: str) -> Problem:
        """Return the fit's own equations, with its order of ties; ``purpose`` is as in ``rows``."""
        self.require_unshrunk(purpose)
        rows = self.rows(purpose)
        return Problem(rows.data, self.dependence, self.settings, rows.fitted.tie_position)

    def refit(
        self,
        *,
        data: SurvivalData | None = None,
        dependence: Dependence | None = None,
        tie_position: Ints | None = None,
        columns: Bools | None = None,
        choose_smoothness: bool = False,
        **settings: Any,
    ) -> "Fit":
        """Fit again from the usual start, with other data, dependence or ``Settings``.

        The errors are the model's own. Ties are put in order anew unless ``tie_position`` is given.
        ``columns`` marks the fit's covariates that ``data`` has, if not all. The penalties keep
        their weights unless ``choose_smoothness``.
        """
        data = self.rows("A new fit").data if data is None else data
        dependence, changed = dependence or self.dependence, replace(self.settings, **settings)
        penalties = changed.penalties
        if columns is not None:
            penalties = on_kept_columns(penalties, columns)
        if choose_smoothness:
            own = [replace(each, weight=None) for each in penalties if not each.on_baseline]
            strata = [f"[{k}]" for k in data.strata_with_events]
            penalties = (*own, *changed.baseline.penalties(strata))
        changed = replace(changed, penalties=penalties, elastic_net=None)
        problem = Problem(data, dependence, changed, tie_position)
        estimate, changed = fit_with_smoothness(problem, sandwich=False), problem.settings
        return replace(
            self,
            data=data,
            dependence=dependence,
            settings=changed,
            estimate=estimate,
            cov_type="oim",
            replicates=None,
        )

    def uncertainty(self, sandwich: bool) -> tuple[Uncertainty, CovarianceFactors]:
        """Return the sampling errors of the estimate, and the factors of ``parameters.vector``.

        They are found when an interval first needs them, and kept for the next.
        """
        known = self._known.by_sandwich
        if sandwich not in known and sandwich and self.corrected_sandwich:
            corrected = CorrectedSandwich(self.problem("An interval"), self.estimate)
            known[sandwich] = corrected, corrected.params()
        if sandwich not in known:
            problem, fitted = self.problem("An interval"), self.parameters
            point = (
                restricted_at(problem, fitted, fitted.theta)
                if self.reml
                else problem.refit(fitted, fitted.theta).point
            )
            free = problem.free(point, self.estimate.diagnostics.boundary)
            with np.errstate(all="ignore"):
                uncertainty = point.uncertainty(sandwich, free)
                known[sandwich] = uncertainty, problem.scale.factors(uncertainty, self.parameters)
        return known[sandwich]

    @cached_property
    def _known(self) -> "_KnownUncertainty":
        return _KnownUncertainty()

    def without_data(self) -> "Fit":
        """Return a copy that holds no row and no label of a row, cluster or group."""
        effects = [replace(term, labels=None) for term in self.schema.effects]
        schema = replace(self.schema, index=None, cluster_labels=None, effects=effects, kept={})
        profiles = self.profiles(0.05) if self.has_profiles else None
        estimate = replace(self.estimate, rows=None, profiles=profiles)
        return replace(self, data=None, schema=schema, estimate=estimate)


class _KnownUncertainty(threading.local):
    """The sampling errors of a fit that have been found so far.

    Each thread has its own, since the C kernels behind them fill their tables as they are used.
    """

    def __init__(self) -> None:
        self.by_sandwich: dict[bool, tuple[Uncertainty, CovarianceFactors]] = {}

    def __reduce__(self) -> tuple[type["_KnownUncertainty"], tuple[()]]:
        """A copy of a fit starts with none."""
        return type(self), ()


def stratum_names(schema: Schema) -> list[str]:
    """Return each stratum's label as text; a model without strata has one empty label."""
    labels = schema.stratum_labels
    if labels is None:
        return [""]
    return [", ".join(map(str, label)) if labels.nlevels > 1 else str(label) for label in labels]


def stratum_suffixes(schema: Schema, strata_with_events: Ints) -> list[str]:
    """Return what follows the name of a baseline's parameter in each of these strata."""
    labels = stratum_names(schema)
    return [f"[{labels[stratum]}]" if schema.strata else "" for stratum in strata_with_events]


def parameter_names(
    schema: Schema, dependence: Dependence, baseline: Baseline, strata_with_events: Ints
) -> list[str]:
    """Return the names of the coefficients, then theta, then each stratum's baseline."""
    names = [*schema.design.names, *(each.name for each in dependence.parameters)]
    if not baseline.names:
        return names
    for suffix in stratum_suffixes(schema, strata_with_events):
        names += [name + suffix for name in baseline.names]
    return names
