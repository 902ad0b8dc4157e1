"""The parts of a saved fit that only a model with several kinds of event has."""

from dataclasses import fields
from typing import Any

from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.formula._schema import Schema
from frailtymodels.formula.joint._schema import JointSchema, Kind
from frailtymodels.formula.joint._states import States

from ._families import family_from_state, family_state
from ._records import Codec, list_of, record

POWERED_FRAILTY = record(
    PoweredFrailty,
    family=("law", Codec(family_state, family_from_state)),
    kinds="kinds",
    powers="powers",
)
_STATES = record(States, names="names", origin="origin", destination="destination")


def _common_fields(schema: Schema) -> dict[str, Any]:
    return {field.name: getattr(schema, field.name) for field in fields(Schema)}


def with_kinds(plain: Codec) -> Codec:
    """Extend the codec of a ``Schema`` to a ``JointSchema``, which holds one for each kind."""
    kinds = list_of(
        record(
            Kind,
            name="name",
            schema=("schema", plain),
            events="events",
            has_start="has_start",
            first="first",
            end="end",
        )
    )

    def write(schema: Schema) -> Any:
        if not isinstance(schema, JointSchema):
            return plain.write(schema)
        return plain.write(Schema(**_common_fields(schema))) | {
            "kinds": kinds.write(schema.kinds),
            "states": _STATES.write(schema.states),
            "groups_are_subjects": schema.groups_are_subjects,
        }

    def read(saved: Any) -> Schema:
        if "kinds" not in saved:
            return plain.read(saved)
        return JointSchema(
            **_common_fields(plain.read(saved)),
            kinds=kinds.read(saved["kinds"]),
            states=_STATES.read(saved["states"]),
            groups_are_subjects=saved["groups_are_subjects"],
        )

    return Codec(write, read)
