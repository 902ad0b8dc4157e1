"""The names that readers see, in tables and plots alike."""

import ast
import difflib
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, listing, warn
from frailtymodels.data._values import sorted_levels
from frailtymodels.fit._fit import Fit
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._schema import Schema
from frailtymodels.formula._source_columns import recall

_CATEGORIES = "C", "factor", "strata"
_SPLINES = "bs", "cr", "cc", "s"
_LEVEL = re.compile(r"(?:C\(([\w.]+)\)|([\w.]+))\[(?:T\.)?([^\]]*)\]")
_MISSPELLING_RATIO = 0.8  # difflib's ratio, from which a name is taken for a misspelling of another
_COMPONENT = re.compile(r"(var|corr)\((.*) \| (.*)\)")


def show(value: Any) -> str:
    """Write a level or a label as text, with a whole number as 2 and not as 2.0."""
    if isinstance(value, tuple):
        return ", ".join(map(show, value))
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _outer_function(expression: Expression) -> str:
    """Return the name of the expression's outermost call, or "" if it is not a call."""
    call = ast.parse(expression.code, mode="eval").body
    return ast.unparse(call.func).rpartition(".")[2] if isinstance(call, ast.Call) else ""


def is_spline(expression: Expression) -> bool:
    """Say whether the expression makes a spline basis."""
    return _outer_function(expression) in (*_SPLINES, "te")


def variable_of(expression: Expression) -> str:
    """Return the name that an expression goes by: x for C(x), and for a spline in x."""
    if _outer_function(expression) in _CATEGORIES + _SPLINES and len(expression.columns) == 1:
        first = ast.parse(expression.code, mode="eval").body.args[:1]  # type: ignore[attr-defined]
        if first and (column := _column_named(first[0], expression.columns)):
            return column
    return expression.title


def _column_named(node: ast.AST, columns: Sequence[str]) -> str | None:
    """Return the column that this piece of syntax names, if it is one of these."""
    text = ast.unparse(node)
    return next((name for name in columns if text in (name, f"Q({name!r})")), None)


class _Renamer(ast.NodeTransformer):
    """A rewriter of expressions that turns np.log(x) into log(label), and drops I() and C()."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and (column := _column_named(node, list(self._names))):
            return ast.Name(self._names[column])
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "numpy"):
            return ast.Name(node.attr)
        if isinstance(node, ast.Call) and node.args:
            name = ast.unparse(node.func)
            if name in ("I", "C", "factor", *_SPLINES):
                return self.visit(node.args[0])
        return self.generic_visit(node)


class Labels:
    """A user's ``labels``, checked against what these fits name.

    A value is a name, a dict of names for the levels, or the pair of them. ``also`` has further
    columns, by name. One dict serves a whole paper, so names and levels that these fits lack are
    passed over, with a warning if they look misspelt.
    """

    def __init__(self, given: Any, *fits: Fit, also: Mapping[str, pd.Series] | None = None) -> None:
        self._names: dict[str, str] = {}
        self._levels: dict[str, dict[str, str]] = {}
        if given is None:
            return
        if not isinstance(given, Mapping):
            raise ValueError(f"labels must be a dict, such as {{'age': 'Age'}}; got {given!r}.")
        known: dict[str, list[Any] | None] = dict.fromkeys(also := also or {})
        for name, levels in (pair for fit in fits for pair in _nameable(fit)):
            known[name] = [*(known.get(name) or []), *(levels or [])] or None
        for key, value in given.items():
            if key not in known:
                if meant := _near_miss(str(key), [name for name in known if name not in given]):
                    warn(
                        f"labels has {key!r}, which the model does not name, so it is not used. "
                        f"Did you mean {meant!r}?",
                        FrailtyWarning,
                    )
                continue
            for part in value if isinstance(value, tuple | list) else [value]:
                if isinstance(part, Mapping) and key not in self._levels:
                    values = known[key] or _possible_values(key, fits, also)
                    self._levels[key] = _checked_levels(key, part, values)
                elif isinstance(part, str) and key not in self._names:
                    self._names[key] = part
                else:
                    raise ValueError(
                        f"labels[{key!r}] must be a name, a dict of names for its levels, or the "
                        f"pair of them; got {value!r}."
                    )

    def name(self, key: str, default: str | None = None) -> str:
        """Return the user's name for ``key``, or else the default, or else the key itself."""
        return self._names.get(key, key if default is None else default)

    def variable(self, expression: Expression) -> str:
        """Return the name of a formula's expression, with the user's names for its columns."""
        for key in (expression.code, variable_of(expression)):
            if key in self._names or key in expression.columns:
                return self.name(key)
        renamer = _Renamer({name: self.name(name) for name in expression.columns})
        return ast.unparse(renamer.visit(ast.parse(expression.code, mode="eval").body))

    def levels(self, of: Expression | str) -> dict[str, str]:
        """Return the user's names for a variable's levels, keyed by each level as text."""
        keys = [of] if isinstance(of, str) else [variable_of(of), of.code]
        return {k: name for key in keys for k, name in self._levels.get(key, {}).items()}

    def level(self, of: Expression | str, value: Any) -> str:
        """Return the name of one level of a variable."""
        return self.levels(of).get(show(value), show(value))

    def setting(self, column: str, value: Any) -> str:
        """Describe a column that is held at a value, as in "age = 60"."""
        return f"{self.name(column)} = {self.level(column, value)}"

    def time(self, schema: Schema) -> str:
        """Return the name of the time axis."""
        return self.name(schema.time_name)

    def strata_title(self, schema: Schema) -> str:
        """Return the names of the variables that make the strata."""
        return ", ".join(map(self.variable, schema.strata))

    def strata(self, schema: Schema) -> list[str]:
        """Return a name for each stratum, or one empty name if the fit has no strata."""
        if schema.stratum_labels is None:
            return [""]
        several = len(schema.strata) > 1
        return [
            ", ".join(map(self.level, schema.strata, label if several else [label]))
            for label in schema.stratum_labels
        ]

    def group(self, name: str) -> str:
        """Return the name of a grouping of clusters. The grouping a:b reads "b within a"."""
        return self.name(name, " within ".join(map(self.name, name.split(":")[::-1])))

    def parameter(self, name: str) -> str:
        """Put the name of one of the dependence's parameters, such as var(1 | a), into words."""
        if not (found := _COMPONENT.fullmatch(name)):
            return self.name(name, name[:1].upper() + name[1:])
        kind, effects, group = found.groups()
        if effects == "1":
            return self.name(name, f"Variance, {self.group(group)}")
        # Split at the commas that are outside all brackets.
        parts = map(self._effect, re.split(r", (?![^(\[]*[)\]])", effects))
        what = "Variance" if kind == "var" else "Correlation"
        return self.name(name, f"{what} of {' and '.join(parts)}, {self.group(group)}")

    def _effect(self, name: str) -> str:
        """Return the name of a random intercept or slope."""
        if found := _LEVEL.fullmatch(name):
            column, level = found[1] or found[2], re.sub(r"^(-?\d+)\.0$", r"\1", found[3])
            return self.name(name, f"{self.name(column)} ({self.level(column, level)})")
        return "intercept" if name == "1" else self.name(name)


def _nameable(fit: Fit) -> Iterable[tuple[str, list[Any] | None]]:
    """Yield each name that a label can stand for, with its levels if it has any."""
    schema, design = fit.schema, fit.schema.design
    pairs = [(factor.expression, factor.levels) for factor in design.factors.values()]
    if (labels := schema.stratum_labels) is not None:
        several = len(schema.strata) > 1
        pairs += [
            (expression, [label[k] if several else label for label in labels])
            for k, expression in enumerate(schema.strata)
        ]
    for expression, levels in pairs:
        yield from ((key, levels) for key in (variable_of(expression), expression.code))
    columns = [name for e in schema.expressions(True, True) for name in e.columns]
    others = [*(e.title for e in schema.cluster), *fit.counts.groups]
    others += [*design.term_columns(), *fit.names[: fit.parameters.leading]]
    yield from ((name, None) for name in [*columns, schema.time_name, *others])
    yield from ((name, None) for name in fit.dependence.derived)


def _possible_values(
    key: str, fits: Sequence[Fit], also: Mapping[str, pd.Series]
) -> list[Any] | type[float] | None:
    """Return what may be given a level's name in a column that is not a factor.

    That is a list of its values, ``float`` if any number may, or None if nothing is known.
    """
    found, number = [also[key]] if key in also else [], False
    for fit in fits:
        design = fit.schema.design
        number |= any(f.expression.title == key for f in design.factors.values())
        number |= key == fit.schema.time_name
        if fit.data is not None:
            column = recall(key, fit.schema.kept, design, fit.data.exog)
            found += [] if column is None else [pd.Series(column)]
    if not found:
        return float if number else None
    if any(column.dtype.kind not in "iuf" for column in found):
        return [value for column in found for value in sorted_levels(column)[1].tolist()]
    return [0, 1] if all(column.isin((0, 1)).all() for column in found) else float


def _number_or_nan(value: Any) -> float:
    """Return the value as a number, or NaN if it is not one."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _checked_levels(key: str, given: Mapping[Any, Any], levels: Any) -> dict[str, str]:
    """Return the ``given`` names of levels, keyed by text, less those of absent levels.

    ``levels`` is a list of the levels that exist, ``float`` for any number, or None if unknown.
    """
    out, absent = {}, []
    for level, name in given.items():
        if levels is float and math.isnan(_number_or_nan(level)):
            raise ValueError(f"labels[{key!r}] has {level!r}, but {key!r} holds numbers.")
        if isinstance(levels, list):
            level = next((x for x in levels if not isinstance(x, tuple) and x == level), level)
            if show(level) not in map(show, levels):
                absent.append(level)
                continue
        elif levels is float and isinstance(level, str | bool):
            level = float(level)
        out[show(level)] = str(name)
    for level in absent:
        _warn_of_absent_level(key, level, levels, named=out)
    return out


def _warn_of_absent_level(key: str, level: Any, levels: list[Any], named: Collection[str]) -> None:
    """Warn of a named level that the data lack, if it looks like a mistake.

    A subgroup may well lack a level. But numbers left unnamed suggest another coding, such as 1
    and 2 for 0 and 1.
    """
    known = {show(each): each for each in levels}
    unnamed = [text for text in known if text not in named]
    if unnamed and not any(math.isnan(_number_or_nan(text)) for text in known):
        meant: str | None = min(
            unnamed, key=lambda text: abs(_number_or_nan(text) - _number_or_nan(level))
        )
    else:
        meant = _near_miss(show(level), unnamed)
    if meant is not None:
        warn(
            f"labels[{key!r}] has {level!r}, which is not a level, so it is not used. Did you "
            f"mean {known[meant]!r}? The levels are {listing(known.values(), 12)}.",
            FrailtyWarning,
        )


def _near_miss(name: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate of which ``name`` looks like a misspelling, if there is one.

    Their digits must agree: dose1 is not a misspelling of dose2.
    """
    digits = re.findall(r"\d+", name)
    by_case = {
        each.strip().casefold(): each for each in candidates if re.findall(r"\d+", each) == digits
    }
    plain = name.strip().casefold()
    close = difflib.get_close_matches(plain, by_case, n=1, cutoff=_MISSPELLING_RATIO)
    # Two letters swapped in a short name fall below the cutoff.
    close += [each for each in by_case if len(each) > 2 and sorted(each) == sorted(plain)]
    return by_case[close[0]] if close else None
