"""Cross-validated scores must not be biased by the differences between the folds' fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels.scores._across_folds import HeldOut, gather
from frailtymodels.scores._folds import assign_folds


@pytest.mark.parametrize("rows", [60, 5000])
def test_fits_that_agree_on_the_order_keep_it_across_folds(rows):
    rng = np.random.default_rng(0)
    x, fold = rng.integers(0, 30, rows) / 30, np.arange(rows) % 3
    fits = [0.2 + 0.1 * x, 0.5 + 0.4 * x**2, 0.1 + 0.8 * x]
    parts = [HeldOut.among(each[None], fold == k) for k, each in enumerate(fits)]
    risk, aligned = gather(parts, fold)
    assert_allclose(risk[0], np.choose(fold, fits))
    assert_allclose(aligned[0], np.mean(fits, axis=0), atol=1e-10)
    assert_allclose(stats.rankdata(aligned[0]), stats.rankdata(x))


def test_a_model_without_covariates_scores_as_chance():
    model = fm.SharedFrailty.from_formula("Surv(time, status) ~ 1", dataset("drs"))
    found = model.cross_validate(48, 10, rng=1).table.estimate
    assert_allclose([found["auc", 48], found["uno_c", 48]], 0.5)
    assert abs(found["ipa", 48]) < 1e-4 and np.isnan(found["slope", 48])


def test_one_strong_factor_ranks_as_it_does_in_the_whole_fit():
    res = fit(DRS, dataset("drs"))
    crossed, own = res.model.cross_validate(48, rng=1), res.validate(times=48)
    ranks = ["auc", "uno_c"]
    assert_allclose(crossed.table.loc[ranks], own.table.loc[ranks])


def test_overfitting_still_shows():
    rng, names = np.random.default_rng(0), [f"n{k}" for k in range(30)]
    data = dataset("drs").assign(**{name: rng.normal(size=394) for name in names})
    res = fit("Surv(time, status) ~ " + " + ".join(names), data)
    crossed = res.model.cross_validate(48, rng=1).table
    assert crossed.upper["auc", 48] < res.validate(times=48).table.estimate["auc", 48]
    assert crossed.upper["slope", 48] < 0.7


def test_the_index_is_the_gain_over_the_other_folds_risk():
    data = dataset("drs").assign(status=1)
    with ignoring():
        found = fit("Surv(time, status) ~ treated", data).model.cross_validate(30, rng=1)
    fold, outcome = assign_folds(np.arange(394), 5, "clusters", 1), (data.time <= 30).to_numpy()
    null = np.array([outcome[fold != k].mean() for k in fold])
    expected = 1 - np.mean((found.risks[30] - outcome) ** 2) / np.mean((null - outcome) ** 2)
    assert_allclose(found.table.estimate["ipa", 30], expected)
