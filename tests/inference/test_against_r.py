"""Without frailty, the answers are R's. reference/questions.R wrote them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import HERE, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels.diagnostics._proportionality import transformed_time
from frailtymodels.plots._schoenfeld_plot import plot_schoenfeld

R = json.loads((HERE / "reference" / "questions.json").read_text())
DRS = "Surv(time, status) ~ treated + age_at_onset + cluster(subject_id)"
KIDNEY = "Surv(time, status) ~ {} + cluster(id)"


def cox(formula, data, **options):
    with ignoring(match="Many events are tied"):
        return fit(formula, data, **{"theta": 0, "method": "mle", "ties": "breslow"} | options)


@pytest.mark.parametrize("case", R["survfit"])
def test_curves_from_a_start_and_their_means(drs, case):
    res, start = cox(DRS, drs), case["start"]
    new = {"treated": [0, 1], "age_at_onset": [10, 30]}
    curve = res.predict_survival(new, [24, 48], alpha=0.05, start=start)
    assert_allclose(curve.estimate, case["survival"], 1e-7)
    assert_allclose(curve.se, case["se"], 1e-6)
    assert_allclose(res.predict_rmst(new, 48, start=start).iloc[0], case["rmean"], 1e-7)
    assert_allclose(res.predict_quantile(new, 0.2, start=start).iloc[0], case["quartile"])


@pytest.mark.parametrize(
    ("case", "name", "formula", "options"),
    [
        ("kidney", "kidney", KIDNEY.format("age + sex"), {}),
        ("kidney", "kidney", KIDNEY.format("age + sex"), {"method": "score"}),
        ("efron", "kidney", KIDNEY.format("age + sex"), {"ties": "efron"}),
        ("drs", "drs", DRS + " + strata(eye)", {"weights": "w", "cov_type": "sandwich"}),
        ("cgd", "cgd", "Surv(tstart, tstop, status) ~ treat + age + cluster(id)", {}),
    ],
)
def test_concordance_and_dfbeta(case, name, formula, options):
    data, expected = dataset(name), R["measures"][case]
    res = cox(formula, data.assign(w=1 + data.iloc[:, 0] % 3), **options)
    found = res.concordance()
    assert_allclose([found.estimate, found.se], [expected["estimate"], expected["se"]], 1e-8)
    assert_allclose(res.dfbeta.iloc[:4, :2], expected["dfbeta"], 1e-5)
    assert res.dfbeta["theta"].isna().all()


def test_concordance_within_clusters(drs):
    found = cox(DRS, drs).concordance("within")
    assert_allclose(found.estimate, R["within"]["estimate"], 1e-8)
    # Each cluster has at most one pair, so the error is a binomial's. R weights a pair by both
    # its rows, and so reports twice that.
    assert_allclose(found.se**2, found.estimate * (1 - found.estimate) / found.pairs)
    assert_allclose(2 * found.se, R["within"]["se"], 1e-8)


@pytest.mark.parametrize("case", R["emmeans"])
def test_pairs_of_levels(kidney, case):
    res = cox(KIDNEY.format("disease * C(sex) + disease * np.log(age)"), kidney)
    found = res.compare_levels("disease", *(["sex"] if case == "by" else [None, case]))
    expected = pd.DataFrame(R["emmeans"][case]).set_index("contrast")
    assert list(found.index.get_level_values("contrast")) == list(expected.index)
    assert_allclose(found[expected.columns], expected, 2e-5, 1e-7)


@pytest.mark.parametrize("method", ["mle", "score"])
def test_type_two_table(kidney, method):
    table = cox(KIDNEY.format("disease * C(sex) + age"), kidney, method=method).anova()
    assert list(table.df) == [3, 1, 3, 1]
    assert_allclose(table.statistic, R["anova"], 1e-6, 1e-8)
    assert ("method='mle'" in str(table.round(2))) == (method == "score")


def test_pooling(kidney):
    ages = [np.r_[kidney.age[10 * k : 10 * k + 20], kidney.age[20:]] for k in range(1, 5)]
    pooled = fm.pool([cox(KIDNEY.format("age + sex"), kidney.assign(age=age)) for age in ages])
    found = [pooled.params, pooled.bse, pooled.df, pooled.pvalues, pooled.conf_int()[0], pooled.fmi]
    assert_allclose(np.array(found)[:, :2], list(R["mice"].values()), 1e-5)
    assert_allclose(np.log(pooled.hazard_ratios().iloc[:, 1:]), pooled.conf_int()[:2])


def test_splitting():
    found = fm.split(dataset("cgd")[:7], "tstop", "status", [400, 100, 219, 100], start="tstart")
    assert found[list(R["split"])].to_dict("list") == R["split"]


# The figures from here on were printed by survival 3.5-3, with coxph's and cox.zph's defaults.
CGD = "Surv(tstart, tstop, status) ~ treat + age + cluster(id)"


@pytest.mark.parametrize(
    ("cov_type", "errors"),
    [("oim", [0.00924638901, 0.29895490236]), ("sandwich", [0.008088747043, 0.483463782852])],
)
def test_the_options_that_reproduce_coxph(kidney, cov_type, errors):
    res = cox(KIDNEY.format("age + sex"), kidney, ties="efron", cov_type=cov_type)
    assert_allclose(res.params[:2], [0.002031882957, -0.829313832466], 1e-6)
    assert_allclose(res.bse[:2], errors, 1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "statistics"),
    [
        ("kidney", KIDNEY.format("age + sex"), [0.1063234264, 11.1001465735, 12.2183384341]),
        ("cgd", CGD, [0.424433175369, 0.004440665236, 0.434235720413]),
        ("drs", DRS + " + strata(eye)", [0.4548568734, 0.2677476420, 0.7488333157]),
    ],
)
def test_the_km_transform_reproduces_cox_zph(name, formula, statistics):
    res = cox(formula, dataset(name), ties="efron", cov_type="oim")
    assert_allclose(res.test_proportional_hazards("km").statistic, statistics, 1e-6)


def test_the_km_transform_with_several_effects():
    res = fm.MixedFrailty.from_formula(CGD.replace("cluster(id)", "(1 | id)"), dataset("cgd")).fit()
    scale = transformed_time(res._fit.data, np.array([4, 6, 113, 250, 373]), "km")
    assert_allclose(scale, [0, 0.0078125, 0.1387723092, 0.3335867695, 0.6008786195], 1e-9)
    # The test sees time only through its order and the transform, so moving the times onto the
    # km scale must give the same statistics under "identity".
    moved = dataset("cgd").copy()
    for name in ("tstart", "tstop"):
        time = moved[name].to_numpy(float)
        moved[name] = transformed_time(res._fit.data, time, "km") + 1e-10 * time
    again = fm.MixedFrailty.from_formula(res.model.formula, moved).fit()
    expected = again.test_proportional_hazards("identity")
    assert_allclose(res.test_proportional_hazards("km"), expected, 1e-4)


def test_the_plotted_trend_is_a_cubic_on_the_chosen_scale(kidney):
    res = cox(KIDNEY.format("age + sex"), kidney, ties="efron")
    table = plot_schoenfeld(res._fit, "sex", None, 0.05, None, "km").plot_data
    time, trend = table["time"].to_numpy(), table["estimate"].to_numpy()
    scale = transformed_time(res._fit.data, time, "km")
    assert_allclose(np.polynomial.Polynomial.fit(scale, trend, 3)(scale), trend, atol=1e-9)
    assert np.abs(res.plot_schoenfeld("sex").plot_data["estimate"] - trend).max() > 1e-3
