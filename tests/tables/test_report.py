"""The table for a paper, in each format."""

import csv
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels.tables._paper import pvalue, with_interval

NASTY = '=<b>x</b> & 5%_$a$ {\\bf "q"}'
HR = "HR (95% CI)"
RICH = (
    "Surv(time, status) ~ treated * diabetes_type + bs(age_at_onset, df=3) + C(grade) "
    "+ strata(laser_type) + "
)


@pytest.fixture(scope="module")
def data():
    drs = dataset("drs")
    return drs.assign(grade=1.0 + np.arange(len(drs)) % 3)


@pytest.fixture(scope="module", params=["shared", "mixed"])
def rich(request, data):
    if request.param == "shared":
        return fit(RICH + "cluster(subject_id)", data)
    return fm.MixedFrailty.from_formula(RICH + "(1 | subject_id)", data).fit()


def test_rows(rich, data):
    table, cells = rich.report().data, rich.report().as_frame()
    assert list(table["variable"].unique()) == [
        *("treated", "diabetes_type", "age_at_onset", "grade"),
        "treated \u00d7 diabetes_type",
    ]
    grade = table.query("variable == 'grade' and kind != 'heading'")
    counts = data.groupby("grade")["status"]
    assert grade["level"].tolist() == ["1", "2", "3"] and "C(grade)[T.2.0]" in rich.params
    assert grade["rows"].tolist() == counts.size().tolist()
    assert grade["events"].tolist() == counts.sum().tolist()
    ratio, lower, upper = rich.hazard_ratios().loc["C(grade)[T.3.0]"]
    assert cells.loc["grade", HR].tolist()[::2] == [
        "Reference",
        f"{ratio:.2f} ({lower:.2f}, {upper:.2f})",
    ]
    assert cells.loc[("treated", ""), "p"] == "<0.001"
    (spline,) = table.query("kind == 'joint'")["pvalue"]
    assert spline == pytest.approx(
        rich.wald_test_terms().table.at["bs(age_at_onset, df=3)", "pvalue"]
    )
    variance, ends = rich.params.iloc[-1], rich.conf_int().iloc[-1]
    assert f"{variance:.2f} ({ends[0]:.2f}, {ends[1]:.2f})" in str(rich.report())


def test_each_row_is_the_contrast_that_its_name_says(data):
    formula = DRS + " + C(grade, Treatment(2.0)) * C(laser_type, levels=['xenon', 'argon'])"
    res = fit(formula, data)
    table = res.report().data.set_index(["variable", "level"])

    def ratio(grade, laser):
        rows = {"treated": 0, "grade": grade, "laser_type": laser}
        return res.contrast(rows, rows | {"grade": 2.0, "laser_type": "xenon"}).hazard_ratio[0]

    assert table.at[("grade", "2"), "kind"] == table.at[("laser_type", "xenon"), "kind"]
    for grade in (1, 3):
        assert table.at[("grade", str(grade)), "hazard_ratio"] == pytest.approx(
            ratio(grade, "xenon")
        )
        both = table.loc["grade \u00d7 laser_type", f"{grade} \u00d7 argon"]
        product = ratio(grade, "xenon") * ratio(2, "argon")
        assert both["hazard_ratio"] == pytest.approx(ratio(grade, "argon") / product)
        assert both["rows"] == len(data.query("grade == @grade and laser_type == 'argon'"))


def test_other_codings_have_no_reference(data):
    report = fit(DRS + " + C(grade, Poly) + np.log(age_at_onset)", data).report(
        {"age_at_onset": "Age"}
    )
    assert report.data["level"].tolist() == ["", "", "Linear", "Quadratic", ""]
    assert "Reference" not in str(report) and "log(Age)" in str(report)


def test_labels_and_terms(rich):
    labels = {
        "treated": ("Laser", {0: "No", 1: "Yes"}),
        "grade": {2: "Mild"},
        "age_at_onset": "Age",
    }
    report = rich.report(labels, ["grade", "diabetes_type:treated", "treated"], frailty=False)
    assert report.as_frame().index.tolist() == [
        *(("grade", level) for level in ("1", "Mild", "3")),
        ("Laser \u00d7 diabetes_type", "Yes \u00d7 juvenile"),
        ("Laser", "No"),
        ("Laser", "Yes"),
    ]
    assert report.as_frame().loc["Laser", "Events"].tolist() == ["101", "54"]
    assert "Also adjusted for diabetes_type, Age." in " ".join(str(report).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"age_at_onset": {"old": "Old"}}}, "holds numbers"),
        ({"labels": {"treated": 3}}, "must be a name"),
        ({"labels": ["x"]}, "must be a dict"),
        ({"terms": ["grde"]}, "Did you mean 'grade'"),
        ({"columns": ["hr"]}, "must be one of"),
    ],
)
def test_unknown_names(rich, options, message):
    for make in (rich.report, rich.plot_hazard_ratios):
        with pytest.raises(ValueError, match=message):
            make(**options)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"treatd": "x"}, "Did you mean 'treated'"),
        ({"Grade": "x"}, "Did you mean 'grade'"),
        ({"tmie": "x"}, "Did you mean 'time'"),
        ({"diabetes_type": {"adlt": "x"}}, "Did you mean 'adult'"),
        ({"laser_type": {"xenn": "x"}}, "Did you mean 'xenon'"),
        ({"treated": {1: "No", 2: "Yes"}}, "2, which is not a level.*Did you mean 0"),
        ({"treated": {"no": "No"}}, "The levels are 0, 1"),
    ],
)
def test_a_near_miss_in_labels_warns(rich, labels, message):
    with pytest.warns(fm.FrailtyWarning, match=message):
        rich.report(labels)


def test_one_dict_of_labels_serves_a_whole_paper(rich):
    own = {"grade": ("Grade", {1: "Mild", 2: "Fair", 3: "Bad"}), "treated": "Laser"}
    paper = own | {"sex": ("Sex", {1: "M"}), "stage": "Stage", "untreated": "Spared", "time2": "T"}
    paper |= {"grade": ("Grade", own["grade"][1] | {4: "Worst"}), "diabetes_type": {"other": "x"}}
    assert rich.report(paper).as_text() == rich.report(own).as_text()
    assert str(fm.compare([rich], labels=paper)) == str(fm.compare([rich], labels=own))
    assert "Bad" in rich.plot_hazard_ratios(labels=paper).plot_data["level"].tolist()


def test_numbers_do_not_mislead():
    assert with_interval(1.0021, 1.0009, 1.0034, 2, null=1) == "1.002 (1.001, 1.003)"
    assert with_interval(1.5, 1.004, 2.24, 2, null=1) == "1.500 (1.004, 2.240)"
    assert with_interval(0.03, 0.002, 0.4, 2) == "0.03 (0.002, 0.40)"
    assert [pvalue(p) for p in (0.00099, 0.001, 0.5, np.nan)] == ["<0.001", "0.001", "0.500", ""]


def test_a_doubtful_fit_says_so(drs):
    with ignoring():
        res = fit(DRS + " + spared", drs.assign(spared=(drs.status == 0) & (drs.index % 5 == 0)))
    assert "Not estimable" in str(res.report()) and "Warning: No finite" in str(res.report())
    assert res.plot_hazard_ratios().axes[0].get_xlim()[0] > 0.1


def test_without_data_and_from_arrays(drs):
    res = fit(DRS + " + eye", drs)
    before = res.report(columns=["hazard_ratio", "pvalue"]).as_text()
    res.remove_data()
    assert res.report().as_text() == before
    arrays = fm.SharedFrailty(drs.time, drs[["treated"]], drs.status, drs.subject_id).fit()
    assert (
        arrays.report({"treated": "Laser"}).as_frame().loc[("Laser", ""), HR] == "0.40 (0.28, 0.57)"
    )


@pytest.fixture
def nasty(drs):
    res, labels = fit(DRS + " + eye", drs), {"eye": (NASTY, {"left": NASTY + "\x01"})}
    both = fm.compare({NASTY: res}, layout="report", labels=labels, pvalues=True)
    return res.report(labels, title=NASTY), both


def test_text_stays_text(nasty):
    for table in nasty:
        page = table.as_html()
        assert "<b>" not in page and html.unescape(re.sub("<[^>]+>", "", page)).count(NASTY) == 3
        assert r"| &emsp;=\<b\>x\</b\> \& 5%\_\$a\$" in table.as_markdown()
        cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
        assert "'" + NASTY in cells and not any(cell.lstrip().startswith("=") for cell in cells)
        assert any(re.fullmatch(r"0\.\d\d \(0\.\d\d, 0\.\d\d\)", cell) for cell in cells)


def test_word(nasty, res, tmp_path):
    docx = pytest.importorskip("docx")
    for table in nasty:
        table.as_docx(tmp_path / "t.docx")
        (found,) = docx.Document(tmp_path / "t.docx").tables
        first = [row.cells[0].paragraphs[0] for row in found.rows]
        assert [p.text for p in first[1:5]] == ["treated", NASTY, NASTY + "[U+0001]", "right"]
        assert [bool(p.paragraph_format.left_indent) for p in first[1:5]] == [0, 0, 1, 1]
        assert found.rows[1].cells[-1].text == "<0.001"
    res.summary().as_docx(file := io.BytesIO())
    assert len(docx.Document(file).tables) == 3


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX"
)
def test_latex(nasty, tmp_path):
    body = "".join(table.as_latex() for table in nasty)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    run = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    assert "Overfull" not in subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], **run).stdout
    text = subprocess.run(["pdftotext", "t.pdf", "-"], **run).stdout
    assert "<b>x</b> & 5%" in text and "<0.001" in text


def test_compare_has_the_reports_cells(rich, res):
    labels, terms = {"grade": "Grade"}, ["grade", "treated"]
    fits = {"a": res, "b": rich}
    both = fm.compare(fits, layout="report", labels=labels, terms=terms, pvalues=True).as_frame()
    alone = rich.report(labels, terms, frailty=False).as_frame()
    assert both.index[:4].tolist() == ["Grade: 1", "Grade: 2", "Grade: 3", "treated"]
    assert both[["b", "b p"]][:4].to_numpy().tolist() == alone[[HR, "p"]].to_numpy().tolist()
    assert both["a"][:4].tolist() == ["", "", "", "0.40 (0.28, 0.57)"]
    plain = fm.compare(fits, labels=labels, terms="grade").as_frame()
    assert (
        plain.index[:4].tolist() == ["Grade: 2", "", "Grade: 3", ""]
        and "treated" not in plain.index
    )
    assert plain.at["Grade: 2", "b"].rstrip("*") == f"{rich.params['C(grade)[T.2.0]']:.3f}"
    with pytest.raises(ValueError, match="Did you mean 'grade'"):
        fm.compare(fits, terms=["grad"])


def test_random_slopes_and_nested_groups_in_words(drs):
    formula = "Surv(time, status) ~ eye:age_at_onset + (1 + eye | laser_type/subject_id)"
    with ignoring():
        res = fm.MixedFrailty.from_formula(formula, drs, baseline="exponential").fit()
    report = res.report({"eye": ("Eye", {"right": "R"}), "subject_id": "Patient"})
    names = report.as_frame().index.get_level_values("Level")
    assert "Correlation of intercept and Eye (R), Patient within laser_type" in names
    notes = " ".join(str(report).split())
    assert "the HR within each" in notes and "multiplies" not in notes


@pytest.mark.parametrize("keys", [("0", "1"), (False, True), (0.0, 1.0)])
def test_any_spelling_of_0_and_1_names_them(res, keys):
    table = res.report({"treated": dict(zip(keys, ("No", "Yes"), strict=True))}).data
    assert table["level"].tolist() == ["", "No", "Yes"]


def test_a_ratio_too_near_1_has_a_note(drs):
    res = fit(DRS + " + x", drs.assign(x=1e4 * drs.age_at_onset))
    for table in res.report(), fm.compare([res], layout="report"):
        assert re.search("ratio for x is per unit.*units of 100,000", table.as_markdown())
    with pytest.warns(fm.FrailtyWarning, match="Rescale"):
        res.plot_hazard_ratios()
    assert "Rescale" not in fit(DRS + " + x", drs.assign(x=drs.age_at_onset / 10)).report().as_csv()
