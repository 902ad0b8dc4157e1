"""The tables as pdflatex and spreadsheets take them."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import DRS, fit, ignoring

import frailtymodels as fm
from frailtymodels.tables._csv import csv_lines
from frailtymodels.tables._render import Report

needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX"
)


def typeset(body, folder, size="10pt"):
    """The text on the pages, and the log."""
    (folder / "t.tex").write_text(
        rf"\documentclass[{size}]{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    run = {"cwd": folder, "capture_output": True, "encoding": "utf-8", "errors": "replace"}
    done = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], **run)
    assert done.returncode == 0, done.stdout[-1000:]
    return subprocess.run(["pdftotext", "-layout", "t.pdf", "-"], **run).stdout, done.stdout


@needs_tex
def test_symbols_compile(res, tmp_path):
    name = "β ≥ 5 µg/m² 年"
    table = res.summary(xname=[name])
    text, _ = typeset(table.as_latex("tab:a") + table.tables[1].as_latex_tabular(), tmp_path)
    assert len(re.findall(r"β ?≥ ?5 ?[µμ]g/m ?2", text)) == text.count("[U+5E74]") == 2
    assert "Table 1:" in text


@needs_tex
def test_every_character_compiles(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2800), *range(0xFB00, 0xFB07), 0xFEFF, 0x1F600]
    notes = [" ".join(map(chr, codes[k : k + 8])) for k in range(0, len(codes), 8)]
    assert "[U+1F600]" in typeset(Report("", [], notes).as_latex(), tmp_path)[0]


@needs_tex
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_long_and_wide_tables_stay_on_the_page(drs, tmp_path, size):
    drs["site"] = [f"s{k:02}" for k in np.arange(len(drs)) % 70]
    drs["a_very_long_name_" * 5] = drs.age_at_onset
    with ignoring():
        res = fit(f"{DRS} + site + {'a_very_long_name_' * 5}", drs, baseline="exponential")
    wide = fm.compare([res] * 9, hazard_ratios=True)
    text, log = typeset(res.summary().as_latex() + wide.as_latex(), tmp_path, size)
    assert "Overfull" not in log
    assert all(f"site[T.s{k:02}]" in text for k in range(1, 70)) and "(9)" in text


@needs_tex
def test_the_pieces_of_a_long_table_line_up(drs, tmp_path):
    drs["site"] = [f"s{k:02}" for k in np.arange(len(drs)) % 26]
    with ignoring():
        res = fit(f"{DRS} + site", drs, baseline="exponential")
    labels = {"site": "The hospital at which the patient was first seen, " * 2}
    both = fm.compare([res] * 2, layout="report", labels=labels, pvalues=True)
    pieces = re.findall(r"(?s)\\begin{tabular}.*?\\end{tabular}", both.as_latex())
    body = "".join(rf"\sbox0{{\footnotesize{x}}}\typeout{{wide \the\wd0}}" for x in pieces)
    widths = re.findall(r"wide (.*)pt", typeset(body + "x", tmp_path)[1])
    assert len(widths) == 2 and widths[0] == widths[1]
    assert r"\multicolumn{5}" in pieces[0]


@needs_tex
def test_a_numbered_table_has_a_caption(res, tmp_path):
    both = fm.compare([res])
    body = res.report().as_latex("a") + both.as_latex("b") + both.as_latex("c", title="5% & more")
    captions = re.findall(r"Table \d: (.*)", typeset(body, tmp_path)[0])
    assert captions == ["Hazard ratios", "Comparison of fits", "5% & more"]


def test_csv_cells_are_not_taken_for_other_numbers(res):
    cells = [c for row in csv.reader(io.StringIO(fm.compare([res]).as_csv())) for c in row]
    assert f"'({res.bse['treated']:.3f})" in cells and "'(1)" in cells and "394" in cells
    misread, safe = (
        ["(1.2e-05)", "1-2", "3/4", "5%", "$5", "1:2"],
        ["-0.5", "1e-05", "x1", "[0.025"],
    )
    assert csv_lines([misread + safe]).strip().split(",") == ["'" + c for c in misread] + safe


def csv_rows(table):
    return list(csv.reader(io.StringIO(table.as_csv(), newline="")))


@pytest.mark.parametrize("name", ["007", "1e5", "1E5", "1.50", "+1", "1" * 17, "SEPT2", "\r=1+1"])
def test_csv_keeps_names_that_look_like_numbers(res, name):
    report = res.report({"treated": (name, {0: name, 1: "12"})}, title=name)
    rows = csv_rows(report)
    assert rows[0] == ["'" + name] and rows[3][:3] == ["'" + name, "'" + name, "197"]
    assert rows[4][1] == "12"
    header, first, *_ = csv_rows(fm.compare({name: res}, labels={"treated": name}))
    assert header[1] == first[0] == "'" + name and first[1].startswith("-0.9")
    assert "'" + name in [row[0] for row in csv_rows(res.summary(xname=[name])) if row]


def test_a_carriage_return_does_not_start_a_csv_row(res):
    rows = csv_rows(res.report({"treated": "a\r=1+1"}))
    assert rows[1][0] == "a\r=1+1" and len(rows[1]) == len(rows[0])


@needs_tex
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_other_scripts_stay_on_the_page(drs, tmp_path, size):
    res, body = fit(DRS + " + eye + diabetes_type", drs), ""
    for name in (
        "糖尿病网膜症的激光治疗与否",
        "Продолжительность лечения",
        "Ηλικίακατάτηδιάγνωση" * 3,
    ):
        labels = {"treated": name, "eye": (name, {"left": name}), "diabetes_type": name}
        fits = {f"{name}{k}": res for k in range(4)}
        tables = [
            res.report(labels, ["treated", "eye"], title=name),
            res.summary(yname=name, xname=[name] * 3),
            fm.compare(fits, labels=labels),
            fm.compare(fits, labels=labels, layout="report", pvalues=True),
        ]
        body += "".join(table.as_latex() for table in tables)
    assert "Overfull" not in typeset(body, tmp_path, size)[1]


def test_a_failed_word_export_leaves_the_old_file(res, tmp_path, monkeypatch):
    pytest.importorskip("docx")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "t.docx").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.report().as_docx(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
