"""Scores, paths and histories of a joint model."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit, ignoring

import frailtymodels as fm
from frailtymodels.scores._censoring import CENSORED, COMPETING, EVENT
from frailtymodels.scores._folds import assign_folds
from frailtymodels.scores._scored import Scored, Subjects

KINDS = {
    "recurrent": ({"event": {"x": -0.5}, "death": {"rate": 0.6, "x": 0.4}}, ["death"], "subject"),
    "competing": ({"event": {"x": -0.5}, "death": {"x": 0.4}}, ["event", "death"], "centre"),
}


@functools.cache
def rows_of(study):
    (hazards, terminal, cluster), rng = KINDS[study], np.random.default_rng(1)
    people = {"x": rng.integers(0, 4, 150) / 2, "centre": np.arange(150) // 5}
    options = {"terminal": terminal, "follow_up": rng.uniform(0.3, 2, 150), "rng": rng}
    return fm.simulate_joint(
        hazards, people, cluster=cluster * (study == "competing") or None, **options
    )


def model_of(study, data, term="cluster({})"):
    hazards, terminal, cluster = KINDS[study]
    formulas = {k: f"Surv(start, stop, {k}) ~ x + {term.format(cluster)}" for k in hazards}
    return fm.JointFrailty.from_formula(formulas, data, terminal=terminal)


@functools.cache
def fitted(study):
    return model_of(study, rows_of(study)).fit(power=1, ties="breslow")


@pytest.mark.parametrize("study", KINDS)
def test_scores_are_those_of_each_subjects_first_move(study):
    res, data = fitted(study), rows_of(study)
    last = data.drop_duplicates("subject", keep="last")
    competed = (last.event == 1) & (study == "competing")
    outcome = np.select([last.death == 1, competed], [EVENT, COMPETING], CENSORED)
    groups = [pd.factorize(last[KINDS[study][2]])]
    subjects = Subjects.unweighted(last.index, last.stop.to_numpy(), outcome, groups)
    risk = res.predict_incidence(last[["x"]], 0.8, event="death").to_numpy()
    expected = fm.Validation(Scored(subjects, np.array([0.8]), risk, ""), 0.05).table
    for given in (None, data[::-1]):
        assert_allclose(res.validate(given, 0.8, event="death").table, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("study", "split", "term"),
    [
        ("recurrent", "clusters", "cluster({})"),
        ("competing", "rows", "cluster({})"),
        ("competing", "rows", "(1 | {})"),
    ],
)
def test_cross_validation_matches_a_fit_by_hand(study, split, term):
    data = rows_of(study)
    first = data.drop_duplicates("subject")
    fold = assign_folds(first[KINDS[study][2]].to_numpy(), 2, split, rng=1)
    options = {"ties": "breslow"} | ({"power": 1} if "cluster" in term else {})
    with ignoring():
        found = model_of(study, data, term).cross_validate(0.8, 2, split, options, 1, event="death")
        res = model_of(study, data[fold[data.subject] == 1], term).fit(**options)
    kind = "cluster" if split == "rows" else "marginal"
    expected = res.predict_incidence(first[fold == 0], 0.8, kind, event="death").iloc[0]
    assert_allclose(found.risks[0.8][fold == 0], expected, rtol=1e-4)


PLAN = pd.DataFrame({"subject": 3, "start": [0, 0.4], "stop": [0.4, 1], "x": [0, 1.5]})


def test_a_path_without_frailty_is_that_of_coxs_model():
    data = rows_of("recurrent")
    joint = model_of("recurrent", data).fit(theta=0, ties="breslow", cov_type="oim")
    alone = fit("Surv(start, stop, death) ~ x", data)
    found, expected = (
        each.predict_survival(PLAN, [0.3, 0.9, 2], alpha=0.05, start=0.1, path="subject")
        for each in (joint, alone)
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("kind", "start"), [("marginal", 0.5), ("cluster", None)])
def test_a_path_that_never_changes_is_an_ordinary_row(kind, start):
    predict = functools.partial(fitted("recurrent").predict_events, start=start)
    steady = pd.concat([PLAN.assign(x=1), PLAN.assign(x=0, subject=1)])
    found = predict(steady, 0.9, kind, 0.05, path="subject")
    assert_allclose(found, predict(steady[::2], 0.9, kind, 0.05), rtol=1e-6)


def test_a_fitted_subject_under_a_new_label_gets_its_own_curve():
    res, data = fitted("recurrent"), rows_of("recurrent")
    subject = data[data.start > 0.5].subject.iloc[0]
    own = data[data.subject == subject]
    options = {"times": 1.5, "kind": "cluster", "alpha": 0.05, "start": 0.5}
    new = own.assign(subject=-1)
    found = res.predict_survival(new[:1], history=new, **options)
    assert_allclose(found, res.predict_survival(own[:1], **options), rtol=1e-7)
    with pytest.raises(ValueError, match="which the fit has seen"):
        res.predict_survival(own[:1], history=own, **options)


def test_what_cannot_be_scored_is_refused():
    res = fitted("recurrent")
    with pytest.raises(ValueError, match="at most once"):
        res.validate(event="event")
    with pytest.raises(ValueError, match="clusters of several subjects"):
        res.model.cross_validate(split="rows", fit={"power": 1})
    with pytest.warns(fm.DataWarning, match="path='id'"):
        res.predict_survival(PLAN, 1)
