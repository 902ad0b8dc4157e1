import functools
import sys

import joblib
import pytest
import tqdm

import frailtymodels as fm


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_multiprocessing_back_end_gives_the_same_draws(res):
    study = functools.partial(fm.simulation_study, 3, n_clusters=40, rng=1)
    with joblib.parallel_config("multiprocessing"):
        draws, replicates = res.bootstrap(20, rng=[1], n_jobs=2).draws, study(n_jobs=2).replicates
    assert draws.equals(res.bootstrap(20, rng=[1]).draws)
    assert replicates.drop(columns="runtime", errors="ignore").equals(
        study().replicates.drop(columns="runtime", errors="ignore")
    )


def test_progress_needs_no_stderr(res, monkeypatch):
    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", None)
    assert len(res.bootstrap(20, rng=1).draws) == 20
