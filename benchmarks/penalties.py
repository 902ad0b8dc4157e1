"""The speed of penalised fits, errors included, and Firth's rescue of the sweep's runaway fits.

    python benchmarks/penalties.py {peer,large,lasso,runaway} [--count 2000]

Times are CPU seconds on one thread. The comparison with mgcv is skipped if R lacks it.
"""

import argparse
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_smooth import SHAPES, draw
from sweep_cases import make_case
from threadpoolctl import threadpool_limits

import frailtymodels as fm

CURVED = Path(__file__).parents[1] / "tests" / "reference" / "curved.csv"
MGCV = f"""
d <- read.csv("{CURVED.as_posix()}"); d$site <- factor(d$site); library(mgcv)
fit <- function() gam(time ~ x + s(age, bs = "cr") + s(site, bs = "re"), cox.ph(), d, status)
cat(min(replicate(2, system.time(fit())[["user.self"]])))
"""


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def shared(terms, data):
    return fm.SharedFrailty.from_formula(f"Surv(time, status) ~ {terms} + cluster(g)", data)


def peer(_):
    data, formula = pd.read_csv(CURVED), "Surv(time, status) ~ x + s(age) + (1 | site)"
    own = seconds(lambda: fm.MixedFrailty.from_formula(formula, data).fit(), repeats=5)
    print(f"s(age) + (1 | site): {own:.3f} s")
    if shutil.which("Rscript"):
        run = subprocess.run(["Rscript", "-e", MGCV], capture_output=True, text=True, timeout=120)
        if run.returncode == 0:
            print(f"mgcv: {float(run.stdout):.3f} s, {float(run.stdout) / own:.1f} times as long")


def large(_):
    for rows, repeats in ((20_000, 2), (200_000, 1)):
        data = draw(np.random.default_rng(1), lambda each: SHAPES["wave"](each.z), rows // 5)
        plain = seconds(lambda data=data: shared("x + z", data).fit("mle"), 2)
        smooth = seconds(lambda data=data: shared("x + s(z)", data).fit(), repeats)
        print(f"{rows:,} rows: plain {plain:.2f} s, smooth {smooth:.2f} s, {smooth / plain:.1f} x")


def lasso(_):
    rng, names = np.random.default_rng(1), [f"v{k}" for k in range(200)]
    x = rng.normal(size=(5000, 200)) + 0.5 * rng.normal(size=(5000, 1))
    data = draw(rng, lambda rows: x[:, :10] @ np.linspace(-0.4, 0.4, 10), 1000)
    model = shared(" + ".join(names), data.join(pd.DataFrame(x, columns=names)))
    plain, path = seconds(lambda: model.fit("mle")), seconds(lambda: model.fit_regularized("bic"))
    print(f"plain {plain:.2f} s, path {path:.2f} s, {path / plain:.1f} x")


def runaway(count):
    outcomes = {}
    for seed in range(count):
        case = make_case(seed)
        options = case.options | {"method": "mle", "reml": False}
        if options.get("ties") == "sequential":
            options["ties"] = None
        try:
            model = case.build()
            first = model.fit(**options | {"maxiter": 0})
        except ValueError:
            continue
        if any(text.startswith("No finite") for text in first.mle_retvals["warnings"]):
            res = model.fit(**options, firth=True)
            finite = np.isfinite([*res.params[: res.df_model], *res.bse[: res.df_model]]).all()
            outcomes[seed] = {"finite": finite, "converged": finite and res.converged}
    table = pd.DataFrame(outcomes).T
    print(f"{len(table)} runaway fits in {count}:", table.sum().to_dict())
    print("Not converged:", table.index[~table["converged"]].tolist())


if __name__ == "__main__":
    studies = {each.__name__: each for each in (peer, large, lasso, runaway)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies, nargs="+")
    parser.add_argument("--count", type=int, default=2000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        for study in arguments.study:
            studies[study](arguments.count)
