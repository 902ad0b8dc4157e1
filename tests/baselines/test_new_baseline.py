"""A baseline that the package has never seen works once it is listed."""

import numpy as np
from support import DRS, dataset, fit

from frailtymodels.baselines._base import ParametricBaseline, expansion_of
from frailtymodels.baselines._choose import BASELINES, baseline_from_state


class Rayleigh(ParametricBaseline):
    """The cumulative hazard is rate * t^2."""

    name = title = "rayleigh"
    names, positive = ("rayleigh_rate",), (True,)

    def cumhaz(self, working, time):
        value = np.exp(working[0]) * time**2
        return expansion_of(value, (value,), (value,))

    def log_hazard(self, working, time):
        return expansion_of(working[0] + np.log(2 * time), (np.ones_like(time),), (0 * time,))

    def inverse(self, working, cumhaz):
        return np.sqrt(cumhaz * np.exp(-working[0]))

    def reported(self, working, time_unit):
        return (working[0] - 2 * np.log(time_unit),)


def test_a_listed_baseline_is_fitted_and_restored(monkeypatch):
    monkeypatch.setitem(BASELINES, "rayleigh", Rayleigh())
    data = dataset("drs")
    rayleigh = fit(DRS, data.assign(time=np.sqrt(data.time)), baseline="rayleigh")
    exponential = fit(DRS, data, baseline="exponential")
    np.testing.assert_allclose(rayleigh.params, exponential.params, rtol=1e-6)
    np.testing.assert_allclose(rayleigh.bse, exponential.bse, rtol=1e-6)
    assert baseline_from_state(Rayleigh().state()) is BASELINES["rayleigh"]
