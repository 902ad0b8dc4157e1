"""The grid of factor levels over which rows of the design are averaged to compare levels."""

import ast
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Floats
from frailtymodels.data._values import sorted_levels
from frailtymodels.fit._accelerated import ratio_name
from frailtymodels.fit._fit import Fit
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._source_columns import as_fitted, recall
from frailtymodels.prediction._population import fitted_column

_MOST_VALUES = 20  # of a number that is taken as a factor
_MOST_CELLS = 1_000_000


def _plain_column(expression: Expression) -> str | None:
    """Return the column whose values are a factor's levels, as in g, C(g) and strata(g)."""
    tree = ast.parse(expression.code, mode="eval").body
    while isinstance(tree, ast.Call) and tree.args:
        function = ast.unparse(tree.func)
        if function != "C" and (function != "strata" or len(tree.args) > 1):
            break
        tree = tree.args[0]
        expression = replace(expression, code=ast.unparse(tree), scope={})
    return expression.columns[0] if expression.is_column else None


class LevelGrid:
    """The variables of a fit that can be compared or averaged over, with their levels.

    An axis is a column, or the code of a factor that is computed, such as C(age > 50). ``axes``
    holds the levels of each; a numeric column joins it when it is first asked for.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._design = fit, fit.schema.design
        self.axes: dict[str, list[Any]] = {}
        self._axis_of: dict[str, str] = {}  # for each categorical factor
        for code, factor in self._design.factors.items():
            if factor.levels is not None:
                self._axis_of[code] = _plain_column(factor.expression) or code
                self.axes[self._axis_of[code]] = factor.levels

        # Strata that no covariate involves can still be asked for; each has the same ratios.
        self._bare_strata = []
        read = {name for f in self._design.factors.values() for name in f.expression.columns}
        for k, expression in enumerate(fit.schema.strata):
            column, labels = _plain_column(expression), fit.schema.stratum_labels
            if column is not None and column not in read and labels is not None:
                self._bare_strata.append(column)
                self._axis_of[f"strata({expression.code})"] = column
                self.axes[column] = labels.unique(level=k).tolist()

    def separates_strata(self, name: Any) -> bool:
        """Say whether rows at different levels of this variable are in different strata."""
        schema, data = self._fit.schema, self._fit.data
        if not schema.strata or not isinstance(name, str):
            return False
        axis, factors = self._axis_of.get(name, name), self._design.factors
        stratifying = {column for expression in schema.strata for column in expression.columns}
        if axis in stratifying:
            return True
        codes = [code for code in factors if axis in self._reads(code)]
        if not codes or any(set(block.factors) <= set(codes) for block in self._design.blocks):
            return False  # a main effect was estimated, so it varies within strata
        computed = axis in self._axis_of and _plain_column(factors[axis].expression) is None
        names = factors[axis].expression.columns if computed else [axis]
        if stratifying.issuperset(names):
            return True
        if data is None:
            return False

        # The strata may be nested in it, as centres are in countries.
        columns = {n: recall(n, schema.kept, self._design, data.exog) for n in names}
        if any(column is None for column in columns.values()):
            return False
        rows = pd.RangeIndex(len(data.stratum))
        values = factors[axis].apply(columns, rows) if computed else columns[axis]
        return bool(pd.Series(np.asarray(values)).groupby(data.stratum).nunique().max() == 1)

    def _reads(self, code: str) -> list[str]:
        """Return the axes on which a factor of the design depends."""
        if code in self._axis_of:
            return [self._axis_of[code]]
        return self._design.factors[code].expression.columns

    def _column(self, name: str) -> Any:
        """Return a column of the fitted rows."""
        return fitted_column(self._fit, name, "compare_levels")

    def axis(self, name: Any, values: Any) -> str:
        """Return the axis that the user's name means, and set its levels to any ``values``."""
        known = list(dict.fromkeys(n for code in self._design.factors for n in self._reads(code)))
        axis = self._axis_of.get(name, name) if isinstance(name, str) else None
        if axis not in known + self._bare_strata:
            for code, factor in self._design.factors.items():
                if axis in factor.expression.columns:
                    raise ValueError(f"The model has {name} only within {code}; write {code!r}.")
            raise ValueError(
                f"The model has no covariate {name!r}.{suggestion(str(name), known)} "
                f"It has {listing(known, 12) or 'none'}."
            )
        if values is not None:
            values = list(values) if pd.api.types.is_list_like(values) else [values]
            if not values or any(v not in self.axes.get(axis, values) for v in values):
                raise ValueError(f"by[{name!r}] must hold one or more of that variable's values.")
            self.axes[axis] = values
        elif axis not in self.axes:
            found = sorted_levels(self._column(axis))[1].tolist()
            self.axes[axis] = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in found]
            if len(self.axes[axis]) > _MOST_VALUES:
                raise ValueError(
                    f"{name} is a number with {len(self.axes[axis])} values, not a factor. Compare "
                    f"chosen values with contrast(), or name them: by={{{name!r}: [...]}}."
                )
        return axis

    def means(self, shown: list[str]) -> tuple[Floats, str]:
        """Return the design's mean row at each combination, and a note of what was averaged.

        The means are (combinations of the ``shown`` axes, coefficients). Terms without the last
        axis are left at 0, since they cancel.
        """
        design = self._design
        active = [any(shown[-1] in self._reads(c) for c in b.factors) for b in design.blocks]
        blocks = list(itertools.compress(design.blocks, active))
        codes = list(dict.fromkeys(code for block in blocks for code in block.factors))

        # Other variables in those terms are held at their mean if numeric, and else averaged over.
        numbers = {}
        others = [
            n for n in dict.fromkeys(n for c in codes for n in self._reads(c)) if n not in shown
        ]
        for name in (name for name in others if name not in self.axes):
            if (column := self._column(name)).dtype.kind in "iufmM":
                numbers[name] = column.mean()
            else:
                self.axes[name] = sorted_levels(column)[1].tolist()
        averaged = [name for name in others if name not in numbers]
        shape = [len(self.axes[name]) for name in [*shown, *averaged]]
        if (cells := math.prod(shape)) > _MOST_CELLS:
            raise ValueError(f"There are {cells:,} combinations of levels to average; too many.")

        # Build the design on the whole grid. `place` has each cell's position along each axis.
        place = dict(
            zip([*shown, *averaged], np.indices(shape).reshape(len(shape), -1), strict=True)
        )
        columns = {
            n: as_fitted(n, self.axes[n], self._fit.schema.kept).take(k).reset_index(drop=True)
            for n, k in place.items()
        }
        columns |= {name: pd.Series([mean] * cells) for name, mean in numbers.items()}
        values = {}
        for code in codes:
            factor = design.factors[code]
            if factor.levels is None:
                values[code] = factor.apply(columns, pd.RangeIndex(cells))
            else:
                axis = self._axis_of[code]
                values[code] = np.array([*map(factor.levels.index, self.axes[axis])])[place[axis]]
        used = np.repeat(active, [block.width for block in design.blocks])
        part = replace(design, blocks=blocks, names=list(itertools.compress(design.names, used)))
        out = np.zeros((math.prod(shape[: len(shown)]), len(used)))
        out[:, used] = part.assemble(values, cells).reshape(len(out), -1, used.sum()).mean(axis=1)

        how = [f"averaged over {', '.join(averaged)}"] if averaged else []
        how += [f"at {name} = {mean:.6g}" for name, mean in numbers.items() if np.isreal(mean)]
        return out, ", ".join(
            [f"Log {ratio_name(self._fit)}s of the first level to the second", *how]
        ) + "."
