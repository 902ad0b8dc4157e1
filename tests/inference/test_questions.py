"""Contrasts, tables of fits, pooling, splitting and measures, with a frailty."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import DRS, FAMILIES, KIDNEY, dataset, fit, ignoring

import frailtymodels as fm

AGE = DRS + " + age_at_onset"


def test_contrast_through_a_spline_and_an_interaction(drs):
    res = fit(DRS + " + treated * bs(age_at_onset, df=3) + offset(age_at_onset / 50)", drs)
    rows, exog = drs.iloc[[0, 3, 4]], res.model.exog[[0, 3, 4]]
    for reference, base in [(drs[1:2], [1]), (drs.iloc[[5, 6, 7]], [5, 6, 7])]:
        test = res.t_test(exog - res.model.exog[base])
        shift = (rows.age_at_onset.to_numpy() - reference.age_at_onset.to_numpy()) / 50
        found = res.contrast(rows, reference, 0.1)
        assert_allclose(found[["coef", "se"]].T, [test.effect + shift, test.sd])
        assert_allclose(np.log(found[["lower", "upper"]]), test.conf_int(0.1) + shift[:, None])
    gap = res.contrast({"treated": [np.nan, 1], "age_at_onset": 9}, drs[:1])
    assert gap.loc[0].isna().all() and gap.loc[1].notna().all()
    with pytest.raises(ValueError, match="one for each of the 3 rows"):
        res.contrast(rows, drs[:2])
    with pytest.raises(ValueError, match="different strata"):
        fit(DRS + " + strata(eye)", drs).contrast(drs[:1], drs[1:2])


def test_levels_are_contrasts_on_a_grid(drs):
    res = fit(DRS + " + treated * (cr(age_at_onset, df=3, constraints='center') + eye)", drs)
    grid = pd.DataFrame({"eye": ["left", "right"], "age_at_onset": drs.age_at_onset.mean()})

    def pairs(rows):
        return res.contrast(rows.assign(treated=0), rows.assign(treated=1))

    assert_allclose(res.compare_levels("treated").estimate["0 - 1"], pairs(grid).coef.mean())
    by = res.compare_levels("treated", {"age_at_onset": 30, "eye": None})
    assert_allclose(
        by[["estimate", "se", "pvalue"]], pairs(grid.assign(age_at_onset=30)).iloc[:, [0, 1, 3]]
    )
    res = fit(DRS + " + C(age_at_onset > 20) * laser_type + strata(eye)", drs)
    found = res.compare_levels("C(age_at_onset > 20)", "laser_type").estimate
    assert_allclose(found["argon", "False - True"], -res.params.iloc[0])
    for arguments, message in [
        (["laser"], "no covariate 'laser'"),
        (["laser_type", "laser_type"], "different variables"),
        (["laser_type", None, "fdr"], "adjust must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.compare_levels(*arguments)
    with pytest.raises(ValueError, match="not a factor"):
        fit(AGE, drs).compare_levels("age_at_onset")


@pytest.mark.parametrize("options", [{}, {"frailty": "invgauss"}, {"baseline": "spline"}])
def test_tables_come_from_likelihood_fits(drs, options):
    formulas = [DRS.replace("treated", "1"), DRS, AGE]
    fits = [fit(formula, drs, **options) for formula in formulas]
    exact = [fit(formula, drs, method="mle", **options) for formula in formulas]
    gains = 2 * np.diff([each.llf for each in exact])
    table = fm.anova(*fits)
    assert_allclose(table[1:], np.c_[gains, [1, 1], stats.chi2.sf(gains, 1)], 1e-6)
    assert_allclose(fm.anova(fits[::-1]).statistic[1:], gains[::-1], 1e-6)
    assert_allclose(fits[2].anova().statistic["age_at_onset"], gains[1], 1e-6)
    assert_allclose(fits[1].anova().statistic, gains[0], 1e-6)
    ranks = fm.rank_models(dict(zip("abc", fits, strict=True)))
    assert list(ranks.index) == list("bca")
    ranks, k = ranks.sort_index(), np.array([len(each.params) for each in exact])
    assert_allclose(ranks[["llf", "aic", "bic"]], [[e.llf, e.aic, e.bic] for e in exact])
    assert_allclose(ranks.aicc, ranks.aic + 2 * k * (k + 1) / (155 - k - 1))
    assert_allclose(ranks.weight / ranks.weight["b"], np.exp((ranks.aic["b"] - ranks.aic) / 2))
    assert ranks.weight.sum() == pytest.approx(1) and ranks.delta["b"] == 0
    for each in (table, ranks, fits[2].anova()):
        assert ("method='mle'" in each.note) == ("baseline" not in options)
    assert "<b>" not in fm.anova({"<b>": fits[0], "c": fits[1]})._repr_html_()


def test_heavy_ties_are_taken_in_one_order(drs):
    drs["time"] = np.ceil(drs.time / 12)
    small, large = fit(DRS, drs.sample(frac=1, random_state=1)), fit(AGE, drs)
    statistic = large.anova().statistic["age_at_onset"]
    assert "ties='random'" in large.anova().note
    assert_allclose(fm.anova(small, large).statistic[1], statistic, 1e-5)
    assert_allclose(2 * fm.rank_models([small, large]).llf.sort_index().diff()[1], statistic, 1e-5)


def test_a_test_of_the_frailty_is_on_the_boundary(drs, res):
    assert_allclose(fm.anova(fit(DRS, drs, theta=0), res).pvalue[1], res.test_frailty().pvalue)


@pytest.mark.parametrize("table", [fm.anova, fm.rank_models])
def test_fits_that_cannot_be_compared(drs, res, table):
    with pytest.raises(ValueError, match="different rows"):
        table([res, fit(AGE, drs[2:])])
    with pytest.raises(ValueError, match="parametric baseline"):
        table([res, fit(AGE, drs, baseline="weibull")])
    with pytest.raises(ValueError, match="Item 1 is a SharedFrailty"):
        table([res, res.model])


def imputed(data, formula=KIDNEY, **options):
    frames = (data.assign(age=np.roll(data.age, 2 * k) + k) for k in range(3))
    return [fit(formula, frame, **options) for frame in frames]


def test_positive_parameters_are_pooled_as_logs(kidney):
    fits = imputed(kidney, baseline="weibull")
    pooled = fm.pool(fits, df_complete=math.inf)
    for name in fits[0].params.index[2:]:
        logs = np.log([each.params[name] for each in fits])
        within = np.mean([(each.bse[name] / each.params[name]) ** 2 for each in fits])
        between = np.var(logs, ddof=1) * 4 / 3
        law = stats.t(2 * (1 + within / between) ** 2, logs.mean(), np.sqrt(within + between))
        assert_allclose(np.log(pooled.conf_int(0.1).loc[name]), law.interval(0.9))
        assert_allclose(pooled.params[name], np.exp(logs.mean()))
        assert_allclose(pooled.bse[name] / pooled.params[name], np.sqrt(within + between))
    assert f"{pooled.hazard_ratios().hazard_ratio['sex']:.4f}" in pooled.summary().as_html()


def test_doubtful_pooling(kidney, drs, res):
    with ignoring(fm.BoundaryWarning):
        fits = imputed(kidney, KIDNEY + " + disease", method="mle")
    with pytest.warns(fm.BoundaryWarning, match="'theta' is at a boundary"):
        pooled = fm.pool(fits)
    assert pooled.params["theta"] == pytest.approx(np.mean([each.theta for each in fits]))
    assert list(pooled.bse.index[pooled.bse.isna()]) == ["theta"]
    assert "Warning" in str(pooled.summary())
    with pytest.warns(fm.DataWarning, match="identical"):
        assert_allclose(fm.pool([res, res]).bse, res.bse)
    with pytest.warns(fm.DataWarning, match="another centre"):
        fm.pool(imputed(kidney, KIDNEY.replace("age", "center(age)")))
    for fits, message in [
        ([res], "at least two"),
        ([res, fit(AGE, drs)], "parameters differ in 'age_at_onset'"),
        ([res, fit(DRS, drs, frailty="lognormal")], "families differ"),
        ([res, fit(DRS, drs, theta=1)], "held at one value"),
        ([fit(DRS, drs, baseline="spline", knots=[k]) for k in (9, 20)], "differ"),
        (imputed(kidney, KIDNEY.replace("age", "bs(age, df=3)"), theta=0), "different knots"),
    ]:
        with pytest.raises(ValueError, match=message):
            fm.pool(fits)


@pytest.mark.parametrize(
    "status", [[1, 0], [2, 1], [True, False], pd.array([1, 0], "Int8"), pd.Categorical([2, 1])]
)
def test_split_keeps_the_coding(status):
    data = pd.DataFrame({"t": [0.1 + 0.2, 0.2], "s": status}, pd.Index(["a", "b"], name="who"))
    before, found = data.copy(), fm.split(data, "t", "s", [0, 0.1, 0.3])
    assert list(found.s) == [status[1], status[0], status[1], status[1]]
    assert found.s.dtype == data.s.dtype and list(found.index) == list("aabb")
    assert list(found.episode) == [2, 3, 2, 3] and list(found.start) == [0, 0.1, 0, 0.1]
    pd.testing.assert_frame_equal(data, before)


def test_split_changes_no_fit(drs):
    cut = fm.split(pl.DataFrame(drs.to_dict("list")), "time", "status", [5, 13.83, 40])
    later = fit(DRS.replace("(time", "(start, time"), cut, baseline="weibull")
    whole = fit(DRS, drs, baseline="weibull")
    assert_allclose([*later.params, later.llf], [*whole.params, whole.llf], 1e-7)
    for kind in ("marginal", "within"):
        assert_allclose(*(list(vars(r.concordance(kind)).values()) for r in (later, whole)))
    gaps = fm.split({"t": [np.nan, 9, 9], "s": [1, np.nan, 1]}, "t", "s", 5)
    assert_allclose(gaps[["t", "s"]], [[np.nan, 1], [9, np.nan], [5, 0], [9, 1]])
    for data, cuts, message in [
        (drs.drop(columns="time"), 5, "no column 'time'"),
        (cut, 5, "column 'episode' already"),
        (drs, [5, np.nan], "cuts is infinite or NaN"),
        (drs.assign(start=50), 5, "not after the start"),
        (drs.assign(status="dead"), 5, "holds 'dead'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fm.split(data, "time", "status", cuts)


@pytest.mark.parametrize("theta", [1e-6, 0.3, 2, 30])
def test_median_ratio_in_closed_form(drs, theta):
    gamma, lognormal = (fit(DRS, drs, frailty=f, theta=theta, method="mle") for f in FAMILIES[:2])
    expected = [
        np.log(stats.f.ppf(0.75, 2 / theta, 2 / theta)),
        stats.norm.ppf(0.75) * (2 * theta) ** 0.5,
    ]
    assert_allclose(
        np.log([gamma.median_hazard_ratio, lognormal.median_hazard_ratio]), expected, 1e-5
    )


@pytest.mark.parametrize("frailty", FAMILIES[2:])
def test_median_ratio_by_simulation(drs, frailty):
    res = fit(DRS, drs, frailty=frailty, method="mle")
    logs = np.log(res.model.family.sample(res.theta, 400_000, 1))
    assert np.mean(np.abs(np.diff(logs)) < np.log(res.median_hazard_ratio)) == pytest.approx(
        0.5, abs=0.003
    )
    held = fit(DRS, drs, frailty=frailty, theta=res.model.family.independence)
    assert held.median_hazard_ratio == 1


@pytest.mark.parametrize("kind", ["marginal", "within"])
def test_concordance_by_counting_every_pair(kind):
    rats = dataset("rats").assign(start=lambda d: d.time // 3, w=lambda d: 1 + d.litter % 3 / 2)
    formula = "Surv(start, time, status) ~ rx + I(litter % 4) + strata(sex) + cluster(litter)"
    res = fit(formula, rats, weights="w", cov_type="sandwich", ties="efron")
    columns = rats.assign(risk=res.predict(), sex=rats.sex == "f")[
        ["start", "time", "status", "sex", "litter", "risk"]
    ]
    (_, time, event, sex, litter, risk), other = (
        columns.to_numpy(float).T[:, :, None],
        columns.to_numpy(float).T,
    )
    outlasts = (other[1] > time) | ((other[1] == time) & (other[2] == 0))
    pair = event * outlasts * (other[0] < time) * (other[3] == sex)
    pair *= (other[4] == litter) | (kind == "marginal")
    score = (1 + np.sign(np.round(risk - other[5], 12))) / 2

    def estimate(weight):
        weights = pair * np.outer(weight, weight if kind == "marginal" else np.ones(len(weight)))
        return np.sum(weights * score) / weights.sum()

    slopes = [
        estimate(rats.w * (1 + 1e-20j * (rats.litter == k))).imag for k in rats.litter.unique()
    ]
    found = res.concordance(kind)
    assert_allclose([found.estimate, found.se], [estimate(rats.w), 1e20 * np.linalg.norm(slopes)])
