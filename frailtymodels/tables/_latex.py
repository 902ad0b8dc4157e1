"""LaTeX that compiles under pdflatex with no package, whatever the text, and fits the page.

The first half of this file escapes text, and the second cuts a table into pieces that fit.
Widths are counted in digits, each half an em. ``widths`` maps each column of a piece to its
width.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

Row = Sequence[str]

_LINE_WIDTH = 77  # digits in a line of an article, at \footnotesize
_NARROWEST = 11, 15  # the least widths to which the first column, and the others, are wrapped
_MOST_LINES = 30  # in one tabular, which cannot break across pages

_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?\**")
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATH = {
    **{chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())},
    **{chr(0x391 + k): name for k, name in enumerate(_CAPITALS.split()) if name != "-"},
    **dict(zip("≤≥⩽⩾≠≈≡", ["leq", "geq", "leq", "geq", "neq", "approx", "equiv"], strict=True)),
    **dict(zip("±÷·∞√∑∈", ["pm", "div", "cdot", "infty", "surd", "sum", "in"], strict=True)),
    **dict(zip("→←↑↓", ["rightarrow", "leftarrow", "uparrow", "downarrow"], strict=True)),
    **{"\u00d7": "times", "\u223c": "sim", "\u2206": "Delta"},
}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "œ": "oe", "Œ": "OE", "ł": "l"}
_LETTERS |= {"Ł": "L", "\u0131": "i"}
_TEXT = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: "{" + c + "}" for c in "[]*`"},
    **{c: rf"$\{name}$" if name[1:] else name for c, name in _MATH.items()},
    **{c: rf"\{name}{{}}" for c, name in _LETTERS.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "°": r"$^\circ$",
    "\u2212": "$-$",
    "\u2044": "/",
    "\u2032": "$'$",
    # The default font encoding lacks these.
    **{"«": r"$\ll$", "»": r"$\gg$", "\u2039": "$<$", "\u203a": "$>$", "„": ",{},", "\u201a": ","},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
#: Prints a character if the engine or the document can, and otherwise its code, after which a
#: line may break.
_FALLBACK = (
    r"\providecommand{\fmchar}[2]{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else{[}U+#2{]}\allowbreak\fi\fi}%"
)


class Indented(str):
    """The first cell of a row that belongs to one above."""


def _escape_character(c: str) -> str:
    """Return LaTeX that prints one character, or its code if no font has it."""
    if c in _TEXT or " " <= c <= "~":
        return _TEXT.get(c, c)
    if c.isspace():
        return " "
    if unicodedata.category(c)[0] == "C":
        return "" if unicodedata.category(c) == "Cf" else f"{{[}}U+{ord(c):04X}{{]}}"
    parts = unicodedata.normalize("NFKD", c)
    base, marks = parts[0], parts[1:]
    script = unicodedata.decomposition(c).partition(" ")[0]
    if script in ("<super>", "<sub>"):
        return rf"\text{script[1:-1]}script{{{''.join(map(_escape_character, parts))}}}"
    if (base.isascii() or base in _TEXT) and base.isalpha() and set(marks) <= set(_ACCENTS):
        out = r"\i" if base == "i" and marks else _escape_character(base)
        for mark in marks:
            out = rf"\{_ACCENTS[mark]}{{{out}}}"
        return out
    if parts != c and all(part.isascii() or part in _TEXT for part in parts):
        return "".join(map(_escape_character, parts))
    fallback = rf"\fmchar{{{c}}}{{{ord(c):04X}}}"
    if c in "ÐðÞþĐđŊŋ\u02db" or "\u0328" in parts:  # known to LaTeX, but only in T1
        return rf"{{\ifdefined\Umathcode\else\fontencoding{{T1}}\selectfont\fi{fallback}}}"
    return fallback


def escape(text: str) -> str:
    """Return LaTeX that prints this text on one line, with a true minus before a number."""
    out = "".join(map(_escape_character, unicodedata.normalize("NFC", " ".join(text.splitlines()))))
    if _NUMBER.fullmatch(text):
        return re.sub(r"^-(?=\d)", "$-$", out)
    return re.sub("-(?=-)", "-{}", out)


def _breakable(text: str) -> str:
    """Escape a long name so that it may break after its punctuation, or failing that anywhere."""
    pieces = re.findall(
        r"(?s).{1,12}?(?:[\s_,:(\[/*+=]|$)|.{12}", unicodedata.normalize("NFC", text)
    )
    return r"\allowbreak{}".join(
        escape(part) for piece in pieces for part in _split_wide_letters(piece)
    )


def _split_wide_letters(piece: str) -> list[str]:
    """Split a run of wide, non-ASCII letters into sixes. An accent stays with its letter."""
    if piece.isascii():
        return [piece]
    parts = [""]
    for c in piece:
        if len(parts[-1]) >= 6 and unicodedata.category(c)[0] != "M":
            parts.append("")
        parts[-1] += c
    return parts


def _running_text(text: str) -> str:
    """Escape a title or note, and mark breaks in long words that LaTeX cannot hyphenate."""
    if text.isascii():
        return escape(text)
    words = " ".join(text.splitlines()).split(" ")
    return " ".join(_breakable(w) if len(w) > 20 and not w.isascii() else escape(w) for w in words)


def self_contained(latex: str) -> str:
    """Put the definition of the fallback macro before LaTeX that uses it."""
    return f"{_FALLBACK}\n{latex}" if r"\fmchar{" in latex else latex


def tabulars(
    header: Row | None, rows: Sequence[Row], align: str, rules: Sequence[int]
) -> list[str]:
    """Cut a table into tabulars that fit the page, each with the header and the first column."""
    top = [header] if header else []
    all_rows = [*top, *rows]
    natural = [max(map(_length, column)) for column in zip(*all_rows, strict=True)]
    out = []
    for columns in _column_groups(natural, header):
        widths = _narrowed({k: natural[k] for k in columns}, all_rows)
        extra_header_lines = sum(_height(row, widths) - 1 for row in top)
        spans = list(_row_groups(rows, widths, extra_header_lines))
        for span in spans:
            piece = [*top, *(rows[k] for k in span)]
            cells = [_cells(row, widths, align) for row in piece]
            if len(spans) > 1:  # one full row is padded, so that the pieces line up
                first = next((k for k, each in enumerate(cells) if len(each) == len(widths)), None)
                if first is not None:
                    cells[first] = _padded_cells(piece[first], all_rows, widths, align)
            body = [" & ".join(each) + r" \\" for each in cells]
            lines = [r"\hline", *(line + "\n\\hline" for line in body[: len(top)])]
            for k, line in zip(span, body[len(top) :], strict=True):
                if k in rules and k != span[0]:
                    lines.append(r"\hline")
                lines.append(line)
            opening = rf"\begin{{tabular}}{{{''.join(align[k] for k in columns)}}}"
            out.append("\n".join([opening, *lines, r"\hline", r"\end{tabular}"]))
    return out


def _column_groups(natural: list[float], header: Row | None) -> list[list[int]]:
    """Group the columns into pieces that fit a line. P-values stay with their estimates."""
    groups = [[0]]
    for k in range(1, len(natural)):
        if sum(min(natural[j], _NARROWEST[j > 0]) + 2 for j in [*groups[-1], k]) > _LINE_WIDTH:
            tied = header and header[k] == "p" and len(groups[-1]) > 2
            groups.append([0, groups[-1].pop()] if tied else [0])
        groups[-1].append(k)
    return groups


def _narrowed(natural: dict[int, float], rows: Sequence[Row]) -> dict[int, float]:
    """Narrow the columns until they fit, always taking from that in which fewest cells wrap."""
    widths = {k: min(width, _LINE_WIDTH) for k, width in natural.items()}
    lengths = {k: [_length(row[k]) for row in rows if not _is_heading(row, widths)] for k in widths}
    while sum(widths.values()) + 2 * len(widths) > _LINE_WIDTH:
        narrower = {
            k: max(w - 1, _NARROWEST[k > 0]) for k, w in widths.items() if w > _NARROWEST[k > 0]
        }
        if not narrower:
            break
        _, _, k = min((sum(n > w for n in lengths[k]), -w, k) for k, w in narrower.items())
        widths[k] = narrower[k]
    return widths


def _is_heading(row: Row, widths: dict[int, float]) -> bool:
    """Say whether the first cell may run on under the other columns, as they are empty."""
    return len(widths) > 1 and not any(row[k] for k in widths if k)


def _cell_widths(row: Row, widths: dict[int, float]) -> dict[int, float]:
    """Return the width of each cell in this row. A long heading has one wide cell."""
    if _is_heading(row, widths) and _length(row[0]) > widths[0]:
        return {0: max(widths[0], 0.85 * sum(widths.values()))}
    return widths


def _length(text: str) -> float:
    """Estimate a text's width in digits. A character outside ASCII may be printed as its code."""
    widths = {"fijlrst.,:;'!|()[] -": 0.7, "mw%&+=<>@#": 1.6}
    usual = {c: width for group, width in widths.items() for c in group}
    wide = (_wide_length(c) for c in text if c.isupper() or not c.isascii())
    narrow = (usual.get(c, 1.03) for c in text if c.isascii() and not c.isupper())
    return sum(wide) + sum(narrow) + 2 * isinstance(text, Indented)


def _wide_length(c: str) -> float:
    """Estimate the width of a capital, or of a character outside ASCII."""
    if r"\fmchar" not in _escape_character(c):
        return 1.5
    return 4.3 + sum(1.5 if digit.isalpha() else 1.03 for digit in f"{ord(c):04X}")


def _height(row: Row, widths: dict[int, float]) -> int:
    """Estimate the lines that a row takes. Codes cannot break, so they leave lines part empty."""

    def lines(text: str, width: float) -> int:
        if _length(text) <= width:
            return 1
        widest = max(map(_length, text))
        return math.ceil(_length(text) / max(min(width / 1.3, width - widest), widest))

    return max(lines(row[k], width) for k, width in _cell_widths(row, widths).items())


def _row_groups(rows: Sequence[Row], widths: dict[int, float], header: int) -> Iterator[range]:
    """Yield the ranges of rows that make the pieces of a long table.

    A row without a name stays with the one above, as a standard error does with its estimate.
    ``header`` is the number of lines that each piece's header takes beyond the first.
    """
    first, lines = 0, header
    for k, row in enumerate(rows):
        named = row[0] and not isinstance(row[0], Indented)
        height = _height(row, widths)
        if k > first and lines + height > _MOST_LINES + (0 if named else 4):
            yield range(first, k)
            first, lines = k, header
        lines += height
    yield range(first, len(rows))


def _cell(text: str, width: float, side: str) -> str:
    """Return one cell's LaTeX, in a box that wraps if the text is wider than ``width``."""
    indented = isinstance(text, Indented)
    if _length(text) <= width:
        return r"\quad " * indented + escape(text)
    ragged = r"\raggedright" if side == "l" else r"\raggedleft"
    box = rf"\parbox[t]{{{width / 2 - indented:.1f}em}}"
    return r"\quad " * indented + rf"{box}{{{ragged} {_breakable(text)}\strut}}"


def _cells(row: Row, widths: dict[int, float], align: str) -> list[str]:
    """Return the LaTeX of a row's cells. A long heading spans all the columns."""
    cells = [_cell(row[k], width, align[k]) for k, width in _cell_widths(row, widths).items()]
    if len(cells) < len(widths):
        return [rf"\multicolumn{{{len(widths)}}}{{l}}{{{cells[0]}}}"]
    return cells


def _padded_cells(row: Row, rows: Sequence[Row], widths: dict[int, float], align: str) -> list[str]:
    """Return a row's cells, each padded to the widest in its column of the whole table."""
    out, rows = [], [each for each in rows if _cell_widths(each, widths) is widths]
    for k, width in widths.items():
        texts = sorted(dict.fromkeys(each[k] for each in rows), key=_length)
        longest = [text for text in texts if _length(text) <= width][-3:] + texts[-1:]
        stack = r"\\".join(dict.fromkeys(_cell(text, width, align[k]) for text in longest))
        space, own = rf"\hphantom{{\shortstack{{{stack}}}}}", _cell(row[k], width, align[k])
        out.append(
            rf"\leavevmode\rlap{{{own}}}{space}" if align[k] == "l" else rf"{space}\llap{{{own}}}"
        )
    return out


def stacked(parts: Sequence[str]) -> str:
    """Set pieces of LaTeX one below another."""
    return "\n\n\\medskip\n".join(parts)


def report(title: str, tables: Sequence[str], notes: Sequence[str], label: str = "") -> str:
    """Return a title, tabulars and notes as one fragment, numbered as a table if labelled."""
    if re.search(r"[\\{}%#$^~&\s]", label):
        raise ValueError(f"label must be plain, such as 'tab:fit'; got {label!r}.")
    number = rf"\refstepcounter{{table}}\label{{{label}}}\tablename~\thetable" * bool(label)
    number += ": " * bool(label and title)
    heading = [rf"\textbf{{{number}{_running_text(title)}}}\nopagebreak"] * bool(title or label)
    below = "".join(f"\\noindent {_running_text(note)}\\par\n" for note in notes)
    style = r"\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.2}"
    return self_contained(
        f"\\begin{{center}}{style}\n{stacked([*heading, *tables])}\n\\end{{center}}\n"
        f"{{\\footnotesize\\raggedright\n{below}}}\n"
    )
