"""The quick routes for few units and for independent cells agree with the general ones."""

import numpy as np
import pytest

import frailtymodels as fm
from frailtymodels.dependence.normal import _propagation
from frailtymodels.estimation.likelihood import _few_units


def test_a_direct_solve_equals_a_dense_one():
    rng = np.random.default_rng(0)
    slopes, root, right = (
        rng.normal(size=(30, 4)),
        rng.normal(size=(4, 4)),
        rng.normal(size=(3, 30)),
    )
    slopes[:, 2] = 0  # a unit that is never at risk
    covariance = root @ root.T / 1000
    expected = np.linalg.solve(np.eye(30) - slopes @ covariance @ slopes.T, right.T).T
    assert _few_units.solve_directly(slopes, covariance, right) == pytest.approx(expected)
    with pytest.raises(np.linalg.LinAlgError):
        _few_units.solve_directly(slopes, 1000 * covariance, right)


@pytest.mark.parametrize("term", ["cluster(family)", "(1 | family)", "(1 | family/half)"])
@pytest.mark.filterwarnings("ignore::frailtymodels.BoundaryWarning")
def test_a_fit_is_the_same_by_the_general_routes(term, monkeypatch):
    data = fm.simulate(8, 30, theta=0.5, rng=2)
    data["half"] = np.arange(len(data)) % 2
    data["time"] *= np.where(data.half, 1.1, 1)
    model = fm.SharedFrailty if "cluster" in term else fm.MixedFrailty
    formula = f"Surv(time, status) ~ Z1 + Z2 + {term}"
    quick = model.from_formula(formula, data).fit(reml=True)

    def as_if_linked(self, *arguments, construct=_propagation.Propagation.__init__):
        construct(self, *arguments)
        self.independent = False

    monkeypatch.setattr(_few_units, "_MOST_UNITS", 0)
    monkeypatch.setattr(_propagation.Propagation, "__init__", as_if_linked)
    general = model.from_formula(formula, data).fit(reml=True)
    assert quick.llf_restricted == pytest.approx(general.llf_restricted, abs=1e-6)
    assert quick.params.to_numpy() == pytest.approx(general.params.to_numpy(), rel=1e-4)
    assert quick.bse.to_numpy() == pytest.approx(general.bse.to_numpy(), rel=1e-3, nan_ok=True)
