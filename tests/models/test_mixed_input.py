"""Terms, relatedness, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from mixed_support import FORMULAS, fitted, kinship, mixed
from scipy import sparse
from support import assert_same_fit, dataset, few_groups, fit

import frailtymodels as fm

LEFT = "Surv(time, status) ~ x + "


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(x | site)", ["var(1 | site)", "var(x | site)", "corr(1, x | site)"]),
        ("(0 + x | site) + cluster(g)", ["var(x | site)", "var(1 | g)"]),
        ("(1|site/g/x) - 1", ["var(1 | site)", "var(1 | site:g)", "var(1 | site:g:x)"]),
        (
            "(1 | Q('my g')) + I((x > 0) | (g > 1))",
            ["I((x > 0) | (g > 1))[T.True]", "var(1 | my g)"],
        ),
        ("(C(x) || site)", ["var(1 | site)", "var(C(x)[T.1] | site)"]),
    ],
)
def test_names(terms, names):
    data = dataset("slopes").assign(g=np.arange(1000) // 7 % 3)
    model = fm.MixedFrailty.from_formula(LEFT + terms, data.assign(**{"my g": data.site}))
    assert set(model.data.param_names) == {"x", *names}


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | one)", {}, r"\(1 \| one\).*only one level"),
        (
            "(1 | site) + (1 | copy)",
            {},
            r"var\(1 \| site\).*var\(1 \| copy\).*cannot be told apart",
        ),
        ("(1 | site) + (x | site)", {}, "cannot be told apart"),
        ("(1 + half | site)", {}, r"\(1 \+ half \| site\).*constant within each site"),
        ("(x + I(2 * x) | site)", {}, "collinear"),
        ("(0 | site)", {}, "no effect"),
        ("(1 | site):x", {}, r"\(1 \+ x \| a\)"),
        ("half", {}, "needs a random term"),
        ("(1 | sight)", {}, "Did you mean 'site'"),
        ("(1 | site)", {"left_truncation": True}, "does not support left_truncation"),
        ("(1 | site)", {"frailty": "gamma"}, "use SharedFrailty"),
        ("(1 | site)", {"relatedness": {"sight": 1}}, "Did you mean 'site'"),
        ("(1 | site)", {"relatedness": {"site": np.eye(3)}}, "never by position"),
        ("(1 | site)", {"relatedness": {"site": (np.eye(2), [0, 1])}}, "absent from the related"),
        ("(1 | site)", {"relatedness": {"site": ([[1, 0.5], [0, 1]], [0, 1])}}, "not symmetric"),
        ("(1 | site)", {"relatedness": {"site": ([[1, 2], [2, 1]], [0, 1])}}, "not positive semi"),
        ("(1 | site) + (1 | x)", {"cov_type": "sandwich"}, "needs independent blocks"),
        ("(1 | site) + (1 | x)", {"weights": "one"}, "needs independent blocks"),
        ("(1 | site)", {"start_params": [0, -1]}, "at least 0"),
    ],
)
def test_refusals(terms, options, message):
    data = dataset("slopes").assign(one=1, copy=lambda d: -d.site, half=lambda d: d.site % 2)
    with pytest.raises(ValueError, match=message):
        mixed(LEFT + terms, data, **options)


def test_too_many_crossed_groups_are_refused_at_once():
    rng = np.random.default_rng(1)
    data = {name: rng.integers(12_000, size=150_000) for name in ("a", "b", "time")}
    with pytest.raises(ValueError, match="link too many groups"):
        fm.MixedFrailty.from_formula("Surv(time, time > 5) ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize("terms", ["(1 | site/x)", "cluster(site) + cluster(x)", "(x | site)"])
def test_shared_frailty_shows_the_call_to_write(terms):
    with pytest.raises(ValueError) as caught:
        fit(LEFT + terms, dataset("slopes"))
    assert f"MixedFrailty.from_formula({LEFT + terms!r}, data)" in str(caught.value)


def test_a_pedigree_with_inbreeding_in_any_order():
    rng, n = np.random.default_rng(1), 60
    father, mother = (np.maximum(np.arange(n) - rng.integers(1, 9, n), -1) for _ in "fm")
    mother[rng.random(n) < 0.1] = -1
    people = pd.DataFrame({"id": np.arange(n), "f": father, "m": mother}) + 1
    people = people.replace({"m": {0: np.nan}}).sample(frac=1, random_state=1).query("id > 1")
    found = fm.pedigree(people.id, people.f, people.m).to_frame(np.arange(n) + 1)
    assert np.diag(found).max() > 1.3
    np.testing.assert_allclose(found, kinship(father, mother), atol=1e-10)


@pytest.mark.parametrize("twins", [[("c", "d")], [None, None, "pair", "pair", None]])
def test_identical_twins(twins):
    found = fm.pedigree(list("abcde"), ["", "", "a", "a", "d"], ["", "", "b", "b", "z"], twins)
    np.testing.assert_allclose(found.to_frame().loc["c"], [0.5, 0.5, 1, 1, 0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([1, 2, 3, 4], [3, 1, 2, 3], [0] * 4), "loop: 1, 3, 2 would"),
        (([1, 2, 2], [0] * 3, [0] * 3), "repeats the ids 2"),
        (([1, 2], ["", "1"], [0, 0]), "only as text"),
        (([1, 2, 3], [0, 0, 1], [0] * 3, [(2, 3)]), "same parents"),
    ],
)
def test_bad_pedigrees(columns, message):
    with pytest.raises(ValueError, match=message):
        fm.pedigree(*columns)


def test_a_matrix_is_matched_by_label():
    data = dataset("pedigree")
    matrix = fm.pedigree(data.id, data.father, data.mother).to_frame().round(12)
    shuffled = matrix.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)
    for given in (shuffled, (sparse.csr_array(matrix.to_numpy()), matrix.index)):
        res = mixed(FORMULAS["pedigree"], data, relatedness={"id": given})
        assert_same_fit(res, fitted("pedigree"), 1e-5)


@few_groups
def test_singular_matrices():
    """Ones within a site are a site's intercept; x x' within it is its slope."""
    data = dataset("slopes").query("site < 12").assign(id=lambda d: d.index, z=lambda d: 1 + d.x)
    same = np.equal.outer(*[data.site.to_numpy()] * 2)
    for matrix, term in ((same, "(1 | site)"), (same * np.outer(data.z, data.z), "(0 + z | site)")):
        res = mixed(LEFT + "(1 | id)", data, relatedness={"id": (matrix, data.id)})
        np.testing.assert_allclose(res.params, mixed(LEFT + term, data).params, 2e-3)


def test_relatives_without_rows_have_effects():
    data = dataset("pedigree")
    family = {"id": fm.pedigree(data.id, data.father, data.mother)}
    res = mixed(FORMULAS["pedigree"], data[data.father > 0], relatedness=family)
    effects = res.random_effects("id")
    assert len(effects) == 800 > res.n_groups["id"] and effects["mean"][1] != 0


@pytest.mark.parametrize("parents", [([-9, -9, 1], [0, 0, 2]), ([77, 77, 1], [77, 77, 2])])
def test_a_code_for_an_unknown_parent_warns(parents):
    with pytest.warns(fm.DataWarning, match="is taken as one person"):
        fm.pedigree([1, 2, 3], *parents)
