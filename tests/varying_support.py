"""Data whose effects change with time, and the same rows split so that a plain model fits them."""

import numpy as np
import pandas as pd

import frailtymodels as fm


def changing(clusters=45, rounded=False, seed=3):
    """Clusters of three, in which x has the log hazard ratio 0.2 + 0.4 log(t)."""
    rng = np.random.default_rng(seed)
    count = 3 * clusters
    x, z = rng.uniform(-1.5, 1.5, count), rng.integers(0, 2, count)
    risk = rng.gamma(1.2, 1 / 1.2, clusters).repeat(3) * np.exp(0.2 * x + 0.4 * z)
    time = ((1 + 0.4 * x) * rng.exponential(size=count) / risk) ** (1 / (1 + 0.4 * x))
    seen = np.minimum(time, rng.uniform(0.5, 3, count))
    return pd.DataFrame(
        {
            "id": np.arange(clusters).repeat(3),
            "row": np.arange(count),
            "time": np.ceil(seen * 20) / 20 if rounded else seen,
            "status": 1 * (time == seen),
            "x": x,
            "z": z,
            "arm": rng.choice(list("abc"), count),
            "site": rng.integers(0, 2, count),
            "w": rng.integers(1, 3, count) * 1.0,
        }
    )


def split_at_events(rows, cuts=None):
    """Split the rows, with the columns of ``tv(x, np.log)`` and ``tv(z, cuts=[0.5])``."""
    cuts = np.unique(rows["time"][rows["status"] == 1]) if cuts is None else np.array(cuts)
    pieces = np.searchsorted(cuts, rows["time"]) + 1
    out = rows.loc[rows.index.repeat(pieces)].reset_index(drop=True)
    place = np.concatenate([np.arange(count) for count in pieces])
    stop = np.minimum(np.append(cuts, np.inf)[place], out["time"])
    status, early = out["status"] * (stop == out["time"]), stop <= 0.5
    out = out.assign(start=np.append(0, cuts)[place], time=stop, status=status)
    return out.assign(
        x_log=out["x"] * np.log(stop), z_early=out["z"] * early, z_late=out["z"] * ~early
    )


def model_of(formula, rows, **options):
    kind = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
    return kind.from_formula(formula, rows, **options)
