"""Refuses terms whose parameters the data cannot tell apart."""

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import listing
from frailtymodels.data._survival import SurvivalData

from ._normal_effects import NormalEffects


def check_identified(effects: NormalEffects, data: SurvivalData) -> None:
    """The cells' covariance is linear in the variances and covariances, each with its pattern.

    Patterns that are linearly dependent stay so when applied to a few arbitrary vectors.
    """
    source = effects.integrator(data, Quadrature())
    if len(source.rows) == 1:
        return
    structure, z = source.structure, source.z
    own, images = structure.own, []
    width = np.diff(own.start)

    def entries(load: int, effect: int) -> np.ndarray:
        return own.values(np.outer(z[:, load], np.arange(z.shape[1]) == effect))

    for probe in np.random.default_rng(0).standard_normal((1 + 200 // len(z), len(z))):
        found = np.zeros((len(source.rows), len(z)))
        for k, (i, j) in enumerate(zip(source.rows, source.columns, strict=True)):
            for a, b in {(i, j), (j, i)}:
                u = np.bincount(own.node, entries(b, j) * np.repeat(probe, width), structure.nodes)
                if structure.prior_factor is not None:
                    structure.prior_factor.solve(u)
                found[k] += np.add.reduceat(entries(a, j) * u[own.node], own.start[:-1])
        images.append(found)
    patterns = np.hstack(images)
    gram = patterns @ patterns.T
    size = np.sqrt(np.diag(gram)) + 1e-9 * np.sqrt(len(z))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values[0] < 1e-11:
        involved = np.abs(vectors[:, values < 1e-11]).max(axis=1) > 1e-4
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
