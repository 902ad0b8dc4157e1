"""Splitting rows that have a start already, and splitting too finely."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import dataset

import frailtymodels as fm


@pytest.mark.parametrize("name", ["tstart", "_t0", "since"])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_spells_under_any_name_are_noticed(name, frame):
    spells = dataset("cgd")[["tstart", "tstop", "status", "age", "enum"]]
    shuffled = spells.sample(frac=1, random_state=0).rename(columns={"tstart": name})
    data = frame(shuffled.to_dict("list"))
    with pytest.warns(fm.DataWarning, match=f"but '{name}' seems to hold.*pass start='{name}'"):
        fm.split(data, "tstop", "status", [100, 200])
    pieces = fm.split(data, "tstop", "status", [100, 200], start=name)
    assert (pieces.tstop - pieces[name]).sum() == (spells.tstop - spells.tstart).sum()


def test_a_few_spells_in_order_are_noticed():
    data = {"a": [0, 2, 5, 0, 1, 4], "b": [2, 5, 6, 1, 4, 9], "status": [1, 1, 0, 1, 1, 0]}
    with pytest.warns(fm.DataWarning, match="pass start='a'"):
        fm.split(data, "b", "status", [3])


@pytest.mark.parametrize(("entry", "time"), [("entry", "time"), ("age_in", "age_out")])
@pytest.mark.parametrize("unit", [1, pd.Timedelta(days=1)])
def test_delayed_entry_is_noticed_by_its_name(entry, time, unit):
    data = pd.DataFrame({entry: [1.5, 0, 3], time: [4, 2, 9]}) * unit
    data["status"] = 1
    with pytest.warns(fm.DataWarning, match=f"pass start='{entry}'"):
        fm.split(data, time, "status", [2.5])
    assert fm.split(data.assign(start=0), time, "status", [2.5]).start.eq(0).sum() == 3


@pytest.mark.parametrize("name", ["drs", "kidney", "rats", "lung", "cgd"])
def test_rows_that_begin_at_zero_get_no_warning(name):
    data = dataset(name)
    if name == "cgd":  # gap times restart, though the column tstart is there
        data = data.assign(time=data.tstop - data.tstart)
    pieces = fm.split(data, "time", "status", [30])
    assert (pieces.time - pieces.start).sum() == pytest.approx(data.time.sum())


def test_a_million_cuts_are_refused_unless_the_answer_fits(drs):
    cuts = np.linspace(0, 75, 1_000_000)
    with pytest.raises(ValueError, match=r"would make [\d,]+ rows.*limit is 250,000,000"):
        fm.split(drs, "time", "status", cuts)
    pieces = fm.split({"time": [0.1], "status": [1]}, "time", "status", cuts)
    assert len(pieces) == np.sum(cuts < 0.1)
