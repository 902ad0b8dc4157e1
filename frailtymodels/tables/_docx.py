"""Word documents, written through python-docx.

Text goes in as runs, which hold no markup. Lengths are in points. python-docx is optional, so it
is imported only when a document is written.
"""

import io
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Protocol

from frailtymodels._utils._files import write_whole

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_UPRIGHT, _SIDEWAYS = 468, 648  # the width of a page between its margins
_PADDING, _INDENT = 12, 10
_THICK_RULE, _THIN_RULE = 8, 4  # in eighths of a point, as Word measures borders


class TextTable(Protocol):
    """The parts of a table that a Word document needs. ``_render.Table`` describes them."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str
    rules: Sequence[int]

    @property
    def indented(self) -> Collection[int]: ...

    @property
    def cells(self) -> list[Sequence[str]]: ...


class _Sizes(NamedTuple):
    """The size of a table's type, and the width of each of its columns."""

    font: float
    widths: list[float]


def write(path: Any, title: str, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
    """Write a title, tables and notes to a path or a binary file, sideways if a table is wide."""
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Inches, Pt
    except ImportError as error:
        raise ImportError("Word files need python-docx: pip install python-docx") from error
    document = docx.Document()
    about, page = document.core_properties, document.sections[0]
    about.author = about.comments = ""
    page.left_margin = page.right_margin = Inches(1)
    font = document.styles["Normal"].font
    font.name, font.size = "Times New Roman", Pt(8)  # an empty cell must not make its row taller
    sideways = any(_fit_to_page(table, _UPRIGHT).font < 9 for table in tables)
    if sideways:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = Inches(11), Inches(8.5)
    if title:
        _write_text(document.add_paragraph(), title, 11, bold=True).keep_with_next = True
    for k, table in enumerate(tables):
        if k:
            _write_text(document.add_paragraph(), "", 4)  # or Word would join the tables
        _add_table(document, table, _SIDEWAYS if sideways else _UPRIGHT)
    for note in notes or [""]:
        _write_text(document.add_paragraph(), note, 8.5)
    document.save(finished := io.BytesIO())
    write_whole(path, finished.getvalue())


def _write_text(paragraph: Any, text: str, size: float, bold: bool = False) -> Any:
    """Put text into a paragraph, and return the paragraph's format for further changes."""
    from docx.shared import Pt

    run = paragraph.add_run(_NOT_XML.sub(lambda found: f"[U+{ord(found[0]):04X}]", text))
    run.font.size, run.bold = Pt(size), bold or None
    style = paragraph.paragraph_format
    style.space_before, style.space_after, style.line_spacing = Pt(1.5), Pt(1.5), 1
    return style


def _append_element(parent: Any, tag: str, **attributes: str) -> Any:
    """Append an XML element for which python-docx has no method, and return it."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    parent.append(
        added := OxmlElement(f"w:{tag}", {qn(f"w:{k}"): v for k, v in attributes.items()})
    )
    return added


def _fit_to_page(table: TextTable, page: float) -> _Sizes:
    """Fit a table to the page's width: the type shrinks a little, and then long cells wrap."""
    lengths = [max(map(len, column)) for column in zip(*table.cells, strict=True)]
    lengths[0] += 2 * bool(table.indented)
    # Each attempt is a size of type, and the most characters on one line of a cell.
    attempts = [(10, 99), *((8 if cap < 22 else 9, cap) for cap in range(99, 0, -1))]
    for size, cap in attempts:
        # Short cells are numbers, which must not wrap even where a wider font stands in.
        widths = [size * (0.47 * min(n, cap) + 0.25 * min(n, cap, 8)) + _PADDING for n in lengths]
        if sum(widths) <= page:
            break
    return _Sizes(size, widths)


def _add_table(document: Any, table: TextTable, page: float) -> None:
    """Append a table whose header repeats on every page and whose rows are never split."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    cells, header_rows = table.cells, 1 if table.header else 0
    size, widths = _fit_to_page(table, page)
    added = document.add_table(len(cells), len(widths))
    added.autofit = False
    for column, width in zip(added.columns, widths, strict=True):
        column.width = Pt(width)
    # The body's rows count from 0, as in ``rules`` and ``indented``, so the header is row -1.
    for k, (row, texts) in enumerate(zip(added.rows, cells, strict=True), -header_rows):
        is_header = k < 0
        for tag in ["cantSplit", "tblHeader"] if is_header else ["cantSplit"]:
            _append_element(row._tr.get_or_add_trPr(), tag)
        rules = {
            "top": _THICK_RULE if k == -header_rows else _THIN_RULE * (k in table.rules),
            "bottom": _THICK_RULE if k == len(table.rows) - 1 else _THIN_RULE * is_header,
        }
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width = Pt(widths[j])
            style = _write_text(cell.paragraphs[0], text, size, bold=is_header)
            style.keep_with_next = k not in table.indented and k + 1 in table.indented
            if table.align[j] == "r":
                style.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if j == 0 and k in table.indented:
                style.left_indent = Pt(_INDENT)
            if any(rules.values()):
                borders = _append_element(cell._tc.get_or_add_tcPr(), "tcBorders")
                for side in filter(rules.__getitem__, rules):
                    _append_element(
                        borders, side, val="single", sz=str(rules[side]), color="000000"
                    )
