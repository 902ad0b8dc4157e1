"""A table that says how it was made."""

import html
import textwrap
from typing import Any

import pandas as pd


class Noted(pd.DataFrame):
    """A DataFrame that prints ``attrs["note"]`` below itself, and wraps to show every column."""

    @property
    def _constructor(self) -> Any:
        return Noted

    @property
    def note(self) -> Any:
        """The column named "note" if there is one, or else the notes that print below the table."""
        return self["note"] if "note" in self.columns else str(self.attrs.get("note", ""))

    def _lines_below(self) -> list[str]:
        return str(self.attrs.get("note", "")).splitlines()

    def __repr__(self) -> str:
        lines = (textwrap.fill(line, 80, subsequent_indent="  ") for line in self._lines_below())
        # In a terminal pandas' limit is 0, which drops the columns that do not fit on one line.
        with pd.option_context("display.max_columns", pd.get_option("display.max_columns") or 20):
            return "\n".join([super().__repr__(), *lines])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        # A notebook would read the text between two bare dollar signs as mathematics.
        lines = (html.escape(line).replace("$", "<span>$</span>") for line in self._lines_below())
        return table and f"{table}<p>{'<br>'.join(lines)}</p>"


def with_notes(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """Return the table with the notes that are not empty printed below it, one to a line."""
    out = Noted(table)
    out.attrs["note"] = "\n".join(note.strip() for note in notes if note)
    return out
