"""Twice the kinship of a pedigree, held as its sparse inverse by Henderson's rules."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Floats, Ints

from ._cells import Related
from ._frames import as_series, is_missing, plain
from ._relatedness import Relatedness

_MOST_ANCESTORS = 100_000_000  # summed over the parents
_PLACEHOLDERS = ["-9", "-99", "-999", ".", "?", "-", "na", "n/a", "nan", "none", "null", "unknown"]


def pedigree(id: Any, father: Any, mother: Any, twins: Any = None) -> Relatedness:
    """The relatedness of the people in a pedigree, inbreeding included.

    Parameters
    ----------
    id, father, mother : array_like
        A row for each person, in any order. A parent who is missing, 0 or "" is unknown. One
        who is named but not listed is a founder.
    twins : array_like, optional
        Identical twins: pairs of ids, or a column whose label they share, and which is
        missing, 0 or "" for the others.

    Examples
    --------
    >>> related = pedigree([1, 2, 3, 4], [0, 0, 1, 1], [0, 0, 2, 2])
    >>> related.to_frame().loc[3].round(2).tolist()
    [0.5, 0.5, 1.0, 0.5]
    """
    own, *given = (as_series(x, n) for x, n in ((id, "id"), (father, "father"), (mother, "mother")))
    if not len(own) or any(len(column) != len(own) for column in given):
        raise ValueError("id, father and mother must have one value for each person.")
    if is_missing(own).any():
        raise ValueError(f"id is missing for {is_missing(own).sum()} people of the pedigree.")
    labels = _labels(own)
    if not labels.is_unique:
        raise ValueError(
            f"The pedigree repeats the ids {listing(labels[labels.duplicated()].unique())}. List "
            "each person once; if ids start anew in each family, join them to the family's."
        )
    listed, parents = len(labels), np.full((len(labels), 2), -1)
    for side, column in enumerate(given):
        known = _known(column)
        if labels.isin([0, "0"]).any() and np.any(~known & ~is_missing(column)):
            warn(
                "Someone in the pedigree has the id 0, but a parent 0 is taken as unknown. If that "
                "person has children, give them another id.",
                DataWarning,
            )
        named = _labels(column[known])
        founders = named[labels.get_indexer(named) < 0].unique()
        if len(alike := founders[_as_text(founders).isin(_as_text(labels))]):
            raise ValueError(
                f"The parents {listing(alike)} match ids only as text. Give id, father and mother "
                "the same type."
            )
        labels = labels.append(founders) if len(founders) else labels
        parents[known, side] = labels.get_indexer(named)
    unlisted = np.intersect1d(*parents.T)
    codes = np.flatnonzero(_as_text(labels).str.strip().str.casefold().isin(_PLACEHOLDERS))
    if len(odd := (found := np.union1d(unlisted, codes))[found >= listed]):
        warn(
            f"{listing(labels[odd])} is taken as one person, the parent of all who name it. If it "
            "means that a parent is unknown, replace it by 0.",
            DataWarning,
        )
    parents = np.vstack([parents, np.full((len(labels) - listed, 2), -1)])
    kept, node = np.unique(_twins(twins, labels, listed, parents), return_inverse=True)
    parents = np.append(node, -1)[parents[kept]]

    child, which = np.nonzero(parents >= 0)
    half = sparse.csr_array(
        (np.full(len(child), 0.5), (child, parents[child, which])), (len(kept),) * 2
    )
    spread = _mendelian_variances(parents, half, _generations(parents, labels[kept]))
    step = sparse.csr_array(sparse.identity(len(kept))) - half
    precision = sparse.csr_array(step.T @ sparse.diags(1 / spread) @ step)
    loading = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    return Relatedness(labels, Related(precision, loading, 1.0))


def _labels(column: pd.Series) -> pd.Index:
    """Missing parents turn whole numbers into floats; turn them back."""
    values = np.asarray(plain(pd.Series(np.asarray(plain(column)))))
    whole = values.dtype.kind == "f" and np.all((values % 1 == 0) & (np.abs(values) < 2**53))
    return pd.Index(values.astype(np.int64) if whole else values)


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.map(str) if len(labels) else labels


def _known(column: pd.Series) -> Any:
    return ~is_missing(column) & ~column.astype(object).isin([0, "0"]).to_numpy()


def _twins(twins: Any, labels: pd.Index, listed: int, parents: Ints) -> Ints:
    """For each person, the first of those with the same genes."""
    from scipy.sparse import csgraph

    if twins is None or not len(twins):
        return np.arange(len(labels))
    if np.ndim(twins) == 2 and np.shape(twins)[1] == 2:
        named = _labels(pd.Series(np.asarray(twins, object).ravel()))
        if np.any((place := labels.get_indexer(named)) < 0):
            raise ValueError(f"The twins {listing(named[place < 0])} are not in the pedigree.")
        one, other = place[::2], place[1::2]
    elif np.ndim(twins) == 1 and len(twins) == listed:
        column = as_series(twins, "twins")
        if plain(column.dropna()).dtype.kind == "b":
            raise ValueError("twins must say who is whose twin: give each pair a label of its own.")
        one = np.flatnonzero(_known(column))
        code = pd.factorize(column.iloc[one])[0]
        other = one[np.unique(code, return_index=True)[1]][code]
    else:
        raise ValueError("twins must be pairs of ids, or a column with a label for each pair.")
    if np.any(differ := np.any(parents[one] != parents[other], axis=1)):
        raise ValueError(
            f"Identical twins must have the same parents; {listing(labels[one[differ]])} and "
            f"{listing(labels[other[differ]])} do not."
        )
    graph = sparse.coo_array((np.ones(len(one)), (one, other)), (len(labels),) * 2)
    genes = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(genes, return_index=True)[1][genes]


def _generations(parents: Ints, labels: pd.Index) -> list[Ints]:
    done, waiting = np.append(np.zeros(len(parents), bool), True), np.arange(len(parents))
    out = []
    while len(waiting):
        ready = done[parents[waiting]].all(axis=1)
        if not ready.any():
            path = {int(waiting[0]): 0}
            while True:
                above = next(int(p) for p in parents[next(reversed(path))] if not done[p])
                if above in path:
                    break
                path[above] = len(path)
            raise ValueError(
                f"The pedigree has a loop: {listing(labels[list(path)[path[above] :]], 8)} would "
                "be their own ancestors. Correct their parents."
            )
        out.append(waiting[ready])
        done[out[-1]], waiting = True, waiting[~ready]
    return out


def _mendelian_variances(parents: Ints, half: Any, generations: list[Ints]) -> Floats:
    """Of each person about their parents' mean, which is less the more inbred the parents are."""
    count = len(parents)
    spread, inbred = np.ones(count), np.append(np.zeros(count), -1)
    ancestry = sparse.csr_array((count + 1, count))  # each one's share of each ancestor's genes
    breeds = np.bincount(parents.ravel() + 1, minlength=count + 1)[1:] > 0
    for people in generations:
        spread[people] = 0.5 - inbred[parents[people]].sum(axis=1) / 4
        people = people[breeds[people]]
        father, mother = parents[people].T % (count + 1)
        inbred[people] = ancestry[father].multiply(ancestry[mother]) @ spread / 2
        pick = sparse.csr_array((np.ones(len(people)), (people, people)), (count + 1, count))
        ancestry = ancestry + pick + pick @ half @ ancestry[:count]
        if ancestry.nnz > _MOST_ANCESTORS:
            raise ValueError(
                f"The pedigree's parents have over {_MOST_ANCESTORS:,} ancestors between them. "
                "Leave out the oldest generations."
            )
    return np.maximum(spread, 1e-8)
