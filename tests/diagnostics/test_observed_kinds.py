"""The bands and the log-rank tests of a joint model's plot_observed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ignoring

import frailtymodels as fm

STATES = {"relapse": ("well", "ill"), "death": ("well", "dead"), "late": ("ill", "dead")}
KINDS = ["visit", *STATES]


@pytest.fixture(scope="module")
def spells():
    rng, hazards = np.random.default_rng(3), {kind: {"x": 0.3, "rate": 0.6} for kind in KINDS}
    people = {"x": np.arange(120) % 2, "g": np.arange(120) // 3}
    options = {"cluster": "g", "theta": 0.5, "follow_up": rng.uniform(1, 3, 120), "rng": rng}
    data = fm.simulate_joint(hazards, people, states=STATES, **options)
    # Rounding ties the events of different subjects and kinds.
    data[["start", "stop"]] = np.ceil(data[["start", "stop"]] * 10) / 10
    brief = data.subject[data.start == data.stop]
    return data[~data.subject.isin(brief)]


def rows_of(spells, kind):
    return spells[spells.state == STATES[kind][0]] if kind in STATES else spells


def fit(spells, groups="cluster(g)"):
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + {groups}" for kind in KINDS}
    frames = {kind: rows_of(spells, kind) for kind in KINDS}
    with ignoring():
        return fm.JointFrailty.from_formula(
            formulas, frames, states=STATES, subject="subject"
        ).fit()


@pytest.fixture(scope="module")
def joint(spells):
    return fit(spells)


def by_hand(spells, weight, end):
    """Return each kind's curve, and survival, for each row of the clusters' weights."""
    chance, out = {"well": 1, "ill": 0, "dead": 0}, dict.fromkeys(KINDS, 0)
    for time in np.unique(spells.stop[spells.stop <= end]):
        before = chance | {None: 1 - chance["dead"]}
        for kind in KINDS:
            own = rows_of(spells, kind).query("start < @time <= stop")
            if len(own):
                origin, destination = STATES.get(kind, (None, None))
                events = ((own.stop == time) * own[kind]).to_numpy(float)
                flow = before[origin] * (weight[:, own.g] @ events) / weight[:, own.g].sum(axis=1)
                out[kind] = out[kind] + flow
                if origin:
                    chance[origin] = chance[origin] - flow
                    chance[destination] = chance[destination] + flow
    return out | {"survival": 1 - chance["dead"]}


def test_errors_are_those_of_the_jackknife(spells, joint):
    with ignoring():
        drawn = joint.plot_observed("x", end=1.25, alpha=0.05).plot_data
        alive = joint.plot_observed("x", which="survival", end=1.25, alpha=0.05).plot_data
    found = dict(list(drawn.groupby("event"))) | {"survival": alive}
    less = np.vstack([np.ones(40), 1 - 1e-6 * np.eye(40), 1 - np.eye(40)])
    for name, values in by_hand(spells[spells.x == 1], less, 1.25).items():
        last, whole, nudged, dropped = found[name].iloc[-1], values[0], values[1:41], values[41:]
        assert last.observed == pytest.approx(whole)
        assert last.se == pytest.approx(np.linalg.norm(nudged - whole) / 1e-6, rel=1e-4)
        assert last.se == pytest.approx(np.sqrt(39 * dropped.var()), rel=0.1)
        assert 0 < last.lower < last.observed < last.upper


def test_each_kind_has_the_test_of_its_own_rows(spells, joint):
    with ignoring():
        tests = joint.plot_observed("x", logrank=True, model=False).plot_data.attrs["logrank"]
        for kind in KINDS:
            formula = f"Surv(start, stop, {kind}) ~ x + cluster(g)"
            alone = fm.SharedFrailty.from_formula(formula, rows_of(spells, kind)).fit(theta=0)
            own = alone.plot_observed("x", logrank=True).plot_data.attrs["logrank"]
            assert tests[kind] == pytest.approx(own)


def test_one_cause_has_the_band_of_kaplan_and_meier():
    bladder = fm.datasets.bladder1.load().query("stop > start")
    formulas = {
        "recurrence": "Surv(start, stop, status == 1) ~ number + cluster(id)",
        "death": "Surv(start, stop, status > 1) ~ number + cluster(id)",
    }
    options, columns = {"which": "survival", "end": 30.5, "alpha": 0.1}, ["se", "lower", "upper"]
    both = fm.JointFrailty.from_formula(formulas, bladder, terminal="death").fit()
    alone = fm.SharedFrailty.from_formula(formulas["death"], bladder).fit(theta=0)
    found, known = (res.plot_observed(**options).plot_data[columns] for res in (both, alone))
    assert_allclose(found[-1:], known[-1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logrank": True}, "two groups or more"),
        ({"alpha": 95}, "alpha"),
        ({"which": "states", "alpha": 0.05}, "Stacked states"),
        ({"by": "x", "which": "survival", "logrank": True}, "several kinds end survival"),
    ],
)
def test_refusals(joint, options, message):
    with pytest.raises(ValueError, match=message):
        joint.plot_observed(**options)
