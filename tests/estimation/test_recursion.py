"""The forward and backward passes: against a plain twin, differences, and each other."""

import _thread
import signal
import subprocess
import sys
import threading

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PSEUDO_FAMILIES, SIMULATED, fit, ignoring, jacobian

import frailtymodels as fm
from frailtymodels._native import calls, recursion
from frailtymodels.baselines._curves import BaselineSums


def problem(data, formula=SIMULATED, **options):
    options = {"method": "score"} | options
    options = {"method": "score", "maxiter": 0, "integration": "builtin"} | options
    with ignoring():
        return fit(formula, data, weights="w", **options)._fit.problem("")


def small(strata):
    data = fm.simulate(14, fm.truncated_poisson(2.5), theta=0.7, round_base=5, rng=3)
    data["w"] = 1 + data.family % 3 / 2
    data["s"] = {"none": 0, "nested": data.family % 3, "spanning": data.rep % 2}[strata]
    return data


STRATIFIED = SIMULATED + " + strata(s)"


@pytest.mark.parametrize("strata", ["none", "nested", "spanning"])
@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
def test_forward_pass_matches_the_plain_twin(frailty, strata):
    data, beta = small(strata), np.array([0.4, -0.7])
    solver = problem(data, STRATIFIED, frailty=frailty, ties="breslow", center=False)
    point = solver.estimator.evaluate(solver.scaling.working(beta), 0.6)
    rows = solver.data
    arrays = (
        rows.time,
        rows.status,
        np.exp(rows.exog @ beta),
        rows.cluster,
        rows.stratum,
        rows.weights,
    )
    found = solver.scale.parameters(point).cumhaz_at_zero(rows.stratum, rows.time)
    np.testing.assert_allclose(found, plain.recursion(frailty, 0.6, *arrays), rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"ties": "breslow"}, {"ties": "sequential", "center": False}]
)
@pytest.mark.parametrize("strata", ["none", "nested", "spanning"])
@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
def test_jacobian_and_influence_match_finite_differences(frailty, strata, options):
    estimator = problem(small(strata), STRATIFIED, frailty=frailty, **options).estimator
    x, weights = np.array([0.4, -0.7, 0.6]), estimator.sample.weight
    point = estimator.evaluate(x[:-1], x[-1])
    by_params = jacobian(lambda x: estimator.evaluate(x[:-1], x[-1]).equations.score, x)
    np.testing.assert_allclose(point.jacobian, by_params, rtol=1e-5, atol=1e-6)

    def score(w):
        return estimator.reweighted(w / weights).evaluate(x[:-1], x[-1]).equations.score

    np.testing.assert_allclose(
        point.score_by_weight().T, jacobian(score, weights), rtol=1e-5, atol=1e-6
    )


EXTREME_THETAS = {
    "gamma": [1e-6, 2, 50],
    "lognormal": [1e-6, 2, 12],
    "invgauss": [1e-6, 2, 200],
    "pvf": [0, 0.5, 1 - 1e-6],
}


@given(
    frailty=st.sampled_from(PSEUDO_FAMILIES),
    which=st.integers(0, 2),
    sizes=st.sampled_from([(200, 2), (60, "zeta"), (4, 200)]),
    log_range=st.sampled_from([1.0, 13.8]),
    ties=st.sampled_from(["random", "breslow", "sequential"]),
    strata=st.sampled_from([1, 3]),
    seed=st.integers(0, 1000),
)
def test_windows_match_direct_sums(frailty, which, sizes, log_range, ties, strata, seed):
    rng = np.random.default_rng(seed)
    size = fm.truncated_zeta(1.3, 100) if sizes[1] == "zeta" else sizes[1]
    data = fm.simulate(sizes[0], size, theta=1, round_base=1, rng=rng)
    data["Z1"] = rng.uniform(-1, 1, len(data))
    data["w"], data["s"] = rng.lognormal(size=201)[data.family], data.family % strata
    solver = problem(data, STRATIFIED, frailty=frailty, ties=ties)
    assert_strategies_agree(solver, log_range, EXTREME_THETAS[frailty][which])


def assert_strategies_agree(solver, log_range, theta):
    outputs = []
    for solver.estimator.strategy in ("direct", "windows"):
        beta = solver.scaling.working(np.array([log_range, 0.1]))
        point = solver.estimator.evaluate(beta, theta)
        influence = point.score_by_weight()
        curve = point.through_recursion(
            point.curve().seeds(
                BaselineSums(1, *np.zeros((2, 1), int), np.array([90.0]), np.ones(1))
            )
        )
        outputs.append([point.jump, point.equations.score, point.jacobian, influence, curve.params])
    np.testing.assert_allclose(outputs[1][0], outputs[0][0], rtol=1e-9)
    for direct, windowed in zip(*outputs, strict=True):
        np.testing.assert_allclose(windowed, direct, atol=1e-9 * np.abs(direct).max(), rtol=0)


@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
@pytest.mark.parametrize(("which", "log_range"), [(0, 1.0), (1, 13.8), (2, 1.0)])
def test_pooled_cells_match_direct_sums(frailty, which, log_range):
    """From 2,000 cells on, those that have had no exit are read from polynomials in their risk."""
    rng = np.random.default_rng(which)
    data = fm.simulate(2600, theta=1, round_base=2, rng=rng)
    data["Z1"], data["w"] = rng.uniform(-1, 1, len(data)), rng.lognormal(size=2601)[data.family]
    solver = problem(data, frailty=frailty, ties="breslow")
    assert_strategies_agree(solver, log_range, EXTREME_THETAS[frailty][which])


@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
def test_whole_fit_is_the_same_by_windows_and_directly(frailty, monkeypatch):
    data = fm.simulate(400, theta=0.6, rng=2)
    fits = []
    for strategy in ("direct", "windows"):
        monkeypatch.setattr(fm.estimation.pseudo._estimator.PseudoLikelihood, "strategy", strategy)
        fits.append(fit(SIMULATED, data, frailty=frailty))
    np.testing.assert_allclose(fits[0].cov_params(), fits[1].cov_params(), rtol=1e-9)
    np.testing.assert_allclose(fits[0].baseline_cumhaz(), fits[1].baseline_cumhaz(), rtol=1e-9)


def test_ctrl_c_stops_a_pass_before_its_end(monkeypatch):
    estimator = problem(fm.simulate(30_000, rng=1).assign(w=1)).estimator
    estimator.strategy, statuses = "direct", []

    def run(function, *arguments):
        def call(*arguments):
            statuses.append(function(*arguments))
            if len(statuses) == 1:
                threading.Timer(0, _thread.interrupt_main).start()
            return statuses[-1]

        calls.run(call, *arguments)

    monkeypatch.setattr(recursion, "run", run)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        estimator.evaluate(np.zeros(2), 1.0)
    assert set(statuses) == {calls.lib.FM_PAUSED}


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_failed_allocation_raises_memory_error():
    script = """
import resource, frailtymodels as fm
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000,) * 2)
try:
    fm.families.Gamma().log_phi(10_000_000, 1.0, 2.0)
except MemoryError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "C core of frailtymodels ran out of memory" in done.stdout
