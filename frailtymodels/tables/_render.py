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
    """Fixed decimals, unless that would hide a small value or sprawl for a large one."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.2e}"


def escape_html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return (
        html.escape(text).replace("$", "<span>$</span>")
        if text.count("$") > 1
        else html.escape(text)
    )


def escape_markdown(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text.replace("*", r"\*")
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", " ".join(text.splitlines()))


class Table(SimpleTable):
    """``align`` has an l or r for each column; ``rules`` are the rows with a line above.

    An ``indented`` row belongs to the last row that is not.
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
        return [*([self.header] if self.header else []), *self.rows]

    def with_headings(self, names: Sequence[str]) -> list[list[str]]:
        """The first column as two, with these names: the heading, and what is indented below it."""
        out, heading = [[*names, *(self.header or ())[1:]]], ""
        for k, (first, *rest) in enumerate(self.rows):
            heading = heading if k in self.indented else first
            if any(rest) or k + 1 not in self.indented or k in self.indented:
                out.append([heading, first * (k in self.indented), *rest])
        return out

    def _spaced(self) -> list[Sequence[str]]:
        return [
            ["  " * (k in self.indented) + row[0], *row[1:]]
            for k, row in enumerate(self.cells, -bool(self.header))
        ]

    def _widths(self, width: int) -> list[int]:
        """Spread any spare width over the right-aligned columns."""
        widths = [max(map(len, column)) for column in zip(*self._spaced(), strict=True)]
        growing = [k for k, side in enumerate(self.align) if side == "r"] or [len(widths) - 1]
        for spare in range(width - sum(widths) - 2 * (len(widths) - 1)):
            widths[growing[spare % len(growing)]] += 1
        return widths

    def text_lines(self, width: int = 0) -> list[str]:
        widths = self._widths(width)
        lines = [
            "  ".join(
                c.ljust(w) if side == "l" else c.rjust(w)
                for c, w, side in zip(row, widths, self.align, strict=True)
            )
            for row in self._spaced()
        ]
        return self._ruled(lines, "-" * len(lines[0]))

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        above = {k + bool(self.header) for k in self.rules} | ({1} if self.header else set())
        return [part for k, line in enumerate(lines) for part in [rule] * (k in above) + [line]]

    def as_text(self, **options: Any) -> str:
        return Report("", [self], []).as_text()

    def as_html(self, **options: Any) -> str:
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
        return _latex.self_contained(_latex.stacked(self._tabulars()))

    def _tabulars(self) -> list[str]:
        rows = [
            [_latex.Indented(row[0]), *row[1:]] if k in self.indented else row
            for k, row in enumerate(self.rows)
        ]
        return _latex.tabulars(self.header, rows, self.align, self.rules)

    def as_csv(self, **options: Any) -> str:
        return csv_lines(self._spaced(), int(self.align[0] == "l"), bool(self.header))

    def as_markdown(self) -> str:
        rule = [{"l": ":--", "r": "--:"}[side] for side in self.align]
        header, *rows = (
            [escape_markdown(c) for c in row]
            for row in [self.header or [""] * len(rule), *self.rows]
        )
        for k in self.indented:
            rows[k][0] = "&emsp;" + rows[k][0]
        return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


class Report:
    """A title, tables and notes. The LaTeX needs no package."""

    _caption = ""  # of a numbered table that has no title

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
        """Plain text."""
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
        """An HTML fragment."""
        title = [f"<p><strong>{escape_html(self._title)}</strong></p>"] * bool(self._title)
        notes = [
            f'<p style="font-size:smaller;margin:0">{escape_html(note)}</p>' for note in self._notes
        ]
        return "\n".join(
            ["<div>", *title, *(table.as_html() for table in self._tables), *notes, "</div>"]
        )

    def as_latex(self, label: str = "", *, title: str | None = None) -> str:
        """A LaTeX fragment. With a ``label`` it is numbered as a table, to refer to.

        ``title`` replaces the caption.
        """
        if title is None:
            title = self._title or self._caption * bool(label)
        tables = [piece for table in self._tables for piece in table._tabulars()]
        return _latex.report(title, tables, self._notes, label)

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        title = [f"**{escape_markdown(self._title)}**"] * bool(self._title)
        tables = [table.as_markdown() for table in self._tables]
        return "\n\n".join([*title, *tables, *map(escape_markdown, self._notes)])

    def as_csv(self) -> str:
        """Comma-separated values, a blank line between tables."""
        title = [csv_lines([[self._title]], names=1)] * bool(self._title)
        notes = csv_lines([[note] for note in self._notes], names=1)
        return "\n".join([*title, *(table.as_csv() for table in self._tables), notes])

    def as_docx(self, path: Any) -> None:
        """Write a Word document, to a path or a binary file. It needs python-docx.

        A file that is already there is replaced whole, or not at all.
        """
        _docx.write(path, self._title, self._tables, self._notes)
