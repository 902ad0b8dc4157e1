"""A matrix of relatedness as a sparse precision: from a pedigree, or from the matrix itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats, Ints

from ._cells import Related
from ._frames import as_series, plain

_LARGEST_FAMILY = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Relatedness:
    """How related each two people are; made by :func:`pedigree`.

    Attributes
    ----------
    labels : Index
        Everyone in it.
    """

    labels: pd.Index
    _related: Related

    def __repr__(self) -> str:
        return f"<Relatedness of {len(self.labels):,}: {listing(self.labels)}>"

    def to_frame(self, labels: Any = None) -> pd.DataFrame:
        """Twice the kinship, as a dense square, for these people or for all."""
        wanted = self.labels if labels is None else pd.Index(labels)
        place = self.labels.get_indexer(wanted)
        if np.any(place < 0):
            raise ValueError(f"The pedigree does not have {listing(wanted[place < 0])}.")
        picked = np.equal.outer(np.arange(len(self.labels)), place).astype(float)
        return pd.DataFrame(self._related.times(picked)[place], wanted, wanted)


def as_relatedness(given: Any, group: str) -> tuple[pd.Index, Related]:
    what = f"The relatedness of {group}"
    if isinstance(given, Relatedness):
        return given.labels, given._related
    if isinstance(given, pd.DataFrame):
        matrix, labels = _square_frame(given, what), given.index
    elif isinstance(given, tuple) and len(given) == 2:
        matrix, labels = given
    else:
        raise ValueError(
            f"{what} must be pedigree(...), a square DataFrame or (matrix, labels). It is matched "
            "to the rows by label, never by position."
        )
    if not isinstance(labels, pd.MultiIndex):
        labels = pd.Index(np.asarray(plain(as_series(labels, "labels"))))
    if not labels.is_unique:
        raise ValueError(f"{what} repeats the labels {listing(labels[labels.duplicated()])}.")
    if np.shape(matrix) != (len(labels),) * 2:
        raise ValueError(f"{what} has {len(labels)} labels, but its shape is {np.shape(matrix)}.")
    try:
        matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers only.") from None
    matrix = matrix.astype(float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or np.any(matrix.diagonal() <= 0):
        raise ValueError(f"{what} must be finite, and above 0 on its diagonal.")
    gap = abs(matrix - matrix.T).tocoo()
    if gap.nnz and gap.data.max() > 1e-8 * matrix.data.max():
        pair = labels[[gap.row[gap.data.argmax()], gap.col[gap.data.argmax()]]]
        raise ValueError(f"{what} is not symmetric, as at {listing(pair)}. Give both triangles.")
    return labels, _inverted(matrix, labels, what)


def _square_frame(frame: pd.DataFrame, what: str) -> Any:
    """A CSV file turns the labels of the columns into text."""
    columns, index = frame.columns.map(str), frame.index.map(str)
    if not (columns.is_unique and index.is_unique):
        raise ValueError(f"{what} repeats a label.")
    place = np.maximum(frame.columns.get_indexer(frame.index), columns.get_indexer(index))
    if len(index) != len(columns) or np.any(place < 0):
        raise ValueError(f"{what} must have the same labels in its index and its columns.")
    return frame.to_numpy()[:, place]


def _inverted(matrix: Any, labels: pd.Index, what: str) -> Related:
    """Family by family. Whoever is a combination of others gets no node of their own."""
    from scipy.sparse import csgraph

    family = csgraph.connected_components(matrix, directed=False)[1]
    sizes, diagonal = np.bincount(family), matrix.diagonal()
    if sizes.max() > _LARGEST_FAMILY:
        raise ValueError(
            f"{what} links {sizes.max():,} people in one family; the limit for a matrix is "
            f"{_LARGEST_FAMILY:,}. Give pedigree(...), or set its smallest entries to 0."
        )
    order = np.argsort(family, kind="stable")
    ordered, ends = matrix[order][:, order], np.cumsum(sizes)
    alone = np.flatnonzero(sizes[family] == 1)
    precision, loading = (
        [(alone, alone, 1 / diagonal[alone])],
        [(alone, alone, np.ones(len(alone)))],
    )
    for first, end in zip((ends - sizes)[sizes > 1], ends[sizes > 1], strict=True):
        span = slice(ordered.indptr[first], ordered.indptr[end])
        block, size = np.zeros((end - first,) * 2), diagonal[order[first:end]].max()
        rows = np.repeat(np.arange(len(block)), np.diff(ordered.indptr[first : end + 1]))
        block[rows, ordered.indices[span] - first] = ordered.data[span]
        factor, pivot, rank, _ = lapack.dpstrf(block, tol=1e-7 * size, lower=True)
        people, rest = order[first:end][pivot - 1], pivot[rank:] - 1
        head, tail = np.tril(factor[:rank, :rank]), factor[rank:, :rank]
        if np.abs(block[np.ix_(rest, rest)] - tail @ tail.T).max(initial=0) > 1e-5 * size:
            raise ValueError(
                f"{what} is not positive semi-definite among {listing(labels[people[::-1]])}: its "
                f"least eigenvalue is {np.linalg.eigvalsh(block)[0]:.3g}. If that is rounding, add "
                "as much to the diagonal."
            )
        root = solve_triangular(head, np.eye(rank), lower=True, check_finite=False)
        precision.append(_entries(root.T @ root, people, people))
        loading.append(_entries(np.vstack([np.eye(rank), tail @ root]).round(12), people, people))
    shape = len(labels), len(labels)
    inverse, loads = (_assembled(parts, shape) for parts in (precision, loading))
    nodes = np.flatnonzero(inverse.diagonal())
    return Related(inverse[nodes][:, nodes], loads[:, nodes], float(diagonal.mean()))


def _entries(block: Floats, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Floats]:
    i, j = np.nonzero(np.abs(block) > 1e-13 * np.abs(block).max())
    return rows[i], columns[j], block[i, j]


def _assembled(parts: list[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> Any:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)
