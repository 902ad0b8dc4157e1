import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import frailtymodels as fm


def run(**options):
    return fm.simulation_study(
        6, n_clusters=60, hazard=lambda t: t / 5000, times=[50], rng=1, progress=False, **options
    )


def test_summary_of_several_fits_and_sizes():
    fits = {
        "pseudo": {},
        "mle": {"method": "mle"},
        "other": {"frailty": "lognormal", "baseline": "weibull"},
    }
    study = fm.simulation_study(
        12, n_clusters=[100, 200], fits=fits, times=[60, 90], rng=1, progress=False
    )
    table = study.summary().loc["mle"].loc[200]
    rows = study.replicates.query("fit == 'mle' and n_clusters == 200 and parameter == 'Z1'")
    covered = (rows.lower < np.log(2)) & (np.log(2) < rows.upper)
    assert table["Z1"].iloc[:6].tolist() == pytest.approx(
        [
            np.log(2),
            rows.estimate.mean(),
            rows.estimate.std(),
            rows.se.mean(),
            covered.mean(),
            rows.estimate.sem(),
        ]
    )
    assert table.at["truth", "cumhaz(90)"] == pytest.approx(0.9**4.6)
    assert study.replicates.query("fit == 'other' and parameter == 'theta'").truth.isna().all()
    wide = study.replicates.query("parameter == 'Z1'").pivot(
        index=["n_clusters", "replicate"], columns="fit", values="estimate"
    )
    assert wide["pseudo"].corr(wide["mle"]) > 0.98
    assert len(study.plot_residuals().axes) == 5 and len(study.plot_cumhaz().axes[0].lines) == 7


def test_failed_and_boundary_fits_are_counted():
    counts = fm.simulation_study(30, n_clusters=4, frailty=None, censor_rate=0.7, rng=1).summary()[
        "theta"
    ]
    assert (
        counts["failed"] > 0
        and counts["boundary"] > 0
        and counts["failed"] + counts["converged"] == 30
    )


def test_given_sizes_set_the_number_of_clusters():
    study = fm.simulation_study(2, cluster_size=[2, 3] * 40, rng=1)
    assert set(study.replicates.n_clusters) == {80}


def test_bad_settings_are_errors_not_failures():
    with pytest.raises(ValueError, match="ties must be one of"):
        run(fits={"ties": "exact"})


def test_processes_give_the_serial_results():
    pd.testing.assert_frame_equal(run(n_jobs=2).replicates, run().replicates, check_exact=True)


def test_dask_gives_the_serial_results():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster),
        parallel_config("dask"),
    ):
        parallel = run(n_jobs=-1)
    pd.testing.assert_frame_equal(parallel.replicates, run().replicates, check_exact=True)
