"""patsy's stateful transforms, with what they learn kept as plain values under our own names.

Each takes a dict, its state, before the arguments of patsy's function of the same name. It fills
an empty state from the rows given, and otherwise only reads it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from frailtymodels.data._limits import check_width

from ._smooth import s, smooth_basis

State = dict[str, Any]


def _as_floats(x: Any) -> Any:
    """Return the argument as floats, keeping a Series or a frame as one."""
    values = np.asarray(x)
    if values.dtype.kind not in "iufb":
        raise ValueError("it needs numbers")
    return x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else values.astype(float)


def _mean(x: Any) -> Any:
    """Return the mean of each column, summed in extended precision."""
    return np.asarray(x).mean(axis=0, dtype=np.longdouble).astype(float)


def _center(state: State, x: Any) -> Any:
    """Return x less its mean in the fitted rows."""
    x = _as_floats(x)
    if not state:
        state["mean"] = np.atleast_1d(_mean(x))
    return x - state["mean"]


def _standardize(
    state: State, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    """Return x less its mean, over its standard deviation, both from the fitted rows."""
    x = _as_floats(x)
    if not state:
        mean = np.atleast_1d(_mean(x))
        state.update(mean=mean, variance=np.atleast_1d(_mean((x - mean) ** 2)), count=len(x))
    sd = np.sqrt(state["variance"] * state["count"] / (state["count"] - ddof))
    return (x - state["mean"] if center else x) / (sd if rescale else 1)


def _learn_bounds(state: State, x: Any, lower: Any, upper: Any) -> None:
    """Store a spline's bounds: those given, or else the range of x."""
    state["lower"] = float(x.min() if lower is None else lower)
    state["upper"] = float(x.max() if upper is None else upper)


def _quantile_knots(x: Any, count: int) -> Any:
    """Return ``count`` inner knots at equally spaced quantiles of x."""
    return np.percentile(x, np.linspace(0, 100, count + 2)[1:-1]) if count else np.empty(0)


def _knot_arguments(state: State) -> dict[str, Any]:
    """Return the learnt knots and bounds as keywords for patsy's splines."""
    return {"knots": state["knots"], "lower_bound": state["lower"], "upper_bound": state["upper"]}


def _bs(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Any:
    """Return a B-spline basis, (rows, df), refusing values outside the learnt bounds."""
    values = np.asarray(_as_floats(x))
    if not state:
        check_width(df or np.size(knots) + degree, len(values))
        _learn_bounds(state, values, lower_bound, upper_bound)
        if knots is None and df is not None and df >= degree + include_intercept:
            knots = _quantile_knots(values, df - degree - include_intercept)
        state["knots"] = None if knots is None else np.array(knots, float)
    if values.min() < state["lower"] or values.max() > state["upper"]:
        name = getattr(x, "name", None) or "its argument"
        raise ValueError(
            f"{name} runs from {values.min():.10g} to {values.max():.10g}, but the spline is "
            f"defined from {state['lower']:.10g} to {state['upper']:.10g}. Fit with wider "
            "lower_bound= and upper_bound=, or with cr(), which extends as a line"
        )
    return patsy.bs(
        x, df, degree=degree, include_intercept=include_intercept, **_knot_arguments(state)
    )


def _cubic_spline(spline: Any, cyclic: bool) -> Callable[..., Any]:
    """Return our version of patsy's natural spline cr(), or its cyclic spline cc()."""

    def transform(
        state: State,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
    ) -> Any:
        values = np.asarray(_as_floats(x))
        if state:
            return spline(x, constraints=state["constraints"], **_knot_arguments(state))
        check_width(df or np.size(knots), len(values))
        _learn_bounds(state, values, lower_bound, upper_bound)
        if knots is None and df is not None:
            n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
            count = df - 2 + cyclic + n_constraints  # of the inner knots
            inside = values[(values >= state["lower"]) & (values <= state["upper"])]
            knots = _quantile_knots(np.unique(inside), count) if count >= 0 else None
        state["knots"] = None if knots is None else np.array(knots, float)
        out = spline(x, df, constraints=constraints, **_knot_arguments(state))
        state["constraints"] = _constraint_matrix(
            constraints, lambda: spline(x, **_knot_arguments(state))
        )
        return out

    return transform


def _constraint_matrix(given: Any, free: Callable[[], Any]) -> Any:
    """Return a spline's linear constraints, (constraints, columns), or None.

    ``free`` computes the basis without constraints, whose column means are what "center" stands
    for.
    """
    if isinstance(given, str) and given == "center":
        return np.asarray(free()).mean(axis=0)[None]
    return None if given is None else np.array(given, float, ndmin=2)


def _te(state: State, *bases: Any, constraints: Any = None) -> Any:
    """Return the tensor product of the bases, under the constraints learnt in the fit."""
    if not state:
        widths = [np.shape(basis)[1] if np.ndim(basis) > 1 else 1 for basis in bases]
        check_width(int(np.prod(widths, dtype=object)), len(bases[0]))
        state["constraints"] = _constraint_matrix(constraints, lambda: patsy.te(*bases))
    return patsy.te(*bases, constraints=state["constraints"])


_OUR_VERSIONS: dict[Any, Callable[..., Any]] = {
    patsy.center: _center,
    patsy.standardize: _standardize,
    patsy.bs: _bs,
    patsy.cr: _cubic_spline(patsy.cr, cyclic=False),
    patsy.cc: _cubic_spline(patsy.cc, cyclic=True),
    patsy.te: _te,
    s: smooth_basis,
}


def is_spline(value: Any) -> bool:
    """Return whether the value is one of patsy's splines in one variable."""
    return any(value is spline for spline in (patsy.bs, patsy.cr, patsy.cc))


def is_stateful(value: Any) -> bool:
    """Return whether the value is a transform that learns from the fitted rows."""
    return value is s or hasattr(value, "__patsy_stateful_transform__")


def apply(function: Any, state: State, /, *args: Any, **kwargs: Any) -> Any:
    """Return the result of a stateful transform, which learns first if ``state`` is empty."""
    if function in _OUR_VERSIONS:
        return _OUR_VERSIONS[function](state, *args, **kwargs)
    transform = function.__patsy_stateful_transform__()  # the user's own, by patsy's protocol
    if not state:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        state["attributes"] = dict(vars(transform))
    vars(transform).update(state["attributes"])
    return transform.transform(*args, **kwargs)
