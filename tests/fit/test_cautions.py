"""Designs that bias a fit must warn, and their sound neighbours must not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import frailtymodels as fm

ENTRY = "survives to entry is implausibly small"
TIES = "The times are too coarse"
WEIGHTS = "whole-number weights as counts"
SIZE = "size depends on its frailty"
TIME = "function of the row's own time"
PLAIN = "Surv(time, status) ~ x + z + cluster(g)"
MIXED = "Surv(time, status) ~ x + z + (1 | g)"
SPELLS = "Surv(start, time, status) ~ x + z + cluster(g)"
EVERY_ESTIMATOR = pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        (PLAIN, {}, {}),
        (PLAIN, {"frailty": "lognormal"}, {"method": "loglik"}),
        (PLAIN, {}, {"method": "mle", "ties": "efron"}),
        (PLAIN, {"baseline": "weibull"}, {}),
        (MIXED, {}, {}),
        (MIXED, {"baseline": "weibull"}, {}),
    ],
)


def sample(sizes, frailty=None, *, rate=1.0, beta=0.7, x=None):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.gamma(2, 0.5, len(sizes)) if frailty is None else frailty
    x = rng.integers(0, 2, len(g)) if x is None else x[g]
    z, end = rng.normal(size=len(g)), rng.uniform(1, 4, len(g))
    time = rng.exponential(size=len(g)) / (rate * frailty[g] * np.exp(beta * x))
    return pd.DataFrame(
        {"g": g, "x": x, "z": z, "time": np.minimum(time, end), "status": time < end}
    )


def larger_if_frail():
    rng = np.random.default_rng(0)
    frailty = rng.gamma(2, 0.5, 400)
    return sample(1 + rng.poisson(2 * frailty), frailty)


def enrolled(sizes, whole):
    data = sample(sizes, rate=0.5)
    data["start"] = np.random.default_rng(2).uniform(0, 1, len(data))
    alive = data.time > data.start
    return data[alive.groupby(data.g).transform("all") if whole else alive]


def fitted(formula, data, options=None, **model):
    """The results, and the text of the warnings that the fit gave."""
    kind = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fm.FrailtyWarning)
        res = kind.from_formula(formula, data, **model).fit(**(options or {}))
    return res, " ".join(str(each.message) for each in caught)


def assert_cautioned(phrase, res, said):
    """It warned, and the summary says so without the data and after saving."""
    assert phrase in said
    res.remove_data()
    assert phrase in " ".join(str(pickle.loads(pickle.dumps(res)).summary()).split())


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_members_enrolled_one_by_one(baseline):
    data = enrolled(np.full(40, 80), whole=False)
    assert_cautioned(ENTRY, *fitted(SPELLS, data, left_truncation=True, baseline=baseline))
    assert fitted(SPELLS, data, baseline=baseline)[1] == ""


def test_chance_of_entry_is_the_gammas_laplace_transform():
    data = enrolled(np.full(600, 3), whole=True)
    res, said = fitted(SPELLS, data, left_truncation=True, baseline="exponential")
    x, z, theta, rate = res.params
    hazard = (rate * data.start * np.exp(x * data.x + z * data.z)).groupby(data.g).sum()
    chance = (1 + theta * hazard.quantile(0.5, interpolation="higher")) ** (-1 / theta)
    assert res._fit.findings.entry_chance == pytest.approx(chance)
    assert said == ""


@EVERY_ESTIMATOR
def test_coarse_times(formula, model, options):
    data = sample(np.full(150, 4))
    yearly, daily = (data.assign(time=np.ceil(data.time * k)) for k in (1, 365))
    assert_cautioned(TIES, *fitted(formula, yearly, options, **model))
    assert fitted(formula, daily, options, **model)[1] == ""


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_ties_are_measured_against_the_rows_at_risk(baseline):
    data = sample(np.full(150, 4)).assign(time=lambda d: np.ceil(d.time * 2))
    events = data.time[data.status]
    shares = [((events == t).sum() - 1) / (data.time >= t).sum() for t in events]
    res, _ = fitted(SPELLS, fm.split(data, "time", "status", [1, 2, 3.5]), baseline=baseline)
    assert res._fit.findings.tie_heaviness == pytest.approx(np.mean(shares))


@pytest.mark.parametrize("formula", [PLAIN, MIXED])
def test_whole_number_weights(formula):
    data = sample(np.full(100, 3)).assign(k=lambda d: 2 + d.g % 5)
    default, said = fitted(formula, data, {"method": "mle"}, weights="k")
    with pytest.warns(fm.DataWarning, match=f"likelihood ratio reads the {WEIGHTS}"):
        default.test_frailty()
    counts, quiet = fitted(formula, data, {"method": "mle", "cov_type": "oim"}, weights="k")
    assert counts.test_frailty().pvalue < 0.05
    assert quiet == fitted(formula, data, {"cov_type": "sandwich"}, weights="k")[1] == ""
    np.testing.assert_array_equal(default.bse, counts.bse)
    assert_cautioned(WEIGHTS, default, said)


@EVERY_ESTIMATOR
def test_frail_clusters_are_larger(formula, model, options):
    data = larger_if_frail()
    res, said = fitted(formula, data, options, **model)
    assert "have higher hazards" in said
    assert_cautioned(SIZE, res, said)
    data["size"] = np.log(data.groupby("g").g.transform("size"))
    assert SIZE not in fitted(formula + " + size", data, options, **model)[1]


def test_splitting_rows_leaves_the_test_of_sizes_unchanged():
    data = larger_if_frail()
    whole, _ = fitted(PLAIN, data, {"method": "mle"})
    pieces, _ = fitted(SPELLS, fm.split(data, "time", "status", [0.2, 0.5, 1]))
    z = whole._fit.findings.informative_sizes[""]
    assert pieces._fit.findings.informative_sizes == {"": pytest.approx(z)}


def test_the_term_with_informative_sizes_is_named():
    data = larger_if_frail().assign(h=lambda d: d.g % 20)
    res, said = fitted(MIXED + " + (1 | h)", data)
    assert list(res._fit.findings.informative_sizes) == ["g"]
    assert "groups of 'g'" in said


def test_sizes_may_depend_on_covariates():
    x = np.arange(400) % 2
    assert fitted(PLAIN, sample(2 + 4 * x, x=x))[1] == ""


@pytest.mark.parametrize("response", ["start, time", "age, exit", "gap"])
@pytest.mark.parametrize("groups", ["cluster(g)", "(1 | g)", "(1 | h/g)"])
@pytest.mark.parametrize("most", [3, 60])
def test_recurrences_are_not_members(response, groups, most):
    rng = np.random.default_rng(3)
    frailty = rng.gamma(2, 0.5, 300) * np.repeat(rng.gamma(4, 0.25, 30), 10)
    gaps = rng.exponential(size=(300, most)) / frailty[:, None]
    stop = gaps.cumsum(axis=1)
    g, turn = np.nonzero(stop - gaps < 2)
    data = pd.DataFrame({"g": g, "h": g // 10, "x": g % 2, "status": stop[g, turn] < 2})
    data["time"] = np.minimum(stop[g, turn], 2)
    data["start"] = data.groupby("g").time.shift(fill_value=0)
    born = rng.uniform(0, 2, 300)[g]
    data = data.assign(gap=data.time - data.start, age=born + data.start, exit=born + data.time)
    assert SIZE not in fitted(f"Surv({response}, status) ~ x + {groups}", data)[1]


@pytest.mark.parametrize(
    "made",
    [
        lambda d: d.x * d.time,
        lambda d: d.z * np.log(d.time),
        lambda d: (d.z * np.log(d.time)).astype("float32"),
        lambda d: d.z * (d.time > 0.5),
        lambda d: d.x * (d.time > 0.5),
        lambda d: (d.g % 2) * d.time,
        lambda d: (d.time - 1) ** 2,
        lambda d: 1.0 * (d.time > 0.5),
    ],
)
@pytest.mark.parametrize("formula", [PLAIN, MIXED])
def test_column_made_from_the_time(formula, made):
    data = sample(np.full(100, 3)).assign(made=made)
    res, said = fitted(formula + " + made", data, {"method": "mle"})
    assert list(res._fit.findings.own_time) == ["made"]
    assert_cautioned(TIME, res, said)


def test_time_in_a_column_of_split_rows():
    data = sample(np.full(100, 3)).assign(before=lambda d: d.z * d.time)
    data = fm.split(data, "time", "status", [0.2, 0.5, 1])
    data = data.assign(
        after=data.z * data.time, late=data.x * (data.time > 0.5), drift=data.z * data.start
    )
    for name in "before", "after":
        assert f"'{name}' is a {TIME}, times 'z'" in fitted(f"{SPELLS} + {name}", data)[1]
    assert fitted(SPELLS + " + late + drift", data)[1] == ""


def test_rows_split_at_every_event_may_use_their_time():
    data = sample(np.full(30, 3))
    data = fm.split(data, "time", "status", data.time[data.status])
    assert TIME not in fitted(SPELLS + " + zt", data.assign(zt=data.z * np.log(data.time)))[1]


def test_a_strong_predictor_is_not_the_time():
    assert fitted(PLAIN, sample(np.full(100, 3), beta=3), {"method": "mle"})[1] == ""


@pytest.mark.parametrize("terms", ["center(z) + u", "z + scale(u)", "z + strata(late)"])
def test_a_transform_or_stratum_does_not_hide_the_time(terms):
    data = sample(np.full(100, 4))
    data = data.assign(z=data.z + 5, u=(data.z + 5) * data.time, late=data.time > 0.7)
    assert TIME in fitted(f"Surv(time, status) ~ {terms} + cluster(g)", data, {"method": "mle"})[1]


@pytest.mark.parametrize("formula", [PLAIN, MIXED])
def test_rounding_that_only_a_parametric_baseline_minds(formula):
    data = sample(np.full(200, 5))
    coarse, fine = (data.assign(time=np.ceil(data.time / unit) * unit) for unit in (0.05, 0.001))
    assert "rounded to units of 0.05" in fitted(formula, coarse, baseline="weibull")[1]
    assert TIES not in fitted(formula, coarse)[1]
    assert TIES not in fitted(formula, fine, baseline="weibull")[1]


def test_sizes_thinned_by_delayed_entry_are_not_to_be_adjusted_for():
    said = fitted(SPELLS, enrolled(np.full(400, 20), whole=False))[1]
    assert SIZE in said
    assert "Do not add the size" in said
    assert "Add the log" in fitted(PLAIN, larger_if_frail(), {"method": "mle"})[1]


def test_a_failed_search_still_names_the_wrong_kind_of_entry():
    data = enrolled(np.full(30, 100), whole=False)
    res, said = fitted(SPELLS, data, {"maxiter": 3}, left_truncation=True)
    assert not res.converged
    assert ENTRY in said
