"""The short cuts that only large data take: each must end where the plain road does."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixed_support import FORMULAS, mixed, related
from support import SIMULATED, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels._native import tilted
from frailtymodels._utils import _threads
from frailtymodels._utils._sorting import dense_rank, sorted_order
from frailtymodels.estimation import _start
from frailtymodels.estimation.pseudo import _estimator


@pytest.fixture(scope="module")
def pairs():
    data = fm.simulate(6000, theta=1.5, rng=4)
    return data.assign(w=1 + data.family % 3, s=data.family // 16 % 2)


def numbers(res):
    cumhaz = res.baseline_cumhaz([60.0, 120.0]).to_numpy().ravel()
    return np.hstack([res.params, res.bse, res.llf, cumhaz])


def without_pilot(monkeypatch):
    monkeypatch.setattr(_start, "thinned", lambda data: None)
    monkeypatch.setattr(_start, "thinned_within", lambda data: None)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"frailty": "lognormal", "weights": "w"},
        {"frailty": "pvf"},  # at its boundary
        {"frailty": "invgauss", "theta": 2.0},
        {"method": "mle"},
    ],
)
def test_a_pilot_changes_no_result(pairs, options, monkeypatch):
    approach, steps = _estimator.approach, []

    def counted(*arguments):
        steps.append((found := approach(*arguments))[1])
        return found

    monkeypatch.setattr(_estimator, "approach", counted)
    with ignoring():
        quick = fit(SIMULATED, pairs, **options)
        without_pilot(monkeypatch)
        plain = fit(SIMULATED, pairs, **options)
    assert quick.converged and quick.at_boundary == plain.at_boundary
    assert "method" in options or steps[0] >= 2
    np.testing.assert_allclose(quick.params, plain.params, rtol=2e-8)
    np.testing.assert_allclose(numbers(quick), numbers(plain), rtol=1e-7)


@pytest.mark.parametrize("factor", [-1.0, 0.0, 1e-6, 1e6, np.nan])
def test_a_wrong_guide_only_costs_time(pairs, factor, monkeypatch):
    right, approach = fit(SIMULATED, pairs), _estimator.approach
    monkeypatch.setattr(
        _estimator, "approach", lambda f, z, guide, *rest: approach(f, z, factor * guide, *rest)
    )
    np.testing.assert_allclose(numbers(fit(SIMULATED, pairs)), numbers(right), rtol=1e-7)


def test_maxiter_counts_the_approach(pairs):
    with pytest.warns(fm.ConvergenceWarning):
        res = fit(SIMULATED, pairs, maxiter=1)
    assert not res.converged and res.mle_retvals["iterations"] == 1


def test_large_clusters_start_from_some_of_their_rows(monkeypatch):
    data = fm.simulate(30, 100, beta=[0.5], theta=0.5, censor_rate=0.05, rng=1)
    formula = "Surv(time, status) ~ Z1 + cluster(family)"
    model = fm.SharedFrailty.from_formula(formula, data, frailty="lognormal")
    assert 250 < len(_start.thinned_within(model._data_to_fit()).time) < 350
    quick = model.fit()
    without_pilot(monkeypatch)
    np.testing.assert_allclose(numbers(quick), numbers(model.fit()), rtol=1e-7)


def test_a_runaway_coefficient_is_found_in_large_data(pairs):
    data = pairs.assign(never=(1 - pairs.status) * (pairs.family % 3 == 0))
    with pytest.warns(fm.ConvergenceWarning, match="never"):
        assert np.isnan(fit(SIMULATED + " + never", data).bse["never"])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        (" + strata(s)", {"frailty": "lognormal", "weights": "w"}),
        ("", {"center": False}),
        ("", {"method": "mle"}),
    ],
)
def test_threads_change_no_digit(pairs, terms, options, monkeypatch):
    monkeypatch.setattr(_threads, "_WORTH_THREADS", 0)
    monkeypatch.setattr(_threads, "_CHUNK", 1000)
    start, started, found = threading.Thread.start, [], []
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(start(self)))
    for n_jobs in (1, 2, 3):
        with ignoring():
            res = fit(SIMULATED + terms, pairs, n_jobs=n_jobs, **options)
        found.append([*numbers(res), res._fit.estimate.diagnostics.gain])
        assert bool(started) == (n_jobs > 1)
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(found[0], found[2])


@pytest.mark.parametrize("name", FORMULAS)
def test_threads_change_no_digit_of_several_effects(name, monkeypatch):
    monkeypatch.setattr(_threads, "_WORTH_THREADS", 0)
    monkeypatch.setattr(tilted, "_CHUNK", 64)
    data = dataset(name)
    given = {"relatedness": related(data)} if name == "pedigree" else {}
    one, two = (mixed(FORMULAS[name], data, n_jobs=n, **given) for n in (1, 2))
    assert one.params.equals(two.params) and one.bse.equals(two.bse)


def test_a_failure_on_another_thread_is_raised():
    begun = threading.Event()

    def fail():
        begun.set()
        return np.ones(1) / 0

    with (
        _threads.allow_threads(2, 10**6),
        np.errstate(divide="raise"),
        pytest.raises(FloatingPointError),
    ):
        _threads.run_concurrently(begun.wait, fail)


def test_ctrl_c_ends_the_other_thread_too():
    begun = threading.Event()

    def interrupt():
        begun.wait()
        raise KeyboardInterrupt

    def endless():
        begun.set()
        while True:
            _threads.end_if_abandoned()

    before = threading.active_count()
    with _threads.allow_threads(2, 10**6), pytest.raises(KeyboardInterrupt):
        _threads.run_concurrently(interrupt, endless)
    assert threading.active_count() == before


@given(
    seed=st.integers(0, 1000), kind=st.sampled_from(["close", "wide", "zeros", "huge", "negative"])
)
def test_packed_sort_matches_numpy(seed, kind):
    rng = np.random.default_rng(seed)
    values = {
        "close": 1 + rng.integers(0, 5000, 3000) * 2.0**-52,
        "wide": np.exp(rng.uniform(-700, 700, 3000)),
        "zeros": rng.choice([0.0, -0.0, 5e-324, 1.0, np.inf], 3000),
        "huge": 2**62 + rng.integers(0, 5000, 3000),
        "negative": rng.integers(-50, 50, 3000),
    }[kind]
    np.testing.assert_array_equal(sorted_order(values), np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(dense_rank(values), np.unique(values, return_inverse=True)[1])
