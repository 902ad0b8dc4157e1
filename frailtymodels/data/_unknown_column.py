"""The error for a column that the data lack, with a guess at the cause."""

import re
from collections.abc import Collection
from typing import Any

from frailtymodels._utils._messages import listing, suggestion


def _look_like_a_title(names: list[str]) -> bool:
    """Return whether the column names suggest that a title was read as the header.

    That gives a phrase or two, or names that the file's reader made up.
    """
    made_up = sum(bool(re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", name)) for name in names)
    return made_up > max(1, len(names) / 3) or (0 < len(names) <= 2 and " " in names[0].strip())


def unknown_column(name: str, names: Collection[Any]) -> ValueError:
    """Return the error to raise when ``name`` is not among the data's ``names``."""
    texts = [str(known) for known in names]
    hint = _stata_prefix_hint(name, texts) or suggestion(name, texts)
    if len(texts) == 1 and name in re.split(r"[\s;,|\"]+", texts[0]):
        hint = " The data seem to be one unsplit column; check the file's separator (sep=)."
    elif _look_like_a_title(texts):
        hint += " If the file has a title above its header, read it with skiprows=."
    return ValueError(
        f"The data have no column {name!r}.{hint} Their columns are {listing(texts, 12)}."
    )


def _stata_prefix_hint(name: str, columns: list[str]) -> str:
    """Return a sentence for ``i.arm`` or ``c.age``, and nothing for any other name."""
    prefix, column = name[:2], name[2:]
    if prefix not in ("i.", "c.") or column not in columns:
        return ""
    ours = f"C({column})" if prefix == "i." else column
    return f" For Stata's {name} write {ours}."
