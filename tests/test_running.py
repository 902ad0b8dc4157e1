import functools
import os
import sys

import joblib
import pytest
import tqdm

import frailtymodels as fm
from frailtymodels.estimation._options import checked_controls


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


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs a CPU affinity")
def test_all_cpus_means_those_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0})
    assert checked_controls(100, 1e-8, 0, n_jobs=-1) == checked_controls(100, 1e-8, 0, n_jobs=1)


def test_too_many_replicates_are_refused(drs, res):
    mixed = fm.MixedFrailty.from_formula("Surv(time, status) ~ treated + (1 | subject_id)", drs)
    for results in (res, mixed.fit()):
        with pytest.raises(ValueError, match="limit is 100,000 bootstrap"):
            results.bootstrap(10**9)
        with pytest.raises(ValueError, match="limit is 100,000 bootstrap"):
            results.model.fit(cov_type="bootstrap", reps=10**9)
    for reps, sizes in (10**9, 50), (600_000, [50, 100]):
        with pytest.raises(ValueError, match="limit is 1,000,000"):
            fm.simulation_study(reps, n_clusters=sizes)
