"""Tables of text in every format. Cells are data: no format reads markup in them."""

import html
import math
import re
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from . import _docx, _latex
from ._csv import csv_lines

WIDTH = 88
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?\**")


def number(value: float, digits: int = 4) -> str:
    """Format a number with fixed decimals, or with an exponent if it is tiny or huge."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.2e}"


def escape_html(text: str) -> str:
    """Return HTML that shows this text as it is."""
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return (
        html.escape(text).replace("$", "<span>$</span>")
        if text.count("$") > 1
        else html.escape(text)
    )


def escape_markdown(text: str) -> str:
    """Return one line of Markdown that shows this text as it is."""
    if _NUMBER.fullmatch(text):
        return text.replace("*", r"\*")
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", " ".join(text.splitlines()))


class Table(SimpleTable):
    """A table whose cells are text already.

    Attributes
    ----------
    header : sequence of str, or None
        The names of the columns.
    rows : sequence of sequences of str
        The body, whose rows count from 0.
    align : str
        An "l" or an "r" for each column.
    rules : sequence of int
        The rows that have a line above them.
    indented : set of int
        The rows that belong to the nearest row above that is not indented.
    """

    def __init__(
        self,
        header: Sequence[str] | None,
        rows: Sequence[Sequence[str]],
        align: str,
        rules: Sequence[int] = (),
        indented: Collection[int] = (),
    ) -> None:
        super().__init__([list(row) for row in rows], headers=header and list(header))
        self.header, self.rows, self.align, self.rules = header, rows, align, rules
        self.indented = frozenset(indented)

    def __reduce__(self) -> Any:
        return type(self), (self.header, self.rows, self.align, self.rules, self.indented)

    @property
    def cells(self) -> list[Sequence[str]]:
        """All the rows, with the header first if there is one."""
        return [*([self.header] if self.header else []), *self.rows]

    def with_headings(self, names: Sequence[str]) -> list[list[str]]:
        """Return the cells with the first column split in two, which take these ``names``.

        One has each row's heading, and the other what was indented below that heading.
        """
        out, heading = [[*names, *(self.header or ())[1:]]], ""
        for k, (first, *rest) in enumerate(self.rows):
            if k in self.indented:
                out.append([heading, first, *rest])
                continue
            heading = first
            is_bare_heading = k + 1 in self.indented and not any(rest)
            if not is_bare_heading:
                out.append([heading, "", *rest])
        return out

    def _indented_cells(self) -> list[Sequence[str]]:
        """Return the cells, with spaces before the first cell of each indented row."""
        return [
            ["  " * (k in self.indented) + row[0], *row[1:]]
            for k, row in enumerate(self.cells, -bool(self.header))
        ]

    def _widths(self, width: int) -> list[int]:
        """Return the columns' widths, with any spare width spread over the right-aligned ones."""
        widths = [max(map(len, column)) for column in zip(*self._indented_cells(), strict=True)]
        growing = [k for k, side in enumerate(self.align) if side == "r"] or [len(widths) - 1]
        for spare in range(width - sum(widths) - 2 * (len(widths) - 1)):
            widths[growing[spare % len(growing)]] += 1
        return widths

    def text_lines(self, width: int = 0) -> list[str]:
        """Return the lines of plain text, stretched to ``width`` characters if they are shorter."""
        widths = self._widths(width)
        lines = [
            "  ".join(
                c.ljust(w) if side == "l" else c.rjust(w)
                for c, w, side in zip(row, widths, self.align, strict=True)
            )
            for row in self._indented_cells()
        ]
        return self._with_rules(lines, "-" * len(lines[0]))

    def _with_rules(self, lines: list[str], rule: str) -> list[str]:
        """Insert the rule below the header, and above each row that asks for one."""
        ruled = {1, *(k + 1 for k in self.rules)} if self.header else set(self.rules)
        out = []
        for k, line in enumerate(lines):
            if k in ruled:
                out.append(rule)
            out.append(line)
        return out

    def as_text(self, **options: Any) -> str:
        """Return plain text. Here and in the other formats, statsmodels' options are ignored."""
        return Report("", [self], []).as_text()

    def as_html(self, **options: Any) -> str:
        """Return an HTML table that carries its own styles."""

        def line(row: Sequence[str], tag: str, style: str, indented: bool = False) -> str:
            sides = ({"l": "left", "r": "right"}[side] for side in self.align)
            styles = [style + ";padding-left:24px" * indented, *[style] * (len(row) - 1)]
            cells = (
                f'<{tag} style="text-align:{side};padding:2px 8px{own}">{escape_html(cell)}</{tag}>'
                for cell, side, own in zip(row, sides, styles, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = (
            [f"<thead>{line(self.header, 'th', ';border-bottom:1px solid')}</thead>"]
            if self.header
            else []
        )
        body = [
            line(row, "td", ";border-top:1px solid" * (k in self.rules), k in self.indented)
            for k, row in enumerate(self.rows)
        ]
        opening = '<table class="simpletable" style="border-collapse:collapse;margin-bottom:1em">'
        return "\n".join([opening, *head, "<tbody>", *body, "</tbody>", "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return LaTeX tabulars that need no package."""
        return _latex.self_contained(_latex.stacked(self._tabulars()))

    def _tabulars(self) -> list[str]:
        """Return as many LaTeX tabulars as it takes to fit the page."""
        rows = [
            [_latex.Indented(row[0]), *row[1:]] if k in self.indented else row
            for k, row in enumerate(self.rows)
        ]
        return _latex.tabulars(self.header, rows, self.align, self.rules)

    def as_csv(self, **options: Any) -> str:
        """Return comma-separated text that is safe to open in a spreadsheet."""
        return csv_lines(self._indented_cells(), int(self.align[0] == "l"), bool(self.header))

    def as_markdown(self) -> str:
        """Return a Markdown pipe table."""
        rule = [{"l": ":--", "r": "--:"}[side] for side in self.align]
        header, *rows = (
            [escape_markdown(c) for c in row]
            for row in [self.header or [""] * len(rule), *self.rows]
        )
        for k in self.indented:
            rows[k][0] = "&emsp;" + rows[k][0]
        return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


class Report:
    """A title, tables and notes, which can be written in every format."""

    _caption = ""  # stands in for the title of a numbered LaTeX table that has none

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        self._title, self._tables, self._notes = title, tables, notes

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def as_text(self) -> str:
        """Write the report as plain text.

        Returns
        -------
        str
            What ``print`` shows. The columns line up in a fixed-width font.
        """
        width = max(len(table.text_lines()[0]) for table in self._tables)
        width = max(width, WIDTH) if self._title else width
        lines = [self._title.center(width)] * bool(self._title) + ["=" * width]
        for table in self._tables:
            lines += [*table.text_lines(width), "=" * width]
        for note in self._notes:
            lines += textwrap.wrap(
                note, max(width, 60), subsequent_indent="  ", break_on_hyphens=False
            )
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Write the report as HTML.

        Returns
        -------
        str
            One ``<div>`` that carries its own styles.
        """
        title = [f"<p><strong>{escape_html(self._title)}</strong></p>"] * bool(self._title)
        notes = [
            f'<p style="font-size:smaller;margin:0">{escape_html(note)}</p>' for note in self._notes
        ]
        return "\n".join(
            ["<div>", *title, *(table.as_html() for table in self._tables), *notes, "</div>"]
        )

    def as_latex(self, label: str = "", *, title: str | None = None) -> str:
        """Write the report as LaTeX that needs no package.

        Parameters
        ----------
        label : str, optional
            Number the report as a table, under this label to refer to.
        title : str, optional
            A caption in place of the report's own.

        Returns
        -------
        str
            A fragment for the body of a document. A wide or long table comes in pieces.

        Examples
        --------
        >>> "tab:fit" in res.report().as_latex("tab:fit", title="Time to blindness")
        True
        """
        if title is None:
            title = self._title or self._caption * bool(label)
        tables = [piece for table in self._tables for piece in table._tabulars()]
        return _latex.report(title, tables, self._notes, label)

    def as_markdown(self) -> str:
        """Write the report as Markdown.

        Returns
        -------
        str
            The title, pipe tables and notes.
        """
        title = [f"**{escape_markdown(self._title)}**"] * bool(self._title)
        tables = [table.as_markdown() for table in self._tables]
        return "\n\n".join([*title, *tables, *map(escape_markdown, self._notes)])

    def as_csv(self) -> str:
        """Write the report as comma-separated text.

        Returns
        -------
        str
            The tables, with a blank line between them. A cell that a spreadsheet would run or
            misread begins with an apostrophe.
        """
        title = [csv_lines([[self._title]], names=1)] * bool(self._title)
        notes = csv_lines([[note] for note in self._notes], names=1)
        return "\n".join([*title, *(table.as_csv() for table in self._tables), notes])

    def as_docx(self, path: Any) -> None:
        """Write the report as a Word document. This needs python-docx.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. A file that is already there is replaced whole, or not at all.
        """
        _docx.write(path, self._title, self._tables, self._notes)
