import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from support import DRS, SIMULATED, fit

import frailtymodels as fm
from frailtymodels import results
from frailtymodels._utils._parallel import root_seed
from frailtymodels.uncertainty import _bootstrap

DATA = fm.simulate(theta=1, rng=1)


@pytest.mark.parametrize(
    "options", [{"frailty": "invgauss"}, {"method": "mle"}, {"baseline": "weibull"}]
)
def test_replicate_is_a_weighted_fit(options):
    boot = fit(SIMULATED, DATA, **options).bootstrap(2, rng=3)
    weights = pd.Series(
        np.random.default_rng([root_seed(3), 1]).standard_exponential(300), range(1, 301)
    )
    # The pseudo-likelihood's centre stays that of the fit.
    centred = DATA.assign(Z1=DATA.Z1 - DATA.Z1.mean(), Z2=DATA.Z2 - DATA.Z2.mean())
    again = fit(SIMULATED, centred, weights=weights, center=False, cov_type="sandwich", **options)
    np.testing.assert_allclose(boot.draws.iloc[1, :3], again.params[:3], 1e-6)


@pytest.mark.parametrize("options", [{}, {"baseline": "weibull", "cov_type": "sandwich"}])
def test_bootstrap_is_close_to_the_sandwich(options):
    res = fit(SIMULATED + " + strata(rep)", DATA, **options)
    boot = res.bootstrap(300, rng=1, progress=False)
    np.testing.assert_allclose(boot.bse, res.bse, rtol=0.15)
    table = res.baseline_table([60, 90], bootstrap=boot)
    np.testing.assert_allclose(table.se, res.baseline_table([60, 90]).se, rtol=0.15)
    joint = boot.cov_params([60, 90])
    assert joint.index[-1] == "cumhaz(90)[2]"
    np.testing.assert_allclose(np.sqrt(np.diag(joint))[-4:], table.se, rtol=0.02)
    np.testing.assert_allclose(boot.conf_int(0.1), np.quantile(boot.draws, [0.05, 0.95], axis=0).T)


def test_as_cov_type(drs):
    res = fit(DRS, drs, cov_type="bootstrap", reps=30, rng=2)
    boot = res.bootstrap(30, rng=2)
    pd.testing.assert_series_equal(res.bse, boot.bse)
    pd.testing.assert_frame_equal(
        res.baseline_table([20]), res.baseline_table([20], bootstrap=boot)
    )
    assert np.isfinite(res.predict_survival(drs[:2], [20], "cluster", 0.05).se).all(axis=None)


def test_long_baselines_are_kept_on_a_grid(monkeypatch):
    data = fm.simulate(3000, rng=1)
    exact = fit(SIMULATED, data).bootstrap(40, rng=1).cov_params([50, 80])
    monkeypatch.setattr(_bootstrap, "_KEPT_VALUES", 1)
    gridded = fit(SIMULATED, data).bootstrap(40, rng=1).cov_params([50, 80])
    np.testing.assert_allclose(np.diag(gridded), np.diag(exact), rtol=0.03)


def test_same_seed_is_not_recomputed(res, monkeypatch):
    first = res.bootstrap(5, rng=1)
    monkeypatch.setattr(results._estimates, "run_bootstrap", None)
    assert res.bootstrap(5, rng=1).draws.equals(first.draws)


def test_failures_are_counted(drs):
    res = fit(DRS, drs, start_params=fit(DRS, drs).params, maxiter=4)
    with pytest.warns(fm.ConvergenceWarning, match="bootstrap replicates failed"):
        boot = res.bootstrap(40, rng=1)
    assert 0 < boot.n_failed == 40 - len(boot.draws) and "ran out of iterations" in repr(boot)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_change_the_draws(drs, res, backend):
    with parallel_config(backend):
        parallel = fit(DRS, drs).bootstrap(12, rng=1, n_jobs=2)
    assert parallel.draws.equals(res.bootstrap(12, rng=1).draws)
