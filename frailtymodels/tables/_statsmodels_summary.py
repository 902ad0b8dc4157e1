"""statsmodels' two Summary classes, rendered here. Each inherited method works or says why not."""

import numbers
from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd
from statsmodels.iolib import summary, summary2

from ._render import Report, Table


def _refuse_more_tables(*args: Any, **kwargs: Any) -> NoReturn:
    """Refuse to add the standard tables, which the summary has already."""
    raise NotImplementedError(
        "The summary has the fit's tables already. Use summary2().add_df() to add one of your "
        "own, or frailtymodels.compare() for several fits."
    )


class Summary(Report, summary.Summary):
    """statsmodels' Summary, with names escaped in every format."""

    add_table_2cols = add_table_params = _refuse_more_tables

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        super().__init__(title, tables, notes)
        self.tables = tables

    @property
    def extra_txt(self) -> str:
        """The notes below the tables, one on each line."""
        return "\n".join(self._notes)

    @extra_txt.setter
    def extra_txt(self, text: str | None) -> None:
        self._notes = (text or "").splitlines()

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the tables.

        Parameters
        ----------
        etext : str or sequence of str
            One note, or several.
        """
        self._notes += [etext] if isinstance(etext, str) else etext


class Summary2(Report, summary2.Summary):
    """The same report, whose ``tables`` are frames of numbers."""

    add_base = _refuse_more_tables

    def __init__(
        self, report: Report, frames: list[pd.DataFrame], float_format: str | None = None
    ) -> None:
        summary2.Summary.__init__(self)
        super().__init__(report._title, list(report._tables), report._notes)
        self.tables = frames
        if float_format is not None:
            self._tables[1:] = [
                _frame_as_table(
                    frame, index=True, header=True, float_format=float_format, align="r"
                )
                for frame in frames[1:]
            ]

    @property
    def title(self) -> str:
        """The text above the tables."""
        return self._title

    @title.setter
    def title(self, title: str | None) -> None:
        self._title = title or ""

    @property
    def extra_txt(self) -> list[str]:
        """The list of notes below the tables."""
        return self._notes

    @extra_txt.setter
    def extra_txt(self, notes: list[str]) -> None:
        self._notes = notes

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str = "%.4f",
        align: str = "r",
    ) -> None:
        """Add a table of your own after the others.

        Parameters
        ----------
        df : DataFrame
            The table.
        index, header : bool
            Show the names of the rows, and of the columns.
        float_format : str
            The format of numbers that are not integers.
        align : {"r", "l"}
            The side on which the cells line up.
        """
        self._tables.append(_frame_as_table(df, index, header, float_format, align))
        self.tables.append(df)


def _frame_as_table(
    frame: pd.DataFrame, index: bool, header: bool, float_format: str, align: str
) -> Table:
    """Format a frame's values as a table of text, in which a missing number is blank."""
    try:
        float_format % 0.5
    except (TypeError, ValueError):
        raise ValueError(f"float_format must be such as '%.2f'; got {float_format!r}.") from None
    if frame.empty:
        raise ValueError("The table is empty.")

    def cell(value: Any) -> str:
        if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
            return "" if pd.isna(value) else float_format % value
        return str(value)

    rows = [[str(name)] * index + [*map(cell, row)] for name, *row in frame.itertuples(name=None)]
    names = [str(frame.index.name or "")] * index + [*map(str, frame.columns)]
    sides = "l" * index + ("l" if align == "l" else "r") * frame.shape[1]
    return Table(names if header else None, rows, sides)
