"""Intervals for a fitted cluster's own frailty, curves and hazard ratios."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import DRS, fit, jacobian

import frailtymodels as fm
from frailtymodels.families._tilted_normal import tilted_quantiles
from frailtymodels.prediction import _curves

SHARED = "Surv(time, status) ~ x + cluster(g)"
MIXED = "Surv(time, status) ~ x + (1 | g)"


def sample(seed, groups, size, normal=False, slope_sd=0.0):
    """A unit exponential baseline, so a row's true hazard is w exp((0.7 + slope) x)."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    w = np.exp(rng.normal(0, 0.5**0.5, groups)) if normal else rng.gamma(2, 0.5, groups)
    x, end = rng.integers(0, 2, len(g)), rng.uniform(1, 4, len(g))
    effect = 0.7 + rng.normal(0, slope_sd, groups)[g]
    time = rng.exponential(size=len(g)) / w[g] / np.exp(effect * x)
    columns = {"g": g, "x": x, "w": w[g], "effect": effect}
    return pd.DataFrame(columns | {"time": np.minimum(time, end), "status": time <= end})


def covered(band, truth):
    return (np.ravel(band.lower) < np.ravel(truth)) & (np.ravel(truth) < np.ravel(band.upper))


@pytest.mark.parametrize("mixed", [False, True])
def test_every_prediction_covers_the_clusters_own_value(mixed):
    data = sample(1, 600, 6, normal=mixed)
    kind, formula = (fm.MixedFrailty, MIXED) if mixed else (fm.SharedFrailty, SHARED)
    res = kind.from_formula(formula, data, baseline="weibull").fit()
    new = data.drop_duplicates("g")
    rate = (new.w * np.exp(0.7 * new.x)).to_numpy()
    truths = {
        res.predict_survival: np.exp(-0.5 * rate),
        res.predict_cumhaz: 0.5 * rate,
        res.predict_events: 0.5 * rate,
        res.predict_hazard: rate,
        res.predict_rmst: -np.expm1(-0.5 * rate) / rate,
        res.predict_quantile: np.log(2) / rate,
    }
    for predict, truth in truths.items():
        assert 0.925 < covered(predict(new, 0.5, "cluster", 0.05), truth).mean() < 0.975


def test_with_known_estimates_the_band_is_the_gamma_posteriors():
    data = sample(2, 20_000, 3)
    res = fit(SHARED, data, baseline="exponential")
    new, own = data.drop_duplicates("g")[:30], res.frailties()[:30]
    shape = 1 / res.theta + own.events.to_numpy()
    law = stats.gamma(shape, scale=own["mean"] / shape)
    assert_allclose(own[["sd", "lower", "upper"]].T, [law.std(), *law.interval(0.95)], 0.003)
    u = res.predict_cumhaz(new, 1, "conditional").iloc[0].to_numpy()
    count = res.predict_events(new, 1, "cluster", 0.05)
    assert_allclose(np.vstack(count[1:]), u * [law.std(), *law.interval(0.95)], 0.003)

    # To have come through a time without an event lowers the frailty.
    later = res.predict_cumhaz(new, 2, "cluster", 0.05, start=1)
    law = stats.gamma(shape, scale=1 / (shape / own["mean"] + u))
    assert_allclose(np.vstack(later[2:]), u * law.interval(0.95), 0.003)


def test_a_frailtys_sd_adds_the_delta_method_of_its_mean():
    data = sample(3, 12, 80)
    res = fit(SHARED, data, baseline="exponential")
    events = data.groupby("g").status.sum().to_numpy()

    def posterior(params):
        beta, theta, rate = params
        hazard = np.bincount(data.g, rate * data.time * np.exp(beta * data.x))
        return stats.gamma(1 / theta + events, scale=1 / (1 / theta + hazard))

    slopes = jacobian(lambda params: posterior(params).mean(), res.params.to_numpy())
    estimation = np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T)
    assert_allclose(res.frailties().sd ** 2, posterior(res.params).var() + estimation, 0.005)


def test_effects_of_a_few_large_groups_count_their_common_level():
    """The groups' mean has the variance var / groups, and no size of group makes that small."""
    res = fm.MixedFrailty.from_formula(MIXED, sample(4, 12, 1000, normal=True)).fit()
    level_sd = np.sqrt(res.params["var(1 | g)"] / 12)
    table = res.random_effects("g")
    assert_allclose(table.sd, level_sd, 0.05)
    assert_allclose((table.upper - table.lower) / 2, stats.t(12).ppf(0.975) * level_sd, 0.05)
    assert_allclose(res.frailties()[["lower", "upper"]], np.exp(table[["lower", "upper"]]))


@pytest.mark.parametrize(("events", "hazard", "variance"), [(0, 1, 2), (1, 0.1, 1), (300, 90, 0.5)])
def test_tilted_quantiles_match_a_fine_grid(events, hazard, variance):
    eta, scores = np.linspace(-12, 8, 4_000_001), np.array([-2.8, -1.96, 0, 1e-5, 1.96, 2.8])
    log_density = events * eta - hazard * np.exp(eta) - (eta - 0.3) ** 2 / (2 * variance)
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    found = tilted_quantiles(scores, *np.array([[events], [hazard], [0.3], [variance]], float))
    assert_allclose(special.ndtri(np.interp(found[:, 0], eta, mass / mass[-1])), scores, atol=2e-4)


def test_a_contrast_in_a_centre_has_that_centres_slope():
    data = sample(5, 60, 150, normal=True, slope_sd=0.6)
    res = fm.MixedFrailty.from_formula("Surv(time, status) ~ x + (1 + x | g)", data).fit()
    treated = pd.DataFrame({"x": 1, "g": np.arange(60)})
    sides = treated, treated.assign(x=0)
    own = res.contrast(*sides, kind="cluster")
    slopes = res.random_effects("g").loc["x", "mean"]
    assert_allclose(own.coef, res.params["x"] + slopes, atol=1e-7)
    assert covered(own, np.exp(data.groupby("g").effect.first())).mean() > 0.88
    # A large centre's own ratio is about as sure as in a fit to that centre alone.
    assert_allclose(own.se, 2 / np.sqrt(data.groupby("g").status.sum()), 0.2)

    with pytest.warns(fm.FrailtyWarning, match="rows name g.*kind='cluster'"):
        average = res.contrast(*sides)
    assert_allclose(average, res.contrast(*sides, kind="conditional"))
    assert_allclose(average.coef, res.contrast({"x": 1}, {"x": 0}).coef[0])
    with pytest.warns(fm.DataWarning, match="no group that the fit has seen"):
        new = res.contrast({"x": [1, np.nan], "g": -1}, {"x": 0, "g": -1}, kind="cluster")
    assert_allclose(new, [average.iloc[0], [np.nan] * 7], 1e-5)


def test_a_contrast_between_two_clusters_has_their_frailties():
    data = sample(6, 5000, 4)
    res = fit(SHARED, data, baseline="exponential")
    own = res.frailties()[:3]
    shape = 1 / res.theta + own.events.to_numpy()
    log_mean = special.digamma(shape) + np.log(own["mean"].to_numpy() / shape)
    rows, reference = {"x": 0, "g": [0, 1, 2]}, {"x": 0, "g": 0}
    found = res.contrast(rows, reference, kind="cluster")
    assert_allclose(found.coef, log_mean - log_mean[0], atol=1e-3)
    variance = special.polygamma(1, shape)
    assert_allclose(found.se**2, [0, *(variance[1:] + variance[0])], 0.005, 1e-12)
    ratio = res.predict_hazard(rows, 0.01, "cluster", 0.05, reference=reference)
    assert_allclose(np.vstack(ratio[2:]), found[["lower", "upper"]].T, 0.005)


def test_many_bands_are_found_in_pieces(drs, monkeypatch):
    res, times = fit(DRS, drs, baseline="weibull"), np.linspace(1, 60, 200)
    methods = res.predict_survival, res.predict_events, res.predict_hazard
    whole = [predict(drs, times, alpha=0.05) for predict in methods]
    monkeypatch.setattr(_curves, "_PIECE", 2000)
    for predict, expected in zip(methods, whole, strict=True):
        tracemalloc.start()
        found = predict(drs, times, alpha=0.05)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_allclose(found, expected, 1e-7)
        assert peak < 2 * np.array(found).nbytes


def test_answers_that_cannot_fit_are_refused_at_once(drs):
    res, many = fit(DRS + " + age_at_onset", drs), np.linspace(0.1, 0.9, 50_000)
    with pytest.raises(ValueError, match=r"5,000 settings at 5,000 times .* 2,000,000 means"):
        res.standardize({"age_at_onset": many[:5000]}, many[:5000])
    with pytest.raises(ValueError, match="limit is 100,000"):
        res.standardize({"age_at_onset": many, "treated": many}, 1)
    for predict in res.predict_quantile, res.predict_rmst:
        with pytest.raises(ValueError, match="10,000,000 values"):
            predict(drs, many, alpha=0.05)
