"""The check that the data can tell the random terms' parameters apart.

The covariance of the cells' log frailties is a sum over the parameters of theta_k V_k, where
theta_k is a variance or a covariance, and V_k is its pattern, (cells, cells). The parameters are
identified if the patterns are linearly independent. The patterns are too large to form, so they
are applied to a few arbitrary vectors, which keeps any linear dependence among them.
"""

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats
from frailtymodels.data._survival import SurvivalData

from ._normal_effects import NormalEffects
from ._propagation import Propagation

_SINGULAR = 1e-11  # an eigenvalue below this shows that the patterns are linearly dependent


def check_identified(effects: NormalEffects, data: SurvivalData) -> None:
    """Refuse terms whose parameters the data cannot tell apart, and name those parameters."""
    source = effects.integrator(data, Quadrature())
    if len(source.rows) == 1:
        return
    patterns = _probed_patterns(source)
    gram = patterns @ patterns.T
    size = np.sqrt(np.diag(gram)) + 1e-9 * np.sqrt(len(source.z))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values[0] < _SINGULAR:
        involved = np.abs(vectors[:, values < _SINGULAR]).max(axis=1) > 1e-4
        names = np.array([each.name for each in effects.parameters])[involved]
        if len(names) == 1:
            raise ValueError(
                f"The data say nothing of {listing(names)}: no group has both effects. Write || "
                "in place of |."
            )
        raise ValueError(
            f"The parameters {listing(names, 8)} cannot be told apart: their terms group the rows "
            "alike. Remove one of the terms or effects."
        )


def _probed_patterns(source: Propagation) -> Floats:
    """Apply each parameter's pattern to some fixed vectors, (parameters, probes * cells)."""
    structure, z = source.structure, source.z
    own, images = structure.own, []
    width = np.diff(own.start)

    def entries(load: int, effect: int) -> Floats:
        """Return the entries of B if covariate ``load`` alone acted, on ``effect`` alone."""
        return own.values(np.outer(z[:, load], np.arange(z.shape[1]) == effect))

    for probe in np.random.default_rng(0).standard_normal((1 + 200 // len(z), len(z))):
        found = np.zeros((len(source.rows), len(z)))
        for k, (i, j) in enumerate(zip(source.rows, source.columns, strict=True)):
            for a, b in {(i, j), (j, i)}:
                # This is B_a Q^-1 B_b' times the probe, from right to left.
                by_entry = entries(b, j) * np.repeat(probe, width)
                u = np.bincount(own.node, by_entry, structure.nodes)
                if structure.prior_factor is not None:
                    structure.prior_factor.solve(u)
                found[k] += np.add.reduceat(entries(a, j) * u[own.node], own.start[:-1])
        images.append(found)
    return np.hstack(images)
