"""The log-likelihood, with the frailties integrated out, as a function of all its parameters.

The parameters are one vector on the working scale: the coefficients, then the baseline's (log
jumps, or a few for each stratum), then theta's. The first two parts together are called x.
Whatever needs the likelihood at parameters of its own choice takes an ``Objective``: the search,
profiles, penalties and the sampler.
"""

import copy
from abc import abstractmethod

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Integral, Theta

from ._estimator import Estimator, Solution
from ._newton import Newton
from ._penalty import NO_PENALTY, PenaltyAt


class ObjectivePoint(Solution):
    """The log-likelihood ``llf`` at one point, and its derivatives there."""

    at: Integral  # over the frailties, at this point's hazards
    penalty: PenaltyAt = NO_PENALTY  # which ``llf`` and its derivatives include
    last_newton: Newton | None = None  # kept by a penalised point, to choose the smoothness from

    def penalize(self, estimator: Estimator) -> None:
        """Take any penalty of the estimator from ``llf``, once that has been set."""
        if estimator.penalty is not None:
            self.penalty = PenaltyAt(estimator.penalty, self.x, estimator.sample.exog.shape[1])
            self.llf -= self.penalty.value
            self.merit = -self.llf

    def noted(self, newton: Newton) -> Newton:
        """Return a Newton step, which a penalised point also keeps."""
        if self.penalty is not NO_PENALTY:
            self.last_newton = newton._replace(length=len)  # its own may refer back to the point
        return newton

    @abstractmethod
    def gradient(self) -> Floats:
        """Return the first derivatives in x and then in the working theta."""

    @abstractmethod
    def information_times(self, direction: Floats) -> Floats:
        """Multiply a vector, ordered as the gradient is, by minus the second derivatives."""

    def posterior_means(self) -> Floats:
        return self.at.mean


class Objective(Estimator):
    """An estimator that maximises a likelihood."""

    @abstractmethod
    def evaluate(self, x: Floats, theta: Theta) -> ObjectivePoint:
        """Return a point for a search, whose integral may build on the one before."""

    def at(self, parameters: Floats) -> ObjectivePoint:
        """Return the point at this vector, found in full and owing nothing to earlier calls."""
        alone = copy.copy(self)
        alone.integrator = self.integrator.fresh()
        alone.integrator.tighten()
        x, theta = np.split(parameters, [-np.size(self.dependence.start)])
        return alone.evaluate(x, theta if np.ndim(self.dependence.start) else float(theta[0]))
