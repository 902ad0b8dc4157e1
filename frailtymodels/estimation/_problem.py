"""Runs an estimator on data, from the order of tied events to the finished ``Estimate``."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Bools, Floats, Ints, Seed
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta

from ._diagnose import diagnose
from ._estimate import Estimate, Parameters, RowFit
from ._estimator import Estimator, Settings, Solution, inverse_with_held
from ._method import LOGLIK, MLE, SCORE, Method
from ._newton import Search
from ._objective import Objective, ObjectivePoint
from ._rescale import UserScale
from ._sample import Scaling
from ._start import Start, first_guess, without_frailty
from ._ties import TieCount, count_ties, tie_positions
from .likelihood._grouped import Grouped
from .likelihood._inputs import InputsPoint, undetermined
from .likelihood._parametric import Parametric
from .likelihood._rowwise import Rowwise
from .likelihood._steps import MaximumLikelihood
from .pseudo._alternation import Alternation
from .pseudo._estimator import PseudoLikelihood
from .search._run import search
from .varying._parametric import VaryingParametric
from .varying._steps import VaryingSteps

_ESTIMATORS: dict[Method, type[Estimator]] = {
    SCORE: PseudoLikelihood,
    LOGLIK: Alternation,
    MLE: MaximumLikelihood,
}


def _estimator_for(data: SurvivalData, settings: Settings) -> type[Estimator]:
    """Return the estimator that suits the response, the baseline and the method."""
    if data.varying is not None:
        if settings.ties == "grouped" or settings.firth or settings.elastic_net:
            raise ValueError(
                "tv() terms cannot be combined with ties='grouped', firth=True or "
                "fit_regularized. For effects by period with those, split the rows with fm.split."
            )
        return VaryingSteps if settings.baseline.jumps_at_events else VaryingParametric
    if settings.baseline.jumps_at_events:
        if (data.intervals is not None) != (settings.ties == "grouped"):
            raise ValueError("A step baseline takes intervals only with ties='grouped'.")
        return Grouped if settings.ties == "grouped" else _ESTIMATORS[settings.method]
    monotone = any(each.on_baseline for each in settings.penalties)
    plain = data.has_closed_form and not settings.baseline.accelerated and not monotone
    return Parametric if plain else Rowwise


class Problem:
    """Data, dependence and settings, ready to be solved.

    ``tie_position`` gives each row's turn among the rows with its time, so that a refit can keep
    the order of an earlier fit. Without it the order follows the rule for ties and ``rng``.
    """

    def __init__(
        self,
        data: SurvivalData,
        dependence: Dependence,
        settings: Settings,
        tie_position: Ints | None = None,
        rng: Seed = None,
    ) -> None:
        if settings.baseline.roughness is None:  # as when a check puts steps in a spline's place
            own = tuple(each for each in settings.penalties if not each.on_baseline)
            settings = replace(settings, penalties=own)
        self.data, self.dependence, self.settings = data, dependence, settings
        rows = len(data.time)
        rank, self.ties = np.zeros(rows, np.int64), TieCount(0, 0.0)
        if settings.ties is not None:
            rank = dense_rank(data.time)
            self.ties = count_ties(data, rank)
        if tie_position is None:
            rule = None if settings.ties == "grouped" else settings.ties
            tie_position = tie_positions(data, rank, rule or "breslow", rng)
        self.tie_position = tie_position

        def make_estimator(scaling: Scaling) -> Estimator:
            kind = _estimator_for(data, settings)
            return kind(data, dependence, settings, scaling, rank * rows + tie_position)

        self.cox = without_frailty(data, settings, make_estimator)
        self.estimator, self.scaling = self.cox.estimator, self.cox.scaling
        self.scale = UserScale(self.scaling, self.estimator.integrator, data.strata_with_events)

    @property
    def objective(self) -> Objective:
        """The likelihood, for a method that has one."""
        assert isinstance(self.estimator, Objective)
        return self.estimator

    def estimate(
        self,
        sandwich: bool,
        start: Start | None = None,
        show: Callable[[int, Floats], None] | None = None,
    ) -> Estimate:
        """Fit the model; ``show`` is called with each iteration's number and row of the trace."""
        return self.estimate_from(*self.working_start(start), sandwich, show)

    def working_start(self, start: Start | None = None) -> tuple[Floats, Theta]:
        """Return x and the working theta at this start, or at the usual one."""
        start, held = start or first_guess(self), self.settings.theta
        theta = self.estimator.integrator.working(start.theta if held is None else held)
        with np.errstate(all="ignore"):
            return self.estimator.start(self.scaling.working(start.coefficients), theta), theta

    @property
    def mean_weight(self) -> float:
        """The mean weight of an event, from those of its cluster and its row."""
        data = self.data
        by_row = 1 if data.row_weights is None else data.row_weights[data.status]
        return float(np.mean(data.weights[data.cluster[data.status]] * by_row))

    def set_weights(self, weights: Floats) -> None:
        """Give the quadratic penalties these weights, in the settings and in the objective."""
        assert self.estimator.penalty is not None
        pairs = zip(self.settings.penalties, weights, strict=True)
        chosen = tuple(replace(each, weight=float(weight)) for each, weight in pairs)
        self.settings = self.estimator.settings = replace(self.settings, penalties=chosen)
        self.estimator.penalty = replace(self.estimator.penalty, weights=weights)

    def estimate_from(
        self,
        x: Floats,
        theta: Theta,
        sandwich: bool,
        show: Callable[[int, Floats], None] | None = None,
    ) -> Estimate:
        """Fit the model from a start on the working scale."""
        return self.estimate_at(*self.run_search(self.estimator, x, theta, show), sandwich)

    def run_search(
        self,
        estimator: Estimator,
        x: Floats,
        theta: Theta,
        show: Callable[[int, Floats], None] | None = None,
    ) -> tuple[Search[Solution], list[Floats]]:
        """Search with the problem's estimator, or one built on it, and keep the trace."""
        trace: list[Floats] = []

        def report(point: Solution) -> None:
            trace.append(np.hstack([*self.scale.leading(point), point.llf]))
            if show:
                show(len(trace) - 1, trace[-1])

        with np.errstate(all="ignore"):  # trial points may overflow; the solver sees that
            return search(estimator, x, theta, self.settings.theta is None, report), trace

    def estimate_at(self, found: Search[Solution], trace: list[Floats], sandwich: bool) -> Estimate:
        """Return the estimate, with its errors, where a search ended."""
        held = self.settings.theta
        with np.errstate(all="ignore"):
            point, free = found.point, self.free(found.point, found.boundary)
            parameters = self.scale.parameters(point)
            factors = self.scale.factors(point.uncertainty(sandwich, free), parameters)
            inside = self.dependence.inside(parameters.theta, found.boundary) & (held is None)
            cov, runaway = factors.left.T @ factors.right, self.cox.runaway
            if self.data.intervals is not None:
                runaway = runaway | undetermined(self.data, cov)
            cov = _masked_covariance(cov, np.append(runaway, ~inside))
            diagnostics = diagnose(
                self.estimator,
                found,
                runaway=runaway,
                free=free,
                ties=self.ties,
                trace=trace,
                check_gain=sandwich,
            )
            rows = self._row_fit(point)
            estimate = Estimate(parameters, cov, float(point.llf), diagnostics, rows)
            return self._with_penalty(estimate, point.unadjusted())

    def _with_penalty(self, estimate: Estimate, point: Solution) -> Estimate:
        """Add the penalty's value, and each penalised term's effective degrees of freedom.

        Those are the term's columns less the trace of its penalty times the inverse information.
        """
        penalty, declared = self.estimator.penalty, self.settings.penalties
        if penalty is None or not isinstance(point, ObjectivePoint):
            return estimate
        size, basis = penalty.root.shape[1], self.scaling.basis
        inverse = np.full((size, size), np.nan)
        with contextlib.suppress(np.linalg.LinAlgError):
            if declared and (found := (point.last_newton or point.newton()).inverse) is not None:
                inverse = found[:size, :size]
        variance = np.sum(penalty.root @ inverse * penalty.root, axis=1)
        lost = penalty.weights * np.bincount(penalty.block, variance, len(declared))
        edf, information = {}, {}
        for each, weight, less in zip(declared, penalty.weights, lost, strict=True):
            edf[each.term] = float(len(each.columns) - less)
            if not each.on_baseline:
                own, p = basis[each.columns], basis.shape[1]
                precision = inverse_with_held(own @ inverse[:p, :p] @ own.T, np.zeros(0, bool))
                information[each.term] = precision - weight * each.matrix
        return replace(
            estimate,
            penalty=point.penalty.value,
            edf=edf,
            information=information,
            shrinkage=float(lost.sum()),
        )

    def free(self, point: Solution, boundary: str | None) -> Bools:
        """Mark the working parameters of theta that are estimated and inside their range."""
        inside = self.estimator.integrator.free(point.theta, boundary)
        return inside & (self.settings.theta is None)

    def refit(
        self, fitted: Parameters, theta: Theta | None, factor: Floats | None = None
    ) -> Search[Solution]:
        """Solve again from a fit, at this theta (None: free), with the weights times factor."""
        estimator = self.estimator if factor is None else self.estimator.reweighted(factor)
        start = self.dependence.away_from_independence(fitted.theta) if theta is None else theta
        with np.errstate(all="ignore"):
            x = estimator.resume(self.scaling.working(fitted.coefficients), fitted.curve)
            working = estimator.integrator.working(start)
            return search(estimator, x, working, theta is None, lambda point: None)

    def with_changes(self, data: SurvivalData | None = None, **settings: object) -> "Problem":
        """Return the same model on other rows or with other settings."""
        changed = replace(self.settings, **settings)  # type: ignore[arg-type]
        if data is None:
            return Problem(self.data, self.dependence, changed, self.tie_position)
        return Problem(data, self.dependence, changed)

    def _row_fit(self, point: Solution) -> RowFit:
        """Collect the fitted hazards of the rows, in the data's order, and of the units."""
        if not self.data.has_closed_form:
            return self._general_row_fit(point.unadjusted())
        sample, hazard = self.estimator.sample, point.row_hazard()
        at_risk = group_sum(sample.row, len(self.data.time), hazard, np.sign(sample.row_weight))
        units, by_unit = self.data.n_units, sample.by_unit(hazard)
        expected = point.posterior_means() * by_unit
        if not self.data.left_truncation:
            return RowFit(
                self.tie_position, row_hazard=at_risk, unit_hazard=by_unit, unit_expected=expected
            )
        # Each cluster's divisor follows as a second unit, at risk until entry.
        since_entry = expected[:units] - expected[units:]
        return RowFit(
            self.tie_position,
            row_hazard=at_risk,
            unit_hazard=by_unit[:units],
            unit_expected=since_entry,
            entry_hazard=by_unit[units:],
        )

    def _general_row_fit(self, point: Solution) -> RowFit:
        """Collect the rows' hazards, and in place of the units' all the integral's inputs."""
        data, sample = self.data, self.estimator.sample
        if isinstance(point, InputsPoint):
            inputs, at_risk = point.inputs, point.survived(len(data.time), data.n_units)
        else:
            hazard, sign = point.row_hazard(), np.sign(sample.row_weight)
            inputs = sample.by_unit(hazard)
            at_risk = group_sum(sample.row, len(data.time), hazard, sign) / data.row_weights
        at_entry = inputs[data.n_units : 2 * data.n_units] if data.left_truncation else None
        return RowFit(self.tie_position, at_risk, unit_hazard=inputs, entry_hazard=at_entry)


def _masked_covariance(cov: Floats, without_error: Bools) -> Floats:
    """Make the covariance symmetric, with NaN for parameters that have no standard error."""
    cov = (cov + cov.T) / 2
    absent = ~(np.diag(cov) > 0)
    absent[: len(without_error)] |= without_error
    cov[absent] = cov[:, absent] = np.nan
    return cov
