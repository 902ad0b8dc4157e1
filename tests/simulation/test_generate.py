import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import FAMILIES

import frailtymodels as fm


@pytest.mark.parametrize("scale", [1e-9, 100, 1e12])
@pytest.mark.parametrize("shape", [0.3, 1, 4.6])
def test_three_forms_of_the_baseline_give_the_same_data(shape, scale):
    forms = {
        "inverse_cumhaz": lambda h: scale * h ** (1 / shape),
        "cumhaz": lambda t: (t / scale) ** shape,
        "hazard": lambda t: shape / scale * (t / scale) ** (shape - 1),
    }
    first, *others = (fm.simulate(censoring=None, rng=1, **{name: f}) for name, f in forms.items())
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-8, atol=0)


def oscillating(t):
    return 2 ** np.sin(0.1 * np.pi * t) * 4.6 * (0.01 * t) ** 4.6 / t


@pytest.mark.parametrize(
    "hazard",
    [
        oscillating,
        lambda t: 0.01 if t < 30 else 0.2,
        lambda t: math.exp(t / 20) / 100,
        lambda t: 0.05,
        lambda t: 0.1 * (t > 10),
    ],
)
def test_hazards_are_integrated(hazard):
    common = {"n_clusters": 10, "frailty": None, "censoring": None, "rng": 1}
    targets = fm.simulate(inverse_cumhaz=lambda h: h, **common).time
    times = fm.simulate(hazard=hazard, **common).time
    found = [
        integrate.quad(hazard, 0, t, points=[min(10, t), min(30, t)], limit=500)[0] for t in times
    ]
    np.testing.assert_allclose(found, targets, rtol=1e-7)


def test_oscillating_hazard_with_very_long_lives():
    data = fm.simulate(2000, theta=20, hazard=oscillating, censor_rate=0.8, rng=1)
    assert 1 - data.status.mean() == pytest.approx(0.8, abs=0.01)
    with pytest.raises(ValueError, match="too fast to integrate"):
        fm.simulate(theta=20, hazard=oscillating, censoring=None, rng=1)


@pytest.mark.parametrize("censoring", [None, 1e3])
def test_levelling_off_gives_censored_rows(censoring):
    forms = [{"cumhaz": lambda t: 1 - np.exp(-t)}, {"hazard": lambda t: np.exp(-t)}]
    first, second = (
        fm.simulate(5000, beta=[], frailty=None, censoring=censoring, rng=1, **f) for f in forms
    )
    assert (
        1 - first.status.mean() == pytest.approx(np.exp(-1), abs=0.015)
        and np.isfinite(first.time).all()
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-7)


@pytest.mark.parametrize("frailty", FAMILIES)
def test_pairs_have_the_familys_tau(frailty):
    theta = fm.families.get_family(frailty).theta_from_tau(0.3)
    data = fm.simulate(30_000, beta=[], frailty=frailty, theta=theta, censoring=None, rng=1)
    assert stats.kendalltau(data.time[::2], data.time[1::2]).statistic == pytest.approx(
        0.3, abs=0.012
    )


def test_times_follow_the_model():
    laws = [stats.bernoulli(0.3), stats.randint(1, 5)]
    data = fm.simulate(
        5000, beta=[1, -0.5], covariates=laws, censoring=None, return_frailty=True, rng=1
    )
    spent = data.frailty * np.exp(data.Z1 - 0.5 * data.Z2) * (0.01 * data.time) ** 4.6
    assert stats.kstest(spent, "expon").pvalue > 0.01 and set(data.Z2) == {1, 2, 3, 4}


@pytest.mark.parametrize("rate", [0.05, 0.3, 0.9])
@pytest.mark.parametrize(
    "law",
    [
        stats.norm(130, 15),
        stats.norm(0, 200),
        stats.lognorm(0.2, scale=130),
        stats.uniform(0, 200),
        stats.expon(),
        stats.gamma(3),
    ],
)
def test_censoring_rate_is_met(law, rate):
    data = fm.simulate(5000, censoring=law, censor_rate=rate, rng=1)
    assert 1 - data.status.mean() == pytest.approx(rate, abs=0.015) and data.time.min() > 0


def test_given_sizes_covariates_and_censoring_times():
    frame = pd.DataFrame({"age": np.arange(6.0), "male": [True, False] * 3}, index=range(6, 0, -1))
    data = fm.simulate(
        cluster_size=[1, 3, 2], beta=[0, 0], covariates=frame, censoring=[1, 2, 3], rng=1
    )
    assert data[["family", "rep", "time", "age"]].T.to_numpy().tolist() == [
        [1, 2, 2, 2, 3, 3],
        [1, 1, 2, 3, 1, 2],
        [1, 2, 2, 2, 3, 3],
        [0, 1, 2, 3, 4, 5],
    ]
    assert "Observations:      6" in data.attrs["description"]


def test_rounding():
    exact, rounded = fm.simulate(rng=1).time, fm.simulate(round_base=10, rng=1).time
    assert (rounded % 10 == 0).all() and (rounded - exact).abs().max() <= 5


def test_laws_of_cluster_size():
    assert fm.truncated_poisson(2, 3).pmf(4) == pytest.approx(
        stats.poisson.pmf(4, 2) / stats.poisson.sf(3, 2)
    )
    assert fm.truncated_zeta(2, 5, 2).pmf([2, 3, 5]) == pytest.approx(
        np.array([0, 1, 1 / 9]) / (1 + 1 / 4 + 1 / 9)
    )
    assert len(fm.simulate(20_000, fm.truncated_poisson(2), rng=1)) / 20_000 == pytest.approx(
        2.313, abs=0.03
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard": lambda t: 0.01 - t / 5000}, "negative or not finite at time 50"),
        ({"hazard": lambda t: np.where(t > 5, np.nan, 0.01)}, "not finite"),
        ({"hazard": lambda t: np.inf}, "not finite"),
        ({"hazard": lambda t: -1}, "negative"),
        ({"hazard": lambda t: 1 / t}, "no finite integral"),
        ({"cumhaz": np.sin}, "never fall"),
        ({"cumhaz": lambda t: 1 + t}, "start from 0"),
        ({"inverse_cumhaz": np.log}, "negative or NaN"),
        ({"cumhaz": np.sqrt, "hazard": np.sqrt}, "at most one"),
        ({"cluster_size": stats.poisson(1)}, "at least 1"),
        ({"covariates": np.ones((600, 3))}, "3 covariates"),
        ({"covariates": np.ones((5, 2))}, "each of the 600 rows"),
        ({"censoring": [1, 2]}, "censoring has 2 times"),
        ({"censoring": None, "censor_rate": 0.3}, "needs a censoring distribution"),
        ({"cumhaz": np.tanh, "censor_rate": 0.01}, "out of reach"),
        ({"frailty": "pvf"}, "between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fm.simulate(**options, rng=1)
