"""A matrix of relatedness as a sparse precision: from a pedigree, or from the matrix itself.

A matrix K, which may be singular, is written as

    K = loading @ inv(precision) @ loading'.

Within a family, a pivoted Cholesky factorization gives K = [H; T] [H; T]', where H is square and
triangular. The people of H are the nodes, with the precision inv(H H'). The effects of the others
are T inv(H) times those of the nodes.
"""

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
    """The relatedness of each two people in a pedigree, as made by :func:`pedigree`.

    Attributes
    ----------
    labels : Index
        The ids of everyone in the pedigree, followed by the parents who were named but not listed.
    """

    labels: pd.Index
    _related: Related

    def __repr__(self) -> str:
        return f"<Relatedness of {len(self.labels):,}: {listing(self.labels)}>"

    def to_frame(self, labels: Any = None) -> pd.DataFrame:
        """Return twice the kinship of each two people, as a dense table.

        Parameters
        ----------
        labels : array_like, optional
            The ids of the people to show. By default everyone is shown.

        Returns
        -------
        DataFrame
            A symmetric table with the ids as its index and its columns.

        Examples
        --------
        >>> from frailtymodels import pedigree
        >>> pedigree([1, 2, 3], [0, 0, 1], [0, 0, 2]).to_frame([1, 3]).round(2)
             1    3
        1  1.0  0.5
        3  0.5  1.0
        """
        wanted = self.labels if labels is None else pd.Index(labels)
        place = self.labels.get_indexer(wanted)
        if np.any(place < 0):
            raise ValueError(f"The pedigree does not have {listing(wanted[place < 0])}.")
        picked = np.equal.outer(np.arange(len(self.labels)), place).astype(float)
        return pd.DataFrame(self._related.times(picked)[place], wanted, wanted)


def as_relatedness(given: Any, group: str) -> tuple[pd.Index, Related]:
    """Return the labels and the sparse form of the relatedness given for a group.

    ``given`` is a :class:`Relatedness`, a square DataFrame, or a pair of a matrix and its labels.
    """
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
    return labels, _inverted(_checked_matrix(matrix, labels, what), labels, what)


def _checked_matrix(matrix: Any, labels: pd.Index, what: str) -> sparse.csr_array:
    """Return a sparse copy of the matrix, which must be square, finite and symmetric."""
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
    asymmetry = abs(matrix - matrix.T).tocoo()
    if asymmetry.nnz and asymmetry.data.max() > 1e-8 * matrix.data.max():
        worst = asymmetry.data.argmax()
        pair = labels[[asymmetry.row[worst], asymmetry.col[worst]]]
        raise ValueError(f"{what} is not symmetric, as at {listing(pair)}. Give both triangles.")
    return matrix


def _square_frame(frame: pd.DataFrame, what: str) -> Any:
    """Return a frame's values, with the columns in the order of the index.

    Labels are also matched as text, since a CSV file turns those of the columns into text.
    """
    columns, index = frame.columns.map(str), frame.index.map(str)
    if not (columns.is_unique and index.is_unique):
        raise ValueError(f"{what} repeats a label.")
    place = np.maximum(frame.columns.get_indexer(frame.index), columns.get_indexer(index))
    if len(index) != len(columns) or np.any(place < 0):
        raise ValueError(f"{what} must have the same labels in its index and its columns.")
    return frame.to_numpy()[:, place]


def _inverted(matrix: sparse.csr_array, labels: pd.Index, what: str) -> Related:
    """Return the precision and the loading of a matrix, found one family at a time.

    A person whose effect is a combination of other people's gets no node.
    """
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
    # Both matrices are gathered as (rows, columns, values), beginning with those without kin.
    precision = [(alone, alone, 1 / diagonal[alone])]
    loading = [(alone, alone, np.ones(len(alone)))]
    for first, end in zip((ends - sizes)[sizes > 1], ends[sizes > 1], strict=True):
        span = slice(ordered.indptr[first], ordered.indptr[end])
        block = np.zeros((end - first, end - first))
        scale = diagonal[order[first:end]].max()
        rows = np.repeat(np.arange(len(block)), np.diff(ordered.indptr[first : end + 1]))
        block[rows, ordered.indices[span] - first] = ordered.data[span]
        factor, pivot, rank, _ = lapack.dpstrf(block, tol=1e-7 * scale, lower=True)
        people, rest = order[first:end][pivot - 1], pivot[rank:] - 1
        head, tail = np.tril(factor[:rank, :rank]), factor[rank:, :rank]
        if np.abs(block[np.ix_(rest, rest)] - tail @ tail.T).max(initial=0) > 1e-5 * scale:
            raise ValueError(
                f"{what} is not positive semi-definite among {listing(labels[people[::-1]])}: its "
                f"least eigenvalue is {np.linalg.eigvalsh(block)[0]:.3g}. If that is rounding, add "
                "as much to the diagonal."
            )
        head_inverse = solve_triangular(head, np.eye(rank), lower=True, check_finite=False)
        precision.append(_nonzero_entries(head_inverse.T @ head_inverse, people, people))
        loading.append(
            _nonzero_entries(
                np.vstack([np.eye(rank), tail @ head_inverse]).round(12), people, people
            )
        )
    shape = len(labels), len(labels)
    inverse, loads = (_assembled(parts, shape) for parts in (precision, loading))
    nodes = np.flatnonzero(inverse.diagonal())
    return Related(inverse[nodes][:, nodes], loads[:, nodes], float(diagonal.mean()))


def _nonzero_entries(block: Floats, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and values of a block's entries that are not rounding."""
    i, j = np.nonzero(np.abs(block) > 1e-13 * np.abs(block).max())
    return rows[i], columns[j], block[i, j]


def _assembled(parts: list[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> Any:
    """Return the sparse matrix that has the entries of all the parts."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)
