"""Word documents, through python-docx. Text goes in as runs, which hold no markup."""

import io
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from frailtymodels._utils._files import write_whole

if TYPE_CHECKING:
    from ._render import Table

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_UPRIGHT, _SIDEWAYS, _PADDING, _INDENT = 468, 648, 12, 10  # points


def write(path: Any, title: str, tables: Sequence["Table"], notes: Sequence[str]) -> None:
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
    sideways = any(_widths(table, _UPRIGHT)[0] < 9 for table in tables)
    if sideways:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = Inches(11), Inches(8.5)
    if title:
        _fill(document.add_paragraph(), title, 11, bold=True).keep_with_next = True
    for k, table in enumerate(tables):
        if k:
            _fill(document.add_paragraph(), "", 4)  # or Word would join the tables
        _add_table(document, table, _SIDEWAYS if sideways else _UPRIGHT)
    for note in notes or [""]:
        _fill(document.add_paragraph(), note, 8.5)
    document.save(finished := io.BytesIO())
    write_whole(path, finished.getvalue())


def _fill(paragraph: Any, text: str, size: float, bold: bool = False) -> Any:
    from docx.shared import Pt

    run = paragraph.add_run(_NOT_XML.sub(lambda found: f"[U+{ord(found[0]):04X}]", text))
    run.font.size, run.bold = Pt(size), bold or None
    style = paragraph.paragraph_format
    style.space_before, style.space_after, style.line_spacing = Pt(1.5), Pt(1.5), 1
    return style


def _element(parent: Any, tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    parent.append(made := OxmlElement(f"w:{tag}", {qn(f"w:{k}"): v for k, v in attributes.items()}))
    return made


def _widths(table: "Table", page: float) -> tuple[float, list[float]]:
    """The font's size and the columns' widths. Type shrinks a little, then long cells wrap."""
    lengths = [max(map(len, column)) for column in zip(*table.cells, strict=True)]
    lengths[0] += 2 * bool(table.indented)
    for size, cap in [(10, 99), *((9 - (cap < 22), cap) for cap in range(99, 0, -1))]:
        # Short cells are numbers, which must not wrap even where a wider font stands in.
        widths = [size * (0.47 * min(n, cap) + 0.25 * min(n, cap, 8)) + _PADDING for n in lengths]
        if sum(widths) <= page:
            break
    return size, widths


def _add_table(document: Any, table: "Table", page: float) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    cells, top, (size, widths) = table.cells, bool(table.header), _widths(table, page)
    made = document.add_table(len(cells), len(widths))
    made.autofit = False
    for column, width in zip(made.columns, widths, strict=True):
        column.width = Pt(width)
    for k, (row, texts) in enumerate(zip(made.rows, cells, strict=True), -top):
        for tag in ["cantSplit", *["tblHeader"] * (k < 0)]:
            _element(row._tr.get_or_add_trPr(), tag)
        rules = {
            "top": 8 if k == -top else 4 * (k in table.rules),
            "bottom": 8 if k == len(table.rows) - 1 else 4 * (k < 0),
        }
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width = Pt(widths[j])
            style = _fill(cell.paragraphs[0], text, size, bold=k < 0)
            style.keep_with_next = k not in table.indented and k + 1 in table.indented
            if table.align[j] == "r":
                style.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if j == 0 and k in table.indented:
                style.left_indent = Pt(_INDENT)
            if any(rules.values()):
                borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
                for side in filter(rules.__getitem__, rules):
                    _element(borders, side, val="single", sz=str(rules[side]), color="000000")
