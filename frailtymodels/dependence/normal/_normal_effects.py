"""Normal effects on the log hazard, as a kind of dependence.

A row's log frailty is the sum over the random terms of z'b. Here z holds the row's covariates for
the term, and b the effects of its group, which are normal with mean 0 and the term's covariance. A
cell is a set of rows that share every z and every group, and is this model's unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import BoundaryWarning, ConvergenceWarning, listing
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import (
    Caution,
    Dependence,
    GroupEffects,
    NewRowFrailty,
    Parameter,
)

from ._covariance import Covariance, split_by_term
from ._group_effects import NormalGroupEffects
from ._new_rows import new_row_frailty
from ._posterior import fixed_point
from ._propagation import Propagation
from ._rowwise import RowwiseFixedPoint, propagation_for
from ._rowwise_effects import RowwiseGroupEffects


@dataclass(eq=False)
class NormalEffects(Dependence[Floats]):
    """Several random terms, whose variances and correlations make up theta, term by term."""

    terms: list[Covariance]

    name, title = "normal", "normal effects"
    simpler_model = "fewer terms"
    inexact_caution = "Expectation propagation did not settle, so the estimates may be inexact."
    reltol = 1e-6

    def __post_init__(self) -> None:
        self.derived = {}
        n_effects = sum(len(term.scale) for term in self.terms)
        self.start = self.spread(np.full(n_effects, np.sqrt(0.8 / max(n_effects, 2))))

    def spread(self, sd: Floats) -> Floats:
        """Return the theta at which the standardised effects are independent, with these sds."""
        parts = np.split(sd, np.cumsum([len(term.scale) for term in self.terms])[:-1])
        pairs = zip(self.terms, parts, strict=True)
        return np.hstack([term.named(np.diag(part)[term.entries]) for term, part in pairs])

    @property
    def parameters(self) -> list[Parameter]:
        return [each for term in self.terms for each in term.parameters]

    def split(self, theta: Floats) -> Iterator[tuple[Covariance, Floats]]:
        """Yield each term with its own part of theta, which may be named or working."""
        return split_by_term(self.terms, theta)

    def integrator(self, data: SurvivalData, how: Quadrature, threads: int = 1) -> Propagation:
        return propagation_for(self.terms, data, threads)

    def new_row_frailty(
        self, theta: Floats, rows: NewRows, fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        return new_row_frailty(self.terms, theta, rows.effects, fitted)

    def group_effects(
        self, theta: Floats, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        point = fixed_point(self.terms, theta, data, hazard)
        if isinstance(point, RowwiseFixedPoint):
            return [RowwiseGroupEffects(theta, rows, data, point) for rows in sides]
        return [
            NormalGroupEffects(theta, list(rows.effects), data=data, hazard=hazard, point=point)
            for rows in sides
        ]

    def inside(self, theta: Floats, boundary: str | None) -> Bools:
        return np.hstack([term.inside(part) for term, part in self.split(theta)])

    def other_starts(self) -> tuple[list[Floats], Floats]:
        n_effects = sum(len(term.columns) for term in self.terms)
        # Besides making all the effects large, make each of the first four large alone.
        one_large = 0.2 + 1.8 * np.eye(n_effects)[:4] if n_effects > 1 else np.empty((0, 1))
        strong = [self.spread(sd) for sd in (np.full(n_effects, 2.0), *one_large)]
        return strong, self.spread(np.full(n_effects, 0.1))

    def is_solution(self, boundary: str | None) -> bool:
        return boundary != "strongest"

    def boundary_caution(self, theta: Floats, boundary: str) -> Caution:
        if boundary == "strongest":
            return (
                "The fit did not converge: a variance grows without bound, as it does when the "
                "groups order the events perfectly. Leave out a term.",
                ConvergenceWarning,
            )
        descriptions = []
        for term, part in self.split(theta):
            at_ends = [
                f"{each.name} is {value:g}"
                for each, value, inside in zip(
                    term.parameters, part, term.inside(part), strict=True
                )
                if not inside and (each.scale == "log" or value != 0)
            ]
            singular = not term.free(term.working(part)).all()
            if at_ends:
                descriptions += at_ends
            elif singular:
                descriptions.append(f"the effects of {term.group} are perfectly correlated")
        return (
            f"The fit is at a boundary: {'; '.join(descriptions)}. Such a parameter has no "
            "standard error, and the other errors take it as known. A simpler term may fit as "
            "well.",
            BoundaryWarning,
        )

    def checked_start(self, values: Floats) -> Floats:
        for term, part in self.split(values):
            n_effects = len(term.scale)
            variances, correlations = part[:n_effects], part[n_effects:]
            if np.any(variances < 0) or np.any(np.abs(correlations) > 1):
                raise ValueError(
                    "Starting variances must be at least 0, and correlations between -1 and 1; "
                    f"got {listing(part, 10)} for {term.group}."
                )
        return self.away_from_independence(values)

    def away_from_independence(self, theta: Floats) -> Floats:
        """Return a theta near this one whose Cholesky factors have no small diagonal entry.

        The gradient in such a factor vanishes at 0 whatever the data say, which traps a search.
        """
        parts = []
        for term, part in self.split(theta):
            working, n_effects = term.working(part).clip(-6, 6), len(term.scale)
            working[:n_effects] = np.maximum(working[:n_effects], 0.1)
            parts.append(term.named(working))
        return np.hstack(parts)
