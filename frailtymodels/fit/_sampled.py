"""A model with draws of its parameters. Each draw can be had as a ``Fit``."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from frailtymodels._utils._messages import ConvergenceWarning, check_count, listing
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.dependence._interface import Caution
from frailtymodels.estimation._estimate import Diagnostics, Estimate
from frailtymodels.estimation._objective import ObjectivePoint
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.posterior._density import Model, unpenalized_problem
from frailtymodels.estimation.posterior._draws import Draws
from frailtymodels.formula._schema import Schema

from ._fit import Counts, Fit

_HIGHEST_RHAT, _FEWEST_EFFECTIVE = 1.01, 400


@dataclass(frozen=True)
class Sampled:
    """The draws, and a fit that stands at their mean and holds the model and its data."""

    fit: Fit
    draws: Draws

    @classmethod
    def of(
        cls, model: Model, problem: Problem, schema: Schema, counts: Counts, draws: Draws
    ) -> "Sampled":
        """Gather what ``sample`` found."""
        baseline = draws.baseline.mean(axis=0)
        if model.settings.baseline.jumps_at_events:  # a jump's mean log is far below its log mean
            baseline = np.log(np.exp(draws.baseline).mean(axis=0))
        point = next(_points(problem, [(draws.params.mean(axis=0), baseline)]))
        search = Diagnostics(
            iterations=0,
            failure=None,
            boundary=None,
            runaway=problem.cox.runaway,
            extreme_risk=False,
            integration=None,
            inexact=False,
            tied_events=0,
            tie_heaviness=0.0,
            trace=np.empty((0, 0)),
        )
        with np.errstate(all="ignore"):
            cov = np.atleast_2d(np.cov(draws.params[:, : len(model.names)].T))
            parameters, rows = problem.scale.parameters(point), problem._row_fit(point)
        estimate = Estimate(parameters, cov, float(point.llf), search, rows)
        fit = Fit(model.data, schema, counts, model.dependence, model.settings, estimate, "oim")
        return cls(fit, draws)

    @cached_property
    def _problem(self) -> Problem:
        fit = self.fit
        return unpenalized_problem(fit.rows("A posterior").data, fit.dependence, fit.settings)

    def chosen(self, count: int) -> Ints:
        """Return the places of up to ``count`` draws, evenly spread over the chains."""
        check_count("draws", count, 2)
        total = len(self.draws.params)
        return np.arange(min(count, total)) * total // min(count, total)

    def points(self, which: Ints) -> Iterator[ObjectivePoint]:
        """Yield the likelihood at each of these draws."""
        pairs = zip(self.draws.params[which], self.draws.baseline[which], strict=True)
        return _points(self._problem, pairs)

    def fits(self, which: Ints) -> Iterator[Fit]:
        """Yield, for each of these draws, the fit whose estimate it is."""
        for point in self.points(which):
            with np.errstate(all="ignore"):
                parameters, rows = (
                    self._problem.scale.parameters(point),
                    self._problem._row_fit(point),
                )
            yield replace(
                self.fit, estimate=replace(self.fit.estimate, parameters=parameters, rows=rows)
            )

    def cautions(self) -> list[Caution]:
        """Return the doubts about the chains, each with what to do."""
        draws, found = self.draws, []
        names, (rhat, *sizes) = np.array(draws.names), draws.mixing.T
        if draws.divergences:
            found.append(
                f"{draws.divergences:,} of {len(draws.params):,} draws diverged, so a part of the "
                f"posterior may be missed. Raise target_accept from {draws.target_accept:g} "
                "towards 1, or give tighter priors to what the data say little about."
            )
        if (unmixed := rhat > _HIGHEST_RHAT).any():
            found.append(
                f"R-hat is over {_HIGHEST_RHAT} for {listing(names[unmixed])} (up to "
                f"{np.nanmax(rhat):.3f}), so the chains disagree. Raise draws and tune."
            )
        if (few := np.minimum(*sizes) < _FEWEST_EFFECTIVE).any():
            found.append(
                f"The effective sample size is under {_FEWEST_EFFECTIVE} for {listing(names[few])} "
                f"(down to {np.nanmin(sizes):.0f}), so the intervals are rough. Raise draws."
            )
        return [(message, ConvergenceWarning) for message in found]


def _points(problem: Problem, draws: Any) -> Iterator[ObjectivePoint]:
    """Evaluate the likelihood at pairs of named parameters and a working baseline."""
    objective, start = copy.copy(problem.objective), problem.dependence.start
    objective.integrator = objective.integrator.fresh()
    objective.integrator.tighten()
    scale: Floats = np.diag(problem.scaling.basis)
    for params, baseline in draws:
        theta = params[len(scale) : len(scale) + np.size(start)]
        with np.errstate(all="ignore"):
            working = objective.integrator.working(theta if np.ndim(start) else float(theta[0]))
            point = objective.evaluate(np.append(params[: len(scale)] / scale, baseline), working)
        yield point
