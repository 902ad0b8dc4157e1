"""Likelihood-ratio tests of whether there is a frailty, and of which kinds of event share it."""

import numbers
from dataclasses import replace

import numpy as np

from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.fit._fit import Fit
from frailtymodels.formula.joint._states import check_kind

from ._likelihood import Likelihood, LikelihoodRatioTest, ratio_test, weights_note
from ._variance_components import maximum_of, test_terms


def _llf_with(likelihood: Likelihood, dependence: Dependence, theta: float | None = None) -> float:
    """Return the maximised log-likelihood of the same rows under another dependence."""
    position = likelihood.problem.tie_position
    other = likelihood.fit.refit(dependence=dependence, tie_position=position, theta=theta)
    return maximum_of(other, likelihood.reml)


def test_frailty(fit: Fit, term: str | None) -> LikelihoodRatioTest:
    """Test a joint fit against independence, or normal effects against their lack of a term.

    At independence the powers are not identified, so the statistic is no chi-squared. With m - 1
    free powers, the kinds' log multipliers have near independence a covariance of rank 1 among m
    variables. Those are special cases of any covariance, with m (m + 1) / 2 parameters, so the
    p-value of that wider test bounds this one's.
    """
    law = fit.dependence
    if not isinstance(law, PoweredFrailty):
        return test_terms(fit, term)
    if term is not None:
        raise ValueError("term is for normal effects. To test one kind's frailty use test_power().")
    likelihood = Likelihood(fit, "test_frailty()", free_theta=True, about_theta=True)
    null, size = likelihood.llf, 1 + len(law.estimated)
    if likelihood.boundary != "independence":
        null = _llf_with(likelihood, replace(law, powers=np.ones(len(law.kinds))), theta=0.0)
    note = likelihood.note + weights_note(fit)
    test = ratio_test(likelihood.llf, null, size * (size + 1) // 2, zeros=1, note=note)
    if size == 1:
        return test
    bound = " Without a frailty the powers are not identified, so that is an upper bound on p."
    return replace(test, note=test.note + bound)


def test_power(fit: Fit, event: str | None, value: float) -> LikelihoodRatioTest:
    """Test that estimated powers equal ``value``, or that normal effects are uncorrelated."""
    law = fit.dependence
    if not (isinstance(value, numbers.Real) and abs(value) <= 20):
        raise ValueError(f"value must be a power between -20 and 20; got {value!r}.")
    if not isinstance(law, PoweredFrailty):
        return _test_correlations(fit, event, value)
    tested = law.estimated if event is None else [check_kind(event, law.kinds, "event")]
    if not len(tested) or tested[0] not in law.estimated:
        raise ValueError(
            "test_power() needs a power that was estimated. Fit without power= and theta=, and "
            f"name a kind after the first, {law.kinds[0]!r}, whose power is always 1."
        )
    powers = law.powers.copy()
    powers[tested] = value
    likelihood = Likelihood(fit, "test_power()", free_theta=True, about_theta=True)
    null = _llf_with(likelihood, replace(law, powers=powers))
    note = f"It tests {' = '.join(f'power[{law.kinds[k]}]' for k in tested)} = {value:g}. "
    if likelihood.boundary == "independence":
        null, note = likelihood.llf, note + "With theta at 0 the data say nothing of the powers. "
    note += likelihood.note + weights_note(fit)
    return ratio_test(likelihood.llf, null, len(tested), 0, note.strip())


def _test_correlations(fit: Fit, event: str | None, value: float) -> LikelihoodRatioTest:
    """Test that the kinds' normal effects are independent of each other, at every level."""
    assert isinstance(fit.dependence, NormalEffects)
    if event is not None or value != 0:
        raise ValueError(
            "Normal effects have correlations in place of powers. test_power() with no arguments "
            "tests that all are 0, and variance_components() gives each one's interval."
        )
    separate = NormalEffects([replace(term, correlated=False) for term in fit.dependence.terms])
    likelihood = Likelihood(fit, "test_power()", free_theta=True, about_theta=True)
    df = len(fit.dependence.parameters) - len(separate.parameters)
    remarks = likelihood.note + weights_note(fit)
    note = f"It tests that the kinds' effects are uncorrelated. {remarks}".strip()
    return ratio_test(likelihood.llf, _llf_with(likelihood, separate), df, zeros=0, note=note)
