"""The evidence for the defaults that differ from frailtySurv's. It prints Markdown.

python benchmarks/defaults.py
"""

import warnings

import numpy as np
import pandas as pd
from appendix_b import B1

import frailtymodels as fm

warnings.simplefilter("ignore", fm.DataWarning)  # of the heavy ties, which are the point here


def fit(formula, data, frailty="gamma", **options):
    return fm.SharedFrailty.from_formula(formula, data, frailty=frailty).fit(**options)


def origin():
    drives = fm.datasets.hdfail.load()
    drives = drives[drives["model"].str.contains("WDC")]
    formula = "Surv(time, status) ~ temp + rer + rsc + psc + cluster(model)"
    print("| `temp` on the Western Digital drives | Celsius | Kelvin |\n|:--|--:|--:|")
    for center in (False, True):
        frames = (drives.assign(temp=drives["temp"] + shift) for shift in (0, 273.15))
        values = (fit(formula, frame, center=center).params["temp"] for frame in frames)
        print(f"| `center={center}` | {' | '.join(f'{value:.3f}' for value in values)} |")
    with warnings.catch_warnings(record=True):
        uncentred = fit(formula, drives, "lognormal", center=False)
    print(f"\nLog-normal with center=False: {uncentred!r}\n")


def ties(seed):
    formula, exact = "Surv(time, status) ~ Z1 + Z2 + cluster(family)", fm.simulate(**B1, rng=seed)
    rounded = exact.assign(time=10 * np.floor(exact["time"] / 10 + 0.5))
    runs = {
        "exact": (exact, "random"),
        "Shuffled (`random`)": (rounded, "random"),
        "Pooled (`breslow`)": (rounded, "breslow"),
        "Row order (`sequential`), rows by cluster": (rounded, "sequential"),
        "Row order, rows shuffled": (rounded.sample(frac=1, random_state=seed), "sequential"),
        "Row order, rows sorted by Z1": (rounded.sort_values("Z1"), "sequential"),
    }
    return pd.DataFrame(
        {name: fit(formula, data, ties=rule).params for name, (data, rule) in runs.items()}
    )


if __name__ == "__main__":
    origin()
    means = sum(map(ties, range(200))) / 200
    print("| Ties | Z1 | Z2 | theta |\n|:--|--:|--:|--:|")
    for name in means.columns[1:]:
        print(f"| {name} | {' | '.join(f'{x:.2f}' for x in means[name] / means['exact'])} |")
