"""Tables count subjects, or say that they do not; and a fit without frailty shows none."""

import numpy as np
import pytest
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm

SPELLS = "Surv(tstart, tstop, status) ~ "


def either_model(formula, data):
    model = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
    with ignoring():
        return model.from_formula(formula, data).fit()


def words(table):
    return " ".join(str(table).split())


@pytest.mark.parametrize("groups", ["cluster(id)", "(1 | center/id)", "(1 | id) + (1 | ward)"])
def test_subjects_are_counted_and_not_their_spells(groups):
    cgd = dataset("cgd").copy()
    cgd["ward"] = np.arange(len(cgd)) % 9  # which changes from one spell to the next
    res = either_model(f"{SPELLS}treat + {groups}", cgd)
    patients, spells = cgd.groupby("treat")["id"].nunique(), cgd.groupby("treat").size()
    assert res.report().as_frame().loc["treat", "N"].tolist() == ["65", "63"]
    assert res.report().data["subjects"].dropna().tolist() == patients.tolist()
    assert "128 subjects in 203 rows" in words(res.report())
    assert "changes" not in words(res.report())
    rows = res.report(columns=["rows"]).as_frame().loc["treat", "Rows"]
    assert rows.astype(int).tolist() == spells.tolist()
    assert {"N", "65", "63"} <= {text.get_text() for text in res.plot_hazard_ratios().axes[0].texts}
    assert fm.compare([res]).as_frame().at["Subjects", "(1)"] == "128"


def test_a_subject_counts_at_each_of_its_levels():
    cgd = dataset("cgd").assign(spell=lambda d: np.where(d.tstart > 0, "later", "first"))
    report = either_model(SPELLS + "spell + cluster(id)", cgd).report()
    assert report.data["subjects"].dropna().tolist() == cgd.groupby("spell").id.nunique().tolist()
    assert "counts at each of its levels" in words(report)


@pytest.mark.parametrize(
    "formula",
    [
        SPELLS + "treat + cluster(center)",
        SPELLS + "treat + (1 | center)",
        "Surv(gap, status) ~ treat + cluster(id)",
    ],
)
def test_spells_of_unknown_subjects_are_headed_rows(formula):
    res = either_model(formula, dataset("cgd").assign(gap=lambda d: d.tstop - d.tstart))
    assert res.report().as_frame().columns[0] == "Rows"
    shown = {text.get_text() for text in res.plot_hazard_ratios().axes[0].texts}
    assert "Rows" in shown and "N" not in shown
    assert "the observations are rows" in words(fm.compare([res]))
    with pytest.raises(ValueError, match="subjects cannot be counted"):
        res.report(columns=["subjects"])


def test_a_fit_without_frailty_shows_none_and_names_its_errors(drs, res):
    cox = fit(DRS, drs, theta=0)
    for table in cox.report(), cox.summary(), fm.compare([cox]), fm.compare([cox], layout="report"):
        text = words(table).lower()
        assert "errors are robust to clustering (sandwich)" in text
        assert not any(
            x in text for x in ("kendall", "0.0000", " variance", "gamma", "equal frailty")
        )
    both = fm.compare({"cox": cox, "frail": res}).as_frame()
    assert both.at["theta", "cox"] == "" and both.at["theta", "frail"] == f"{res.theta:.3f}"
    assert both.loc["Frailty"].tolist() == ["none", "gamma"]
    with ignoring():
        naive = fit(DRS, drs, theta=0, method="mle", cov_type="oim")
    assert "errors are not robust" in words(naive.report())
    assert "held fixed" in words(fit(DRS, drs, theta=0.5).report())
