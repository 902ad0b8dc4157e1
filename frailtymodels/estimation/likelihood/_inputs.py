"""A log-likelihood whose frailties are integrated out at inputs that depend on the parameters.

    llf = direct(x) + log I(theta, y(x))

Here y is the vector of inputs that ``data/_response.py`` describes, and ``direct`` sums the log
hazards of the exact events. With L = dy / dx, the second derivatives in x are

    L' (d2 log I / dy dy) L + (d log I / dy) . (d2y / dx dx) + d2 direct / dx dx.

A subclass says how y and the direct part follow from x.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._response import Response
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Integrator
from frailtymodels.estimation._newton import Newton, dense_newton
from frailtymodels.estimation._objective import ObjectivePoint
from frailtymodels.estimation._sample import Sample

from ._curvature import Approximate, missing_covariance

#: The most entries that L may have.
MOST_CELLS = 100_000_000


class LinearSlopes(NamedTuple):
    """How the likelihood depends on the rows' linear predictors."""

    sample: Sample
    row: Ints  # (terms,), each term's row of the sample
    of_terms: Floats  # (terms,), each term's derivative
    twice: Floats  # (rows,), the second derivative at fixed slopes in the inputs


class InputsPoint(ObjectivePoint):
    """Such a log-likelihood, and its derivatives, at one point."""

    inputs: Floats

    def integrate(
        self,
        integrator: Integrator,
        response: Response,
        weight: Floats,
        terms: Floats,
        direct: float,
    ) -> None:
        """Set ``llf``, given each unit's weight, the value of each term, and the direct part."""
        self._unit_of_input: Ints = response.unit_of_input
        self.response, self._terms, self.weight = response, terms, weight
        self.inputs = self._sum_terms(terms)
        hazard = self.inputs[: len(weight)]
        hazard[(hazard < 0) & (hazard > -1e-9)] = 0  # what entry takes off may round above it
        self.at = integrator(self.theta, self.inputs, weight)
        self.llf = direct + self.at.log_value
        self.merit, self.inexact = -self.llf, self.at.inexact

    def _sum_terms(self, values: Floats) -> Floats:
        """Add up the terms' values into the inputs."""
        terms = self.response.terms
        return group_sum(terms.input, len(self._unit_of_input), values, terms.share)

    @cached
    def term_pull(self) -> Floats:
        """The slope of the log-likelihood in each term's value."""
        terms = self.response.terms
        return -(self.weight[self._unit_of_input] * self.at.mean)[terms.input] * terms.share

    @abstractmethod
    def _load(self) -> Floats:
        """Return L, (inputs, entries of x)."""

    @abstractmethod
    def _gradient_in_x(self) -> Floats:
        """Return the first derivatives in x."""

    @abstractmethod
    def _over_rows(self) -> Floats:
        """Return the second derivatives in x at fixed slopes in the inputs."""

    @abstractmethod
    def linear_slopes(self) -> LinearSlopes:
        """Return the derivatives in the linear predictors."""

    def _direct_scores(self) -> Floats | float:
        """Return each unit's first derivatives of the direct part, (units, entries of x)."""
        return 0.0

    def gradient(self) -> Floats:
        gradient = np.append(self._gradient_in_x(), self.weight @ self.at.unit_score)
        return self.penalty.on_gradient(gradient)

    def hessian(self, rough: bool = False) -> Floats:
        """Return the second derivatives, with theta last."""
        load, by_theta = self._load(), self.at.by_theta(rough)
        covaried, weight = self.at.covary(load), self.weight[self._unit_of_input]
        load *= weight[:, None]
        in_x, x_by_theta = self._over_rows() + load.T @ covaried, -load.T @ by_theta.mean
        in_x = -self.penalty.on_information(-in_x, to_search=rough)
        return np.block([[(in_x + in_x.T) / 2, x_by_theta], [x_by_theta.T, by_theta.hessian]])

    @cached
    def _hessian(self) -> Floats:
        return self.hessian()

    def information_times(self, direction: Floats) -> Floats:
        return -self._hessian @ direction

    def derivatives(self, rough: bool = False) -> tuple[Floats, Floats]:
        """Return each unit's score, (units, parameters), and the Hessian; theta is last."""
        lost = group_sum(self._unit_of_input, len(self.weight), self._load(), self.at.mean)
        scores = np.hstack([self._direct_scores() - lost, self.at.unit_score])
        return scores, self.hessian(rough)

    def corrected(self, information: Floats, free: Bools) -> Floats:
        """Return the information less any error from the effects' approximate covariance."""
        if not isinstance(self.at, Approximate):
            return information
        load = np.pad(self._load(), ((0, 0), (0, len(free))))
        weight = self.weight[self._unit_of_input]
        missing = missing_covariance(self.at, weight, load, information, free)
        if missing is None:
            return information
        error = load.T @ missing
        return information - (error + error.T) / 2

    def newton(self) -> Newton:
        hessian = self.hessian(rough=True)
        return self.noted(dense_newton(self.gradient(), hessian, True, np.size(self.theta)))

    def posterior_means(self) -> Floats:
        return self.at.mean[: len(self.weight)]

    def survived(self, rows: int, units: int) -> Floats:
        """Return the cumulative hazard that each row is known to have come through since entry.

        It is NaN where the effects act on log time, since it then depends on them.
        """
        terms = self.response.terms
        if self.response.units.log_time_law is not None:
            return np.full(rows, np.nan)
        of_divisor = (terms.input >= units) & (terms.input < len(self.weight))
        sign = np.sign(terms.share) * (terms.input < units) - of_divisor
        return group_sum(terms.row, rows, self._terms, sign)


def undetermined(data: SurvivalData, cov: Floats) -> Bools:
    """Mark the coefficients of which the data say under a thousandth of what one event would.

    That is the sign of a level whose events all came before its first visit, or of visits that
    separate the events from the rest. A Cox fit to the intervals' midpoints misses both.
    """
    centred = data.centred_in_strata(data.exog_at_exit)
    from_one_event = np.diag(np.linalg.inv(centred.T @ centred / len(centred)))
    return np.diag(cov)[: len(from_one_event)] * data.weights.mean() > 1e3 * from_one_event
