"""In a narrow terminal a wide table wraps, where pandas would leave columns out."""

import pandas as pd

import frailtymodels as fm


def test_no_column_is_hidden_at_80_characters(res, drs, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    long_labels = drs[:2].set_axis(["the first eye of the first patient", "the other"])
    tables = [
        res.summary_frame(),
        res.compare_levels("treated"),
        res.contrast(long_labels, {"treated": 0}),
        res.report().data,
        fm.compare_families(res, ["gamma"]),
    ]
    with pd.option_context("display.max_columns", 0):
        assert "..." in repr(pd.DataFrame(tables[0]))
        for table in tables:
            assert set(table.columns) <= set(repr(table).split())
            assert max(map(len, repr(table).splitlines())) <= 80
