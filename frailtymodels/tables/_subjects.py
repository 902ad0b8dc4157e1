"""The count of subjects, which readers expect although the rows may be spells of follow-up."""

from dataclasses import dataclass

import numpy as np

from frailtymodels._utils._types import Bools, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import fitted_groups, like_gap_times


@dataclass(frozen=True)
class Subjects:
    """The subjects behind a fit's rows, as far as they can be told apart."""

    spells: bool  # whether a subject may have several rows
    of_row: Ints | None = None  # each spell's subject, if that is known

    def among(self, rows: Bools) -> float:
        """Count the subjects that have one of the marked rows, or return NaN if that is unknown."""
        if not self.spells:
            return int(rows.sum())
        if self.of_row is None:
            return np.nan
        return int(np.count_nonzero(np.bincount(self.of_row[rows])))

    @property
    def total(self) -> int | None:
        """The number of subjects, if the rows are spells whose subjects are known."""
        return None if self.of_row is None else int(np.count_nonzero(np.bincount(self.of_row)))


def find_subjects(fit: Fit) -> Subjects:
    """Work out whether a fit's rows are spells, and whose they are.

    A grouping is taken for the subjects if the spells of every group follow one another in time.
    """
    data, counts = fit.data, fit.counts
    if data is None:
        return Subjects(counts.gap_times or (counts.start_stop and not counts.left_truncation))
    if data.start is None or data.left_truncation or np.ptp(data.start) == 0:
        # Gap times can only be guessed at, so their clusters are not called subjects.
        return Subjects(like_gap_times(data))
    # The coarsest grouping is the subject: a finer one, such as its visits, would pass too.
    for groups in sorted(fitted_groups(data), key=lambda codes: len(np.unique(codes))):
        if _are_successive_spells(data, groups):
            return Subjects(spells=True, of_row=groups)
    return Subjects(spells=True)


def _are_successive_spells(data: SurvivalData, groups: Ints) -> bool:
    """Say whether some group has several rows, and none has two at risk at once."""
    assert data.start is not None
    order = np.lexsort([data.start, groups])
    same_group = np.diff(groups[order]) == 0
    follows = data.start[order][1:] >= data.time[order][:-1]
    return bool(same_group.any() and follows[same_group].all())
