"""One Python expression of a formula: the columns it reads, and its value on given rows."""

import ast
import contextlib
import copy
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._plain import is_plain
from frailtymodels.data._frames import as_series, is_foreign_column
from frailtymodels.data._limits import TooWideError
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import describe_text

from . import _transforms
from ._freezing import LOST, freeze, is_portable, thaw
from ._scope import BUILTINS
from ._spellings import r_function_hint

#: The variable through which a rewritten expression reads the data's columns.
_COLUMNS = "_frailtymodels_columns"


class _ColumnRewriter(ast.NodeTransformer):
    """A pass over a syntax tree that turns each mention of a column into a lookup.

    A mention may be spelt x, ph.ecog or Q("my x"). The pass also records the names that it meets.
    """

    def __init__(self, names: Collection[Any]) -> None:
        self._names = {_normalized(name): name for name in names if isinstance(name, str)}
        self.columns: list[str] = []  # those mentioned, in order
        self.others: dict[str, bool] = {}  # each other name, and whether it is called
        self.absent: list[str] = []  # names that must be columns, but are not
        self._local: set[str] = set()  # what the expression itself has bound here; it hides columns

    def _lookup(self, text: str) -> ast.expr | None:
        """Return the node that reads the column so named, or None if there is none."""
        name = self._names.get(_normalized(text))
        if name is None:
            return None
        if name not in self.columns:
            self.columns.append(name)
        return ast.parse(f"{_COLUMNS}[{name!r}]", mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Store):
            self._local.add(node.id)
        if node.id in self._local:
            return node
        found = self._lookup(node.id)
        if found is None:
            self.others.setdefault(node.id, False)
        return found or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        text = ast.unparse(node)
        if text.partition(".")[0] in self._local:
            return self.generic_visit(node)
        return self._lookup(text) or self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        self.generic_visit(node.args)  # the defaults belong to the enclosing scope
        outer, given = self._local, node.args
        arguments = [*given.posonlyargs, *given.args, *given.kwonlyargs, given.vararg, given.kwarg]
        self._local = outer | {argument.arg for argument in arguments if argument}
        node.body = self.visit(node.body)
        self._local = outer
        return node

    def _visit_comprehension(self, node: Any) -> ast.AST:
        outer, self._local = self._local, set(self._local)
        for loop in node.generators:
            loop.iter = self.visit(loop.iter)  # before its own target is bound
            loop.target = self.visit(loop.target)
            loop.ifs = [self.visit(condition) for condition in loop.ifs]
        for part in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
            setattr(node, part, self.visit(getattr(node, part)))
        self._local = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _visit_comprehension

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        node.value = self.visit(node.value)
        self._local.add(node.target.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._local:
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            found = self._lookup(str(node.args[0].value))
            if found is None:
                self.absent.append(str(node.args[0].value))
            return found or node
        self.others[node.func.id] = True
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _normalized(name: str) -> str:
    return unicodedata.normalize("NFKC", name)  # as Python does with identifiers


def _snapshot(value: Any) -> Any:
    """Return a copy of the caller's value where possible, as it may change after the fit."""
    if is_plain(value):
        return copy.deepcopy(value)
    return copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value


@dataclass
class Expression:
    """One Python expression of a formula, with all that is needed to evaluate it on new rows."""

    code: str  # as written, such as "log(age)"
    columns: list[str]  # the data's columns that it reads
    scope: dict[str, Any]  # the caller's names that it uses
    #: What each stateful transform (splines, centring) learnt, in order of evaluation.
    #: None if a file could not hold it.
    transforms: list[dict[str, Any]] | None = field(default_factory=list)
    row_wise: bool = True  # whether a row's value is independent of the other rows
    lost: list[str] = field(default_factory=list)  # names that loading could not restore

    @classmethod
    def bind(
        cls, code: str, names: Collection[Any], caller: Mapping[str, Any], rows: int
    ) -> "Expression":
        """Return the expression with each name resolved to a column or a value.

        ``names`` are the data's columns, which come before the variables of ``caller``. A caller's
        array with a value for each of the ``rows`` counts as a column.
        """
        if code.isidentifier() and code in names:
            return cls(code, [code], {})
        rewriter = _ColumnRewriter(names)
        rewriter.visit(ast.parse(code, mode="eval"))
        out = cls(code, columns=rewriter.columns, scope={})
        bare = code.isidentifier()  # a name alone must be a column
        for name, called in rewriter.others.items():
            value = caller.get(name, BUILTINS.get(name))
            # A caller's variable hides a built-in function only if it can be called, and never
            # hides C() or strata().
            if called and name in BUILTINS and (name in ("C", "strata") or not callable(value)):
                continue
            value = as_series(value, name) if is_foreign_column(value) else value
            if (
                isinstance(value, np.ndarray | pd.Series | list)
                and not called
                and (bare or (not isinstance(value, list) and value.shape[:1] == (rows,)))
            ):
                out.columns.append(name)
            elif bare or (name not in caller and name not in BUILTINS):
                rewriter.absent.append(name)
            elif name in caller:
                out.scope[name] = _snapshot(value)
        if rewriter.absent:
            name = rewriter.absent[0]
            if rewriter.others.get(name):
                hint = r_function_hint(name, code)
                raise ValueError(f"The formula calls {name}(), which is not defined.{hint}")
            raise unknown_column(code if code.replace(".", "").isidentifier() else name, names)
        return out

    @property
    def is_column(self) -> bool:
        """Whether the expression is just one column, by its name or in Q()."""
        tree = ast.parse(self.code, mode="eval").body
        return (
            len(self.columns) == 1
            and not self.scope
            and (isinstance(tree, ast.Name) or _normalized(ast.unparse(tree)) in self._spellings())
        )

    @property
    def title(self) -> str:
        """The name to show: the code, or for a plain column its name without Q()."""
        return self.columns[0] if self.is_column else self.code

    @property
    def least_width(self) -> int:
        """A lower bound on the number of columns: a spline's ``df``, or else 1.

        It is read from the code, without evaluating anything.
        """
        call = ast.parse(self.code, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return 1
        if not _transforms.is_spline(self.scope.get(call.func.id, BUILTINS.get(call.func.id))):
            return 1
        for node in [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "df")]:
            df = self.scope.get(node.id) if isinstance(node, ast.Name) else None
            df = node.value if isinstance(node, ast.Constant) else df
            if isinstance(df, int | np.integer):
                return max(int(df), 1)
        return 1

    def columns_in(self, part: ast.expr) -> set[str]:
        """Return the columns that a part of the expression's syntax tree reads."""
        rewriter = _ColumnRewriter(self.columns)
        rewriter.visit(copy.deepcopy(part))
        return set(rewriter.columns)

    def _spellings(self) -> tuple[str, str]:
        """Return the two ways to write the first column: bare, and in Q()."""
        name = _normalized(self.columns[0])
        return name, f"Q({name!r})"

    def evaluate(self, columns: Mapping[str, Any], learn: bool = False) -> Any:
        """Return the expression's value on these columns.

        With ``learn``, stateful transforms take their state from these rows.
        """
        if self.code in self.columns and self.code.isidentifier():
            return columns[self.code]
        learnt = self._usable_transforms()
        rewriter = _ColumnRewriter(self.columns)
        tree = ast.fix_missing_locations(rewriter.visit(ast.parse(self.code, mode="eval")))
        names = {name: self.scope.get(name, BUILTINS.get(name)) for name in rewriter.others}
        states = iter(learnt)

        def next_state() -> dict[str, Any]:
            if not learn:
                return next(states)
            learnt.append({})
            return learnt[-1]

        for name, value in names.items():
            if _transforms.is_stateful(value):
                names[name] = _with_state(value, next_state)
        # A function may write to its arguments.
        copies = {name: columns[name].copy() for name in self.columns}
        for name, column in copies.items():
            if isinstance(column, pd.Series):
                column.name = name
        try:
            with np.errstate(all="ignore"):
                return eval(compile(tree, "<formula>", "eval"), {**names, _COLUMNS: copies})
        except MemoryError:
            raise
        except TooWideError as error:
            raise TooWideError(f"{self.code} is too wide. {error}") from None
        except Exception as error:
            text = [name for name in self.columns if getattr(columns[name], "dtype", 0) == "O"]
            hint = "".join(f" Column {n!r} holds {describe_text(columns[n])}." for n in text)
            raise ValueError(f"{self.code} cannot be evaluated: {error}.{hint}") from error

    def _usable_transforms(self) -> list[dict[str, Any]]:
        """Return the transforms' states, or say why the expression cannot be evaluated again."""
        if not self.row_wise:
            raise ValueError(
                f"{self.code} depends on the other rows, so on new data it would not "
                "mean what it meant in the fit. Use center() or standardize(), or compute the "
                "column first, and fit again."
            )
        if self.lost:
            raise ValueError(
                f"{self.code} needs {self.lost[0]!r}, which was not saved with the results and "
                f"cannot be imported. Pass it: load(path, namespace={{{self.lost[0]!r}: ...}})."
            )
        if self.transforms is None:
            raise ValueError(f"What {self.code} learnt from the data was not saved. Fit again.")
        return self.transforms

    def supply(self, namespace: Mapping[str, Any]) -> None:
        """Take from the namespace any values that loading could not restore."""
        self.scope |= {name: namespace[name] for name in self.lost if name in namespace}
        self.lost = [name for name in self.lost if name not in namespace]

    def __deepcopy__(self, memo: Any) -> "Expression":
        return replace(self, scope=dict(self.scope))  # nothing else changes once it is learnt

    def __reduce__(self) -> Any:
        return self.restore, (self.state(carry=True)[0],)

    def state(self, carry: bool) -> tuple[dict[str, Any], list[str]]:
        """Return the expression in plain values, and a sentence for each thing left out.

        ``carry`` takes the user's own functions along, for another process of the same Python.
        """
        scope = {name: freeze(value, carry) for name, value in self.scope.items()}
        losses = [
            f"The formula's {name!r} is neither a plain value nor importable, so it is not saved. "
            f"To predict in another program, use load(path, namespace={{{name!r}: ...}})."
            for name, frozen in scope.items()
            if not is_portable(frozen)
        ]
        transforms = freeze(self.transforms, carry)
        if not is_portable(transforms):
            losses.append(f"What {self.code} learnt is not saved, so the file cannot predict.")
        state = {
            "code": self.code,
            "columns": self.columns,
            "scope": scope | dict.fromkeys(self.lost, LOST),
            "transforms": transforms,
            "row_wise": self.row_wise,
        }
        return state, losses

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Expression":
        """Return the expression that ``state`` described, noting the names that are lost."""
        out = cls(
            state["code"], state["columns"], scope={}, transforms=None, row_wise=state["row_wise"]
        )
        with contextlib.suppress(LookupError):
            out.transforms = thaw(*state["transforms"])
        for name, (kind, frozen) in state["scope"].items():
            try:
                out.scope[name] = thaw(kind, frozen)
            except LookupError:
                out.lost.append(name)
        return out


def _with_state(function: Any, next_state: Callable[[], dict[str, Any]]) -> Callable[..., Any]:
    """Wrap a stateful transform so that each call works on the next state in turn."""
    return lambda *args, **kwargs: _transforms.apply(function, next_state(), *args, **kwargs)
