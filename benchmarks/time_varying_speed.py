"""The cost of ``tv()`` terms beside the plain fit by maximum likelihood, in CPU seconds.

    python benchmarks/time_varying_speed.py [--rows 20000 200000]

Each time includes the formula, the choice of smoothness and the standard errors.
"""

import argparse
import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import frailtymodels as fm

TERMS = ["x", "tv(x)", "tv(x, np.log)", "tv(x, cuts=[0.3, 0.8])", "x + tv(z)"]


def draw(rows, rng):
    """Clusters of five with a gamma frailty, in which a normal covariate's effect fades."""
    x, z = rng.normal(size=rows), rng.integers(0, 2, rows)
    left = rng.exponential(size=rows) / rng.gamma(2, 0.5, rows // 5).repeat(5) / np.exp(0.4 * z)
    event = np.full(rows, np.inf)
    for start in np.arange(0, 3, 0.02):
        rate = np.exp(0.8 * np.exp(-1.5 * (start + 0.01)) * x)
        event = np.where((left > 0) & (left <= 0.02 * rate), start + left / rate, event)
        left -= 0.02 * rate
    end = rng.uniform(0.5, 3, rows)
    columns = {"time": np.minimum(event, end), "status": event <= end, "x": x, "z": z}
    return pd.DataFrame(columns | {"id": np.arange(rows) // 5})


def seconds(terms, data, repeats):
    """Return the least CPU time of some fits."""
    formula, times = f"Surv(time, status) ~ {terms} + z + cluster(id)", []
    for _ in range(repeats):
        start = time.process_time()
        assert fm.SharedFrailty.from_formula(formula, data).fit(method="mle").converged
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000, 200_000])
    with threadpool_limits(1):
        for rows in parser.parse_args().rows:
            data = draw(rows, np.random.default_rng(1))
            found = {terms: seconds(terms, data, 5 if terms == "x" else 2) for terms in TERMS}
            for terms, taken in found.items():
                print(f"{rows:,} rows | {terms} | {taken:.3f} s | {taken / found['x']:.1f} times")
