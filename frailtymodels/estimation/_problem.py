"""Runs an estimator on data: ties, start, search, boundary, and back to the user's scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._native.sums import group_sum
from .._types import Floats, Ints, Seed
from ..data._survival import SurvivalData
from ..families import Family
from ._baselines import BASELINES
from ._cox import cox_start, hold
from ._curves import ParametricCurve
from ._estimate import Diagnostics, Estimate, Parameters, RowFit
from ._estimator import Estimator, Factors, Settings, Solution, Uncertainty
from ._gain import likelihood_gain
from ._loglik import Alternation
from ._mle import MaximumLikelihood
from ._parametric import Parametric
from ._pseudo import PseudoLikelihood, PseudoPoint
from ._sample import standard_scaling, thinned
from ._solver import Controls, Search
from ._ties import TieCount, count_ties, dense_rank, tie_positions

_ESTIMATORS: dict[str, type[Estimator]] = {
    "score": PseudoLikelihood,
    "loglik": Alternation,
    "mle": MaximumLikelihood,
}


class Problem:
    """Data, family and settings, ready to be solved."""

    def __init__(
        self,
        data: SurvivalData,
        family: Family,
        settings: Settings,
        tie_position: Ints | None = None,
        rng: Seed = None,
    ) -> None:
        self.data, self.family, self.settings = data, family, settings
        rows = len(data.time)
        rank, self.ties = np.zeros(rows, np.int64), TieCount(0, 0.0)
        if settings.ties is not None:
            rank = dense_rank(data.time)
            self.ties = count_ties(data, rank)
        if tie_position is None:
            tie_position = tie_positions(data, rank, settings.ties or "breslow", rng)
        self.tie_position = tie_position

        baseline = BASELINES.get(settings.baseline)
        kind = Parametric if baseline else _ESTIMATORS[settings.method]
        self.scaling = standard_scaling(data, centred=baseline is None or baseline.scales)
        turn = rank * rows + tie_position
        self.estimator = kind(data, family, settings, self.scaling, turn)
        with np.errstate(all="ignore"):
            beta, runaway = cox_start(*self.estimator.cox_inputs())
        self._cox = self.scaling.coefficients(beta)
        self.runaway = np.zeros(len(beta), bool)
        if runaway.size:
            reach = np.abs(self.scaling.basis @ runaway) * np.ptp(data.exog, axis=0)[:, None]
            self.runaway = np.any(reach > 0.02 * reach.max(axis=0), axis=1)
            self.scaling = hold(self.scaling, beta, runaway)
            self.estimator = kind(data, family, settings, self.scaling, turn)

    def estimate(
        self,
        sandwich: bool,
        start: Floats | None = None,
        show: Callable[[int, Floats], None] | None = None,
    ) -> Estimate:
        """``start`` holds the coefficients and theta; ``show`` gets each row of the trace."""
        trace: list[Floats] = []

        def report(point: Solution) -> None:
            trace.append(np.append(self._coefficients(point), [point.theta, point.llf]))
            if show:
                show(len(trace) - 1, trace[-1])

        start = self._default_start() if start is None else start
        theta = start[-1] if self.settings.theta is None else self.settings.theta
        with np.errstate(all="ignore"):  # trial points may overflow; the solver sees that
            x = self.estimator.start(self.scaling.working(start[:-1]), theta)
            found = self._search(self.estimator, x, theta, self.settings.theta is None, report)
            point = found.point
            theta_free = self.settings.theta is None and found.boundary is None
            parameters = self.parameters(point)
            factors = self.param_factors(point.uncertainty(sandwich, theta_free), parameters)
            cov = self.finish_cov(factors.left.T @ factors.right, theta_free)
            rows, diagnostics = self._rows(point), self._diagnose(found, trace)
            dependent = point.theta != self.family.independence
            if sandwich and isinstance(point, PseudoPoint) and dependent and not found.failure:
                diagnostics = replace(diagnostics, gain=likelihood_gain(point, theta_free))
        return Estimate(parameters, cov, float(point.llf), diagnostics, rows)

    def _default_start(self) -> Floats:
        """A rough fit to an easier problem if there is one, or else Cox and weak dependence."""
        data, settings = self.data, replace(self.settings, controls=Controls(30, reltol=1e-3))
        pilot = None
        if not settings.center and settings.method != "mle":
            # Uncentred equations can have several roots; seek the one next to the centred root.
            settings = replace(settings, center=True, method="score")
            pilot = Problem(data, self.family, settings, self.tie_position)
        elif not self.runaway.any() and (part := thinned(data)) is not None:
            pilot = Problem(part, self.family, settings)
        if pilot is not None:
            rough = pilot.estimate(sandwich=False)
            found, theta = rough.diagnostics, rough.parameters.theta
            usable = found.boundary is None or self.family._strongest_is_law
            if usable and not found.failure and not found.runaway.any():
                return np.append(rough.parameters.coefficients, theta)
        return np.append(self._cox, self.family._start)

    def refit(
        self, fitted: Parameters, theta: float | None, factor: Floats | None = None
    ) -> Search[Solution]:
        """Solve again from a fit, at this theta (None: free), with the weights times factor."""
        estimator = self.estimator if factor is None else self.estimator.reweighted(factor)
        start = fitted.theta if theta is None else theta
        if theta is None and start == self.family.independence:
            start = self.family._start
        with np.errstate(all="ignore"):
            x = estimator.resume(self.scaling.working(fitted.coefficients), fitted.curve)
            return self._search(estimator, x, start, theta is None, lambda point: None)

    def _search(
        self,
        estimator: Estimator,
        x: Floats,
        theta: float,
        theta_free: bool,
        report: Callable[[Solution], None],
    ) -> Search[Solution]:
        controls, how = self.settings.controls, self.settings.quadrature
        rough = estimator
        if self.family._integrated:  # the fixed rule is quicker, and finds the same point
            rough = estimator.with_settings(
                replace(self.settings, quadrature=replace(how, rule="builtin"))
            )
        found = rough.search(x, theta, theta_free, controls, report)
        if found.boundary != "independence" and (
            rough is estimator or how.available_rule == "builtin"
        ):
            return found
        x, theta = found.point.x, found.point.theta
        iterations, failure, boundary = found.iterations, found.failure, found.boundary
        del found  # its point holds arrays as large as the data
        if boundary == "independence":
            last = estimator.polish(x, self.family.independence, False, controls)
            report(last.point)
            return replace(last, iterations=iterations + 1, boundary=boundary)
        if failure:
            return Search(estimator.evaluate(x, theta), iterations, failure, boundary)
        return replace(estimator.polish(x, theta, theta_free, controls), iterations=iterations)

    def _coefficients(self, point: Solution) -> Floats:
        return self.scaling.coefficients(point.x[: self.scaling.basis.shape[1]])

    def parameters(self, point: Solution) -> Parameters:
        coefficients, curve = self._coefficients(point), point.curve()
        named = np.empty(0)
        if isinstance(curve, ParametricCurve):
            working = curve.working[self.data.strata_with_events]
            named = self._named(curve, coefficients, working).ravel()
        center = self.scaling.center, self.scaling.offset_center
        return Parameters(coefficients, float(point.theta), named, curve, *center)

    def _named(self, curve: ParametricCurve, coefficients: Floats, working: Floats) -> Floats:
        """A baseline's named parameters at covariates 0, (strata with events, parameters)."""
        baseline = BASELINES[curve.baseline]
        shift = self.scaling.center @ coefficients + self.scaling.offset_center
        moved = working - np.outer(shift[self.data.strata_with_events], np.eye(working.shape[1])[0])
        values = np.column_stack(baseline.reported(moved.T, curve.time_unit))
        with np.errstate(over="ignore"):
            return np.where(baseline.positive, np.exp(values), values)

    def param_factors(self, uncertainty: Uncertainty, fitted: Parameters) -> Factors:
        """For ``fitted.vector``."""
        p, curve = len(fitted.coefficients), fitted.curve
        jacobian = linalg.block_diag(self.scaling.basis, np.eye(1 + len(fitted.baseline)))
        if isinstance(curve, ParametricCurve):
            working = curve.working[self.data.strata_with_events]
            point = np.concatenate([fitted.coefficients, [0], working.ravel()])
            steps = point + 1e-30j * np.eye(len(point))  # complex steps give exact derivatives
            named = [self._named(curve, z[:p], z[p + 1 :].reshape(working.shape)) for z in steps]
            jacobian[p + 1 :] = 1e30 * np.imag(named).reshape(len(point), -1).T @ jacobian
        return Factors(*(factor @ jacobian.T for factor in uncertainty.params()))

    def finish_cov(self, cov: Floats, theta_free: bool) -> Floats:
        cov = (cov + cov.T) / 2
        absent = ~(np.diag(cov) > 0)
        absent[: len(self.runaway) + 1] |= np.append(self.runaway, not theta_free)
        cov[absent] = cov[:, absent] = np.nan
        return cov

    def _rows(self, point: Solution) -> RowFit:
        sample, hazard, clusters = self.estimator.sample, point.row_hazard(), self.data.n_clusters
        at_risk = group_sum(sample.row, len(self.data.time), hazard, np.sign(sample.row_weight))
        return RowFit(self.tie_position, at_risk, sample.by_unit(hazard)[:clusters])

    def _diagnose(self, found: Search[Solution], trace: list[Floats]) -> Diagnostics:
        sample, point = self.estimator.sample, found.point
        linear = sample.linear(point.x[: sample.exog.shape[1]])
        extreme = max(linear.max(), -linear[sample.status].min()) >= sample.max_linear
        if np.ptp(linear) > 15 and self.settings.baseline not in BASELINES:
            extreme |= not self.estimator.timeline.cancellation(np.exp(linear)) < 1e11
        integrated = self.family._integrated
        return Diagnostics(
            found.iterations,
            found.failure,
            found.boundary,
            self.runaway,
            bool(extreme and not self.runaway.any()),
            self.settings.quadrature.available_rule if integrated else None,
            point.kernel.inexact,
            *self.ties,
            np.array(trace),
        )
