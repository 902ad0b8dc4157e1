"""The questions that follow a fit with several normal effects."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import DRS, dataset, few_groups, fit, jacobian

import frailtymodels as fm

TERMS = {
    "nested": "(1 | site/patient)",
    "crossed": "(1 | doctor) + (1 | area)",
    "slopes": "(1 + z | site)",
    "pedigree": "(1 | id)",
}
GROUPS = {"nested": "site", "crossed": ["doctor", "area"], "slopes": "site", "pedigree": "family"}


@functools.cache
def rows(name):
    data = dataset(name)
    return data.assign(z=data.x + np.random.default_rng(0).normal(size=len(data)) / 3)


@functools.cache
def fitted(name, terms="x + z", baseline="nonparametric"):
    data = rows(name)
    related = {"id": fm.pedigree(data.id, data.father, data.mother)} if name == "pedigree" else None
    formula = f"Surv(time, status) ~ {terms} + {TERMS[name]}"
    return fm.MixedFrailty.from_formula(formula, data, relatedness=related, baseline=baseline).fit()


def clustered(values, data, groups):
    """The variance of a sum, in one grouping or in two."""

    def variance(by):
        return np.sum(pd.Series(values).groupby([data[name] for name in by]).sum() ** 2)

    if isinstance(groups, str):
        return variance([groups])
    each = [variance([name]) for name in groups]
    return max(sum(each) - variance(groups), *each)


@pytest.mark.parametrize("name", TERMS)
def test_standardize(name):
    res, data = fitted(name, baseline="exponential"), rows(name)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def survival(params):
        x, z, *theta, rate = params
        variance = np.full(len(data), sum(theta))
        if name == "slopes":
            a, b, correlation = theta
            variance = (a + b * data.z**2 + 2 * correlation * np.sqrt(a * b) * data.z).to_numpy()
        linear = x + z * data.z.to_numpy() + np.sqrt(variance) * nodes[:, None]
        return weights @ np.exp(-rate * np.exp(linear)) / weights.sum()

    each = survival(res.params)
    slope = jacobian(lambda x: survival(x).mean(), res.params.to_numpy(), 1e-6)
    sampling = clustered((each - each.mean()) / len(data), data, GROUPS[name])
    expected = [each.mean(), np.sqrt(slope @ res.cov_params() @ slope + sampling)]
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(found.standardize({"x": 1}, 1).iloc[0, :2], expected, 1e-4)
    assert_allclose(res.standardize({"x": 1}, 1, data=data).iloc[0, :2], expected, 1e-4)


@pytest.mark.parametrize("name", TERMS)
def test_areas_and_counts(name):
    res, data = fitted(name), rows(name)
    grid = np.r_[0, 0.2, data.time[data.time < 0.6]]
    for kind in ("marginal", "cluster"):
        curve = res.predict_survival(data[:3], np.sort(grid), kind)
        later = (curve / curve.loc[0.2]).clip(upper=1)
        found = res.predict_rmst(data[:3], 0.6, kind, 0.05, start=0.2)
        assert_allclose(found.estimate.iloc[0], np.diff([*curve.index, 0.6]) @ later, 1e-6)
        assert ((found.se > 0) & (found.se < 0.1)).all(axis=None)
        # At first the cumulative hazard is the mean count.
        first = curve.index[curve.iloc[:, 0] < 1][0]
        count = res.predict_events(data[:3], first, kind, 0.05)
        hazard = res.predict_cumhaz(data[:3], first, kind, 0.05)
        assert_allclose(count[:2], hazard[:2], 0.02)
    for which in ("rmst", "events"):
        means = getattr(res, f"predict_{which}")(data.assign(x=0), 0.6).mean(axis=1)
        assert_allclose(res.standardize({"x": 0}, 0.6, which=which).estimate, means, 1e-7)


@pytest.mark.parametrize("name", TERMS)
def test_tables_and_measures(name):
    res, small, data = fitted(name), fitted(name, "x"), rows(name)
    gain = 2 * (res.llf - small.llf)
    assert_allclose(
        [res.anova().statistic["z"], fm.anova(small, res).statistic[1]], gain, atol=1e-4
    )
    assert_allclose(fm.rank_models([small, res]).aic.sort_index(), [small.aic, res.aic])
    ratio = res.contrast({"x": 1, "z": 0}, {"x": 0, "z": 0})[["hazard_ratio", "lower", "upper"]]
    assert_allclose(ratio, res.hazard_ratios()[:1])
    assert_allclose(res.compare_levels("x").estimate, -res.params["x"])
    variances = res.params.filter(like="var(1 |")
    expected = np.exp(np.sqrt(2 * variances) * stats.norm.ppf(0.75))
    pd.testing.assert_series_equal(res.median_hazard_ratio, expected, check_names=False)

    time, risk = data.time.to_numpy(), res.predict().to_numpy()
    event = data.status.to_numpy() == 1
    pair = event[:, None] & ((time > time[:, None]) | ((time == time[:, None]) & ~event))
    right = risk < risk[:, None]
    found, residual = res.concordance(), pair * (right - right[pair].mean()) / pair.sum()
    variance = clustered(residual.sum(axis=0) + residual.sum(axis=1), data, GROUPS[name])
    assert_allclose([found.estimate, found.se**2], [right[pair].mean(), variance])
    inner = data.groupby(["site", "patient"] if name == "nested" else GROUPS[name]).ngroup().values
    assert_allclose(
        res.concordance("within").estimate, right[pair & (inner == inner[:, None])].mean()
    )
    if name == "crossed":
        with pytest.raises(ValueError, match="dfbeta needs independent blocks"):
            res.dfbeta  # noqa: B018
    else:
        assert_allclose(
            np.linalg.norm(res.dfbeta, axis=0), res.model.fit(cov_type="sandwich").bse, 1e-3
        )


def test_one_intercept_is_the_lognormal_frailty(drs):
    formula = DRS + " + age_at_onset"
    shared = fit(formula, drs, frailty="lognormal", method="mle", ties="efron", cov_type="sandwich")
    mixed = fm.MixedFrailty.from_formula(formula, drs).fit(cov_type="sandwich")
    for ask in (
        lambda r: r.standardize({"treated": [0, 1]}, 40, which="rmst", contrast="ratio"),
        lambda r: r.predict_events(drs[:4], 40, "cluster", 0.05, start=9),
        lambda r: r.predict_rmst(drs[:4], 40, "cluster", 0.05),
        lambda r: r.predict_quantile(drs[:1], 0.2, alpha=0.05, start=9),
        lambda r: r.dfbeta / r.bse + 1,
        lambda r: r.median_hazard_ratio,
    ):
        assert_allclose(ask(mixed), ask(shared), 1e-4)
    assert fm.rank_models([shared, mixed]).delta.max() < 1e-4


def test_correlations_are_pooled_on_fishers_scale():
    data, formula = rows("slopes"), "Surv(time, status) ~ x + (1 + x | site)"
    frames = (data.assign(x=data.x.mask(data.index % 20 == k, 1)) for k in range(2))
    fits = [fm.MixedFrailty.from_formula(formula, frame).fit() for frame in frames]
    name = "corr(1, x | site)"
    expected = np.tanh(np.mean([np.arctanh(each.params[name]) for each in fits]))
    assert_allclose(fm.pool(fits).params[name], expected)


@few_groups
def test_a_recurring_subject_within_a_centre_counts_once():
    cgd, at = dataset("cgd"), {"treat": "placebo"}
    formula = "Surv(tstart, tstop, status) ~ treat + age + (1 | center/id)"
    with pytest.warns(fm.BoundaryWarning):
        res = fm.MixedFrailty.from_formula(formula, cgd).fit()
    once = res.standardize(at, 300, which="events", data=cgd.drop_duplicates("id"))
    assert_allclose(res.standardize(at, 300, which="events"), once)
    with pytest.warns(fm.FrailtyWarning, match="only 13 clusters"):
        res.concordance()
