"""The plot that shows whether the frailty's family fits."""

from typing import Any

import numpy as np

from frailtymodels.diagnostics._family_check import gradient_function
from frailtymodels.fit._fit import Fit

from ._canvas import curve, finish, panels, plain_log_axis, reach, reference_line


def plot_frailty_check(fit: Fit, ax: Any, alpha: float | None) -> Any:
    """Draw the gradient function against the frailty. It stays near 1 if the family fits."""
    drawn = gradient_function(fit, alpha)
    (ax,) = panels(ax, 1)
    ax.set_xscale("log")
    plain_log_axis(ax.xaxis)
    band = None if alpha is None else (drawn["lower"], drawn["upper"])
    curve(ax, drawn["frailty"], drawn["estimate"], band)
    reference_line(ax.axhline, 1)
    ends = drawn.filter(["lower", "upper"]).to_numpy()
    # The band's usual width sets the scale, so that a good fit looks flat.
    usual = np.quantile(ends, [0.05, 0.95]) if ends.size else np.ones(1)
    low, high = reach(np.r_[1, drawn["estimate"], usual], ends)
    low = max(low, min(0, drawn["estimate"].min()))
    ax.set(xlim=drawn["frailty"].iloc[[0, -1]], ylim=(low, high))
    return finish(ax, f"Frailty ({fit.dependence.title})", "Gradient function", drawn)
