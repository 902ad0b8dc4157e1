"""Shorthand that the tests share."""

import contextlib
import functools
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtymodels as fm

HERE = Path(__file__).parent
DRS = "Surv(time, status) ~ treated + cluster(subject_id)"
KIDNEY = "Surv(time, status) ~ age + sex + cluster(id)"
SIMULATED = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"
FAR = "far from the likelihood's maximum"
#: For a test of maximum likelihood that has few groups on purpose.
few_groups = pytest.mark.filterwarnings("ignore:With only [0-9]+ groups")
PSEUDO_FAMILIES = ["gamma", "lognormal", "invgauss", "pvf"]
FAMILIES = [*PSEUDO_FAMILIES, "posstab"]
BASELINES = ["exponential", "weibull", "gompertz", "loglogistic", "lognormal"]
_MODEL_OPTIONS = ("frailty", "baseline", "weights", "subset", "missing", "left_truncation", "knots")


def fit(formula, data, **options):
    model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    scope = sys._getframe(1)
    names = {**scope.f_globals, **scope.f_locals}
    return fm.SharedFrailty.from_formula(formula, data, eval_env=names, **model).fit(**options)


@contextlib.contextmanager
def ignoring(category=fm.FrailtyWarning, match=""):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({match})", category)
        yield


def assert_same_fit(first, second, rtol=1e-7):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)


def hdfail_path():
    """A copy of hdfail.rda: in the folder that FRAILTYMODELS_DATA names, or in the cache."""
    import pooch

    folder = os.environ.get("FRAILTYMODELS_DATA") or pooch.os_cache("frailtymodels")
    if not (path := Path(folder, "hdfail.rda")).exists():
        pytest.skip("hdfail.rda is absent; datasets.hdfail.load() downloads it")
    return path


@functools.cache
def dataset(name):
    if (path := HERE / "reference" / f"{name}.csv").exists():
        return pd.read_csv(path)
    if name == "hdfail":
        return fm.datasets.hdfail.load(hdfail_path())
    if name == "hdfail_wdc":
        return dataset("hdfail")[dataset("hdfail")["model"].str.contains("WDC")]
    return getattr(fm.datasets, name).load()


def jacobian(function, x, step=1e-5):
    """Central differences, (outputs, inputs)."""
    columns = [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    return np.array(columns).T
