"""Laws that are integrated from a table of their density: the log-t, and the user's own."""

import copy
import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import DRS, KIDNEY, SIMULATED, assert_same_fit, dataset, fit

import frailtymodels as fm
from frailtymodels._native import cubature
from frailtymodels.families import LogT, from_density, get_family

TWINS = {
    "gamma": lambda theta: stats.gamma(1 / theta, scale=theta),
    "lognormal": lambda theta: stats.lognorm(np.sqrt(theta)),
    "invgauss": lambda theta: stats.invgauss(theta, scale=1 / theta),
}


def weibull(theta):
    return stats.weibull_min(1 / theta)


def only(logpdf):
    return lambda theta: SimpleNamespace(logpdf=lambda w: logpdf(w, theta))


def gamma_logpdf(w, theta):
    return (np.log(w / theta) - w) / theta - np.log(w) - special.gammaln(1 / theta)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"baseline": "weibull"}], ids=str)
def test_a_twin_equals_the_built_in_family(name, options):
    family, data = from_density(TWINS[name]), dataset("drs")
    own, built_in = (fit(DRS, data, frailty=each, **options) for each in (family, name))
    assert_same_fit(own, built_in)
    for answer in (
        lambda res: [res.llf, res.kendall_tau, res.frailty_variance],
        lambda res: res.baseline_table([10, 40]),
        lambda res: res.predict_survival(data[:3], [10, 40], "marginal", 0.05),
        lambda res: res.predict_survival(data[:3], [10, 40], "cluster", 0.05),
        lambda res: res.frailties()[["mean", "sd"]],
    ):
        np.testing.assert_allclose(answer(own), answer(built_in), rtol=1e-6)


@pytest.mark.parametrize("options", [{"method": "loglik"}, {"center": False}, {"theta": 1e-5}])
def test_the_other_options_of_a_fit_agree_too(options):
    laws = from_density(TWINS["lognormal"]), "lognormal"
    assert_same_fit(*(fit(DRS, dataset("drs"), frailty=law, **options) for law in laws), 1e-6)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("theta", [0.01, 0.5, 20])
def test_integrals_hold_for_large_clusters_and_extreme_hazards(name, theta):
    events, hazard = np.meshgrid([0, 1, 5, 1306], [1e-8, 0.3, 100, 1e4])
    family = from_density(TWINS[name])
    found, true = (
        law._kernel(theta).posterior(events, hazard) for law in (family, get_family(name))
    )
    beyond = np.isnan(found.mean)  # what the table cannot reach is never a wrong number
    assert not beyond[:, :3].any()
    for own, known, tolerance in zip(found, true, [1e-11, 1e-9, 1e-7, 1e-10, 1e-7], strict=False):
        np.testing.assert_allclose(own[~beyond], known[~beyond], tolerance, tolerance / 100)


def test_it_works_without_the_cubature_library(monkeypatch):
    family = from_density(weibull)
    with_library = fit(DRS, dataset("drs"), frailty=family)
    monkeypatch.setattr(cubature, "_library", lambda: None)
    without = fit(DRS, dataset("drs"), frailty=family)
    assert without.mle_retvals["integration"] == "builtin"
    assert_same_fit(without, with_library, 1e-9)


AWKWARD = {
    "moving ends": (lambda t: stats.uniform(1 - t, 2 * t), 1, lambda t: [1 - t, 1 + t]),
    "poles": (lambda t: stats.beta(0.4 / t, 0.4 / t, scale=2), 0.7, lambda t: [0, 1, 2]),
    "moving kink": (
        lambda t: stats.loglaplace(1 / t, scale=1 - t * t),
        1,
        lambda t: [0, 1 - t * t, np.inf],
    ),
    "heavy tail": (lambda t: stats.pareto(1 / t), np.inf, lambda t: [1, np.inf]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_laws_match_quadrature(case):
    law, upper, cuts = AWKWARD[case]
    family, theta, step = from_density(law, bounds=(0, upper)), 0.45, 2e-3

    def phi(events, theta, end=np.inf):
        pdf, edges = law(theta).pdf, np.minimum(cuts(theta), end)
        return sum(
            integrate.quad(lambda w: w**events * np.exp(-1.3 * w) * pdf(w), a, b, epsabs=1e-12)[0]
            for a, b in itertools.pairwise(edges)
        )

    low, middle, high = np.log([phi(2, theta + k * step) for k in (-1, 0, 1)])
    at = family._kernel(theta).posterior(np.array([2]), np.array([1.3]))
    assert at.log_phi[0] == pytest.approx(middle, abs=1e-8)
    assert at.mean[0] == pytest.approx(phi(3, theta) / np.exp(middle), rel=1e-8)
    assert at.dlog_phi[0] == pytest.approx((high - low) / (2 * step), abs=2e-5)
    assert at.d2log_phi[0] == pytest.approx((high - 2 * middle + low) / step**2, abs=1e-3)
    levels = np.array([0.025, 0.975])
    with np.errstate(all="ignore"):
        ends = family._posterior_quantiles(levels, np.array([2]), np.array([1.3]), theta)[0]
    np.testing.assert_allclose([phi(2, theta, end) / np.exp(middle) for end in ends], levels, 2e-3)


def test_a_finite_mean_is_enough_for_the_pseudo_likelihood():
    family = from_density(lambda theta: stats.fisk(1 / theta), start=0.6)
    assert family.variance(0.6) == np.inf
    assert family.variance(0.3) == pytest.approx(stats.fisk(1 / 0.3).var(), rel=1e-9)
    score, mle = (fit(DRS, dataset("drs"), frailty=family, method=m) for m in (None, "mle"))
    assert score.method == "score" and score.theta > 0.5
    np.testing.assert_allclose(score.params, mle.params, atol=0.03)


def test_independence_may_be_at_the_upper_bound():
    mirrored = from_density(lambda theta: weibull(1 - theta), bounds=(0, 1))
    first, second = (
        fit(KIDNEY, dataset("kidney"), frailty=law, method="mle")
        for law in (mirrored, from_density(weibull))
    )
    assert first.theta == pytest.approx(1 - second.theta, abs=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)
    assert first.test_frailty().statistic == pytest.approx(second.test_frailty().statistic)


@pytest.mark.parametrize("law", [TWINS["gamma"], weibull, None])
def test_data_without_dependence_end_at_the_boundary(law):
    data = fm.simulate(200, 2, frailty=None, rng=0)
    with pytest.warns(fm.BoundaryWarning):
        res = fit(SIMULATED, data, frailty=from_density(law) if law else "logt", method="mle")
    assert_same_fit(res, fit(SIMULATED, data, method="mle", theta=0))
    assert res.kendall_tau == 0 and "boundary" in str(res.summary())


@pytest.mark.parametrize("df", [2.5, 5, 40])
@pytest.mark.parametrize("theta", [0.01, 1, 30])
def test_logt_matches_quadrature(df, theta):
    scale, z = np.sqrt(theta * (df - 2) / df), np.sinh(np.linspace(-15, 15, 300_001))
    mass = stats.t.pdf(z, df) * np.hypot(1, z) * 1e-4
    for events, hazard in (0, 1e-3), (0, 50), (3, 0.01), (40, 25):
        u = np.minimum(scale * z, 500)
        true = special.logsumexp(events * u - hazard * np.exp(u), b=mass)
        assert LogT(df).log_phi(events, hazard, theta) == pytest.approx(true, abs=1e-9)


def test_logt_has_its_tau_and_no_mean():
    family = get_family("logt")
    first, second = np.log(family.sample(2.0, 400_000, rng=1)).reshape(2, -1)
    taus = np.tanh((first - second) / 2) ** 2
    assert abs(family.kendall_tau(2.0) - taus.mean()) < 4 * stats.sem(taus)
    assert first.var() == pytest.approx(2.0, rel=0.03)
    assert family.variance(2.0) == family.log_phi(1, 0, 2.0) == np.inf
    assert LogT(1e7).kendall_tau(2.0) == pytest.approx(get_family("lognormal").kendall_tau(2.0))
    with pytest.raises(ValueError, match="mean, which the log-t"):
        fit(DRS, dataset("drs"), frailty="logt", method="score")
    with pytest.raises(ValueError, match="above 2"):
        LogT(2)


def test_the_users_log_t_needs_maximum_likelihood_too():
    law = only(lambda w, t: stats.t.logpdf(np.log(w), 5, scale=np.sqrt(0.6 * t)) - np.log(w))
    own = fit(DRS, dataset("drs"), frailty=from_density(law))
    assert own.method == "mle"
    assert_same_fit(own, fit(DRS, dataset("drs"), frailty="logt"), 1e-6)


@pytest.mark.parametrize("law", [TWINS["gamma"], only(gamma_logpdf)], ids=["rvs", "logpdf"])
def test_simulation_draws_from_the_law(law):
    data = fm.simulate(20_000, 1, frailty=from_density(law), theta=2.0, return_frailty=True, rng=3)
    assert stats.kstest(data.frailty, TWINS["gamma"](2.0).cdf).pvalue > 0.01


def test_the_density_is_called_on_whole_vectors_whatever_the_rows():
    sizes = []

    def counted(w, theta):
        sizes.append(w.size)
        return gamma_logpdf(w, theta)

    family = from_density(only(counted))
    sizes.clear()
    fit(SIMULATED, fm.simulate(3000, rng=1), frailty=family)
    assert len(sizes) < 150 and min(sizes) >= 16


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (lambda t: stats.norm(1, t), {}, r"'mine' family has mass below 0 \(0.0228"),
        (lambda t: stats.uniform(1 - t, 2 * t), {}, "mass below 0.*theta = 2.*`bounds`"),
        (only(lambda w, t: gamma_logpdf(w, t) + np.log(2)), {}, "not integrate to 1, but to 2,"),
        (only(lambda w, t: gamma_logpdf(w, t) + t - 0.5), {}, "'mine' family does not integrate"),
        (lambda t: stats.gamma(-t), {}, "'mine' family returns NaN"),
        (only(lambda w, t: np.where(w > 2, np.nan, gamma_logpdf(w, t))), {}, "NaN for w = 2"),
        (only(lambda w, t: 0.0), {}, "a value for each w"),
        (stats.poisson, {}, "function of theta|object with logpdf"),
        (stats.gamma(2), {}, "function of theta"),
        (lambda t: stats.gamma(t, scale=1 / t), {}, "close in on one value"),
        (weibull, {"bounds": (1, 0)}, "bounds must be"),
        (weibull, {"start": -1}, "start must lie"),
    ],
)
def test_what_is_no_frailty_law_is_refused(law, options, message):
    with pytest.raises(ValueError, match=message):
        from_density(law, name="mine", **options)


def test_the_users_exception_reaches_the_user():
    broken = False

    def law(theta):
        if broken:
            raise ZeroDivisionError("my mistake")
        return weibull(theta)

    family, broken = from_density(law), True
    with pytest.raises(ZeroDivisionError, match="my mistake"):
        fit(DRS, dataset("drs"), frailty=family)
    with pytest.raises(ZeroDivisionError, match="my mistake"):
        from_density(law)


@pytest.mark.parametrize("make", [lambda: LogT(4), lambda: from_density(weibull)])
def test_a_saved_fit_is_whole(make, tmp_path):
    res = fit(DRS, dataset("drs"), frailty=make())
    res.save(tmp_path / "fit")
    loaded = fm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.frailties().equals(res.frailties())


def test_a_lambda_goes_to_other_processes_but_a_file_only_prints(tmp_path):
    family = from_density(lambda theta: stats.weibull_min(1 / theta))
    res = fit(DRS, dataset("drs"), frailty=family)
    for other in pickle.loads(pickle.dumps(res)), copy.deepcopy(res):
        assert other.kendall_tau == res.kendall_tau
    assert pickle.loads(pickle.dumps(family)).variance(1.0) == family.variance(1.0)
    with pytest.warns(fm.FrailtyWarning, match="family's function cannot be imported"):
        res.save(tmp_path / "fit")
    loaded = fm.load(tmp_path / "fit")
    assert loaded.params.equals(res.params)
    assert "weibull_min" in str(loaded.summary()) and "weibull_min" in repr(loaded)
    with pytest.raises(ValueError, match="function of the 'weibull_min' family"):
        loaded.frailties()
    with pytest.raises(ValueError, match="not the law"):
        loaded.model.family.supply(TWINS["gamma"])
    loaded.model.family.supply(weibull)
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.frailties().equals(res.frailties())
