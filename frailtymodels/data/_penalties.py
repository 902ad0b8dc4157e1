"""What a model declares about the coefficients that are penalised.

A ``Penalty`` takes ``weight * b' matrix b / 2`` from the log-likelihood, where b is one block of
coefficients. That is the log of a normal prior whose precision is ``weight * matrix``, and which is
flat wherever the matrix is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Penalty:
    """A quadratic penalty on one block of parameters. No two blocks share a parameter."""

    term: str  # as tables and ``edf`` name it
    columns: Ints  # the block's places among the coefficients
    matrix: Floats  # (columns, columns), positive semidefinite, on the user's scale
    weight: float | None = None  # None until the data have chosen it
    #: Whether ``columns`` count the baseline's working parameters, stratum after stratum.
    on_baseline: bool = False

    @property
    def root(self) -> Floats:
        """A matrix R with ``R' R = matrix``, (rank, columns)."""
        size = np.sqrt(np.where(np.diag(self.matrix) > 0, np.diag(self.matrix), 1))
        values, vectors = np.linalg.eigh(self.matrix / np.outer(size, size))
        kept = values > 1e-12 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T * size


@dataclass(frozen=True)
class ElasticNet:
    """The penalty of ``fit_regularized``, and the search that chose its size."""

    alpha: Floats  # (coefficients,)
    l1_weight: float
    refit: bool  # whether the chosen coefficients were then estimated without the penalty
    rule: str | None = None  # "cv" or "bic", if that chose alpha
    #: (values of alpha, 4 + coefficients): alpha, the effective number of coefficients, the rule's
    #: criterion and its standard error, and then the coefficients.
    path: Floats | None = None


def on_kept_columns(penalties: Sequence[Penalty], kept: Bools) -> tuple[Penalty, ...]:
    """Return the penalties of the model in which only the ``kept`` coefficients can leave 0."""
    place, out = np.cumsum(kept) - 1, []
    for penalty in penalties:
        if penalty.on_baseline:
            out.append(penalty)
        elif (matrix := penalty.matrix[own := kept[penalty.columns]][:, own]).any():
            out.append(replace(penalty, columns=place[penalty.columns[own]], matrix=matrix))
    return tuple(out)
