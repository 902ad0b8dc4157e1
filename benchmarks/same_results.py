"""Checks that a change to the code has changed no result.

    python benchmarks/same_results.py record FILE    # before the change
    python benchmarks/same_results.py compare FILE   # after it

It fits every estimator, family, baseline and model class, and asks each fit for its errors,
predictions, tests and tables. Numbers must agree to 1e-12, and text exactly.
"""

import pickle
import sys
import warnings

import numpy as np
import pandas as pd

import frailtymodels as fm

TOLERANCE = 1e-12
TIMES = [0.3, 0.8]
SHARED = "Surv(time, status) ~ x + z + cluster(g)"
SPELLS = "Surv(start, time, status) ~ x + z + cluster(g)"
MLE = {"method": "mle"}
CURVES = ["exponential", "weibull", "gompertz", "loglogistic", "lognormal", "spline", "piecewise"]


def sample():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(90), rng.integers(2, 9, 90))
    rows = pd.DataFrame({"g": g, "site": g // 6, "rater": rng.integers(0, 12, len(g))})
    rows = rows.assign(x=rng.integers(0, 2, len(g)), z=rng.normal(size=len(g)), s=g % 2)
    effect = rng.normal(0, 0.7, 90)[g] + rng.normal(0, 0.5, 15)[rows.site]
    effect += rng.normal(0, 0.6, 90)[g] * rows.x + rng.normal(0, 0.4, 12)[rows.rater]
    time = rng.exponential(size=len(g)) / np.exp(effect + 0.5 * rows.x - 0.3 * rows.z)
    end = rng.uniform(0.5, 3, len(g))
    rows = rows.assign(time=np.ceil(200 * np.minimum(time, end)) / 200, status=time < end)
    return rows.assign(start=rows.time * rng.uniform(-0.3, 0.3, len(g)).clip(0), w=1 + g % 3 / 2)


def cases():
    """Yield each case's formula, the options of its model, and those of its fit."""
    for family in "gamma", "lognormal", "invgauss", "pvf":
        yield SHARED, {"frailty": family}, {}
    for family in "gamma", "lognormal", "invgauss", "pvf", "posstab", "logt":
        yield SHARED, {"frailty": family}, MLE
    for baseline in CURVES:
        yield SHARED, {"baseline": baseline}, {}
    for options in {"method": "loglik"}, {"center": False}, {"theta": 0}, {**MLE, "ties": "efron"}:
        yield SHARED, {}, options
    yield SHARED, {"weights": "w"}, {**MLE, "cov_type": "sandwich"}
    yield SHARED, {}, {"cov_type": "bootstrap", "reps": 10, "rng": 1}
    yield SHARED + " + strata(s)", {"baseline": "weibull"}, {}
    yield SPELLS + " + strata(s)", {}, {}
    yield SPELLS, {"left_truncation": True}, {}
    for terms in "(1 | site/g)", "(1 | g) + (1 | rater)", "(1 + x | g)":
        yield f"Surv(time, status) ~ x + z + {terms}", {}, {}
    yield "Surv(time, status) ~ x + z + (1 | site/g)", {"baseline": "spline"}, {}


def questions(res, new):
    mixed = isinstance(res.model, fm.MixedFrailty)
    yield "summary", lambda: res.summary().as_text()
    yield "report", lambda: res.report().as_latex()
    yield "estimates", lambda: np.r_[res.params, res.llf, res.cov_params().to_numpy().ravel()]
    yield "baseline", lambda: res.baseline_table(TIMES)
    for kind in "marginal", "conditional", "cluster":
        yield kind, lambda kind=kind: res.predict_survival(new, TIMES, kind, 0.05).to_frame()
    yield "rmst", lambda: res.predict_rmst(new, TIMES, alpha=0.05).to_frame()
    yield "quantile", lambda: res.predict_quantile(new, 0.3, alpha=0.05).to_frame()
    yield "hazard", lambda: res.predict_hazard(new, TIMES, alpha=0.05).to_frame()
    yield "standardize", lambda: res.standardize({"x": [0, 1]}, TIMES)
    yield "contrast", lambda: res.contrast(new, new.assign(x=0, z=0.0))
    yield "frailties", lambda: res.frailties(*list(res.n_groups.keys())[-1:] if mixed else [])
    yield "test_frailty", lambda: tuple(res.test_frailty())
    yield "proportional hazards", res.test_proportional_hazards
    yield "residuals", lambda: res.resid_martingale
    yield "dfbeta", lambda: res.dfbeta
    yield "concordance", lambda: (res.concordance().estimate, res.concordance().se)


def answers():
    data, found = sample(), {}
    for formula, model, options in cases():
        kind = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
        res = kind.from_formula(formula, data, **model).fit(**options)
        for name, ask in questions(res, data.iloc[[0, 50, 200]]):
            try:
                answer = ask()
            except ValueError as refusal:
                answer = str(refusal)
            if isinstance(answer, pd.DataFrame):
                answer = answer.select_dtypes("number")
            key = f"{formula}, {model}, {options}: {name}"
            found[key] = answer if isinstance(answer, str) else np.asarray(answer, float)
    return found


def agree(before, after):
    if isinstance(before, str) or isinstance(after, str):
        return type(before) is type(after) and before == after
    return before.shape == after.shape and np.allclose(before, after, TOLERANCE, TOLERANCE, True)


def main(action, path):
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    now = answers()
    if action == "record":
        with open(path, "wb") as file:
            pickle.dump(now, file)
        return 0
    with open(path, "rb") as file:
        changed = [key for key, before in pickle.load(file).items() if not agree(before, now[key])]
    print(*changed, f"{len(now) - len(changed)} of {len(now)} answers agree.", sep="\n")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
