"""Cluster sizes."""

from typing import Any

import numpy as np
from scipy import special, stats

from frailtymodels._utils._messages import check_count
from frailtymodels._utils._types import Floats, Ints


def _discrete(support: Ints, log_weight: Floats, name: str) -> Any:
    """Return the frozen law on ``support`` whose chances are in proportion to the weights."""
    return stats.rv_discrete(name=name, values=(support, special.softmax(log_weight)))()


def truncated_poisson(mean: float = 2.0, k: int = 0) -> Any:
    """Make a law of cluster sizes: the Poisson, given that it exceeds ``k``.

    Parameters
    ----------
    mean : float
        The Poisson's mean before truncation.
    k : int
        The largest size that is left out. The default leaves out only empty clusters.

    Returns
    -------
    frozen scipy.stats distribution
        A law to pass as the ``cluster_size`` of :func:`simulate`.

    Examples
    --------
    >>> print(f"{truncated_poisson(2, k=0).mean():.3f}")
    2.313
    """
    check_count("k", k, 0)
    if not 0 < mean <= 1e6:
        raise ValueError(f"mean must lie between 0 and 1e6; got {mean!r}.")
    reach = int(10 * np.sqrt(mean)) + 30  # the mass beyond is below 1e-20
    support = np.arange(max(k + 1, int(mean) - reach), max(k, int(mean)) + reach)
    return _discrete(support, stats.poisson.logpmf(support, mean), "truncated_poisson")


def truncated_zeta(s: float, upper: int, lower: int = 0) -> Any:
    """Make a law of cluster sizes with a long tail: many small clusters and a few large ones.

    The chance of a size is in proportion to ``(size - lower)**-s``.

    Parameters
    ----------
    s : float
        The exponent. A larger one makes large clusters rarer.
    upper : int
        The largest size.
    lower : int
        One less than the smallest size.

    Returns
    -------
    frozen scipy.stats distribution
        A law to pass as the ``cluster_size`` of :func:`simulate`.

    Examples
    --------
    >>> print(f"{truncated_zeta(2, upper=2).pmf(1):.1f}")
    0.8
    """
    check_count("lower", lower, 0)
    check_count("upper", upper, lower + 1)
    if not np.isfinite(s):
        raise ValueError(f"s must be a finite number; got {s!r}.")
    support = np.arange(lower + 1, upper + 1)
    return _discrete(support, -s * np.log(support - lower), "truncated_zeta")


def draw(law: Any, size: int, rng: np.random.Generator) -> Floats:
    """Draw ``size`` values from a frozen scipy distribution."""
    table: Any = getattr(law, "dist", None)
    # To draw from a table of values, scipy would make an array of the draws by the support.
    if hasattr(table, "xk") and not (law.args or law.kwds):
        return rng.choice(table.xk, size, p=table.pk)
    return np.asarray(law.rvs(size=size, random_state=rng))


def cluster_sizes(given: Any, clusters: int, rng: np.random.Generator) -> Ints:
    """Return each cluster's size, from one number, a number for each, or a distribution."""
    sizes = draw(given, clusters, rng) if hasattr(given, "rvs") else np.asarray(given)
    if (
        sizes.dtype.kind not in "iuf"
        or sizes.ndim > 1
        or not np.all((sizes >= 1) & (sizes % 1 == 0))
    ):
        raise ValueError(
            "cluster_size must give whole numbers of at least 1: a number, a vector, or a "
            "distribution such as truncated_poisson(2)."
        )
    if sizes.ndim and len(sizes) != clusters:
        raise ValueError(f"cluster_size has {len(sizes)} values, but n_clusters is {clusters}.")
    return np.broadcast_to(sizes, clusters).astype(np.intp)
