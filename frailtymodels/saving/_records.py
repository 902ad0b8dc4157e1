"""The means of declaring a schema: which key of a file holds which attribute of which class."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple


class Codec(NamedTuple):
    """A pair of functions: one gives a value's saved form, and the other turns that back."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


#: For numbers, text, arrays, labels, expressions, and containers of them.
AS_IS = Codec(lambda value: value, lambda value: value)


def record(kind: Any, /, **keys: str | tuple[str, Codec]) -> Codec:
    """Return the codec that saves the dataclass ``kind`` as a dict.

    Each keyword is a key in the file. Its value is the attribute's name, or a pair of that name
    and a codec. A key that a file lacks takes the class's default, and None stays None.
    """
    parts = {key: (to, AS_IS) if isinstance(to, str) else to for key, to in keys.items()}

    def write(value: Any) -> Any:
        if value is None:
            return None
        if unsaved := {each.name for each in fields(value)} - {name for name, _ in parts.values()}:
            raise TypeError(f"The saved format has no key for {kind.__name__}.{min(unsaved)}.")
        return {key: codec.write(getattr(value, name)) for key, (name, codec) in parts.items()}

    def read(saved: Any) -> Any:
        if saved is None:
            return None
        attributes = {
            name: codec.read(saved[key]) for key, (name, codec) in parts.items() if key in saved
        }
        return kind(**attributes)

    return Codec(write, read)


def one_of(**kinds: tuple[type, Codec]) -> Codec:
    """Return the codec for records of several classes, told apart by the key "kind"."""

    def write(value: Any) -> Any:
        tag = {kind: tag for tag, (kind, _) in kinds.items()}[type(value)]
        return {"kind": tag, **kinds[tag][1].write(value)}

    return Codec(write, lambda saved: kinds[saved["kind"]][1].read(saved))


def list_of(item: Codec) -> Codec:
    """Return the codec for a list whose items have the codec ``item``."""
    return Codec(lambda values: [*map(item.write, values)], lambda saved: [*map(item.read, saved)])


def dict_of(item: Codec) -> Codec:
    """Return the codec for a dict whose values have the codec ``item``."""
    return Codec(
        lambda values: {key: item.write(value) for key, value in values.items()},
        lambda saved: {key: item.read(value) for key, value in saved.items()},
    )
