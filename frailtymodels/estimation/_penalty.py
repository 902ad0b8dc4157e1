"""The one way in which a penalty enters an objective.

    penalised llf = llf - sum_j weight_j |R_j x + shift_j|^2 / 2 + log det(I(x)) / 2

Here x holds the working coefficients, and then any working parameters of a parametric baseline.
Block j is one declared ``Penalty`` on that scale. The last term is Firth's, if it was asked for.
Each point of an objective calls ``penalize``, and then passes its derivatives through its
``PenaltyAt``. The searches, the errors and the profiles need to know nothing more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._penalties import Penalty

from ._sample import Scaling

#: Gives a log prior density of the working coefficients, and its gradient.
LogPrior = Callable[[Floats], tuple[float, Floats]]
#: Firth's term is differentiated twice, to search with, for up to so many coefficients.
_MOST_DIFFERENCED = 25


@dataclass(frozen=True)
class WorkingPenalty:
    """All of a model's penalties, on the working scale. A "row" is one row of a block's R."""

    root: Floats  # (rows, leading entries of x)
    shift: Floats  # (rows,)
    block: Ints  # (rows,)
    weights: Floats  # (blocks,)
    firth: LogPrior | None = None

    @classmethod
    def of(cls, penalties: Sequence[Penalty], scaling: Scaling, events: float) -> "WorkingPenalty":
        """Put declared penalties on the working scale.

        One with no weight yet gets a moderate one, from the weighted number of ``events``.
        """
        p = scaling.basis.shape[1]
        size = max(
            (p + each.columns.max() + 1 for each in penalties if each.on_baseline), default=p
        )
        roots, shifts, weights = [np.zeros((0, size))], [np.zeros(0)], []
        for each in penalties:
            own = each.root
            root, shift = np.zeros((len(own), size)), np.zeros(len(own))
            if each.on_baseline:
                root[:, p + each.columns] = own
            else:
                root[:, :p] = own @ scaling.basis[each.columns]
                shift = own @ scaling.origin[each.columns]
            typical = np.median(np.linalg.svd(root, compute_uv=False)) ** 2 if root.any() else 1
            weights.append(events / typical if each.weight is None else each.weight)
            roots.append(root)
            shifts.append(shift)
        block = np.repeat(np.arange(len(penalties)), [len(root) for root in roots[1:]])
        return cls(np.vstack(roots), np.hstack(shifts), block, np.array(weights, float))

    @cached
    def curvature(self) -> Floats:
        """The second derivatives of the quadratic penalties."""
        return (self.root.T * self.weights[self.block]) @ self.root

    def deviations(self, x: Floats) -> Floats:
        """Return ``R x + shift``, which the penalties draw towards 0, (rows,)."""
        return self.root @ x[: self.root.shape[1]] + self.shift

    def holding(self, direction: Floats, value: float, weight: float) -> "WorkingPenalty":
        """Add a block of this weight, which draws ``direction @ x`` to the value."""
        row = np.pad(direction, (0, self.root.shape[1] - len(direction)))
        return replace(
            self,
            root=np.vstack([self.root, row]),
            shift=np.append(self.shift, -value),
            block=np.append(self.block, len(self.weights)),
            weights=np.append(self.weights, weight),
        )


class PenaltyAt:
    """A penalty at one point. Its methods change their argument, whose first entries are x's."""

    def __init__(self, penalty: WorkingPenalty, x: Floats, coefficients: int) -> None:
        self.source, self._beta = penalty, x[:coefficients]
        deviations = penalty.deviations(x)
        pull = penalty.weights[penalty.block] * deviations
        self.value, self._slope = float(pull @ deviations) / 2, pull @ penalty.root
        if penalty.firth is not None:
            log_prior, self._firth_slope = penalty.firth(self._beta)
            self.value -= log_prior
            self._slope[:coefficients] -= self._firth_slope

    def on_gradient(self, gradient: Floats) -> Floats:
        """Turn the log-likelihood's gradient into the penalised one's."""
        gradient[: len(self._slope)] -= self._slope
        return gradient

    def on_information(self, information: Floats, to_search: bool = False) -> Floats:
        """Add the penalty's curvature. Firth's speeds a search, but is no part of the errors."""
        size, p = len(self._slope), len(self._beta)
        information[:size, :size] += self.source.curvature
        if to_search and self.source.firth is not None and 0 < p <= _MOST_DIFFERENCED:
            ahead = np.array([self.source.firth(self._beta + h)[1] for h in 1e-5 * np.eye(p)])
            change = np.nan_to_num(self._firth_slope - ahead) / 1e-5
            information[:p, :p] += (change + change.T) / 2
        return information

    def prior_factors(self, solved: Floats, mean_weight: float) -> Floats:
        """Return the rows to put below the clusters' influences in a sandwich.

        ``solved`` is the inverse information times some gradients, (x and more, gradients). The
        rows add the penalty to the sandwich's middle, so that it allows for the smoothing's bias as
        the Bayesian errors do. That middle grows with the square of the weights.
        """
        penalty = self.source
        scale = np.sqrt(mean_weight * penalty.weights[penalty.block])
        return scale[:, None] * (penalty.root @ solved[: penalty.root.shape[1]])


#: What a point holds if its objective has no penalty.
NO_PENALTY = PenaltyAt(
    WorkingPenalty(np.zeros((0, 0)), np.zeros(0), np.zeros(0, int), np.zeros(0)), np.zeros(0), 0
)
