"""The scores of predicted risks, against R, brute force and finite differences."""

import json

import mixed_support
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DRS, HERE, dataset, fit, ignoring, jacobian

import frailtymodels as fm
from frailtymodels.scores._censoring import CENSORED, COMPETING, EVENT
from frailtymodels.scores._folds import assign_folds
from frailtymodels.scores._metrics import METRICS, Horizon, SortedRows
from frailtymodels.scores._scored import Scored, Subjects

REFERENCE = json.loads((HERE / "reference" / "scores.json").read_text())


def assert_matches_score(full, small, expected):
    for name in ("brier", "ipa", "auc"):
        assert_allclose(full.table.estimate[name], expected[name], rtol=1e-6)
    # riskRegression's influence of the censoring curve is a first-order form of ours.
    for name in ("brier", "auc"):
        assert_allclose(full.table.se[name], expected[f"{name}_se"], rtol=1e-3)
    gain = full.compare(small).loc["auc"]
    assert_allclose(gain.estimate, expected["auc_gain"], rtol=1e-6)
    assert_allclose(gain.se, expected["auc_gain_se"], rtol=1e-3)


def test_external_validation_matches_r():
    data = dataset("rotterdam").rename(columns={"dtime": "rfstime", "death": "status"})
    full, small = (
        fit(
            f"Surv(rfstime, status) ~ {terms} + cluster(pid)", data, method="mle", theta=0
        ).validate(dataset("gbsg"), [500, 1000, 1800])
        for terms in ("age + nodes + grade", "age")
    )
    assert_matches_score(full, small, REFERENCE["cox"])
    for name in ("uno_c", "observed_expected", "slope"):
        assert_allclose(full.table.estimate[name], REFERENCE["cox"][name], rtol=1e-6)


def test_competing_risks_match_r():
    data, times = dataset("rotterdam"), np.array([1000.0, 3000.0])
    outcome = np.select([data.recur == 1, data.death == 1], [EVENT, COMPETING], CENSORED)
    each = np.arange(len(data))
    subjects = Subjects(
        data.index,
        data.rtime.to_numpy(float),
        outcome,
        np.ones(len(data)),
        [each],
        each,
        data.index,
    )
    full, small = (
        fm.Validation(Scored(subjects, times, np.outer(times / 3000, risk), "time"), 0.05)
        for risk in (1 / (1 + np.exp(1 - data.nodes / 8)), data.age / 100)
    )
    assert_matches_score(full, small, REFERENCE["competing"])


@pytest.fixture
def tied():
    """Weighted rows with ties in the times and the risks, and with competing events."""
    rng = np.random.default_rng(3)
    time, outcome = rng.integers(1, 9, 40).astype(float), rng.integers(0, 3, 40)
    return time, outcome, rng.uniform(0.5, 2, 40), rng.integers(1, 9, 40) / 10


def test_influence_is_the_derivative_in_the_weights(tied):
    time, outcome, weight, risk = tied

    def scores(log_change):
        rows = SortedRows(time, outcome, weight * np.exp(log_change))
        horizon = Horizon(rows, 5, risk[rows.order])
        return rows.order, [getattr(horizon, name)() for name in METRICS]

    order, found = scores(0)
    slopes = jacobian(lambda x: np.array([s.value for s in scores(x)[1]]), np.zeros(40), 1e-3)
    assert_allclose([each.influence for each in found], slopes[:, order], atol=2e-5)


def test_uno_c_with_competing_events_matches_a_sum_over_pairs(tied):
    time, outcome, weight, risk = tied
    lost = [weight @ ((time == t) & (outcome == CENSORED)) for t in range(8)]
    kept = [1 - c / (c + weight @ (time > t)) for t, c in enumerate(lost)]
    before = np.cumprod(kept)[time.astype(int) - 1]
    concordant = pairs = 0
    for i in np.flatnonzero((outcome == EVENT) & (time <= 5)):
        outlasts = (time > time[i]) | ((time == time[i]) & (outcome == CENSORED))
        competed = (time <= time[i]) & (outcome == COMPETING)
        pair = weight[i] * weight / before[i] * (outlasts / before[i] + competed / before)
        concordant += pair @ (1 + np.sign(risk[i] - risk)) / 2
        pairs += pair.sum()
    rows = SortedRows(time, outcome, weight)
    assert Horizon(rows, 5, risk[rows.order]).uno_c().value == pytest.approx(concordant / pairs)


def test_copies_within_a_cluster_add_no_information(res, drs):
    once, twice = (res.validate(each, 48).table for each in (drs, pd.concat([drs, drs])))
    assert_allclose(once, twice, rtol=1e-8)
    assert_allclose(res.validate(times=48).table, once, rtol=1e-8)


def test_a_row_is_predicted_from_its_partner_alone(drs):
    res = fit(DRS, drs, method="mle")
    found = res.validate(times=48, kind="cluster")
    # With a gamma frailty, the posterior from one other eye has a closed form.
    u = res.predict_cumhaz(drs, 48, "conditional").to_numpy()[0]
    own = np.diag(res.predict_cumhaz(drs, drs.time, "conditional"))
    partner, shape = np.arange(len(drs)) ^ 1, 1 / res.theta
    expected = 1 - (1 + u / (shape + own[partner])) ** -(shape + drs.status.to_numpy()[partner])
    assert_allclose(found.risks[48], expected, rtol=1e-8)
    # The fitted rows are known when they come as a frame, in any order or among new ones.
    shuffled = drs[::-1].reset_index(drop=True)
    assert_allclose(res.validate(shuffled, 48, "cluster").risks[48], expected[::-1], rtol=1e-8)
    new = drs[:1].assign(time=1.234).set_axis([-1])
    mixed = res.validate(pd.concat([drs, new]), 48, "cluster").risks[48]
    assert_allclose(mixed[:-1], expected, rtol=1e-8)
    assert mixed[-1:].item() == pytest.approx(
        1 - res.predict_survival(new, 48, "cluster").iloc[0, 0]
    )


def test_normal_effects_leave_a_row_out_as_one_frailty_does(drs):
    shared = fit(DRS, drs, frailty="lognormal", method="mle", ties="efron")
    mixed = mixed_support.mixed("Surv(time, status) ~ treated + (1 | subject_id)", drs)
    first, second = (each.validate(times=48, kind="cluster").table for each in (shared, mixed))
    assert_allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize(("split", "kind"), [("clusters", "marginal"), ("rows", "cluster")])
@pytest.mark.parametrize("several", [False, True])
def test_cross_validation_matches_fits_by_hand(split, kind, several):
    data = dataset("nested")[:400]
    formula = "Surv(time, status) ~ x + " + ("(1 | site/patient)" if several else "cluster(site)")
    make = (fm.MixedFrailty if several else fm.SharedFrailty).from_formula
    time, options = data.time.median(), {"method": "mle", "ties": "breslow"}
    fold = assign_folds(pd.factorize(data.site, sort=True)[0], 2, split, rng=1)
    with ignoring():
        found = make(formula, data).cross_validate(time, 2, split, options, rng=1).risks[time]
        res = make(formula, data[fold == 1]).fit(**options)
    expected = 1 - res.predict_survival(data[fold == 0], time, kind).iloc[0]
    assert_allclose(found[fold == 0], expected, rtol=1e-4)


def test_levels_absent_from_a_fold_are_reported(drs):
    rare = np.where(drs.subject_id == 14, "a", np.where(drs.age_at_onset > 20, "b", "c"))
    data = drs.assign(rare=rare)
    model = fm.SharedFrailty.from_formula(DRS + " + rare", data)
    with pytest.warns(fm.DataWarning, match=r"cannot estimate 'rare\[T.c\]'"):
        found = model.cross_validate(48, rng=1)
    assert found.nobs == 394 and "cannot estimate" in repr(found)
    model = fm.SharedFrailty.from_formula(DRS + " + strata(rare)", data)
    with pytest.warns(fm.DataWarning, match="'a' are absent from a training fold, so 2 rows"):
        assert model.cross_validate(48, rng=1).nobs == 392


def test_by_cluster_scores_each_alone(res, drs):
    found = res.validate(drs, [24, 48])
    with ignoring():
        table = res.validate(drs, [24, 48], cluster="laser_type").by_cluster()
        own = drs[drs.laser_type == "argon"].reset_index()
        alone = res.validate(own, [24, 48], cluster="index").table
    assert_allclose(table.loc["argon"][alone.columns], alone, rtol=1e-9)
    assert table.events["argon", "auc", 48] == own.status[own.time <= 48].sum()
    with pytest.raises(ValueError, match="the largest has 2"):
        found.by_cluster()
    assert len(found.by_cluster(2)) == 197 * 12


def test_plots_show_kaplan_meier_and_the_table(res, drs):
    found = res.validate(times=[24, 48])
    drawn = found.plot_calibration(48).plot_data
    observed = res.plot_observed("treated", end=48).plot_data
    assert_allclose(drawn.observed, 1 - observed[observed.time == 48].observed[::-1])
    drawn = found.plot_brier().plot_data
    assert_allclose(1 - drawn.estimate / drawn.null, found.table.estimate["ipa"])
    with pytest.raises(ValueError, match="one of the scored times"):
        found.plot_calibration(12)


def test_bad_input_is_named(res, drs):
    with pytest.raises(ValueError, match="follow-up of the scored data ends at"):
        res.validate(drs[drs.time < 40], 48)
    with pytest.raises(ValueError, match="fit's follow-up ends"):
        res.validate(drs.assign(time=2 * drs.time), 100)
    with pytest.raises(ValueError, match="first event"):
        res.validate(times=0.01)
    with pytest.raises(ValueError, match="200 folds but only 197 clusters"):
        res.model.cross_validate(48, folds=200)
    with pytest.raises(ValueError, match="different rows"):
        res.validate(times=48).compare(res.validate(drs[2:], 48))
    with pytest.warns(fm.DataWarning, match="lack subject_id"):
        res.validate(drs.drop(columns="subject_id"), 48)
    with pytest.warns(fm.DataWarning, match="Dropped 1 of 394"):
        res.validate(drs.assign(time=drs.time.mask(drs.index == 5)), 48)
    with ignoring(), pytest.raises(ValueError, match="followed from time 0"):
        fit("Surv(tstart, tstop, status) ~ age + cluster(id)", dataset("cgd")).validate()
