"""The small, awkward but ordinary data sets of sweep.py, and the calls that follow their fits."""

import copy
import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import frailtymodels as fm

FAMILIES = ["gamma", "lognormal", "invgauss", "pvf", "posstab", "logt", "own"]
BASELINES = [
    "exponential",
    "weibull",
    "gompertz",
    "loglogistic",
    "lognormal",
    "spline",
    "piecewise",
]
SHAPES = ["plain", "ties", "outlier", "rare level", "strata", "weights", "start-stop", "entry"]
TERMS = [
    "(1 | family)",
    "(1 | site/family)",
    "(1 | family) + (1 | year)",
    "(1 + arm | family)",
    "(1 + dose || site)",
    "(0 + C(arm) | family)",
    "(1 | person)",
]


class Case(NamedTuple):
    kind: Any
    formula: str
    data: pd.DataFrame
    model: dict
    options: dict
    facts: dict

    def build(self):
        return self.kind.from_formula(self.formula, self.data, **self.model)


def weibull_law(theta):
    return stats.weibull_min(1 / theta)


def make_case(seed):
    rng = np.random.default_rng([2026, seed])
    p = int(rng.integers(0, 4))
    data = fm.simulate(
        int(rng.choice([3, 5, 10, 20, 40, 80])),
        [1, 2, 3, 10, fm.truncated_zeta(1.2, 30)][rng.integers(5)],
        beta=rng.normal(0, 0.7, p),
        theta=float(rng.choice([0, 0.2, 1, 3, 10])),
        censoring=np.inf,
        rng=rng,
    )
    limit = data["time"].quantile(rng.uniform(0.3, 1)) * rng.uniform(0.8, 1.5, len(data))
    data["status"], data["time"] = data["time"] <= limit, np.minimum(data["time"], limit)
    terms, response, model, options = [*data.columns[4:]], "time, status", {}, {}
    shape, rows, mixed = rng.choice(SHAPES), len(data), rng.random() < 0.35
    if shape == "ties":
        data["time"] = np.ceil(5 * data["time"].rank() / rows)
    elif shape == "outlier" and p:
        data.loc[rng.integers(rows), "Z1"] = rng.choice([-50, 50])
    elif shape == "rare level":
        data["group"] = rng.choice(["a", "b", "c"], rows, p=[0.6, 0.3, 0.1])
        terms.append("group")
    elif shape == "strata":
        data["s"] = rng.integers(3, size=rows) if rng.random() < 0.5 else data["family"] % 2
        terms.append("strata(s)")
    elif shape == "weights":
        block = data["family"] // 3 if mixed else data["family"]
        data["w"], model["weights"] = rng.lognormal(0, 1, rows + 1)[block], "w"
        options["cov_type"] = "sandwich"
    elif shape in ("start-stop", "entry"):
        data["start"], response = data["time"] * rng.uniform(0, 0.9, rows), "start, time, status"
        model["left_truncation"] = bool(shape == "entry" and not mixed)
    estimator = str(
        rng.choice(
            ["mle", "mle", "parametric"] if mixed else ["score", "loglik", "mle", "parametric"]
        )
    )
    if estimator == "parametric":
        model["baseline"] = str(rng.choice(BASELINES))
    if mixed:
        terms.append(law := str(rng.choice(TERMS)))
        _add_groups(data, model, law, rng)
    else:
        terms.append("cluster(family)")
        law = str(rng.choice(FAMILIES, p=[0.2, 0.18, 0.18, 0.18, 0.16, 0.06, 0.04]))
        model["frailty"] = fm.families.from_density(weibull_law) if law == "own" else law
        if estimator != "parametric":
            needs = "start" in data or law in ("posstab", "logt")
            estimator = options["method"] = "mle" if needs else estimator
    kind = fm.MixedFrailty if mixed else fm.SharedFrailty
    facts = {"law": law, "estimator": model.get("baseline", estimator), "shape": shape}
    facts |= {"events": data["status"].sum(), "clusters": data["family"].max()}
    return Case(kind, f"Surv({response}) ~ {' + '.join(terms)}", data, model, options, facts)


def _add_groups(data, model, term, rng):
    rows = len(data)
    data["site"], data["year"] = data["family"] // 3, rng.integers(2000, 2006, rows)
    data["arm"], data["dose"] = rng.integers(2, size=rows), rng.lognormal(3, 1, rows)
    data["person"] = np.arange(1, rows + 1)
    if "person" in term:  # a family's first two rows are the parents of the rest
        first, child = data["person"] - data["rep"] + 1, data["rep"] > 2
        related = fm.pedigree(data["person"], first * child, (first + 1) * child)
        model["relatedness"] = {"person": related}


def _reloaded(res):
    res.save(file := io.BytesIO())
    return fm.load(io.BytesIO(file.getvalue()))


def calls(case, res):
    """By name. Each returns numbers that must be finite unless there was a warning."""
    data = case.data
    new, times = data.head(2), data["time"][data["status"]].quantile([0.3, 0.7]).to_numpy()
    at = {"Z1": [0, 1]}
    found = {
        "cluster curve": lambda: res.predict_survival(new, times, "cluster", 0.05),
        "marginal curve": lambda: res.predict_cumhaz(new, times, alpha=0.05),
        "later curve": lambda: res.predict_survival(new, times[1:], alpha=0.05, start=times[0]),
        "quantile": lambda: np.minimum(res.predict_quantile(new, 0.2, alpha=0.05).lower, 1e300),
        "rmst": lambda: res.predict_rmst(new, times, alpha=0.05),
        "events": lambda: res.predict_events(new, times, alpha=0.05),
        "hazard": lambda: res.predict_hazard(new, times, alpha=0.05),
        "baseline": lambda: res.baseline_table(times)[["cumhaz", "se"]],
        "contrast": lambda: res.contrast(new, data.tail(1))[["coef", "se"]],
        "levels": lambda: res.compare_levels("group").select_dtypes("number"),
        "standardize": lambda: res.standardize(at, times, contrast="difference")[
            ["estimate", "se"]
        ],
        "anova": lambda: res.anova()["pvalue"],
        "rank": lambda: fm.rank_models([res, copy.deepcopy(res)])["aic"],
        "pool": lambda: fm.pool([res, res]).params,
        "concordance": lambda: res.concordance().estimate,
        "dfbeta": lambda: res.dfbeta.iloc[:, : res.df_model],
        "median ratio": lambda: res.median_hazard_ratio,
        "test_frailty": lambda: res.test_frailty().pvalue,
        "trend test": lambda: res.test_proportional_hazards()["pvalue"],
        "residuals": lambda: res.resid_martingale,
        "bootstrap": lambda: res.bootstrap(3, rng=1, progress=False).bse[: res.df_model],
        "report": lambda: len(res.report().as_latex() + fm.compare([res]).as_text()),
        "saving": lambda: _reloaded(res).predict_survival(new, times),
        "split": lambda: fm.split(data, "time", "status", times, start="from")["time"],
    }
    if case.kind is fm.MixedFrailty:
        found["profile"] = lambda: res.variance_components(method="profile")["lower"]
        found["effects"] = res.random_effects
    else:
        found["profile"] = lambda: res.theta_conf_int("profile")[0]
        found["frailties"] = lambda: res.frailties().query("events > 0")
        found["family test"] = lambda: res.test_family().pvalue
    return found


def plots(case, res):
    new = case.data.head(2)
    return {
        "plot_cumhaz": res.plot_cumhaz,
        "plot_survival": lambda: res.plot_survival(new),
        "plot_hazard_ratios": res.plot_hazard_ratios,
        "plot_frailties": res.plot_frailties,
        "plot_schoenfeld": res.plot_schoenfeld,
        "plot_observed": res.plot_observed,
        "plot_effect": lambda: res.plot_effect("Z1"),
        "plot_standardized": lambda: res.plot_standardized({"Z1": [0, 1]}),
        "plot_events": lambda: res.plot_events(new),
        "plot_hazard": lambda: res.plot_hazard(new),
        "plot_frailty_check": getattr(res, "plot_frailty_check", res.plot_trace),
    }
