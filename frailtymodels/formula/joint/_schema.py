"""What was learnt from the formulas of several kinds of event, whose rows are stacked."""

from dataclasses import dataclass
from typing import Any, NoReturn

from frailtymodels._utils._types import Ints
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._schema import Schema

from ._states import States


@dataclass(frozen=True)
class Kind:
    """One kind of event, and where its parts lie among those of the stacked model."""

    name: str
    schema: Schema  # its own, without the rows' labels and columns, which the stacked one holds
    events: int
    has_start: bool  # whether its formula has start times
    first: Ints  # its first row, coefficient and stratum
    end: Ints  # one past the last of each

    @property
    def rows(self) -> slice:
        return slice(int(self.first[0]), int(self.end[0]))

    @property
    def columns(self) -> slice:
        return slice(int(self.first[1]), int(self.end[1]))

    @property
    def strata(self) -> slice:
        return slice(int(self.first[2]), int(self.end[2]))

    @property
    def prefix(self) -> str:
        """What stands before the names of its coefficients, terms and kept columns."""
        return f"{self.name}: "


@dataclass(frozen=True, kw_only=True)
class JointSchema(Schema):
    """The schema of the stacked rows, in which each kind has strata and columns of its own.

    ``effects`` has a term for each grouping, with an effect for each kind, whatever the frailty.
    """

    kinds: list[Kind]
    states: States
    #: Whether each of the finest groups is one subject, as a patient with recurrences is.
    groups_are_subjects: bool

    @property
    def kind_names(self) -> list[str]:
        return [kind.name for kind in self.kinds]

    def expressions(self, strata: bool, clusters: bool) -> list[Expression]:
        own = [e for kind in self.kinds for e in kind.schema.expressions(strata, clusters=False)]
        return own + [group for term in self.effects for group in term.groups] * clusters

    def read(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError(
            "This needs one kind of event, and the model has several. Use a method of the joint "
            f"results, or of one kind's view, such as res[{self.kinds[-1].name!r}]."
        )
