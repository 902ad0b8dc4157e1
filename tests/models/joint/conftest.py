import numpy as np
import pandas as pd
import pytest
from support import HERE

import frailtymodels as fm


@pytest.fixture(scope="session")
def spells():
    return pd.read_csv(HERE / "reference" / "joint.csv")


@pytest.fixture(scope="session")
def formulas():
    return {
        "recurrence": "Surv(start, stop, event) ~ x + cluster(id)",
        "death": "Surv(start, stop, death) ~ x + cluster(id)",
    }


@pytest.fixture(scope="session")
def joint(spells, formulas):
    return fm.JointFrailty.from_formula(formulas, spells, terminal="death").fit()


@pytest.fixture(scope="session")
def illness():
    """The formulas, frames and states of illness and death in centres."""
    states = {"relapse": ("well", "ill"), "death": ("well", "dead"), "late": ("ill", "dead")}
    hazards = {"relapse": {"x": -0.5}, "death": {"rate": 0.4, "power": 0.6}, "late": {"shape": 1.3}}
    people = {"x": np.arange(600) % 2, "centre": np.arange(600) // 10}
    rows = fm.simulate_joint(hazards, people, states=states, cluster="centre", follow_up=2, rng=1)
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(centre)" for kind in states}
    return formulas, {kind: rows[rows.state == states[kind][0]] for kind in states}, states
