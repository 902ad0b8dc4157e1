"""The bands and the log-rank test of plot_observed, and formulas with no cluster().

The figures are from R's survival 3.8: survfit(robust = TRUE), survdiff, and coxph with Breslow's
ties, whose robust score test is ``rscore``.
"""

import pytest
from numpy.testing import assert_allclose
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm

COX = "Surv(time, status) ~ treated + age_at_onset"


def test_survival_with_clusters(res, drs):
    drawn = res.plot_observed("laser_type", data=drs, end=48, alpha=0.05, model=False).plot_data
    last = drawn[drawn.time == 48]
    assert_allclose(last.se, [0.039405447611, 0.041512557669], rtol=1e-8)
    assert "model" not in drawn and (last.lower < last.observed).all()
    figure = res.plot_observed(["treated", "laser_type"], data=drs, logrank=True)
    test = figure.plot_data.attrs["logrank"]
    assert (test["statistic"], test["df"]) == (pytest.approx(27.329401854), 3)


def test_recurrent_events():
    with ignoring():
        res = fit("Surv(tstart, tstop, status) ~ treat + cluster(id)", dataset("cgd"))
    drawn = res.plot_observed("treat", end=300, alpha=0.05, logrank=True).plot_data
    assert_allclose(drawn.se[drawn.time == 300], [0.16818917898, 0.073021127439], rtol=1e-8)
    assert drawn.attrs["logrank"]["statistic"] == pytest.approx(10.237201297)


def test_a_test_needs_groups_and_enough_clusters(res, drs):
    with pytest.raises(ValueError, match="two groups or more"):
        res.plot_observed(logrank=True)
    with pytest.warns(fm.FrailtyWarning, match="only 5 clusters"):
        res.plot_observed("few", data=drs.assign(few=drs.index < 10), alpha=0.05)


def test_a_formula_without_clusters_is_coxs_model(drs, tmp_path):
    cox = fit(COX, drs)
    assert_allclose(cox.params, [-0.7816730527346, 0.0040219607435, 0], rtol=1e-7)
    assert_allclose(cox.bse[:2], [0.1689711980234, 0.0054725008441], rtol=1e-7)
    assert cox.params.equals(fit(COX, drs, theta=0).params)
    drawn = cox.plot_observed(["treated", "laser_type"], data=drs, logrank=True).plot_data
    assert drawn.attrs["logrank"]["statistic"] == pytest.approx(23.611369436)

    frailty = fit(COX + " + cluster(subject_id)", drs, method="mle")
    assert fm.anova(cox, frailty).statistic[1] == pytest.approx(frailty.test_frailty().statistic)
    assert "AIC" in fm.compare([cox, frailty]).as_frame().index
    given, own = (cox.standardize({"treated": [1]}, 48, data=each) for each in (drs, None))
    assert_allclose(given.estimate, own.estimate)
    cox.save(tmp_path / "cox")
    assert_allclose(fm.load(tmp_path / "cox").validate(drs, 48).table, cox.validate(times=48).table)


def test_questions_about_a_frailty_need_clusters(drs):
    model = fm.SharedFrailty.from_formula(DRS.removesuffix(" + cluster(subject_id)"), drs)
    asks = [
        model.fit().test_frailty,
        lambda: model.fit(theta=1),
        lambda: fm.compare_families(model),
    ]
    for ask in asks:
        with pytest.raises(ValueError, match=r"add a cluster\(\) term"):
            ask()
