"""What must be put right before the predictions of several folds are scored together.

A fold in which many have the event is predicted by a fit to folds in which few do, so all of its
risks are low. Comparing rows of different folds would then count against the model, and give
one with no covariates an AUC well below 0.5. The scores that compare rows therefore take

    aligned risk = Q(F_k(p)),

where p is a row's risk from the fit k that left it out, F_k is the distribution of that fit's
risks over all the rows, and Q is the mean of the fits' quantile functions. This keeps the order
within a fold. It also keeps the ties between like rows of different folds, if their fits agree on
the order.

The index of prediction accuracy is a gain over one risk for everyone. That risk is estimated
without each fold too, as otherwise only the model would pay for being estimated.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import TIME_NOISE

from ._censoring import EVENT
from ._metrics import SortedRows
from ._scored import Subjects

_MOST_QUANTILES = 2000  # kept of each fit, so that many folds take little memory


class HeldOut(NamedTuple):
    """One fit's risks for the rows that it left out, and where they stand among all its risks."""

    risk: Floats  # (times, rows left out); NaN where there is no prediction
    standing: Floats  # the same shape: F_k of each risk, with ties at their middle
    quantiles: Floats  # (times, equally spaced levels from 0 to 1)

    @classmethod
    def among(cls, every_risk: Floats, left_out: Bools) -> "HeldOut":
        """Reduce a fit's risks for all the rows, (times, rows)."""
        risk = every_risk[:, left_out]
        ordered = np.sort(every_risk[:, ~np.isnan(every_risk[0])], axis=1)
        ranks = np.arange(ordered.shape[1])
        levels = np.linspace(0, ranks[-1], min(len(left_out), _MOST_QUANTILES))
        middle = [
            (row.searchsorted(own, "left") + row.searchsorted(own, "right") - 1) / 2
            for row, own in zip(ordered, risk, strict=True)
        ]
        quantiles = np.array([np.interp(levels, ranks, row) for row in ordered])
        return cls(risk, np.array(middle) / max(ranks[-1], 1), quantiles)


def gather(parts: list[HeldOut], fold: Ints) -> tuple[Floats, Floats]:
    """Return each row's risks from the fit that left it out, and its aligned ones."""
    common = np.mean([part.quantiles for part in parts], axis=0)
    risk, standing = np.empty((2, len(common), len(fold)))
    for k, part in enumerate(parts):
        risk[:, fold == k], standing[:, fold == k] = part.risk, part.standing
    levels = np.linspace(0, 1, common.shape[1])
    aligned = [np.interp(own, levels, row) for own, row in zip(standing, common, strict=True)]
    return risk, np.round(aligned, 11)


def risks_without_model(subjects: Subjects, times: Floats, fold: Ints) -> Floats:
    """Return for each time and row the observed risk in the other folds."""
    out = np.empty((len(times), len(fold)))
    for k in range(fold.max() + 1):
        others = fold != k
        rows = SortedRows(subjects.time[others], subjects.outcome[others], subjects.weight[others])
        so_far = np.cumsum(rows.weight * rows.censoring.inverse * (rows.outcome == EVENT))
        left = rows.time.searchsorted(times * (1 + TIME_NOISE), "right")
        out[:, ~others] = np.append(0, so_far)[left, None]
    return out
