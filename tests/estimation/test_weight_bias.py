"""The warning of the bias that unequal row weights cause in small clusters."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from visit_support import SEEN, model

import frailtymodels as fm

EXACT = "Surv(time, status)"


def sampled(clusters, size):
    """Return rows of which those with x = 0 were kept half as often, and weigh twice as much."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(clusters), size)
    x, z = rng.integers(0, 2, len(g)), rng.normal(size=len(g))
    time = rng.exponential(size=len(g)) / rng.gamma(2, 0.5, clusters)[g] / np.exp(0.5 * x)
    data = pd.DataFrame({"g": g, "x": x, "z": z, "time": time.clip(max=3), "status": time < 3})
    data["lower"] = np.floor(data.time * 4) / 4
    data["upper"] = np.where(data.status, data.lower + 0.25, np.inf)
    data["w"] = np.where(x == 1, 0.75, 1.5)
    return data[rng.random(len(g)) < 0.75 / data.w]


@pytest.mark.parametrize(
    ("response", "term"), [(EXACT, "cluster(g)"), (SEEN, "cluster(g)"), (EXACT, "(1 | g)")]
)
def test_the_warning_gives_the_bias(response, term):
    """The unweighted fit is consistent here, so the difference from it is the bias."""
    data, formula = sampled(800, 12), f"{response} ~ x + z + {term}"
    with pytest.warns(fm.DataWarning, match="unequal row weights") as caught:
        res = model(formula, data, baseline="weibull", row_weights="w").fit()
    plain, message = model(formula, data, baseline="weibull").fit(), str(caught[0].message)
    foretold = float(re.search(r"'x' by (\S+\d)", message)[1])
    assert foretold == pytest.approx((res.params["x"] - plain.params["x"]) / res.bse["x"], rel=0.4)
    assert "'z'" not in message


def test_the_warning_is_saved(tmp_path):
    with pytest.warns(fm.DataWarning, match="unequal row weights"):
        res = model(EXACT + " ~ x + cluster(g)", sampled(150, 12), row_weights="w").fit()
    res.save(tmp_path / "fit", remove_data=True)
    assert "clusters are too small" in str(fm.load(tmp_path / "fit").summary())


def test_weights_that_are_free_of_the_covariates_bias_the_dependence():
    data = sampled(300, 5)
    data["w"] = np.random.default_rng(2).lognormal(-0.32, 0.8, len(data))
    with pytest.warns(fm.DataWarning, match=r"the dependence by \+"):
        model(EXACT + " ~ cluster(g)", data, row_weights="w").fit()


@pytest.mark.parametrize(
    ("shape", "options"),
    [((40, 130), {}), ((150, 12), {"theta": 0}), ((150, 12), {"cov_type": "oim"})],
)
def test_sound_fits_are_quiet(shape, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = model(EXACT + " ~ x + cluster(g)", sampled(*shape), row_weights="w").fit(**options)
    assert res.converged
