"""Adjusted curves, restricted means and expected counts, against brute force."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from support import DRS, HERE, SIMULATED, dataset, fit, ignoring, jacobian

import frailtymodels as fm
from frailtymodels.estimation import _start
from frailtymodels.estimation._sample import standard_scaling
from frailtymodels.prediction import _averages, _standardize
from frailtymodels.uncertainty import _sampling_covariance

ARMS = {"treated": [0, 1]}
AGE = DRS + " + treated * age_at_onset"
CGD = "Surv(tstart, tstop, status) ~ treat + age + cluster(id)"


def by_rows(res, data, which, times):
    predict = {"rmst": res.predict_rmst, "events": res.predict_events}
    values = predict.get(which, res.predict_survival)(data, times)
    return 1 - values if which == "risk" else values


@pytest.mark.parametrize(
    "options", [{}, {"frailty": "lognormal", "baseline": "spline"}, {"frailty": "invgauss"}]
)
@pytest.mark.parametrize("which", ["survival", "risk", "rmst", "events"])
def test_it_is_the_mean_of_the_rows_predictions(drs, which, options):
    res, times = fit(AGE + " + strata(eye)", drs, **options), [48, 0, 12, 12]
    means = [by_rows(res, drs.assign(treated=k), which, times).mean(axis=1) for k in (0, 1)]
    table = res.standardize(ARMS, times, which=which)
    assert list(table.index) == [(k, t) for k in (0, 1) for t in times]
    assert_allclose(table.estimate, np.ravel(means), 1e-9)
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    assert (table.se.xs(0, level="time") == 0).all()
    difference = res.standardize(ARMS, times, which=which, contrast="difference")
    assert_allclose(difference.estimate[1], means[1] - means[0], 1e-8)
    assert not difference.loc[0].to_numpy().any()
    pd.testing.assert_frame_equal(res.standardize(ARMS, times, which=which, data=drs), table)


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"baseline": "weibull"}])
def test_one_row_is_its_prediction(drs, options):
    res = fit(AGE, drs, **options)
    for which in ("survival", "rmst", "events"):
        one = getattr(res, f"predict_{which}")(drs[:1], [12, 48], alpha=0.1).to_frame()
        found = res.standardize({}, [12, 48], which=which, data=drs[:1], alpha=0.1)
        assert_allclose(found, one[found.columns], 1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SIMULATED + " + strata(rep)", {"frailty": "lognormal"}),
        (SIMULATED, {"method": "mle", "cov_type": "sandwich"}),
        (SIMULATED, {"baseline": "piecewise", "knots": [60, 90], "cov_type": "sandwich"}),
    ],
)
def test_errors_and_dfbeta_are_the_infinitesimal_jackknife(formula, options, monkeypatch):
    def unweighted(data, centred):  # the centre counts as fixed
        return standard_scaling(replace(data, weights=np.ones(20)), centred)

    monkeypatch.setattr(_start, "standard_scaling", unweighted)
    data, weights = fm.simulate(20, 3, theta=1, rng=5), np.linspace(1, 2, 20)
    questions = [("risk", "ratio"), ("rmst", "difference"), ("events", None)]

    def fitted(weights):
        return fit(formula, data, weights=pd.Series(weights, range(1, 21)), reltol=1e-11, **options)

    both = pd.concat([data.assign(Z1=0), data.assign(Z1=1)])

    def outputs(change):
        res, share = fitted(weights * change), (weights * change)[data.family - 1]
        rows = np.array([by_rows(res, both, which, [70, 100]) for which, _ in questions])
        a, b = (half @ share / share.sum() for half in np.split(rows, 2, axis=2))
        return np.hstack([b[0] / a[0], b[1] - a[1], b[2], res.params])

    res, influence = fitted(weights), jacobian(outputs, np.ones(20), 1e-3)
    found = [res.standardize({"Z1": [0, 1]}, [70, 100], which=w, contrast=c) for w, c in questions]
    assert_allclose(
        np.hstack([t.se[1] for t in found]), np.linalg.norm(influence[:6], axis=1), 1e-4
    )
    assert_allclose(res.dfbeta / res.bse, influence[6:].T / res.bse.to_numpy(), atol=1e-4)


def test_the_information_is_added_to_the_covariates_sampling(drs):
    drs["copies"] = 1 + drs.subject_id % 2
    res = fit(AGE, drs, baseline="exponential", weights="copies", cov_type="oim")
    copies = pd.concat([drs, drs[drs.copies == 2].assign(subject_id=lambda d: -d.subject_id)])

    def survival(params):
        treated, age, both, theta, rate = params
        u = 48 * rate * np.exp(treated + (age + both) * copies.age_at_onset)
        return (1 + theta * u) ** (-1 / theta)

    rows = survival(res.params)
    slope = jacobian(lambda x: survival(x).mean(), res.params.to_numpy(), 1e-7)
    sums = (rows - rows.mean()).groupby(copies.subject_id.to_numpy()).sum() / len(rows)
    expected = [rows.mean(), np.sqrt(slope @ res.cov_params() @ slope + sums @ sums)]
    assert_allclose(res.standardize({"treated": 1}, 48).iloc[0, :2], expected, 1e-6)


def test_batches_change_nothing(drs, monkeypatch):
    res, times = fit(AGE + " + strata(eye)", drs), np.linspace(10.5, 60, 6)

    def answers():
        table = res.standardize(ARMS, times, which="rmst", contrast="ratio")
        return np.append(table, res.predict_rmst(drs[:12], 40, "cluster", 0.05, start=10))

    whole = answers()
    monkeypatch.setattr(_sampling_covariance, "_EXACT_CELLS", 1)
    monkeypatch.setattr(_standardize, "_FEWEST_TIMES", 2)
    monkeypatch.setattr(_standardize, "_CELLS", 100)
    monkeypatch.setattr(_averages, "_CELLS", 100)
    assert_allclose(answers(), whole, 1e-8)


def test_the_shortcuts_of_large_data_are_close(monkeypatch):
    data = fm.simulate(800, rng=1)
    res = fit(SIMULATED, data)
    exact = res.predict_cumhaz(data[:3], alpha=0.05, start=70).se
    question = {"at": {"Z1": [0, 1]}, "times": np.linspace(20, 150, 50), "which": "rmst"}
    areas = [res.standardize(**question, contrast=c).se for c in (None, "difference")]
    monkeypatch.setattr(_sampling_covariance, "_EXACT_CELLS", 1)
    rough = [res.standardize(**question, contrast=c).se for c in (None, "difference")]
    assert not np.array_equal(rough, areas)
    assert_allclose(rough, areas, 0.005)
    assert_allclose(res.predict_cumhaz(data[:3], alpha=0.05, start=70).se, exact, 0.02)


@pytest.mark.parametrize("baseline", ["weibull", "gompertz", "lognormal", "spline", "piecewise"])
@pytest.mark.parametrize("start", [0, 7])
def test_restricted_mean_is_the_integral(drs, baseline, start):
    res, ends = fit(DRS, drs, baseline=baseline), [5, 30, 200]
    grid = np.union1d(np.geomspace(1e-9, 200, 20_000), [0, 5, 7, 30])
    curve = res.predict_survival(drs[:2], grid, "cluster", start=start)
    area = integrate.cumulative_trapezoid(curve, grid, axis=0, initial=0)
    found = res.predict_rmst(drs[:2], ends, "cluster", start=start)
    assert_allclose(found, area[np.searchsorted(grid, ends)], 1e-6)


def test_restricted_mean_of_many_steps_and_of_a_steep_curve():
    data = fm.simulate(1500, rng=2)
    res = fit(SIMULATED, data)
    curve = res.predict_survival(data[:5], np.r_[0, np.sort(data.time[data.time < 120])])
    assert_allclose(res.predict_rmst(data[:5], 120).iloc[0], np.diff([*curve.index, 120]) @ curve)
    assert not res.predict_rmst(data[:5], 0, alpha=0.05).upper.to_numpy().any()
    res = fit(SIMULATED, data, baseline="exponential", theta=1)
    rate = res.params["exponential_rate"] * res.predict({"Z1": 12, "Z2": 0}, "hazard_ratio")
    assert_allclose(res.predict_rmst({"Z1": 12, "Z2": 0}, 1e4, "conditional").iloc[0], 1 / rate)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_expected_events(frailty):
    cgd = dataset("cgd")
    res, rows = fit(CGD, cgd, frailty=frailty), cgd[:5].drop(columns="tstart")
    hazard = res.predict_cumhaz(rows, [100, 300], "conditional")
    mean = np.exp(res.theta / 2) if frailty == "lognormal" else 1
    assert_allclose(res.predict_events(rows, [100, 300]), mean * hazard)
    own = res.frailties()["mean"][rows.id].to_numpy()
    assert_allclose(res.predict_events(rows, [100, 300], "cluster"), own * hazard)
    if frailty == "gamma":
        later = res.predict_events(rows, 300, start=100).iloc[0]
        assert_allclose(later, hazard.diff().iloc[1] / (1 + res.theta * hazard.iloc[0]))


def test_an_infinite_mean_is_refused(drs):
    res = fit(DRS, drs, frailty="posstab")
    for ask in (
        lambda: res.predict_events(drs, 12),
        lambda: res.predict_events(drs.assign(subject_id=-1), 12, "cluster"),
        lambda: res.standardize(ARMS, 12, which="events"),
    ):
        with pytest.raises(ValueError, match="infinite mean"):
            ask()
    assert np.isfinite(res.predict_events(drs, 12, "cluster", 0.05)).all()
    assert np.isfinite(fit(DRS, drs, frailty="posstab", theta=1).predict_events(drs, 9)).all(
        axis=None
    )


def test_a_subject_counts_once(drs):
    cgd, at = dataset("cgd"), {"treat": ["placebo", "rIFN-g"]}
    res = fit(CGD, cgd.sample(frac=1, random_state=0))
    table = res.standardize(at, 300, which="events")
    assert_allclose(table, res.standardize(at, 300, which="events", data=cgd[cgd.enum == 1]))
    with pytest.warns(fm.DataWarning, match="several rows for a subject"):
        assert not np.allclose(table, res.standardize(at, 300, which="events", data=cgd), 1e-3)
    with pytest.raises(ValueError, match="'enum' changes"):
        fit(CGD + " + enum", cgd, theta=0.5).standardize(at, 300)

    cut, later = fm.split(drs, "time", "status", [10, 30]), AGE.replace("(time", "(start, time")
    expected = fit(AGE, drs, method="mle").standardize(ARMS, 40)
    assert_allclose(fit(later, cut).standardize(ARMS, 40), expected, 1e-6)
    drs["start"] = drs.time / 7.3
    with pytest.warns(fm.DataWarning, match="each counts as a subject"):
        fit(later, drs, theta=1).standardize(ARMS, 40)
    with pytest.raises(ValueError, match="cannot be told apart"):
        fit(later, fm.split(drs, "time", "status", [10]), theta=1).standardize(ARMS, 40)

    gaps = dataset("gaps").assign(z=lambda d: d.id % 5)
    res = fit("Surv(gap, status) ~ x + z + cluster(id)", gaps)
    with pytest.warns(fm.DataWarning, match="each cluster counts as one subject"):
        table = res.standardize({"z": 1}, 1)
    assert_allclose(table, res.standardize({"z": 1}, 1, data=gaps.drop_duplicates("id")))
    with pytest.warns(fm.DataWarning, match="clock restarts"):
        res.predict_events(gaps[:1], 1)


def test_the_fitted_columns_are_its_own_and_leave_with_the_data(drs):
    drs = drs.assign(kind=pd.Categorical(drs.diabetes_type), years=drs.age_at_onset + 0.125)
    drs.loc[3, "years"] = np.nan
    formula = DRS + " + kind + laser_type * np.log(years) + offset(years / 99) + strata(eye)"
    with ignoring(fm.DataWarning):
        res, at = fit(formula, drs), {"treated": [0, 1], "eye": "left"}
        expected = res.standardize(at, 30, data=drs)
    drs.loc[:, "years"], drs.loc[:, "laser_type"] = 1.0, "argon"
    for each in (res, pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(each.standardize(at, 30), expected)
    secret = np.array([28.125, 28.125, 12.125]).tobytes()
    assert secret in pickle.dumps(res)
    res.remove_data()
    assert secret not in pickle.dumps(res)
    for ask in (lambda: res.standardize(at, 30), res.concordance, res.anova, lambda: res.dfbeta):
        with pytest.raises(ValueError, match="remove_data"):
            ask()


def test_a_setting_keeps_the_order_of_its_categories(drs):
    drs["onset"] = pd.cut(drs.age_at_onset, [0, 10, 20, 99], labels=["low", "mid", "high"])
    res = fit(DRS + " + I(onset >= 'mid')", drs)
    low, mid, high = res.standardize({"onset": ["low", "mid", "high"]}, 30).estimate
    assert low != mid == high


def test_a_file_without_the_columns_needs_data(drs):
    old = fm.load(HERE / "reference" / "format_1.pickle")
    with pytest.raises(ValueError, match=r"did not keep\. Pass data="):
        old.standardize({}, 30)
    assert_allclose(
        old.standardize({}, 30, data=drs).estimate, old.predict_survival(drs, 30).mean(axis=1)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"treatd": [0, 1]}}, "'treatd'.*Did you mean 'treated'"),
        ({"at": {"subject_id": [5]}}, "no such covariate"),
        ({"at": "treated"}, "must be a dict"),
        ({"at": {"treated": []}}, "one or more"),
        ({"at": {"treated": [0, None]}}, "none missing"),
        ({"at": {"eye": ["third"]}}, "level 'third'"),
        ({"at": {"treated": 1}, "contrast": "ratio"}, "two settings"),
        ({"which": "hazard"}, "which must be"),
        ({"times": None}, "at least one time"),
        ({"times": 80, "which": "rmst"}, "beyond the follow-up.*stratum left"),
        ({"data": {"eye": ["left"]}}, "no column 'age_at_onset'"),
    ],
)
def test_bad_input(drs, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(AGE + " + strata(eye)", drs).standardize(**{"at": ARMS, "times": 12} | arguments)


def test_bad_times(drs, res):
    with pytest.raises(ValueError, match="beyond the follow-up"):
        res.predict_rmst(drs, 75)
    for start, message in [(75, "beyond the follow-up"), (-1, "negative"), ([1, 2], "one time")]:
        with pytest.raises(ValueError, match=message):
            res.predict_survival(drs, 80, start=start)


def test_long_frame(res):
    new = pd.DataFrame({"treated": [0, 1, np.nan]}, list("abc"))
    found = res.predict_rmst(new, [12, 24], alpha=0.05)
    long = found.to_frame()
    assert list(long) == ["row", "time", "estimate", "se", "lower", "upper"]
    for name, frame in found._asdict().items():
        assert_allclose(long.pivot(index="time", columns="row", values=name), frame)
    assert "quantile" in res.predict_quantile(new, 0.2, alpha=0.05).to_frame()


def test_gap_times_are_recognised_with_an_odd_subject_or_split_rows():
    gaps = dataset("gaps").copy()
    gaps.loc[gaps.status.idxmax(), "status"] = 0
    pieces = fm.split(gaps, "gap", "status", [0.5])
    for response, data in (("gap", gaps), ("start, gap", pieces)):
        data = data.assign(z=data.id % 5)
        res = fit(f"Surv({response}, status) ~ x + z + cluster(id)", data, method="mle")
        with pytest.warns(fm.DataWarning, match="gap times"):
            table = res.standardize({"z": 1}, 1)
        assert_allclose(table, res.standardize({"z": 1}, 1, data=data.drop_duplicates("id")))
