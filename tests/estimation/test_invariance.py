"""What must not change the answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import DRS, KIDNEY, PSEUDO_FAMILIES, SIMULATED, assert_same_fit, dataset, fit, ignoring

import frailtymodels as fm

# TIED has ties heavy enough to bias a fit, so that any dependence on their order would show.
pytestmark = pytest.mark.filterwarnings("ignore:The times are too coarse")
TIED = fm.simulate(150, theta=0.6, round_base=20, rng=1)
TIED["Z2"] = (TIED.Z2 > 0) * 1.0
CHANGES = {
    "shuffle": lambda d: d.sample(frac=1, random_state=1),
    "relabel": lambda d: d.assign(family=(d.family * 7919 % 1009).astype(str)),
    "time": lambda d: d.assign(time=np.exp(d.time / 30)),
    "shift": lambda d: d.assign(Z1=d.Z1 + 2000),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
def test_default_fit_is_a_function_of_the_data(frailty, change):
    assert_same_fit(
        fit(SIMULATED, TIED, frailty=frailty),
        fit(SIMULATED, CHANGES[change](TIED), frailty=frailty),
    )


@pytest.mark.parametrize("terms", ["Z2", "1", "Z2 + strata(rep)", "Z2 + strata(family % 3)"])
@pytest.mark.parametrize("method", ["score", "mle"])
def test_order_of_ties_ignores_position_even_among_identical_clusters(terms, method):
    formula = f"Surv(time, status) ~ {terms} + cluster(id)"
    shuffled = CHANGES["shuffle"](TIED).assign(id=lambda d: -d.family)
    options = {"method": method, "ties": "random"}
    assert_same_fit(
        fit(formula, TIED.assign(id=TIED.family), **options), fit(formula, shuffled, **options)
    )


def test_order_of_terms_does_not_matter():
    swapped = fit("Surv(time, status) ~ Z2 + Z1 + cluster(family)", TIED).params
    np.testing.assert_allclose(swapped[["Z1", "Z2", "theta"]], fit(SIMULATED, TIED).params, 1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"method": "mle", "ties": "random"}, {"baseline": "weibull"}]
)
def test_rescaling_a_covariate_only_rescales_its_coefficient(options):
    plain, scaled = (
        fit(SIMULATED, TIED.assign(Z1=TIED.Z1 * k, time=TIED.time + 1), **options) for k in (1, 1e6)
    )
    factor = np.where(plain.params.index == "Z1", 1e6, 1)
    np.testing.assert_allclose(
        [scaled.params * factor, scaled.bse * factor], [plain.params, plain.bse], 1e-7
    )
    assert scaled.wald_test("Z1 = 0, Z2 = 0").statistic == pytest.approx(
        plain.wald_test("Z1 = 0, Z2 = 0").statistic
    )


@pytest.mark.parametrize(
    "options",
    [
        {"ties": "breslow"},
        {"method": "mle", "cov_type": "oim"},
        {"baseline": "weibull", "cov_type": "oim"},
    ],
)
def test_integer_weights_are_repeated_clusters(drs, options):
    drs["w"] = 1 + drs.subject_id % 3
    repeated = pd.concat(
        drs[drs.w > k].assign(subject_id=lambda d, k=k: d.subject_id + k * 10**6) for k in range(3)
    )
    weighted, expected = fit(DRS, drs, weights="w", **options), fit(DRS, repeated, **options)
    np.testing.assert_allclose(weighted.params, expected.params, rtol=1e-7)
    assert weighted.llf == pytest.approx(expected.llf)
    if weighted.cov_type == "oim":
        assert_same_fit(weighted, expected, 1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scale_of_weights_does_not_matter_to_the_sandwich(drs, res, factor):
    assert_same_fit(fit(DRS, drs.assign(w=factor), weights="w"), res)


@pytest.mark.parametrize("formula", [SIMULATED, SIMULATED + " + strata(rep)"])
def test_default_equals_ties_nudged_apart_in_its_order(formula):
    res = fit(formula, TIED)
    nudged = TIED.assign(time=TIED.time + 1e-3 * res.tie_order.fillna(999))
    assert_same_fit(res, fit(formula, nudged, ties="breslow"))


def test_rng_changes_the_order_of_ties_but_little_else(drs, res):
    other = fit(DRS, drs, rng=5)
    assert not other.tie_order.equals(res.tie_order)
    np.testing.assert_allclose(other.params, res.params, atol=0.005)
    assert other.params.equals(fit(DRS, drs, rng=5).params)


def test_heavy_ties_make_breslow_warn():
    with pytest.warns(fm.DataWarning, match="ties='random'"):
        fit(SIMULATED, TIED, ties="breslow", theta=1)


@pytest.mark.parametrize(
    "options", [{}, {"frailty": "posstab"}, {"baseline": "gompertz"}, {"ties": "efron"}]
)
def test_splitting_rows_changes_nothing(drs, options):
    cut = drs.time * np.random.default_rng(1).uniform(0.1, 0.9, len(drs))
    cut = cut.mask(drs.time > 60, drs.time[drs.status == 1].iloc[0])  # some exactly at an event
    split = pd.concat([drs.assign(start=0.0, time=cut, status=0), drs.assign(start=cut)])
    whole, parts = (
        fit(DRS, drs, method="mle", **options),
        fit(DRS.replace("(time", "(start, time"), split, **options),
    )
    assert_same_fit(whole, parts, 1e-6)
    assert (whole.llf, whole.bic) == pytest.approx((parts.llf, parts.bic))


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"baseline": "weibull"}])
def test_start_from_a_part_of_large_data_gives_the_same_fit(options):
    data = fm.simulate(8000, rng=1)
    piloted = fit(SIMULATED, data, **options)
    assert abs(piloted.trace["theta"][0] - 2) < 0.5
    assert_same_fit(piloted, fit(SIMULATED, data, start_params=[0, 0, 0.5], **options))


def test_threads_give_the_serial_results():
    jobs = [{"frailty": f, "method": m} for f in PSEUDO_FAMILIES for m in ("score", "mle")] * 2

    def run(options):
        res = fit(KIDNEY, dataset("kidney"), **options)
        return [*res.params, *res.bse]

    with ignoring(fm.DataWarning), ThreadPoolExecutor(6) as pool:
        assert list(pool.map(run, jobs)) == list(map(run, jobs))


def test_global_random_state_is_untouched(drs):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    fit(DRS, drs).bootstrap(3)
    fm.simulate(10, fm.truncated_poisson())
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
