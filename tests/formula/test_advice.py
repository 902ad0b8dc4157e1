"""Messages whose advice is followed, in both model classes; and names that a formula binds."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import frailtymodels as fm


@pytest.fixture(params=["one frailty", "mixed"])
def model(request):
    def build(right, data):
        if request.param == "mixed":
            formula = f"Surv(time, status) ~ {right} + (1 | subject_id)"
            return fm.MixedFrailty.from_formula(formula, data, eval_env={"shift": 2, "pd": pd})
        formula = f"Surv(time, status) ~ {right} + cluster(subject_id)"
        return fm.SharedFrailty.from_formula(formula, data, eval_env={"shift": 2, "pd": pd})

    return build


def assert_same_span(first, second):
    """With a constant, each matrix's columns are combinations of the other's."""
    both = np.column_stack([np.ones(len(first)), first, second])
    assert np.shape(first) == np.shape(second)
    assert np.linalg.matrix_rank(both) == np.shape(first)[1] + 1


def in_arrow_chunks(data):
    table = pa.Table.from_pandas(data)
    return pa.concat_tables([table[:100], table[100:]])


def arrow_in_pandas(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("convert", [in_arrow_chunks, arrow_in_pandas])
@pytest.mark.parametrize("levels", [[1, 2, 5], [0.5, 1.0, 2.5]])
def test_a_dictionary_of_numbers_is_a_factor(drs, model, convert, levels):
    codes = np.append(-1, np.arange(1, len(drs)) % 3)
    data = drs.assign(dose=pd.Categorical.from_codes(codes, levels))
    with pytest.warns(fm.DataWarning, match="Dropped 1 of"):
        found = model("dose", convert(data))
    assert found.exog_names[:2] == [f"dose[T.{level}]" for level in levels[1:]]
    assert_allclose(found.exog, codes[1:, None] == [1, 2])


@pytest.mark.parametrize("convert", [in_arrow_chunks, arrow_in_pandas, pl.from_pandas])
@pytest.mark.parametrize("right", [True, False])
def test_the_intervals_of_cut(drs, model, convert, right):
    data = drs.assign(band=pd.cut(drs.age_at_onset, [0, 9, 20, 100], right=right))
    found, expected = model("band", convert(data)), model("band", data)
    assert found.exog_names == expected.exog_names
    assert_allclose(found.exog, expected.exog)
    res = expected.fit()
    assert_allclose(res.predict(convert(data)), res.predict(data))


def test_intervals_in_a_file_read_before_pandas_has_registered_their_type(drs, model):
    data = drs.assign(band=pd.cut(drs.age_at_onset, [0, 9, 20, 100], right=False))
    ends = pa.array([{"left": band.left, "right": band.right} for band in data.band])
    notes = {"name": "pandas.interval", "metadata": '{"subtype": "int64", "closed": "left"}'}
    field = pa.field("band", ends.type, True, {f"ARROW:extension:{k}": notes[k] for k in notes})
    table = pa.Table.from_pandas(drs).append_column(field, ends)
    assert model("band", table).exog_names == model("band", data).exog_names


@pytest.mark.parametrize(
    "term",
    [
        "age.map(lambda treated: treated + 2)",
        "age.map(lambda age: age + shift)",
        "I((lambda shift: shift)(age) + shift)",
        "I((lambda age, more=age: age + more)(2))",
        "I((lambda time: time.values + 2)(age))",
        "I((lambda f: f(age))(lambda eye: eye + 2))",
        "np.array([age + 2 for age in age])",
        "np.array([time + eye for time in age for eye in [shift] if eye == 2])",
        "I(sum(treated for treated in [age, 2, -treated]) + treated)",
        "I((treated := age + 1) * 0 + treated + 1)",
    ],
)
def test_a_name_that_a_term_binds_hides_a_column(drs, model, term):
    data = drs.assign(age=drs.age_at_onset)
    assert_allclose(model(term, data).exog[:, 0], data.age + 2)


def test_a_hidden_column_is_not_needed_to_predict(drs, model):
    res = model("age_at_onset.map(lambda treated: treated / 10)", drs).fit()
    assert_allclose(res.predict({"age_at_onset": [20]}), 2 * res.params.iloc[0])


@pytest.mark.parametrize(
    ("foreign", "ours"),
    [
        ("poly(age, 3)", "age + I(age**2) + I(age**3)"),
        ("poly(age / 10, degree=2, raw=TRUE)", "I(age / 10) + I((age / 10)**2)"),
        ("ns(age, df=3)", "cr(age, df=3, constraints='center')"),
        ("rcs(age, 4)", "cr(age, df=3, constraints='center')"),
        ("pspline(age)", "s(age)"),
        ("treated##eye", "C(treated) * C(eye)"),
        ("i.treated##c.age", "C(treated) * age"),
        ("treated#eye", "C(treated):C(eye)"),
        ("i.treated", "C(treated)"),
    ],
)
def test_spellings_of_r_and_stata(drs, model, foreign, ours):
    data = drs.assign(age=drs.age_at_onset)
    with pytest.raises(ValueError, match=f"rite {re.escape(ours)}[.,]"):
        model(foreign, data)
    assert len(model(ours, data).exog) == len(data)


def test_marks_inside_quotes_are_no_foreign_syntax(drs, model):
    data = drs.assign(**{"a#b::c(": drs.treated})
    assert_allclose(model("Q('a#b::c(')", data).exog[:, 0], drs.treated)
    with pytest.raises(ValueError, match=r"Write ns\(\) alone"):
        model("splines::ns(age_at_onset, 3)", drs)


def test_coxmes_slope(drs):
    formula = "Surv(time, status) ~ treated + (1 | subject_id) + ({} | subject_id)"
    with pytest.raises(ValueError, match=r"coxme.*write \(0 \+ treated \| subject_id\)"):
        fm.MixedFrailty.from_formula(formula.format("treated"), drs)
    names = fm.MixedFrailty.from_formula(formula.format("0 + treated"), drs).data.param_names
    assert names == ["treated", "var(1 | subject_id)", "var(treated | subject_id)"]


@pytest.fixture
def gap(drs):
    """No treated eye is in group "c"."""
    data = drs.assign(group=np.array(list("abc"))[drs.subject_id % 3])
    return data[(data.group != "c") | (data.treated == 0)]


@pytest.mark.parametrize("first", ["treated", "C(treated)", "C(treated / treated.max())"])
@pytest.mark.parametrize("product", ["{} * group", "{} * group * age_at_onset"])
def test_an_empty_cell_is_named_and_each_cure_works(gap, model, first, product):
    right = product.format(first)
    with pytest.raises(ValueError, match=r"[d)] = 1(\.0)? and group = 'c'") as refusal:
        model(right, gap)
    new, old = re.search(r"write (.*) in place of (.*), for one", str(refusal.value)).groups()
    cells = pd.get_dummies(gap.treated.astype(str) + gap.group, dtype=float).to_numpy()
    slopes = [cells * gap[["age_at_onset"]].to_numpy()] * ("age" in product)
    assert_same_span(model(right.replace(old, new), gap).exog, np.hstack([cells[:, 1:], *slopes]))
    assert len(model(right, gap.replace({"group": {"c": "b"}})).exog) == len(gap)


def test_combinations_predict_compare_and_save(gap, model, tmp_path):
    res = model("interaction(treated, group)", gap).fit()
    by_hand = model("cell", gap := gap.assign(cell=gap.treated.astype(str) + gap.group)).fit()
    res.save(tmp_path / "fit")
    assert_allclose(fm.load(tmp_path / "fit").predict(gap[:9]), by_hand.predict(gap[:9]), 1e-6)
    pairs = res.compare_levels("interaction(treated, group)")
    assert_allclose(pairs.estimate, by_hand.compare_levels("cell").estimate, 1e-6)
    assert "1, b" in res.report().as_text()
    with pytest.raises(ValueError, match=r"level \(1, 'c'\), which is not one of the fit's"):
        res.predict({"treated": [1], "group": ["c"]})


@pytest.mark.parametrize(
    "right",
    ["C(treated) * strata(group)", "C(treated) * group + C(treated) * age_at_onset"],
)
def test_an_empty_cell_where_the_factors_cannot_be_combined(gap, model, right):
    with pytest.raises(ValueError, match="No row in use has") as refusal:
        model(right, gap)
    assert "interaction(" not in str(refusal.value)
    term = re.search(r"leave out the term (\S+?)\.?( |$)", str(refusal.value))[1]
    assert len(model(f"{right} - {term}", gap).exog) == len(gap)


@pytest.mark.parametrize("title", ["Retinopathy study", "Retinopathy study, 1976", "DRS{}"])
def test_a_title_above_the_header(drs, model, title):
    text = title.format("," * (drs.shape[1] - 1)) + "\n" + drs.to_csv(index=False)
    with pytest.raises(ValueError, match="title above its header, read it with skiprows="):
        model("treated", pd.read_csv(io.StringIO(text)))
    assert len(model("treated", pd.read_csv(io.StringIO(text), skiprows=1)).exog) == len(drs)
    with pytest.raises(ValueError, match=r"^(?!.*skiprows).*no column 'arm'"):
        model("arm", pd.read_csv(io.StringIO(drs.to_csv())))


@pytest.mark.parametrize("kind", [str, object])
def test_a_stray_label_among_numbers(drs, model, kind):
    labels = drs.subject_id.astype(kind).mask(np.arange(len(drs)) % 100 == 0, "unknown")
    with pytest.warns(fm.DataWarning, match="'subject_id' are numbers except for 'unknown'"):
        res = model("treated", drs.assign(subject_id=labels)).fit()
    assert "'unknown'" in str(res.summary())
    lettered = drs.subject_id.astype(str) + np.where(drs.subject_id % 2, "b", "")
    for meant in (labels.astype(str).astype("category"), lettered):
        assert len(model("treated", drs.assign(subject_id=meant)).exog) == len(drs)
