"""Tests, contrasts, predictions and tables after imputation, against Rubin's rules by hand."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.mice import MICE, MICEData
from support import dataset, fit, ignoring

import frailtymodels as fm

FORMULA = "Surv(time, status) ~ treated + band + cluster(subject_id)"
ROW = {"treated": 1, "band": "b"}


@functools.cache
def fits():
    data, rng = dataset("drs"), np.random.default_rng(0)
    lost = rng.random(len(data)) < 0.3
    band = np.array(list("abc"))[np.digitize(data.age_at_onset, [12, 30])]
    return [
        fit(FORMULA, data.assign(band=np.where(lost, rng.permutation(band), band)), method="mle")
        for _ in range(5)
    ]


def rubin(values, errors):
    """Return the estimate, its error, and the half-width of its interval in very large data."""
    between = 1.2 * np.var(values, ddof=1)
    total = np.mean(np.square(errors)) + between
    return np.mean(values), total**0.5, stats.t(4 * (total / between) ** 2).isf(0.025) * total**0.5


@pytest.fixture
def pooled():
    return fm.pool(fits(), df_complete=1e12)


def test_contrasts_follow_rubins_rules(pooled):
    other = ROW | {"band": "c"}
    each = [res.contrast(ROW, other) for res in fits()]
    mean, se, reach = rubin([x.coef[0] for x in each], [x.se[0] for x in each])
    found = pooled.contrast(ROW, other).iloc[0]
    assert_allclose([found.coef, found.se, np.log(found.upper)], [mean, se, mean + reach])
    found = pooled.compare_levels("band", adjust="none").loc["b - c"]
    assert_allclose([found.estimate, found.upper], [mean, mean + reach])


def test_predictions_follow_rubins_rules(pooled):
    each = [res.predict_cumhaz(ROW, 36, alpha=0.05).to_frame().iloc[0] for res in fits()]
    mean, _, reach = rubin([np.log(x.estimate) for x in each], [x.se / x.estimate for x in each])
    found = pooled.predict_survival(ROW, [0, 36], alpha=0.05).to_frame()
    expected = [[1, 1, 1], np.exp(-np.exp([mean, mean + reach, mean - reach]))]
    assert_allclose(found[["estimate", "lower", "upper"]], expected)
    assert_allclose(pooled.predict_survival(ROW, [0, 36])[0], found.estimate)

    asked = {"at": {"band": ["a", "c"]}, "times": 36, "contrast": "difference"}
    each = [res.standardize(**asked).iloc[1] for res in fits()]
    mean, se, reach = rubin([x.estimate for x in each], [x.se for x in each])
    assert_allclose(pooled.standardize(**asked).iloc[1], [mean, se, mean - reach, mean + reach])


def test_terms_are_tested_by_d1(pooled):
    names = ["band[T.b]", "band[T.c]"]
    draws = np.array([res.params[names] for res in fits()])
    inverse = np.linalg.inv(np.mean([res.cov_params().loc[names, names] for res in fits()], axis=0))
    r = 1.2 * np.trace(np.cov(draws.T) @ inverse) / 2
    statistic = draws.mean(axis=0) @ inverse @ draws.mean(axis=0) / (2 * (1 + r))
    df = 4 + 4 * (1 + 0.75 / r) ** 2
    found = pooled.wald_test_terms().table.loc["band"]
    assert_allclose(found, [statistic, stats.f(2, df).sf(statistic), 2, df])
    small = fm.pool(fits())
    assert small.wald_test_terms().table.pvalue["treated"] == pytest.approx(
        small.pvalues["treated"]
    )


def test_tables_show_the_pooled_numbers():
    pooled = fm.pool(fits())
    ratios = pooled.hazard_ratios().sort_values("hazard_ratio")
    for shown in (pooled.report().data, pooled.plot_hazard_ratios().plot_data):
        shown = shown[shown.kind == "estimate"].sort_values("hazard_ratio")
        assert_allclose(shown[ratios.columns], ratios)
    assert f"{pooled.conf_int().loc['theta', 1]:.2f})" in pooled.report().as_text()
    for layout in ("coefficients", "report"):
        text = fm.compare({"one": fits()[0], "pooled": pooled}, layout=layout).as_text()
        assert "pooled: Pooled over 5 imputations" in text and "No AIC" in text
    with pytest.raises(ValueError, match="pooled over imputations"):
        fm.anova(fits()[0], pooled)


def test_statsmodels_mice_can_be_pooled(drs):
    data = drs[["subject_id", "time", "status", "treated", "age_at_onset"]]
    data = data.assign(age_at_onset=data.age_at_onset.mask(data.index % 7 == 0))
    formula = "Surv(time, status) ~ treated + age_at_onset + cluster(subject_id)"
    with ignoring(Warning):
        theirs = MICE(formula, fm.SharedFrailty, MICEData(data), n_skip=0).fit(1, 3)
    assert_allclose(fm.pool(theirs).params[:2], theirs.params[:2])
    assert_allclose(fm.pool(theirs).bse[:2], theirs.bse[:2])
