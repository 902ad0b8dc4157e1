"""Twice the kinship of a pedigree, held as its sparse inverse by Henderson's rules.

A person's effect is the mean of the parents' effects plus an independent deviation, so the
relationship matrix A has the inverse

    A^-1 = (I - P)' D^-1 (I - P).

Row i of P has 1/2 for each known parent of person i. D is diagonal, with the deviations' variances
d_i = 1/2 - (F_father + F_mother) / 4. F is a person's coefficient of inbreeding, and counts as -1
for an unknown parent.

Throughout, ``parents`` is (people, 2): the positions of father and mother, or -1 if unknown.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints

from ._cells import Related
from ._frames import as_series, is_missing, plain
from ._relatedness import Relatedness

_MOST_ANCESTORS = 100_000_000  # summed over the parents
_PLACEHOLDERS = ["-9", "-99", "-999", ".", "?", "-", "na", "n/a", "nan", "none", "null", "unknown"]


def pedigree(id: Any, father: Any, mother: Any, twins: Any = None) -> Relatedness:
    """Return the relatedness of the people in a pedigree, inbreeding included.

    Parameters
    ----------
    id, father, mother : array_like
        A row for each person, in any order. A parent who is missing, 0 or "" is unknown. One
        who is named but not listed is a founder.
    twins : array_like, optional
        Identical twins: pairs of ids, or a column whose label they share, and which is
        missing, 0 or "" for the others.

    Returns
    -------
    Relatedness
        Twice the kinship of each two people, for the ``relatedness`` argument of
        :meth:`MixedFrailty.from_formula`.

    Examples
    --------
    >>> related = pedigree([1, 2, 3, 4], [0, 0, 1, 1], [0, 0, 2, 2])
    >>> related.to_frame().loc[3].round(2).tolist()
    [0.5, 0.5, 1.0, 0.5]
    """
    own = as_series(id, "id")
    given = [as_series(father, "father"), as_series(mother, "mother")]
    if not len(own) or any(len(column) != len(own) for column in given):
        raise ValueError("id, father and mother must have one value for each person.")
    if is_missing(own).any():
        raise ValueError(f"id is missing for {is_missing(own).sum()} people of the pedigree.")
    labels = _as_labels(own)
    if not labels.is_unique:
        raise ValueError(
            f"The pedigree repeats the ids {listing(labels[labels.duplicated()].unique())}. List "
            "each person once; if ids start anew in each family, join them to the family's."
        )
    listed = len(labels)
    labels, parents = _find_parents(labels, given)
    _warn_of_placeholder_parents(labels, parents, listed)
    parents = np.vstack([parents, np.full((len(labels) - listed, 2), -1)])

    # Identical twins become one node, and from here on the parents are those of the nodes.
    kept, node = np.unique(_first_twin(twins, labels, listed, parents), return_inverse=True)
    parents = np.append(node, -1)[parents[kept]]
    precision = _inverse_relationship(parents, labels[kept])
    loading = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    return Relatedness(labels, Related(precision=precision, loading=loading, typical=1.0))


def _find_parents(labels: pd.Index, given: list[pd.Series]) -> tuple[pd.Index, Ints]:
    """Return the labels with unlisted parents appended, and the parents of those listed."""
    parents = np.full((len(labels), 2), -1)
    for side, column in enumerate(given):
        known = _is_known(column)
        if labels.isin([0, "0"]).any() and np.any(~known & ~is_missing(column)):
            warn(
                "Someone in the pedigree has the id 0, but a parent 0 is taken as unknown. If that "
                "person has children, give them another id.",
                DataWarning,
            )
        named = _as_labels(column[known])
        founders = named[labels.get_indexer(named) < 0].unique()
        if len(alike := founders[_as_text(founders).isin(_as_text(labels))]):
            raise ValueError(
                f"The parents {listing(alike)} match ids only as text. Give id, father and mother "
                "the same type."
            )
        labels = labels.append(founders) if len(founders) else labels
        parents[known, side] = labels.get_indexer(named)
    return labels, parents


def _warn_of_placeholder_parents(labels: pd.Index, parents: Ints, listed: int) -> None:
    """Warn of an unlisted parent who is both a father and a mother, or is named like -9."""
    in_both_roles = np.intersect1d(*parents.T)
    like_a_code = np.flatnonzero(_as_text(labels).str.strip().str.casefold().isin(_PLACEHOLDERS))
    suspects = np.union1d(in_both_roles, like_a_code)
    if len(odd := suspects[suspects >= listed]):
        warn(
            f"{listing(labels[odd])} is taken as one person, the parent of all who name it. If it "
            "means that a parent is unknown, replace it by 0.",
            DataWarning,
        )


def _inverse_relationship(parents: Ints, labels: pd.Index) -> sparse.csr_array:
    """Return the inverse of A, (people, people), by the equation at the head of the file."""
    count = len(parents)
    child, side = np.nonzero(parents >= 0)
    parent_mean = sparse.csr_array(
        (np.full(len(child), 0.5), (child, parents[child, side])), shape=(count, count)
    )
    variances = _mendelian_variances(parents, parent_mean, _generations(parents, labels))
    deviation = sparse.csr_array(sparse.identity(count)) - parent_mean
    return sparse.csr_array(deviation.T @ sparse.diags(1 / variances) @ deviation)


def _as_labels(column: pd.Series) -> pd.Index:
    """Return ids as an Index, with whole floats as integers, which they were before any gap."""
    values = np.asarray(plain(pd.Series(np.asarray(plain(column)))))
    whole = values.dtype.kind == "f" and np.all((values % 1 == 0) & (np.abs(values) < 2**53))
    return pd.Index(values.astype(np.int64) if whole else values)


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.map(str) if len(labels) else labels


def _is_known(column: pd.Series) -> Bools:
    """Return which entries name someone: those that are neither missing nor 0."""
    return ~is_missing(column) & ~column.astype(object).isin([0, "0"]).to_numpy()


def _first_twin(twins: Any, labels: pd.Index, listed: int, parents: Ints) -> Ints:
    """Return, for each person, the position of the first person with the same genes."""
    from scipy.sparse import csgraph

    if twins is None or not len(twins):
        return np.arange(len(labels))
    if np.ndim(twins) == 2 and np.shape(twins)[1] == 2:
        named = _as_labels(pd.Series(np.asarray(twins, object).ravel()))
        if np.any((place := labels.get_indexer(named)) < 0):
            raise ValueError(f"The twins {listing(named[place < 0])} are not in the pedigree.")
        one, other = place[::2], place[1::2]
    elif np.ndim(twins) == 1 and len(twins) == listed:
        column = as_series(twins, "twins")
        if plain(column.dropna()).dtype.kind == "b":
            raise ValueError("twins must say who is whose twin: give each pair a label of its own.")
        one = np.flatnonzero(_is_known(column))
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
    """Return the people in groups, each of whose parents are all in earlier groups."""
    done = np.append(np.zeros(len(parents), bool), True)  # the last stands for an unknown parent
    waiting = np.arange(len(parents))
    out = []
    while len(waiting):
        ready = done[parents[waiting]].all(axis=1)
        if not ready.any():
            loop = _find_loop(parents, done, first=int(waiting[0]))
            raise ValueError(
                f"The pedigree has a loop: {listing(labels[loop], 8)} would "
                "be their own ancestors. Correct their parents."
            )
        out.append(waiting[ready])
        done[out[-1]], waiting = True, waiting[~ready]
    return out


def _find_loop(parents: Ints, done: Bools, first: int) -> list[int]:
    """Climb from ``first`` through parents not yet done, and return the people who recur."""
    place_on_path = {first: 0}
    person = first
    while True:
        person = next(int(parent) for parent in parents[person] if not done[parent])
        if person in place_on_path:
            return list(place_on_path)[place_on_path[person] :]
        place_on_path[person] = len(place_on_path)


def _mendelian_variances(
    parents: Ints, parent_mean: sparse.csr_array, generations: list[Ints]
) -> Floats:
    """Return the diagonal of D, which is smaller the more inbred the parents are."""
    count = len(parents)
    # The extra last entry of inbreeding, and last row of ancestry, stand for an unknown parent.
    variances, inbreeding = np.ones(count), np.append(np.zeros(count), -1)
    ancestry = sparse.csr_array((count + 1, count))  # each one's share of each ancestor's genes
    is_parent = np.bincount(parents.ravel() + 1, minlength=count + 1)[1:] > 0
    for people in generations:
        variances[people] = 0.5 - inbreeding[parents[people]].sum(axis=1) / 4
        people = people[is_parent[people]]
        father, mother = parents[people].T % (count + 1)
        inbreeding[people] = ancestry[father].multiply(ancestry[mother]) @ variances / 2
        themselves = sparse.csr_array((np.ones(len(people)), (people, people)), (count + 1, count))
        ancestry = ancestry + themselves + themselves @ parent_mean @ ancestry[:count]
        if ancestry.nnz > _MOST_ANCESTORS:
            raise ValueError(
                f"The pedigree's parents have over {_MOST_ANCESTORS:,} ancestors between them. "
                "Leave out the oldest generations."
            )
    return np.maximum(variances, 1e-8)
