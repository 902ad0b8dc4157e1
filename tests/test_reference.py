"""Published figures, and those of other packages. See reference/README.md."""

import json

import numpy as np
import plain
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_hess3
from support import FAR, HERE, KIDNEY, SIMULATED, dataset, fit, ignoring

import frailtymodels as fm


def cases(name):
    loaded = json.loads((HERE / "reference" / f"{name}.json").read_text())
    labels = (
        "-".join(map(str, [c["data"], *c["model"].values(), *c["fit"].values()])) for c in loaded
    )
    return [pytest.param(case, id=label) for case, label in zip(loaded, labels, strict=True)]


def check(case, skip=(), **options):
    with ignoring(fm.DataWarning), ignoring(match=FAR):
        res = fit(case["formula"], dataset(case["data"]), **case["model"], **case["fit"], **options)
    assert res.converged
    found = {
        "params": lambda wanted: res.params[list(wanted)],
        "bse": lambda wanted: res.bse[list(wanted)],
        "llf": lambda wanted: res.llf,
        "cumhaz": lambda wanted: res.baseline_cumhaz(list(map(float, wanted))),
        "lr_statistic": lambda wanted: res.test_frailty().statistic,
        "theta_profile_ci": lambda wanted: res.theta_conf_int("profile"),
    }
    for name, wanted in case["expected"].items():
        if name not in skip:
            values = np.array(list(wanted.values()) if isinstance(wanted, dict) else wanted)
            scale = {"bse": values, "cumhaz": values, "llf": 1}.get(
                name, np.maximum(1, abs(values))
            )
            error = np.abs(np.asarray(found[name](wanted)) - values)
            assert np.all(error <= case["tolerance"][name] * scale), (name, error / scale)


@pytest.mark.parametrize("method", ["score", "loglik"])
@pytest.mark.parametrize("case", cases("pseudo"))
def test_pseudo_likelihood(case, method):
    check(case, method=method)


@pytest.mark.parametrize("case", cases("flexible"))
def test_flexible_baselines_and_laws(case):
    if case["model"]["frailty"] == "weibull_min":
        family = fm.families.from_density(lambda theta: stats.weibull_min(1 / theta))
        case = case | {"model": {"frailty": family}}
    check(case)


# In these cases the source's standard errors are off by more than the tolerance: the Hessian
# of a plain twin of the likelihood gives ours. So they are checked against that instead.
DISPUTED = [
    ("rats", "posstab", None),
    ("kidney", "posstab", "exponential"),
    *(("kidney", frailty, "weibull") for frailty in ("gamma", "invgauss", "posstab")),
]


@pytest.mark.parametrize("case", cases("mle") + cases("parametric"))
def test_maximum_likelihood(case):
    key = case["data"], case["model"]["frailty"], case["model"].get("baseline")
    check(case, skip=["bse"] if key in DISPUTED else [])


@pytest.mark.parametrize(("name", "frailty", "baseline"), DISPUTED)
def test_disputed_standard_errors_match_the_plain_likelihood(name, frailty, baseline):
    data = dataset(name)
    formula = KIDNEY if baseline else "Surv(time, status) ~ rx + sex + cluster(litter)"
    res = fit(formula, data, frailty=frailty, baseline=baseline or "nonparametric")
    time, status, cluster = data.time.to_numpy(), data.status.to_numpy() == 1, data.iloc[:, 0] - 1
    steps = res.baseline_cumhaz()
    slot = np.searchsorted(steps.index, time, side="right")

    def llf(x):
        risk, jumps = np.exp(res.model.exog @ x[:2]), np.append(1e-300, np.exp(x[3:]))
        if baseline:
            hazard, cumhaz = plain.parametric(baseline, jumps[1:], time)
        else:
            hazard, cumhaz = jumps[slot], np.cumsum(jumps)[slot]
        terms = np.log(hazard * risk), cumhaz * risk
        return plain.cluster_llf(frailty, x[2], status, cluster.to_numpy(), *terms).sum()

    rest = res.params.iloc[3:] if baseline else np.diff(steps, prepend=0)
    hessian = approx_hess3(np.append(res.params.iloc[:3], np.log(rest)), llf, 2e-4)
    np.testing.assert_allclose(
        res.bse.iloc[:3], np.sqrt(np.diag(np.linalg.inv(-hessian)))[:3], 2e-4
    )


AS_PAPER = {"center": False, "ties": "sequential"}


def test_paper_sections_3_1_and_3_3():
    res = fit(SIMULATED, dataset("paper_gamma"), **AS_PAPER)
    assert res.params.round(3).tolist() == [0.719, 1.194, 1.716]
    assert round(res.llf, 3) == -2507.725
    table = res.baseline_table(which="survival").iloc[[0, 1, 2, 383, 384, 385]]
    np.testing.assert_allclose(
        table.time, [23.37616, 24.38503, 25.14435, 139.5629, 140.5862, 141.3295], 1e-6
    )
    assert table.n_risk.tolist() == [600, 599, 598, 42, 39, 36]
    assert table.n_event.tolist() == [1] * 6
    survival = [0.9992506, 0.9984604, 0.9976600, 0.0016570493, 0.0011509892, 0.0007665802]
    np.testing.assert_allclose(table.survival, survival, rtol=1e-4)
    table = res.baseline_table([20, 50, 80, 110])
    assert table.n_risk.tolist() == [600, 566, 439, 274]
    assert table.n_event.tolist() == [0, 34, 127, 147]
    np.testing.assert_allclose(table.cumhaz, [0, 0.03248626, 0.33826069, 1.69720757], rtol=1e-4)


def test_paper_section_3_4():
    boot = fit(SIMULATED, dataset("paper_gamma")).bootstrap(500, rng=1, progress=False)
    np.testing.assert_allclose(boot.bse, [0.074, 0.098, 0.257], rtol=0.15)


def test_paper_section_5_2():
    formula = "Surv(time, status) ~ temp + rer + rsc + psc + cluster(model)"
    with pytest.warns(fm.FrailtyWarning, match=FAR):
        res = fit(formula, dataset("hdfail_wdc"), **AS_PAPER)
    assert res.params.round(4).tolist()[:4] == [-0.0145, 0.7861, 0.9038, 2.4414]
    assert (round(res.theta, 3), round(res.llf, 3)) == (1.501, -1305.134)


def test_uncentred_fit_finds_the_root_next_to_the_centred_one():
    """In kelvin the equations have a second root, with temp near 0.29 and a far lower llf."""
    formula = "Surv(time, status) ~ I(temp + 273.15) + rer + rsc + psc + cluster(model)"
    with pytest.warns(fm.FrailtyWarning, match=FAR):
        assert fit(formula, dataset("hdfail_wdc"), **AS_PAPER).params.iloc[0] < 0.2


def test_lung_ends_at_the_boundary_with_cox_coefficients():
    with pytest.warns(fm.FrailtyWarning) as caught:
        res = fit("Surv(time, status) ~ age + sex + cluster(inst)", dataset("lung"), ties="breslow")
    kinds = [fm.DataWarning, fm.BoundaryWarning, fm.FrailtyWarning]  # the last: 18 clusters
    assert [w.category for w in caught] == kinds
    np.testing.assert_allclose(res.params, [0.0170000, -0.5109966, 0], atol=1e-7)
    assert res.at_boundary and res.converged and np.isnan(res.bse["theta"])
    assert res.t_test("age = 0").pvalue == pytest.approx(res.pvalues["age"])
    assert res.wald_test("sex = 0").pvalue == pytest.approx(res.pvalues["sex"])
    assert "2 is the event" in str(res.summary())
