"""Monte Carlo checks of the tests, the estimators' agreement, and the generator's speed.

python benchmarks/calibration.py [--reps 1000] [--jobs -1]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from appendix_b import B1, oscillating
from joblib import Parallel, delayed
from scipy import stats

import frailtymodels as fm

FORMULA = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"


def fit(data, formula=FORMULA, method=None, **model):
    return fm.SharedFrailty.from_formula(formula, data, **model).fit(method)


def frailty_test_rejects(seed):
    data = fm.simulate(frailty=None, rng=seed)
    families = ("gamma", "lognormal", "invgauss", "pvf", "posstab")
    return {f: fit(data, method="mle", frailty=f).test_frailty().pvalue < 0.05 for f in families}


def proportionality_rejects(seed):
    return fit(fm.simulate(theta=2, rng=seed)).test_proportional_hazards()["pvalue"] < 0.05


def proportionality_power(seed):
    """Rows with Z1 = 1 have a Weibull shape of 3, and the others of 4.6."""
    data = fm.simulate(
        beta=(0, 1), covariates=[stats.bernoulli(0.5), stats.norm()], censoring=None, rng=seed
    )
    event = np.where(data["Z1"] == 1, 100 * (data["time"] / 100) ** (4.6 / 3), data["time"])
    data["time"], data["status"] = np.minimum(event, 150), event < 150
    return fit(data).test_proportional_hazards()["pvalue"] < 0.05


def delayed_entry(seed):
    """A cluster is seen only if both members live to their entry times."""
    data = fm.simulate(1500, theta=1, rng=seed)
    data["entry"] = np.random.default_rng([1, seed]).uniform(0, 110, 1500).repeat(2)
    data = data[(data["time"] > data["entry"]).groupby(data["family"]).transform("all")]
    formula = FORMULA.replace("Surv(", "Surv(entry, ")
    fits = {
        f"left_truncation={flag}": fit(data, formula, left_truncation=flag).params
        for flag in (True, False)
    }
    return pd.concat(fits)


def quietly(check, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.BoundaryWarning)
        return check(seed)


def generator_seconds(**baseline):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        fm.simulate(500_000, **baseline, rng=1)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    checks = {
        "test_frailty() rejects, under independence": frailty_test_rejects,
        "The proportional-hazards test rejects, under the null": proportionality_rejects,
        "The same, when Z1's effect changes with time": proportionality_power,
        "Estimates under delayed entry; the truth is 0.693, 1.099, 1": delayed_entry,
    }
    for title, check in checks.items():
        runs = Parallel(arguments.jobs)(delayed(quietly)(check, k) for k in range(arguments.reps))
        print(
            f"\n{title}\n{pd.DataFrame(runs).astype(float).agg(['mean', 'sem']).T.round(4)}",
            flush=True,
        )

    fits = {"pseudo": {}, "mle": {"method": "mle"}}
    study = fm.simulation_study(
        arguments.reps, **B1, fits=fits, rng=1, n_jobs=arguments.jobs, progress=False
    )
    wide = study.replicates.pivot(
        index="replicate", columns=["fit", "parameter"], values="estimate"
    )
    print(
        f"\nCorrelation of the estimators on B.1\n{wide['pseudo'].corrwith(wide['mle']).round(4)}"
    )
    print(study.summary().loc["mle"].round(3))

    plain, integrated = generator_seconds(), generator_seconds(hazard=oscillating)
    print(
        f"\nA million rows: {plain:.2f} s from inverse_cumhaz, {integrated:.2f} s from the "
        f"oscillating hazard ({integrated / plain:.1f} times)"
    )


if __name__ == "__main__":
    main()
