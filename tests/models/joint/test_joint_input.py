"""Bad input to a joint model is refused with the kind and the rows, and doubtful input warns."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring

import frailtymodels as fm

make = fm.JointFrailty.from_formula


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (1, "death", 1, r"'death' comes with 'death'|'recurrence' has events after .* \(index 2"),
        (2, "start", 0.01, r"spells of 'recurrence' overlap: in 1 row \(index 2\)"),
        (slice(None), "death", 0, "For the kind 'death': There are no events"),
    ],
)
def test_impossible_histories(spells, formulas, row, column, value, message):
    changed = spells.copy()
    changed.loc[row, column] = value
    with pytest.raises(ValueError, match=message):
        make(formulas, changed, terminal="death")


def test_events_after_death_in_another_frame(spells, formulas):
    late = pd.concat([spells, spells[:1].assign(start=1, stop=2, event=1).set_axis([-1])])
    with pytest.raises(ValueError, match=r"'recurrence' has events after .*'death'.*index -1"):
        make(formulas, {"recurrence": late, "death": spells}, terminal="death")


def test_two_terminal_events_in_a_row_of_a_centre():
    rows = {"t": np.arange(1, 41), "a": [1, 0] * 20, "b": [1, 1] + [0, 1] * 19, "g": [0, 1] * 20}
    formulas = {kind: f"Surv(t, {kind}) ~ cluster(g)" for kind in "ab"}
    with pytest.raises(ValueError, match=r"'b' comes with 'a' in 1 row \(index 0\)"):
        make(formulas, rows, terminal=["a", "b"])


@pytest.mark.parametrize(
    ("death", "options", "message"),
    [
        ("Surv(start, stop, death) ~ cluster(x)", {}, r"has cluster\(id\) and 'death' has cluster"),
        ("Surv(start, stop, death) ~ (1 | id)", {}, "same clusters"),
        ("Surv(start, stop, death) ~ x", {}, "'death' needs either one cluster"),
        ("Surv(start, stop, death) ~ (1 + x | id)", {}, "random slope"),
        ("Surv(start, stop, type='interval2') ~ cluster(id)", {}, "exact or right-censored"),
        (None, {"terminal": "deth"}, "Did you mean 'death'"),
        (None, {"terminal": None}, "Give either terminal="),
        (None, {"frailty": "posstab"}, "must be one of 'gamma'"),
        (None, {"baseline": {"death": "weibull"}}, "baseline names one form"),
    ],
)
def test_bad_models(spells, formulas, death, options, message):
    formulas = formulas | ({"death": death} if death else {})
    with pytest.raises(ValueError, match=message), ignoring(fm.DataWarning):
        make(formulas, spells, **{"terminal": "death"} | options)


def test_bad_states(illness):
    formulas, frames, states = illness
    with pytest.raises(ValueError, match="state 'sick', which 'late' leaves, cannot be reached"):
        make(formulas, frames, states=states | {"late": ("sick", "dead")})
    with pytest.raises(ValueError, match="goes in a circle"):
        make(formulas, frames, states=states | {"late": ("ill", "well")})
    with pytest.raises(ValueError, match="'late' leaves the state 'ill'"):
        make(formulas | {"late": "Surv(stop, late) ~ cluster(centre)"}, frames, states=states)
    early = frames | {"late": frames["late"].assign(start=frames["late"].start / 2)}
    with pytest.raises(ValueError, match="states 'well' and 'ill' at once"):
        make(formulas, early, states=states, subject="subject")


def test_subjects_missing_from_a_kind_are_counted(spells, formulas):
    recurred = spells[spells.groupby("id").event.transform("any")]
    absent = spells.id.nunique() - recurred.id.nunique()
    with pytest.warns(fm.DataWarning, match=f"{absent} of 300 subjects have no rows for 'recurr"):
        make(formulas, {"recurrence": recurred, "death": spells}, terminal="death")


def test_one_event_a_cluster_warns(spells, formulas):
    model = make(formulas, spells[spells.start == 0], terminal=["recurrence", "death"])
    with pytest.warns(fm.FrailtyWarning) as caught:
        res = model.fit(power=1)
    assert any("rests on the proportional-hazards" in str(each.message) for each in caught)
    assert "No cluster has more than one event" in res.summary().as_text()


def test_bad_questions(joint):
    for call, message in [
        (lambda: joint.predict_incidence({"x": [1]}, [1], event="recurrence"), "at most once"),
        (lambda: joint.predict_events({"x": [1]}, [1], event="death"), "kind that recurs"),
        (lambda: joint["deaths"], "Did you mean 'death'"),
        (lambda: joint.model.fit(power={"recurrence": 2}), "its power is 1"),
        (lambda: joint.model.fit(theta=1), "fix every power"),
        (joint.variance_components, "normal effects"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(AttributeError, match=r"res\['death'\].resid_martingale"):
        _ = joint.resid_martingale
