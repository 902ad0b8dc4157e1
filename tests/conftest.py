import os

import matplotlib
import pytest
from hypothesis import settings
from support import DRS, fit
from threadpoolctl import threadpool_limits

import frailtymodels as fm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)  # each core has a worker already


@pytest.fixture
def drs():
    return fm.datasets.drs.load()


@pytest.fixture
def kidney():
    return fm.datasets.kidney.load()


@pytest.fixture
def res(drs):
    return fit(DRS, drs)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def estimation_errors_only(monkeypatch):
    """Leave a cluster's unknown frailty out of its bands, to check the delta method by itself."""
    from frailtymodels.prediction._curves import Curves

    monkeypatch.setattr(Curves, "own_effects", lambda *_: None)
