"""The cost of ``reml=True``, and of the check that recommends it, in CPU seconds.

    python benchmarks/few_groups_speed.py

R's frailtyHL is timed on tests/reference/trial.csv if it is installed.
"""

import shutil
import subprocess
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_designs import Design, draw
from threadpoolctl import threadpool_limits

import frailtymodels as fm
from frailtymodels.estimation.few_groups._screen import foresee

TRIAL = Path(__file__).parents[1] / "tests" / "reference" / "trial.csv"
FORMULA = "Surv(time, status) ~ arm + z + (1 | site)"
DESIGNS = [
    Design("Gamma, 10 clusters of 40", 10, 40),
    Design("Gamma, 20 clusters of 500", 20, 500),
    Design("Gamma, 20 clusters of 5,000", 20, 5000),
    Design(
        "Log-normal, Weibull, 20 of 500", 20, 500, family="lognormal", model={"baseline": "weibull"}
    ),
    Design("Intercepts, 20 groups of 500", 20, 500, terms="intercept"),
    Design("Correlated slopes, 20 groups of 100", 20, 100, terms="slope"),
    Design("Nested, 120 in 20", 120, 10, terms="nested"),
]


def seconds(function, repeats=3):
    def once():
        start = time.process_time()
        function()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def frailty_hl():
    """Return frailtyHL's time for the same fit, or None if it cannot be run."""
    script = (
        f"library(frailtyHL); d <- read.csv({str(TRIAL)!r}); "
        f"t <- system.time(capture.output(frailtyHL({FORMULA}, d))); cat(t[1] + t[2])"
    )
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, timeout=300)
    return None if done.returncode else float(done.stdout.split()[-1])


def main():
    print("| Design | Without | With reml | Ratio | The check's share |\n|:--|--:|--:|--:|--:|")
    for design in DESIGNS:
        model = design.make_model(draw(design, np.random.default_rng(1)))
        plain, restricted = (seconds(partial(model.fit, "mle", reml=on)) for on in (False, True))
        fit = model.fit("mle")._fit
        problem = fit.problem("The check")
        problem.estimate(sandwich=False)  # as in a fit, the check starts where the search ended
        check = seconds(partial(foresee, problem, fit.estimate))
        figures = f"{plain:.3f} | {restricted:.3f} | {restricted / plain:.1f} | {check / plain:.0%}"
        print(f"| {design.name} | {figures} |", flush=True)
    data = pd.read_csv(TRIAL)
    own = seconds(
        lambda: fm.MixedFrailty.from_formula(FORMULA, data).fit(reml=True, ties="breslow"), 5
    )
    print(f"trial.csv: {own:.3f} s")
    if peer := frailty_hl():
        print(f"frailtyHL: {peer:.1f} s, {peer / own:.0f} times as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        main()
