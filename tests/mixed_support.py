"""Shorthand for the tests of MixedFrailty."""

import functools

import numpy as np
from support import dataset

import frailtymodels as fm

FORMULAS = {
    "nested": "Surv(time, status) ~ x + (1 | site/patient)",
    "crossed": "Surv(time, status) ~ x + (1 | doctor) + (1 | area)",
    "slopes": "Surv(time, status) ~ x + (1 + x | site)",
    "pedigree": "Surv(time, status) ~ x + (1 | id)",
}
_MODEL = ("baseline", "weights", "subset", "relatedness", "left_truncation", "frailty", "knots")


def mixed(formula, data, **options):
    model = {name: options.pop(name) for name in _MODEL if name in options}
    return fm.MixedFrailty.from_formula(formula, data, **model).fit(**options)


def related(data):
    return {"id": fm.pedigree(data.id, data.father, data.mother)}


@functools.cache
def fitted(name):
    options = {"relatedness": related(dataset(name))} if name == "pedigree" else {}
    return mixed(FORMULAS[name], dataset(name), **options)


def kinship(father, mother):
    """Twice the kinship by the tabular method; parents come first, and -1 is unknown."""
    out = np.zeros((len(father) + 1,) * 2)
    for i, (f, m) in enumerate(zip(father, mother, strict=True)):
        out[i, :i] = out[:i, i] = (out[f, :i] + out[m, :i]) / 2
        out[i, i] = 1 + out[f, m] / 2
    return out[:-1, :-1]
