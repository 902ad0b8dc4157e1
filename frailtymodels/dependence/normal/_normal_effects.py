"""Normal effects on the log hazard, as a kind of dependence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import BoundaryWarning, ConvergenceWarning, listing
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import (
    Caution,
    Dependence,
    GroupEffects,
    NewRowFrailty,
    Parameter,
)

from ._covariance import Covariance

if TYPE_CHECKING:
    from frailtymodels.data._new_rows import NewRows

    from ._propagation import Propagation


@dataclass(eq=False)
class NormalEffects(Dependence[Floats]):
    terms: list[Covariance]

    name, title = "normal", "normal effects"
    simpler_model = "fewer terms"
    inexact_caution = "Expectation propagation did not settle, so the estimates may be inexact."
    reltol = 1e-6

    def __post_init__(self) -> None:
        self.derived = {}
        count = sum(len(term.scale) for term in self.terms)
        self.start = self.spread(np.full(count, np.sqrt(0.8 / max(count, 2))))

    def spread(self, sd: Floats) -> Floats:
        """The theta at which the standardised effects are independent, with these sds."""
        parts = np.split(sd, np.cumsum([len(term.scale) for term in self.terms])[:-1])
        pairs = zip(self.terms, parts, strict=True)
        return np.hstack([term.named(np.diag(part)[term.entries]) for term, part in pairs])

    @property
    def parameters(self) -> list[Parameter]:
        return [each for term in self.terms for each in term.parameters]

    def split(self, theta: Floats) -> Iterator[tuple[Covariance, Floats]]:
        first = 0
        for term in self.terms:
            yield term, theta[first : first + term.size]
            first += term.size

    def integrator(self, data: SurvivalData, how: Quadrature, threads: int = 1) -> "Propagation":
        from ._propagation import Propagation

        return Propagation(self, data, threads)

    def mixing(
        self, theta: Floats, rows: "NewRows", fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        from ._new_rows import mixing

        return mixing(self, theta, rows.effects, fitted)

    def group_effects(
        self, theta: Floats, sides: "list[NewRows]", data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        from ._group_effects import NormalGroupEffects
        from ._posterior import fixed_point

        point = fixed_point(self, theta, data, hazard)
        return [
            NormalGroupEffects(self, theta, list(rows.effects), data, hazard, point)
            for rows in sides
        ]

    def inside(self, theta: Floats, boundary: str | None) -> Bools:
        return np.hstack([term.inside(part) for term, part in self.split(theta)])

    def other_starts(self) -> tuple[list[Floats], Floats]:
        count = sum(len(term.columns) for term in self.terms)
        one_large = 0.2 + 1.8 * np.eye(count)[:4] if count > 1 else []
        strong = [self.spread(sd) for sd in (np.full(count, 2.0), *one_large)]
        return strong, self.spread(np.full(count, 0.1))

    def is_solution(self, boundary: str | None) -> bool:
        return boundary != "strongest"

    def boundary_caution(self, theta: Floats, boundary: str) -> Caution:
        if boundary == "strongest":
            return (
                "The fit did not converge: a variance grows without bound, as it does when the "
                "groups order the events perfectly. Leave out a term.",
                ConvergenceWarning,
            )
        found = []
        for term, part in self.split(theta):
            ends = [
                f"{each.name} is {value:g}"
                for each, value, inside in zip(
                    term.parameters, part, term.inside(part), strict=True
                )
                if not inside and (each.scale == "log" or value != 0)
            ]
            singular = not term.free(term.working(part)).all()
            found += ends or [f"the effects of {term.group} are perfectly correlated"] * singular
        return (
            f"The fit is at a boundary: {'; '.join(found)}. Such a parameter has no standard "
            "error, and the other errors take it as known. A simpler term may fit as well.",
            BoundaryWarning,
        )

    def checked_start(self, values: Floats) -> Floats:
        for term, part in self.split(values):
            q = len(term.scale)
            if np.any(part[:q] < 0) or np.any(np.abs(part[q:]) > 1):
                raise ValueError(
                    "Starting variances must be at least 0, and correlations between -1 and 1; "
                    f"got {listing(part, 10)} for {term.group}."
                )
        return self.away_from_independence(values)

    def away_from_independence(self, theta: Floats) -> Floats:
        """The gradient in a Cholesky factor vanishes at 0, whatever the data say."""
        parts = []
        for term, part in self.split(theta):
            working, q = term.working(part).clip(-6, 6), len(term.scale)
            working[:q] = np.maximum(working[:q], 0.1)
            parts.append(term.named(working))
        return np.hstack(parts)
