"""The coverage grid in benchmarks/ must try every interval that a user can ask for."""

import importlib
import inspect

import pytest
from support import HERE

import frailtymodels as fm

RESULTS = fm.SharedFrailtyResults, fm.MixedFrailtyResults


@pytest.fixture
def grid(monkeypatch):
    monkeypatch.syspath_prepend(HERE.parent / "benchmarks")
    importlib.import_module("coverage_few_groups")
    importlib.import_module("coverage_outcomes")
    importlib.import_module("coverage_joint")
    importlib.import_module("coverage_posterior")
    importlib.import_module("coverage_scores")
    importlib.import_module("coverage_time_varying")
    return importlib.import_module("coverage_intervals")


def with_intervals():
    """Whatever takes a level of confidence gives an interval, and so does t_test."""
    members = {name: getattr(fm, name) for name in fm.__all__}
    for owner in [each for each in members.values() if inspect.isclass(each)]:
        prefix = "" if owner in RESULTS else f"{owner.__name__}."
        members |= {prefix + n: m for n, m in inspect.getmembers(owner) if not n.startswith("_")}
    functions = {name: each for name, each in members.items() if inspect.isfunction(each)}
    # The alpha of fit_regularized is a penalty, and no level.
    functions = {n: f for n, f in functions.items() if not n.endswith(".fit_regularized")}
    return {"t_test"} | {
        n for n, f in functions.items() if "alpha" in inspect.signature(f).parameters
    }


def test_every_interval_is_in_the_grid(grid):
    assert with_intervals() == grid.MEASURED | set(grid.SAME_AS)
    assert set(grid.SAME_AS.values()) <= grid.MEASURED


def test_every_measure_has_a_design(grid):
    designs = [d for d in importlib.import_module("coverage_designs").DESIGNS if not d.cause]
    assert [f.__name__ for f, applies in grid.MEASURES if not any(map(applies, designs))] == []
