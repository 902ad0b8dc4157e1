"""One term's covariance: as variances and correlations, and as a working Cholesky factor.

The covariance is ``scale @ L @ L.T @ scale.T``. The scale centres and standardises the slopes,
or only standardises them if they are uncorrelated, since centring would change that model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.dependence._interface import Parameter

#: A column of L shorter than this is 0.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance matrix of the effects that one random term gives to each group.

    The named parameters are the variances and then the correlations. The working ones are the
    entries of the lower triangular factor L, in the same order.
    """

    group: str  # the name of the grouping
    columns: list[str]  # the names of the effects
    correlated: bool
    scale: Floats  # (effects, effects); ``z @ scale`` holds the standardised covariates
    typical: float = 1.0  # the diagonal of the term's relatedness

    @classmethod
    def of(
        cls, group: str, columns: list[str], correlated: bool, z: Floats, typical: float
    ) -> "Covariance":
        """Make the term whose scale standardises the covariates ``z``, (rows, effects)."""
        moments = z.T @ z * (typical / len(z))
        root = np.linalg.cholesky(moments) if correlated else np.diag(np.sqrt(np.diag(moments)))
        return cls(group, columns, correlated, np.linalg.inv(root).T, typical)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of the parameters, named or working: the diagonal comes first."""
        n_effects = len(self.columns)
        column, row = np.triu_indices(n_effects if self.correlated else 0, 1)
        return np.append(np.arange(n_effects), row), np.append(np.arange(n_effects), column)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.entries[0])

    @property
    def parameters(self) -> list[Parameter]:
        """The descriptions of the variances, and then of the correlations."""
        names = self.columns
        return [
            Parameter(f"var({names[i]} | {self.group})", "log", 0.0)
            if i == j
            else Parameter(f"corr({names[j]}, {names[i]} | {self.group})", "fisher", 0.0)
            for i, j in zip(*self.entries, strict=True)
        ]

    def factor(self, working: Floats) -> Floats:
        """Arrange the parameters as a lower triangular matrix, (effects, effects)."""
        out = np.zeros(self.scale.shape)
        out[self.entries] = working
        return out

    def matrix(self, named: Floats) -> Floats:
        """Return the covariance matrix with these variances and correlations."""
        sd, lower = np.sqrt(named[: len(self.scale)]), np.tril(self.factor(named), -1)
        correlation = lower + lower.T + np.eye(len(sd))
        return correlation * np.outer(sd, sd)

    def named(self, working: Floats) -> Floats:
        """Convert working parameters to variances and correlations.

        A correlation with an effect that does not vary is 0. Complex numbers are accepted, so that
        ``jacobian`` can take complex steps.
        """
        root = self.scale @ self.factor(working.real)
        if np.iscomplexobj(working):
            root = root + 1j * self.scale @ self.factor(working.imag)
        matrix, (row, column) = root @ root.T, self.entries
        sd = np.sqrt(np.where(np.diag(matrix).real > 0, np.diag(matrix), 1))
        out = matrix[row, column] / np.where(row == column, 1, sd[row] * sd[column])
        perfect = (row != column) & (np.abs(out.real) > 1 - 1e-15 * len(row) ** 2)
        return np.where(perfect, np.sign(out.real), out)

    def working(self, named: Floats) -> Floats:
        """Convert variances and correlations to working parameters.

        The Cholesky factorisation is written out, since the matrix may be singular.
        """
        inverse = np.linalg.inv(self.scale)
        matrix = self.matrix(named)
        remainder = inverse @ matrix @ inverse.T
        rounding = 1e-14 * np.diag(abs(inverse) @ abs(matrix) @ abs(inverse).T)
        out = np.zeros(remainder.shape)
        for j in range(len(remainder)):
            if remainder[j, j] > max(rounding[j], NEGLIGIBLE**2 / 4):
                out[j:, j] = remainder[j:, j] / np.sqrt(remainder[j, j])
                remainder = remainder - np.outer(out[:, j], out[:, j])
        return out[self.entries]

    def from_root(self, root: Floats) -> Floats:
        """Return the working parameters of ``root @ root.T``, with no negative diagonal."""
        if root.size == 1:
            return np.abs(root[0])
        upper = np.linalg.qr(root.T)[1]
        return (upper.T * np.where(np.diag(upper) < 0, -1, 1))[self.entries]

    def axes(self, working: Floats) -> Floats:
        """Return the principal axes on the working scale as columns, the longest first."""
        return np.linalg.svd(self.factor(working))[0] if self.correlated else np.eye(self.size)

    def jacobian(self, working: Floats) -> Floats:
        """Return the derivatives of the named parameters in the working ones, (named, working)."""
        steps = working + 1e-30j * np.eye(self.size)  # complex steps give exact derivatives
        return 1e30 * np.array([self.named(step).imag for step in steps]).T

    def free(self, working: Floats) -> Bools:
        """Mark the working parameters whose column of L has not vanished."""
        _, column = self.entries
        lengths = np.linalg.norm(self.factor(working), axis=0)
        return lengths[column] >= NEGLIGIBLE / 2

    def inside(self, named: Floats) -> Bools:
        """Mark the positive variances, and the imperfect correlations of effects that vary."""
        row, column = self.entries
        varies = (named[row] > 0) & (named[column] > 0)
        return varies & ((row == column) | (np.abs(named) < 1))

    def variance(self, named: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Return the variance that a new group adds at each row of ``z``, (rows, effects).

        The second result holds its derivatives in the named parameters, (parameters, rows).
        """
        (row, column), n_effects = self.entries, len(self.scale)
        by_effect = (z @ self.matrix(named) * z).T  # (effects, rows); they add up to the variance
        sd = np.sqrt(named[:n_effects])
        by_variance = by_effect / np.where(sd > 0, sd * sd, 1)[:, None]
        by_correlation = 2 * ((z * sd)[:, row[n_effects:]] * (z * sd)[:, column[n_effects:]]).T
        slopes = np.vstack([by_variance, by_correlation])
        return self.typical * np.maximum(by_effect.sum(axis=0), 0), self.typical * slopes

    def pinned(self, index: int, value: float) -> tuple["Covariance", Floats, float]:
        """Rescale the term so that holding a named parameter at ``value`` is a linear condition.

        The results are the rescaled term, ``normal`` and ``level``. The condition on that term's
        parameters is ``normal @ working = level``.
        """
        i, j = (side[index] for side in self.entries)
        normal = np.zeros(self.scale.shape)
        if not self.correlated:
            normal[i, i] = self.scale[i, i]
            return self, normal[self.entries], float(np.sqrt(value))
        involved = [j] if i == j else [j, i]
        turn, upper = np.linalg.qr(self.scale[involved].T, mode="complete")
        turn[:, : upper.shape[1]] *= np.sign(np.diag(upper))
        scale = self.scale @ turn  # row j is now along the first axis, and row i in the first two
        if i == j:
            normal[:, 0] = scale[j]
        else:
            normal[:, 0], normal[:, 1] = np.sqrt(1 - value**2) * scale[i], -value * scale[i]
        level = float(np.sqrt(value)) if i == j else 0.0
        return replace(self, scale=scale), normal[self.entries], level


def split_by_term(terms: list[Covariance], theta: Floats) -> Iterator[tuple[Covariance, Floats]]:
    """Yield each term with its own part of theta, which may be named or working."""
    first = 0
    for term in terms:
        yield term, theta[first : first + term.size]
        first += term.size
