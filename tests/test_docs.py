"""Runs the manual, the docstrings and the examples."""

import ast
import doctest
import importlib.util
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys

import pytest
from support import DRS, HERE, hdfail_path, ignoring

import frailtymodels as fm

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef
MODULES = [
    "frailtymodels",
    *(
        m.name
        for m in pkgutil.walk_packages(fm.__path__, "frailtymodels.")
        if "._native" not in m.name
    ),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A page's blocks run in order. A text block right after one is what it must print.

    The code cells of the worked analyses run when the site is built, so here only their links
    are checked.
    """
    if page.name == "bayesian.md" and not importlib.util.find_spec("nutpie"):
        pytest.skip("the extra 'bayes' is absent")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, output in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_docstring_examples(drs, res, tmp_path):
    names = {
        "data": drs,
        "res": res,
        "model": fm.SharedFrailty.from_formula(DRS, drs),
        "folder": tmp_path,
    }
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for module in map(importlib.import_module, MODULES):
        for node in ast.walk(ast.parse(inspect.getsource(module))):
            # doctest's own search would pass over a class whose module is given as the package.
            if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
                scope, name = {"fm": fm, **vars(module), **names}, getattr(node, "name", "module")
                with ignoring(fm.BoundaryWarning):
                    runner.run(parser.get_doctest(text, scope, name, module.__file__, 0))
    sources = (ROOT / "frailtymodels").rglob("*.py")
    assert runner.failures == 0
    assert runner.tries == sum(path.read_text("utf-8").count(">>> ") for path in sources) > 20


def test_reference_names_everything_public(res):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    own = [
        *(
            n
            for c in (*fm.SharedFrailtyResults.__mro__, fm.MixedFrailtyResults)
            if c.__module__.startswith("frailtymodels")
            for n in vars(c)
        ),
        *vars(fm.families.Family),
        *vars(fm.Study),
        *vars(fm.Bootstrap),
    ]
    functions = (
        fm.MixedFrailty.fit,
        fm.MixedFrailty.from_formula,
        fm.SharedFrailty.fit,
        fm.SharedFrailty.from_formula,
        fm.simulate,
        fm.compare,
    )
    arguments = [
        name for f in functions for name in inspect.signature(f).parameters if name != "self"
    ]
    assert [
        n
        for n in [*fm.__all__, *own, *arguments]
        if n[0] != "_" and n != "initialize" and not re.search(rf"\b{n}\b", text)
    ] == []


@pytest.mark.parametrize("name", ["retinopathy", "hard_drives", "hospitals"])
def test_example(name, tmp_path, monkeypatch, capsys):
    if name == "hard_drives":
        hdfail_path()
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert "Frailty Regression Results" in capsys.readouterr().out
    assert {path.suffix for path in tmp_path.iterdir()} == {".tex", ".html", ".png"}


def test_a_fit_imports_no_optional_machinery():
    script = (
        f"import sys, frailtymodels as fm; fm.SharedFrailty.from_formula({DRS!r}, "
        "fm.datasets.drs.load()).fit().summary();"
        "print(*{'matplotlib', 'joblib', 'tqdm', 'pooch', 'rdata'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, check=True
        ).stdout.split()
        == []
    )
