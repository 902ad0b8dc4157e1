"""What the summaries and the comparison of fits show."""

import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import DRS, fit

import frailtymodels as fm

NASTY = "<b>x</b> & 5%_$a$"


@pytest.fixture
def nasty(drs):
    data = drs.assign(
        g=drs.eye.map({"left": "1", "right": NASTY}).replace("1", "!"), s=drs.laser_type + NASTY
    )
    return fit(DRS + " + g + strata(s)", data, baseline="weibull")


def reports(res):
    return res.summary(title=NASTY), res.summary2(), fm.compare({NASTY: res, "[b]": res})


def test_summary(res):
    text = str(res.summary())
    assert isinstance(res.summary(), Summary)
    for pattern in (
        r"Observations: +394",
        r"Events: +155",
        r"Clusters: +197",
        r"Converged: +yes",
        "one-sided",
    ):
        assert re.search(pattern, text)
    row = res.summary_frame().loc["treated"]
    printed = next(line for line in text.splitlines() if line.startswith("treated")).split()[1:]
    assert list(map(float, printed)) == pytest.approx(
        row.drop(["lower", "upper"]).tolist(), abs=6e-4
    )
    assert (
        res.summary2().tables[1].at["treated", "HR"]
        == res.hazard_ratios().at["treated", "hazard_ratio"]
    )
    assert len(repr(res)) < 160 and "treated=-0.9" in repr(res)


def test_no_covariates(drs):
    res = fit("Surv(time, status) ~ cluster(subject_id)", drs)
    assert (
        len(res.summary().tables) == 2
        and res.hazard_ratios().empty
        and res.wald_test_terms().table.empty
    )
    assert res.predict_survival(drs[:1], [20], alpha=0.05).se.iat[0, 0] > 0 and "theta" in str(
        fm.compare([res])
    )


def test_names_stay_text_in_html_and_markdown(nasty):
    for report in reports(nasty):
        for page in (report.as_html(), report._repr_html_()):
            assert "<b>" not in page and f"g[T.{NASTY}]" in html.unescape(
                re.sub("<[^>]+>", "", page)
            )
        assert r"\<b\>x\</b\> \& 5%\_\$a\$" in report.as_markdown()
    assert "<b>" not in nasty.summary().tables[1].as_html()


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX"
)
def test_latex_compiles_and_shows_names_as_typed(nasty, tmp_path):
    body = "\n".join(report.as_latex() for report in reports(nasty))
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(
        ["pdftotext", "t.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert "<b>x</b> & 5%" in text and "$a$" in text  # LaTeX draws the underscore as a rule


def test_csv_does_not_run_names_as_formulas(res):
    cells = [
        cell
        for row in csv.reader(io.StringIO(res.summary(xname=['=1+1,"x"']).as_csv()))
        for cell in row
    ]
    assert '\'=1+1,"x"' in cells and f"{res.params['treated']:.4f}" in cells


def test_compare(drs, res):
    likelihood, weibull = fit(DRS + " + eye", drs, method="mle"), fit(DRS, drs, baseline="weibull")
    table = fm.compare([res, likelihood], ["a", "b"]).as_frame()
    assert (
        table.at["treated", "a"] == f"{res.params['treated']:.3f}***"
        and table.at["eye[T.right]", "a"] == ""
    )
    assert table.loc[["Observations", "Events", "Clusters"], "b"].tolist() == ["394", "155", "197"]
    assert "AIC" in fm.compare([weibull, fit(DRS, drs, baseline="gompertz")]).as_frame().index
    assert "No AIC is shown: a parametric" in str(fm.compare([likelihood, weibull]))
    with pytest.raises(ValueError, match="cannot be compared by AIC: a parametric"):
        fm.compare([likelihood, weibull], aic=True)


def test_other_packages_accept_the_results(drs, res):
    import maketables
    from stargazer.stargazer import Stargazer

    fits = [res, fit(DRS + " + eye", drs, baseline="weibull")]
    pages = (
        str(summary_col(fits, float_format="%.3f")),
        Stargazer(fits).render_html(),
        maketables.ETable(fits).make(type="tex"),
    )
    for page in pages:
        assert f"{res.params['treated']:.3f}" in page and f"{fits[1].bse['theta']:.3f}" in page
