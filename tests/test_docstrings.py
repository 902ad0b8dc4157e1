"""Every public class, method and function says what it takes and what it returns."""

import functools
import inspect
import re

import pytest
from scipy import stats

import frailtymodels as fm

# Users make these classes themselves. The constructors of the others are private.
CONSTRUCTED = (fm.SharedFrailty, fm.families.LogT)


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("frailtymodels")


def unexported_classes():
    """Return the classes that users receive, though they have no public name."""
    formula = "Surv(time, status) ~ treated + cluster(subject_id)"
    res = fm.SharedFrailty.from_formula(formula, fm.datasets.drs.load()).fit()
    own_family = fm.families.from_density(lambda theta: stats.gamma(1 / theta, scale=theta))
    datasets = [getattr(fm.datasets, name) for name in fm.datasets.__all__]
    received = [res, res.summary(), res.summary2(), res.anova(), own_family, *datasets]
    return [type(each) for each in received if is_ours(type(each))]


def members(cls):
    """Yield the public methods and properties that a class has from this package."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property):
            code = member.fget
        elif isinstance(member, functools.cached_property):
            code = member.func
        else:
            code = member = getattr(member, "__func__", member)
        if not name.startswith("_") and inspect.isfunction(code) and is_ours(code):
            yield code.__qualname__, getattr(cls, name)


def public_objects():
    exported = [getattr(module, name) for module in (fm, fm.families) for name in module.__all__]
    found = {}
    for thing in [*exported, *unexported_classes()]:
        found[thing.__name__] = thing
        if inspect.isclass(thing):
            found.update(members(thing))
    return found


def section(text, title):
    """Return the body of a NumPy section, or "" if there is none."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-{{3,}}$|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def described_parameters(text):
    """Return the names under Parameters that have a description below them."""
    headings = re.findall(r"^(\S.*)\n +\S", section(text, "Parameters"), re.M)
    return {name.strip(" *\\") for line in headings for name in line.split(" : ")[0].split(",")}


def faults(thing):
    # A method may inherit its docstring, as help() shows it. A class must have its own.
    text = (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )
    if not text:
        return ["no docstring"]
    if not (inspect.isroutine(thing) and callable(thing)) and thing not in CONSTRUCTED:
        return []
    signature = inspect.signature(thing)
    returns = str(signature.return_annotation)
    if returns.endswith("NoReturn"):  # it only refuses, whatever its arguments
        return []
    taken, described = set(signature.parameters) - {"self"}, described_parameters(text)
    found = [f"{name} is not described" for name in sorted(taken - described)]
    found += [f"{name} is not a parameter" for name in sorted(described - taken)]
    if not (inspect.isclass(thing) or returns == "None" or section(text, "Returns")):
        found.append("no Returns section")
    return found


@pytest.fixture(scope="module")
def public():
    return public_objects()


def test_everything_public_is_documented(public):
    report = [f"{name}: {', '.join(found)}" for name in public if (found := faults(public[name]))]
    assert not report, "\n".join(report)


def test_the_walk_reaches_inherited_members_and_unexported_classes(public):
    expected = {"simulate", "Predictions.predict_survival", "Estimates.params", "Bundled.load"}
    assert expected | {"SharedFrailty.from_formula", "get_family"} <= set(public)


def test_faults_are_found():
    def careless(described, bare, absent) -> int:
        """Do something.

        Parameters
        ----------
        bare : int
        described, stale : int
            Two numbers.
        """

    assert faults(careless) == [
        "absent is not described",
        "bare is not described",
        "stale is not a parameter",
        "no Returns section",
    ]
    assert faults(lambda: None) == ["no docstring"]
