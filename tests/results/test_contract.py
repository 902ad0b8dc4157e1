"""Each public member inherited from statsmodels works, or raises and names what to use."""

import copy

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from support import DRS, fit

import frailtymodels as fm


def test_no_inherited_member_is_left_unexamined(res):
    def untouched(ours, base):
        own = [vars(k) for k in ours.__mro__ if k.__module__.startswith("frailtymodels")]
        return {n for n in dir(base) if n[0] != "_" and not any(n in names for names in own)}

    assert untouched(fm.SharedFrailty, LikelihoodModel) == {
        "endog_names",
        "exog_names",
        "initialize",
    }
    assert untouched(fm.SharedFrailtyResults, LikelihoodModelResults) == set()
    assert res.model.initialize() is None and res.model.exog_names == ["treated"]
    assert res.model.endog_names == "Surv(time, status)"


@pytest.mark.parametrize("name", ["loglike", "score", "hessian", "information", "predict"])
def test_functions_of_params_name_their_substitute(res, name):
    with pytest.raises(NotImplementedError, match="Use "):
        getattr(res.model, name)(res.params)


def test_use_t_and_initialize_refuse(res):
    res.use_t = False
    with pytest.raises(ValueError, match=r"t_test\(\.\.\., use_t=True\)"):
        res.use_t = True
    assert res.use_t is False and res.t_test("treated = 0", use_t=True).distribution == "t"
    with pytest.raises(NotImplementedError, match="start_params"):
        res.initialize(res.model, res.params)


def test_statsmodels_names_for_arguments(drs, res, tmp_path):
    assert res.predict(exog=drs[:3], transform=True).equals(res.predict(drs[:3]))
    res.save(fname=tmp_path / "fit")
    for holder in (res, fm.SharedFrailtyResults):
        assert holder.load(fname=tmp_path / "fit").params.equals(res.params)
    with pytest.raises(ValueError, match="only one"):
        res.predict(drs, exog=drs)
    with pytest.raises(ValueError, match="design matrix"):
        res.predict(res.model.exog, transform=False)
    with pytest.raises(ValueError, match="needs a path"):
        res.save()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_are_whole_and_separate(drs, duplicate):
    def own(x):
        return x / 10

    res = fit(DRS + " + own(np.log(age_at_onset))", drs)
    twin = duplicate(res)
    assert twin.predict(drs).equals(res.predict(drs))
    assert duplicate(res.model).fit().predict(drs).equals(res.predict(drs))
    twin.remove_data()
    assert len(res.frailties()) == 197 and res.model.exog is not None


def test_summaries_take_additions(res):
    table = res.summary2(float_format="%.2f")
    assert f" {res.params.iloc[0]:.2f} " in str(table)
    table.add_title("Mine <b>")
    table.add_text("A remark.")
    table.add_df(pd.DataFrame({"dose": [0.123456]}, ["low"]))
    table.add_dict({"site": "Leeds", "year": "2001"})
    table.add_array(np.array([[7.5]]))
    for text in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()):
        assert all(part in text for part in ("Mine", "A remark.", "0.1235", "Leeds", "7.5000"))
    assert "<b>" not in table.as_html()
    first = res.summary()
    first.add_extra_txt(["One."])
    first.extra_txt += "\nTwo."
    assert str(first).endswith("One.\nTwo.")
    for method in (table.add_base, first.add_table_params, first.add_table_2cols):
        with pytest.raises(NotImplementedError, match="add_df"):
            method(res)
    with pytest.raises(ValueError, match="float_format"):
        res.summary2(float_format="{:.2f}")
