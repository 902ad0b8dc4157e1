"""Comma-separated text that a spreadsheet neither runs nor misreads."""

import csv
import io
import re
from collections.abc import Sequence

_FORMULA_STARTS = "=", "+", "-", "@"
_ESTIMATE = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?\**|[\d.]+ \(-?[\d.]+, [\d.]+\)")
#: What a spreadsheet would turn into another number, or a date: (0.18), 5%, 1-2, 3/4.
_MISREAD = re.compile(r"[\s(/:%$.,-]*\d[\d\s()/:%$.,-]*|\s*\(\d[\d.]*e[-+]?\d+\)\s*")
#: A number that a spreadsheet shows just as it is written, unlike 007 and 1.50.
_UNCHANGED = re.compile(r"0|-?[1-9]\d{0,10}|-?(0|[1-9]\d{0,4})\.\d{0,4}[1-9]")
_MONTH = r"(jan|feb|mar(ch)?|apr(il)?|may|june?|july?|aug|sept?|oct|nov|dec)"
#: Names that it would take for a number or a date: 1e5, MARCH1, 2-Sep.
_MISREAD_NAME = re.compile(
    rf"[\d.,]+e[-+]?\d+|{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}([-/ ]\d+)?", re.IGNORECASE
)


def csv_lines(rows: Sequence[Sequence[str]], names: int = 0, header: bool = False) -> str:
    """Return the rows as comma-separated text.

    The first ``names`` columns, and the first row if it is a ``header``, hold names. A name must
    show exactly as written, while an estimate may be read as a number.
    """
    lines = []
    for k, row in enumerate(rows):
        named = len(row) if header and k == 0 else names
        cells = [_guarded(text, is_name=j < named) for j, text in enumerate(row)]
        # The writer quotes a carriage return only if its own line ending has one.
        out = io.StringIO()
        csv.writer(out, lineterminator="\r\n").writerow(cells)
        lines.append(out.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _guarded(text: str, is_name: bool) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run or misread, to keep it text."""
    bare = text.strip()
    if text.startswith(("\t", "\r", "\n")):
        return "'" + text
    is_safe = _UNCHANGED.fullmatch(bare) if is_name else _ESTIMATE.fullmatch(text)
    if is_safe:
        return text
    risky = bare.startswith(_FORMULA_STARTS) or _MISREAD.fullmatch(text)
    return "'" + text if risky or (is_name and _MISREAD_NAME.fullmatch(bare)) else text
