"""Simulation-based calibration of sample(), as in Talts and others (2018).

    python benchmarks/posterior_calibration.py {gamma,nested,joint} [--runs 300] [--jobs 1]

Each run draws the parameters from their priors, draws data from those, and ranks each true value
among 19 thinned draws of the posterior. If the sampler is right the ranks are uniform, however
small the data. The table gives a chi-square test of that on 10 bins, and how often the truth lay
within the draws' range, which should be 90%. The data are simulated here, apart from the package.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import frailtymodels as fm

EFFECT, VARIANCE, RATE = stats.norm(0, 0.7), stats.gamma(2, scale=0.25), stats.lognorm(0.4)
KEPT, THINNING, TUNE = 19, 4, 40


def censored(time, **columns):
    return pd.DataFrame(columns | {"time": np.minimum(time, 2), "status": time < 2})


def gamma(truth, rng):
    """Twelve clusters of three, with a Weibull baseline."""
    x, cluster = np.tile([0, 1, 1], 12), np.repeat(np.arange(12), 3)
    frailty = rng.gamma(1 / truth["theta"], truth["theta"], 12)[cluster]
    unit = rng.exponential(size=36) / (frailty * np.exp(truth["x"] * x))
    data = censored(truth["weibull_scale"] * unit ** (1 / truth["weibull_shape"]), x=x, g=cluster)
    formula = "Surv(time, status) ~ x + cluster(g)"
    return fm.SharedFrailty.from_formula(formula, data, baseline="weibull")


def nested(truth, rng):
    """Four sites of three wards of three, with an exponential baseline."""
    x, ward = np.tile([0, 1, 1], 12), np.repeat(np.arange(12), 3)
    effect = rng.normal(0, np.sqrt(truth["var(1 | ward)"]), 12)[ward]
    effect += rng.normal(0, np.sqrt(truth["var(1 | site)"]), 4)[ward // 3]
    rate = truth["exponential_rate"] * np.exp(truth["x"] * x + effect)
    data = censored(rng.exponential(1 / rate), x=x, ward=ward, site=ward // 3)
    formula = "Surv(time, status) ~ x + (1 | site) + (1 | ward)"
    return fm.MixedFrailty.from_formula(formula, data, baseline="exponential")


def joint(truth, rng):
    """Sixteen subjects whose events recur until death, with a gamma frailty and its power."""
    rows = []
    for subject in range(16):
        x, frailty = subject % 2, rng.gamma(1 / truth["theta"], truth["theta"])
        of_death = truth["exponential_rate[death]"] * np.exp(truth["death: x"] * x)
        death = rng.exponential(1 / (of_death * frailty ** truth["power[death]"]))
        rate = truth["exponential_rate[event]"] * np.exp(truth["event: x"] * x) * frailty
        end = min(death, 2)
        times = [0, *np.sort(rng.uniform(0, end, rng.poisson(rate * end))), end]
        for k in range(1, len(times)):
            last = k == len(times) - 1
            rows.append((subject, x, times[k - 1], times[k], not last, last and death < 2))
    data = pd.DataFrame(rows, columns=["id", "x", "start", "stop", "event", "death"])
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(id)" for kind in ("event", "death")}
    return fm.JointFrailty.from_formula(formulas, data, terminal="death", baseline="exponential")


MODELS = {"gamma": gamma, "nested": nested, "joint": joint}
PRIORS = {
    "gamma": {"x": EFFECT, "theta": VARIANCE, "weibull_scale": RATE, "weibull_shape": RATE},
    "nested": {
        "x": EFFECT,
        "var(1 | site)": VARIANCE,
        "var(1 | ward)": VARIANCE,
        "exponential_rate": RATE,
    },
    "joint": {
        "event: x": EFFECT,
        "death: x": EFFECT,
        "theta": VARIANCE,
        "power[death]": stats.norm(0.7, 0.5),
        "exponential_rate[event]": stats.lognorm(0.4, scale=1.5),
        "exponential_rate[death]": stats.lognorm(0.4, scale=0.5),
    },
}


def ranks(name, run):
    """Return each true value's rank among the draws, and the number of divergences."""
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    rng, priors = np.random.default_rng([len(name), ord(name[0]), run]), PRIORS[name]
    while True:
        truth = pd.Series({key: law.rvs(random_state=rng) for key, law in priors.items()})
        try:
            model = MODELS[name](truth, rng)
            break
        except ValueError:  # a choice that rests on the data alone leaves the ranks uniform
            continue
    posterior = model.sample(
        KEPT * THINNING, 1, priors, rng, tune=TUNE, target_accept=0.8, progress=False
    )
    return (posterior.draws.iloc[::THINNING][truth.index] < truth).sum(), posterior.divergences


def show(name, found):
    table = pd.DataFrame([rank for rank, _ in found])
    uniform = table.apply(lambda own: stats.chisquare(np.bincount(own // 2, minlength=10)).pvalue)
    inside = ((table > 0) & (table < KEPT)).mean()
    print(f"{name}: {len(table)} runs, {sum(count for _, count in found)} divergent draws")
    print(
        pd.DataFrame({"p": uniform, "inside": inside, "mean rank": table.mean()}).round(3),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    options, found = parser.parse_args(), []
    tasks = (delayed(ranks)(options.model, run) for run in range(options.runs))
    for each in Parallel(options.jobs, return_as="generator")(tasks):
        found.append(each)
        if len(found) % 50 == 0 or len(found) == options.runs:
            show(options.model, found)
