"""Strata have no hazard ratio, but other variables can be compared within each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit

START = "Surv(time, status) ~ cluster(subject_id) + "


@pytest.fixture
def eyes(drs):
    centre = drs.subject_id % 4
    return drs.assign(centre=centre, country=np.where(centre < 2, "north", "south"))


@pytest.mark.parametrize(
    ("terms", "factor"),
    [
        ("treated * strata(eye)", "strata(eye)"),
        ("treated * strata(eye)", "eye"),
        ("treated + strata(eye)", "eye"),
        ("treated + strata(eye)", "strata(eye)"),
        ("treated * strata(eye, country)", "strata(eye, country)"),
        ("treated * strata(eye, country)", "country"),
        ("treated * strata(centre > 1)", "strata(centre > 1)"),
        ("treated:C(centre > 1) + strata(centre)", "C(centre > 1)"),
        ("treated:country + strata(centre)", "country"),
        ("treated:C(country == 'north') + strata(centre)", "C(country == 'north')"),
    ],
)
def test_levels_in_different_strata_are_refused(eyes, terms, factor):
    res = fit(START + terms, eyes)
    with pytest.raises(ValueError, match="defines strata"):
        res.compare_levels(factor)
    with pytest.raises(ValueError, match="not a categorical main effect"):
        res.t_test_pairwise(factor)


def test_a_factor_that_varies_within_strata_needs_no_main_effect(eyes):
    res = fit(START + "treated:eye + strata(centre)", eyes)
    found = res.compare_levels("eye", by={"treated": 1}).estimate
    assert_allclose(found, res.params.iloc[0] - res.params.iloc[1])


@pytest.mark.parametrize("by", ["eye", "strata(eye)"])
def test_by_finds_strata(eyes, by):
    res = fit(START + "treated * strata(eye)", eyes)
    left, difference = res.params.iloc[:2]
    found = res.compare_levels("treated", by=by).estimate
    assert_allclose(found[[("left", "0 - 1"), ("right", "0 - 1")]], [-left, -left - difference])
    assert_allclose(res.compare_levels("treated", {by: "right"}).estimate, -left - difference)

    common = fit(START + "treated + strata(eye)", eyes)
    found = common.compare_levels("treated", by=by).estimate
    assert found.index.tolist() == [("left", "0 - 1"), ("right", "0 - 1")]
    assert_allclose(found, -common.params["treated"])


def test_by_names_the_joint_strata_that_hold_a_column(eyes):
    res = fit(START + "treated * strata(eye, country)", eyes)
    with pytest.raises(ValueError, match=r"write 'strata\(eye, country\)'"):
        res.compare_levels("treated", by="eye")
    assert len(res.compare_levels("treated", by="strata(eye, country)")) == 4


@pytest.mark.parametrize(
    "terms", ["treated * strata(country) + strata(eye)", "treated:country + strata(centre)"]
)
def test_contrast_refuses_rows_that_must_lie_in_different_strata(eyes, terms):
    res, north = fit(START + terms, eyes), {"treated": 1, "country": "north"}
    with pytest.raises(ValueError, match="different strata"):
        res.contrast(north, north | {"country": "south"})
    assert res.contrast(north, north | {"treated": 0}).hazard_ratio[0] < 1
