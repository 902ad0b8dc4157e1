"""Weights that let the rows with a known outcome stand for the censored ones too.

A row's outcome at the horizon t is known if it had any event by then, or was followed beyond it.
Its weight is then 1 / G(s), where s is just before its event or else t, and G is the Kaplan-Meier
curve of the censoring times:

    G(s) = product over times j <= s of (1 - c_j / y_j).

Here c_j is the weight censored at j, and y_j that still at risk once the events at j have left.
"""

import numpy as np

from frailtymodels._utils._types import Floats, Ints

#: The kinds of outcome. Rows with one time are sorted in this order.
COMPETING, EVENT, CENSORED = 0, 1, 2


class Censoring:
    """The censoring curve of rows that are sorted by time and then by kind of outcome.

    ``inverse``, (rows,), is 1 / G just before each row leaves, and ``block`` numbers the runs of
    rows with one time and one kind.
    """

    def __init__(self, time: Floats, outcome: Ints, weight: Floats) -> None:
        opens_block = np.append(True, (np.diff(time) != 0) | (np.diff(outcome) != 0))
        self.block = (np.cumsum(opens_block) - 1).astype(np.intc)
        self._first_row, self._weight = np.flatnonzero(opens_block), weight
        self._censored = outcome == CENSORED
        at_risk = np.cumsum(weight[::-1])[::-1][self._first_row]
        # Nothing is weighted beyond the last block, so its own censoring plays no part.
        self._remaining = np.append(at_risk[1:], at_risk[-1])
        self._hazard = self._censored[self._first_row] * (1 - self._remaining / at_risk)
        self.inverse = np.append(1, np.cumprod(1 / (1 - self._hazard[:-1])))[self.block]

    def known_weights(self, left: int) -> Floats:
        """Return each row's weight at a horizon by which the first ``left`` rows have left."""
        out = self._weight * self.inverse[left]
        out[:left] = self._weight[:left] * self.inverse[:left] * ~self._censored[:left]
        return out

    def add_influence(self, influence: Floats, by_log_weight: Floats, left: int) -> Floats:
        """Add to the rows' ``influence`` on a score what they do to it through G, in place.

        ``by_log_weight`` holds the score's derivative in the log of each row's 1 / G, and may be
        ``influence`` itself.
        """
        blocks, block = self.block[left], self.block[:left]
        if not blocks:
            return influence
        # A block's censoring raises the weights of all the rows after it.
        through = np.cumsum(by_log_weight[:left])[self._first_row[1 : blocks + 1] - 1]
        pull = (by_log_weight.sum() - through) / self._remaining[:blocks]
        expected = np.cumsum(pull * self._hazard[:blocks])
        influence[:left] += self._weight[:left] * (
            self._censored[:left] * pull[block] - expected[block]
        )
        influence[left:] -= self._weight[left:] * expected[-1]
        return influence
