"""The coverage grid's designs for a smooth's bands and test, and for Firth's intervals.

    python benchmarks/coverage.py --only '^Penalised' --cells

The designs have 100 clusters of 5 rows with a gamma frailty of variance 0.5. A smooth's band is
that of ``contrast`` against the middle of the range, and its coverage is averaged over 20 points.
With no effect, the cell "test accepts" is 1 less the size of the smooth's test at 5%.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import frailtymodels as fm

SHAPES = {
    "line": lambda z: z,
    "U": lambda z: 4 * (z - 0.5) ** 2,
    "wave": lambda z: 0.6 * np.sin(3 * np.pi * z),
    "none": lambda z: 0 * z,
}
POINTS = np.linspace(0.025, 0.975, 20)
RARE_EFFECT = -1.5


def draw(rng, effect, clusters=100, size=5):
    rows = clusters * size
    data = pd.DataFrame({"g": np.arange(rows) // size, "z": rng.random(rows)})
    data["x"], data["rare"] = rng.integers(0, 2, rows), (rng.random(rows) < 0.015) * 1
    hazard = rng.gamma(2, 0.5, clusters)[data.g] * np.exp(0.5 * data.x + effect(data))
    time, end = rng.exponential(1 / hazard), rng.uniform(0, 3, rows)
    return data.assign(time=np.minimum(time, end), status=time < end)


def smooth_run(shape, rng):
    """Return the fit, and the share that each of its intervals covers."""
    data = draw(rng, lambda rows: SHAPES[shape](rows.z))
    res = fm.SharedFrailty.from_formula("Surv(time, status) ~ x + s(z) + cluster(g)", data).fit()
    if shape == "none":
        return res, {"test accepts": res.smooth_terms["pvalue"].iloc[0] >= 0.05}
    band = res.contrast({"z": POINTS, "x": 0 * POINTS}, {"z": [0.5], "x": [0]})
    truth = np.exp(SHAPES[shape](POINTS) - SHAPES[shape](0.5))
    lower, upper = res.conf_int().loc["x"]
    covered = (band["lower"] < truth) & (truth < band["upper"])
    return res, {"band": covered.mean(), "x": lower < 0.5 < upper}


def firth_run(rng):
    """Do the same for a level of about 7 rows, which often has no events."""
    while not (data := draw(rng, lambda rows: RARE_EFFECT * rows.rare)).rare.any():
        pass
    formula = "Surv(time, status) ~ rare + offset(0.5 * x) + cluster(g)"
    res = fm.SharedFrailty.from_formula(formula, data).fit(firth=True)
    lower, upper = res.conf_int().loc["rare"]
    return res, {"rare": lower < RARE_EFFECT < upper}


@dataclass(frozen=True)
class Penalised:
    """A design that draws and fits its own samples. Without a ``shape`` it is Firth's."""

    name: str
    shape: str | None
    cause: str = ""

    def one_run(self, run):
        """Return the share covered for each interval, and whether the fit warned."""
        rng = np.random.default_rng([[*SHAPES, None].index(self.shape), run])
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", fm.FrailtyWarning)
            res, shares = smooth_run(self.shape, rng) if self.shape else firth_run(rng)
        return {k: float(v) for k, v in shares.items()}, bool(res.mle_retvals["warnings"])


DESIGNS = [
    Penalised("Penalised smooth, a line", "line"),
    Penalised("Penalised smooth, a U", "U"),
    Penalised("Penalised smooth, a wave", "wave"),
    Penalised("Penalised smooth, no effect", "none"),
    Penalised("Penalised by Firth, a rare level", None),
]
