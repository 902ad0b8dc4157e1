"""One term's covariance: as variances and correlations, and as a working Cholesky factor.

The covariance is ``scale @ L @ L.T @ scale.T``. The scale centres and standardises the slopes,
or only standardises them if they are uncorrelated, since centring would change that model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.dependence._interface import Parameter

#: A column of L shorter than this is 0.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Covariance:
    group: str
    columns: list[str]
    correlated: bool
    scale: Floats
    typical: float = 1.0  # the diagonal of the term's relatedness

    @classmethod
    def of(
        cls, group: str, columns: list[str], correlated: bool, z: Floats, typical: float
    ) -> "Covariance":
        moments = z.T @ z * (typical / len(z))
        root = np.linalg.cholesky(moments) if correlated else np.diag(np.sqrt(np.diag(moments)))
        return cls(group, columns, correlated, np.linalg.inv(root).T, typical)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of the parameters, named or working: the diagonal comes first."""
        q = len(self.columns)
        column, row = np.triu_indices(q if self.correlated else 0, 1)
        return np.append(np.arange(q), row), np.append(np.arange(q), column)

    @property
    def size(self) -> int:
        return len(self.entries[0])

    @property
    def parameters(self) -> list[Parameter]:
        names = self.columns
        return [
            Parameter(f"var({names[i]} | {self.group})", "log", 0.0)
            if i == j
            else Parameter(f"corr({names[j]}, {names[i]} | {self.group})", "fisher", 0.0)
            for i, j in zip(*self.entries, strict=True)
        ]

    def factor(self, working: Floats) -> Floats:
        out = np.zeros(self.scale.shape)
        out[self.entries] = working
        return out

    def matrix(self, named: Floats) -> Floats:
        sd, lower = np.sqrt(named[: len(self.scale)]), np.tril(self.factor(named), -1)
        return (lower + lower.T + np.eye(len(sd))) * np.outer(sd, sd)

    def named(self, working: Floats) -> Floats:
        """Accepts complex numbers. A correlation with an effect that does not vary is 0."""
        root = self.scale @ self.factor(working.real)
        if np.iscomplexobj(working):
            root = root + 1j * self.scale @ self.factor(working.imag)
        matrix, (row, column) = root @ root.T, self.entries
        sd = np.sqrt(np.where(np.diag(matrix).real > 0, np.diag(matrix), 1))
        out = matrix[row, column] / np.where(row == column, 1, sd[row] * sd[column])
        perfect = (row != column) & (np.abs(out.real) > 1 - 1e-15 * len(row) ** 2)
        return np.where(perfect, np.sign(out.real), out)

    def working(self, named: Floats) -> Floats:
        """By a Cholesky factorisation that allows for a singular matrix."""
        inverse = np.linalg.inv(self.scale)
        rest = inverse @ self.matrix(named) @ inverse.T
        out, noise = (
            np.zeros(rest.shape),
            1e-14 * np.diag(abs(inverse) @ abs(self.matrix(named)) @ abs(inverse).T),
        )
        for j in range(len(rest)):
            if rest[j, j] > max(noise[j], NEGLIGIBLE**2 / 4):
                out[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
                rest = rest - np.outer(out[:, j], out[:, j])
        return out[self.entries]

    def from_root(self, root: Floats) -> Floats:
        """The working parameters of ``root @ root.T``, with no negative diagonal."""
        upper = np.linalg.qr(root.T)[1]
        return (upper.T * np.where(np.diag(upper) < 0, -1, 1))[self.entries]

    def axes(self, working: Floats) -> Floats:
        """The principal axes on the working scale, the longest first."""
        return np.linalg.svd(self.factor(working))[0] if self.correlated else np.eye(self.size)

    def jacobian(self, working: Floats) -> Floats:
        steps = working + 1e-30j * np.eye(self.size)  # complex steps give exact derivatives
        return 1e30 * np.array([self.named(step).imag for step in steps]).T

    def free(self, working: Floats) -> Bools:
        return (np.linalg.norm(self.factor(working), axis=0) >= NEGLIGIBLE / 2)[self.entries[1]]

    def inside(self, named: Floats) -> Bools:
        row, column = self.entries
        varies = (named[row] > 0) & (named[column] > 0)
        return varies & ((row == column) | (np.abs(named) < 1))

    def variance(self, named: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Of the effect in a new group at these z; and its derivatives, (parameters, rows)."""
        (row, column), q = self.entries, len(self.scale)
        each = (z @ self.matrix(named) * z).T
        sd = np.sqrt(named[:q])
        by_variance = each / np.where(sd > 0, sd * sd, 1)[:, None]
        by_correlation = 2 * ((z * sd)[:, row[q:]] * (z * sd)[:, column[q:]]).T
        slopes = np.vstack([by_variance, by_correlation])
        return self.typical * np.maximum(each.sum(axis=0), 0), self.typical * slopes

    def pinned(self, index: int, value: float) -> tuple["Covariance", Floats, float]:
        """A scale on which holding a named parameter is linear: ``normal @ working = level``."""
        i, j = (side[index] for side in self.entries)
        normal = np.zeros(self.scale.shape)
        if not self.correlated:
            normal[i, i] = self.scale[i, i]
            return self, normal[self.entries], float(np.sqrt(value))
        turn, upper = np.linalg.qr(self.scale[list(dict.fromkeys((j, i)))].T, mode="complete")
        turn[:, : upper.shape[1]] *= np.sign(np.diag(upper))
        scale = self.scale @ turn  # row j is now along the first axis, and row i in the first two
        if i == j:
            normal[:, 0] = scale[j]
        else:
            normal[:, 0], normal[:, 1] = np.sqrt(1 - value**2) * scale[i], -value * scale[i]
        return replace(self, scale=scale), normal[self.entries], float(np.sqrt(value * (i == j)))
