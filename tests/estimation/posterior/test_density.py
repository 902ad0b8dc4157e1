"""The log posterior, against differences, SciPy's laws and the objectives. Nothing is sampled."""

import numpy as np
import pytest
from scipy import stats
from support import KIDNEY, dataset

import frailtymodels as fm
from frailtymodels.estimation.posterior._by_cluster import cluster_log_likelihoods
from frailtymodels.estimation.posterior._chains import Standardized, find_mode
from frailtymodels.estimation.posterior._density import Density
from frailtymodels.estimation.posterior._draws import reported
from frailtymodels.estimation.posterior._priors import _KERNELS, Prior

TIMES = "Surv(time, status) ~ "
VISITS = "Surv(lower, upper, type='interval2') ~ x + "
WEIBULL = {"weibull_scale": stats.lognorm(2, scale=30), "weibull_shape": stats.uniform(0.5, 2)}


def shared(formula=KIDNEY, **options):
    data = fm.datasets.kidney.load().assign(entry=lambda rows: rows.time // 3)
    return fm.SharedFrailty.from_formula(formula, data, **options)


def mixed(formula, name, **options):
    data = dataset(name).query("site < 6").assign(u=lambda rows: np.sin(np.arange(len(rows))))
    return fm.MixedFrailty.from_formula(formula, data, **options)


def joint(group="cluster(id)"):
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + {group}" for kind in ("event", "death")}
    data = dataset("joint").query("stop > 0 and id < 40")
    return fm.JointFrailty.from_formula(formulas, data, terminal="death", baseline="weibull")


CASES = {
    "steps": (shared, {"sex": stats.truncnorm(-3, 0), "age": stats.laplace(0.1)}),
    "weibull": (lambda: shared(baseline="weibull"), WEIBULL),
    "aft": (lambda: shared(form="aft", frailty="invgauss"), WEIBULL),
    "lognormal": (
        lambda: shared(baseline="lognormal", form="aft", frailty="lognormal"),
        {"lognormal_mu": stats.norm(3, 2), "lognormal_sigma": stats.expon()},
    ),
    "loglogistic": (
        lambda: shared(baseline="loglogistic", frailty="pvf"),
        {"loglogistic_scale": stats.expon(scale=50), "theta": stats.norm(0.5, 1)},
    ),
    "gompertz": (
        lambda: shared(baseline="gompertz", frailty="posstab"),
        {"gompertz_rate": stats.expon(), "gompertz_shape": stats.norm(0, 0.01)},
    ),
    "spline": (lambda: shared(baseline="spline", knots=1), {"spline_0": stats.norm(-3, 3)}),
    "strata": (lambda: shared(TIMES + "age + strata(sex) + cluster(id)", baseline="weibull"), {}),
    "truncated": (
        lambda: shared(
            "Surv(entry, time, status) ~ sex + cluster(id)",
            baseline="piecewise",
            left_truncation=True,
        ),
        {"piecewise_2": stats.expon()},
    ),
    "smooth": (lambda: shared(TIMES + "s(age, k=5) + cluster(id)", baseline="exponential"), {}),
    "varying": (lambda: shared(TIMES + "tv(sex) + cluster(id)", baseline="weibull"), {}),
    "no frailty": (lambda: shared(TIMES + "sex", baseline="weibull"), {}),
    "visits": (
        lambda: fm.SharedFrailty.from_formula(
            VISITS + "cluster(patient)", dataset("visits")[:80], baseline="weibull"
        ),
        {},
    ),
    "nested": (lambda: mixed(TIMES + "x + (1 | site/patient)", "nested", baseline="weibull"), {}),
    "slopes": (
        lambda: mixed(TIMES + "x + (1 + x + u | site)", "slopes", baseline="exponential"),
        {"corr(1, x | site)": stats.norm(0.3, 0.4)},
    ),
    "mixed visits": (lambda: mixed(VISITS + "(1 | site)", "visits", form="aft"), {}),
    "joint": (joint, {"weibull_scale[death]": stats.lognorm(1)}),
    "joint normal": (lambda: joint("(1 | id)"), {}),
}


@pytest.fixture(scope="module", params=CASES)
def density(request):
    make, priors = CASES[request.param]
    return Density(make()._posterior_model(priors)[1])


def near_start(density):
    return density.start() + 0.02 * np.random.default_rng(1).normal(size=density.size)


def test_gradient_is_the_slope(density):
    free, gradient = near_start(density), density(near_start(density))[1]
    assert gradient.any()
    for way in np.random.default_rng(2).normal(size=(2, density.size)):
        slope = (density(free + 1e-5 * way)[0] - density(free - 1e-5 * way)[0]) / 2e-5
        assert gradient @ way == pytest.approx(slope, rel=1e-4, abs=2e-3)


def test_likelihood_is_that_of_the_reported_parameters(density):
    free, problem = near_start(density), density.problem
    (x, theta), values = density.working(free), density.quantities(free)
    point = problem.objective.at(np.append(x, theta))
    assert density._likelihood(x, theta)[0] == pytest.approx(point.llf, abs=1e-7)
    assert density.for_chain()._likelihood(x, theta)[0] == pytest.approx(point.llf, abs=2e-3)
    names, params = density.model.names, reported(density, values[None])[0][0]
    np.testing.assert_allclose(params[: len(names)], problem.scale.parameters(point).vector)
    for k, prior in density._priors.items():
        if prior.name in density.model.priors:
            assert values[k] == pytest.approx(params[names.index(prior.name)])
    if not density.model.settings.baseline.jumps_at_events:
        assert cluster_log_likelihoods(point).sum() == pytest.approx(point.llf)


def test_the_shear_keeps_the_gradient_and_the_volume():
    density = Density(shared(baseline="weibull")._posterior_model()[1])
    mode, root = find_mode(density)
    standard, position = Standardized(density, mode, root), np.linspace(-1, 1.5, 5)
    steps = [(position + step, position - step) for step in 1e-6 * np.eye(5)]
    slopes = [(standard(a)[0] - standard(b)[0]) / 2e-6 for a, b in steps]
    np.testing.assert_allclose(standard(position)[1], slopes, atol=1e-6)
    jacobian = [(standard.free(a)[0] - standard.free(b)[0]) / 2e-6 for a, b in steps]
    assert np.linalg.det(jacobian) == pytest.approx(np.linalg.det(root))


@pytest.mark.parametrize("name", [*_KERNELS, "logistic"])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_a_prior_is_scipys_law(name, logarithmic):
    family = getattr(stats, name)
    law = family(*[1.5, 2.5][: family.numargs], loc=0.2, scale=1.3)
    prior, gaps = Prior("a", law, logarithmic=logarithmic), []
    for u in -1.0, 0.3, 1.2:
        (value, slope, log, by_u), ahead = prior.at(u), prior.at(u + 1e-6)
        assert prior.free(value) == pytest.approx(u)
        assert (ahead[0] - value) / 1e-6 == pytest.approx(slope, rel=1e-4)
        assert (ahead[2] - log) / 1e-6 == pytest.approx(by_u, abs=1e-4)
        gaps.append(log - np.log(slope) - law.logpdf(value))
    assert np.ptp(gaps) < 1e-10


def test_a_smooths_prior_is_normal_given_its_sd():
    (smooth,) = Density(CASES["smooth"][0]()._posterior_model()[1])._smooths
    free, gaps = np.linspace(-1, 2, len(smooth.curved_places)), []
    for sd in 0.1, 1.0, 3.0:
        b, _, log = smooth.deviations(free, sd)
        gaps.append(log - stats.norm(0, sd).logpdf(b).sum() - np.log(b / free).sum())
    assert np.ptp(gaps) < 1e-10


def test_default_correlations_are_lkj():
    draws = CASES["slopes"][0]().sample(1000, 1, prior_only=True, rng=1).draws.filter(like="corr")
    for _, column in draws.items():
        assert stats.kstest(column, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.01


def test_defaults_do_not_depend_on_units():
    data, found = fm.datasets.kidney.load(), []
    for rows in data, data.assign(time=data.time / 365, age=data.age * 12 + 100):
        model = fm.SharedFrailty.from_formula(KIDNEY, rows, baseline="weibull")
        density = Density(model._posterior_model()[1])
        found.append(density(np.linspace(-0.3, 0.4, 5))[1])
    np.testing.assert_allclose(*found)
