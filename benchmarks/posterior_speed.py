"""Effective draws a second, for the worst parameter, beside PyMC sampling every frailty.

    python benchmarks/posterior_speed.py [--pymc PYTHON] [--chains 4] [--only kidney]

Both fit a gamma frailty with a Weibull baseline, under the same priors. The time is the CPU time of
the warm-up and the draws, and leaves out imports and PyMC's compilation. PYTHON is an interpreter
that has PyMC and nutpie; without it the peer is skipped. The PyMC model centres and scales the
covariates and the time, and is compiled by Numba for nutpie, as ours is sampled by it.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings

import numpy as np


def run_peer(rows, chains):
    """Sample the frailties too. This runs in the peer's own interpreter."""
    import arviz
    import nutpie
    import pymc

    x, event, cluster = (np.array(rows[key]) for key in ("x", "status", "cluster"))
    x, log_time = (x - x.mean(axis=0)) / x.std(axis=0), np.log(rows["time"] / np.mean(rows["time"]))
    events, crude = np.bincount(cluster, event), np.log(event.sum() / len(event))
    with pymc.Model() as model:
        beta = pymc.Normal("beta", 0, 2.5, shape=x.shape[1])
        level, log_shape = pymc.Normal("level", crude, 4), pymc.Normal("log_shape", 0, 1.5)
        theta = pymc.Gamma("theta", alpha=0.5, beta=0.5)
        frailty = pymc.Gamma("frailty", alpha=1 / theta, beta=1 / theta, shape=len(events))
        log_cumhaz = pymc.math.dot(x, beta) + level + pymc.math.exp(log_shape) * log_time
        at_events = (event * (log_cumhaz + log_shape)).sum() + (
            events * pymc.math.log(frailty)
        ).sum()
        pymc.Potential("rows", at_events - (frailty[cluster] * pymc.math.exp(log_cumhaz)).sum())
    compiled = nutpie.compile_pymc_model(model, var_names=["beta", "level", "log_shape", "theta"])
    nutpie.sample(compiled, draws=10, tune=10, chains=1, progress_bar=False)
    began = time.process_time()
    trace = nutpie.sample(
        compiled, draws=1000, tune=300, chains=chains, cores=1, seed=1, progress_bar=False
    )
    seconds = time.process_time() - began
    sizes = arviz.ess(trace, var_names=["beta", "level", "log_shape", "theta"])
    worst = min(float(each.min()) for each in sizes.values())
    show("PyMC with nutpie", seconds, worst, int(trace.sample_stats["diverging"].sum()))


def show(name, seconds, size, divergences):
    print(
        f"  {name:18}{seconds:7.1f} s{size:7.0f} effective{size / seconds:8.1f} a second"
        f"{divergences:5} divergent",
        flush=True,
    )


def data_sets():
    import pandas as pd

    import frailtymodels as fm

    yield "kidney", fm.datasets.kidney.load(), ["age", "sex"]
    rng = np.random.default_rng(1)
    x, z, pair = rng.integers(2, size=2000), rng.normal(size=2000), np.arange(2000) // 2
    risk = rng.gamma(2, 0.5, 1000)[pair] * np.exp(0.3 * z - 0.5 * x)
    end = (rng.exponential(size=2000) / risk) ** (1 / 1.3)
    columns = {"id": pair, "x": x, "z": z, "time": np.minimum(end, 2), "status": 1 * (end < 2)}
    yield "2,000 rows of pairs", pd.DataFrame(columns), ["x", "z"]


def main(options):
    import frailtymodels as fm

    warnings.simplefilter("ignore", fm.FrailtyWarning)
    for name, data, covariates in data_sets():
        if options.only not in name:
            continue
        formula = f"Surv(time, status) ~ {' + '.join(covariates)} + cluster(id)"
        model = fm.SharedFrailty.from_formula(formula, data, baseline="weibull")
        model.sample(10, 1, tune=20)
        began = time.process_time()
        posterior = model.sample(chains=options.chains, rng=1, progress=False)
        seconds, size = time.process_time() - began, posterior.summary_frame().ess_bulk.min()
        print(name)
        show("frailtymodels", seconds, size, posterior.divergences)
        if options.pymc:
            rows = {key: data[key].astype(float).tolist() for key in ("time", "status")}
            rows["x"] = data[covariates].to_numpy(float).tolist()
            rows["cluster"] = data["id"].factorize()[0].tolist()
            command = [options.pymc, __file__, "--peer", "--chains", str(options.chains)]
            subprocess.run(command, input=json.dumps(rows), text=True, timeout=1200, check=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pymc")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--only", default="")
    parser.add_argument("--peer", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    run_peer(json.load(sys.stdin), options.chains) if options.peer else main(options)
