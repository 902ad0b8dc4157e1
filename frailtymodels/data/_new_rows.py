"""The rows that a prediction is for."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from frailtymodels._utils._types import Bools, Floats, Ints

from ._cells import TermCells


class NewRows(NamedTuple):
    """Rows to predict for. The arrays hold only the complete ones."""

    index: pd.Index  # the user's labels of all the rows
    complete: Bools  # (all rows,) whether the row has every value that is needed
    exog: Floats  # (complete rows, coefficients)
    offset: Floats  # (complete rows,)
    stratum: Ints  # (complete rows,) the fit's code for the stratum
    cluster: Ints  # (complete rows,) -1 where the cluster is new, or was not asked for
    effects: Sequence[TermCells] = ()  # for each random term

    def take(self, which: Ints) -> "NewRows":
        """Return the complete rows that have these positions among the complete ones."""
        return NewRows(
            index=self.index[self.complete][which],
            complete=self.complete[self.complete][which],
            exog=self.exog[which],
            offset=self.offset[which],
            stratum=self.stratum[which],
            cluster=self.cluster[which],
            effects=[term.take(which) for term in self.effects],
        )
