"""The hazard itself, which only a parametric baseline has."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.plots import _hazard_plot
from frailtymodels.prediction import _hazard
from frailtymodels.prediction._curves import Prediction

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Hazards(Estimates):
    def predict_hazard(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        reference: Any = None,
    ) -> pd.DataFrame | Prediction:
        """The hazard: the slope of :meth:`predict_cumhaz`, whose arguments it takes.

        Given one ``reference`` row, it is the ratio to that row's hazard. A marginal ratio fades
        with time, since the frail leave the riskier group sooner.
        """
        return _hazard.predict_hazard(self._fit, data, times, kind, alpha, reference)

    def plot_hazard(
        self,
        data: Any = None,
        ax: Any = None,
        *,
        kind: str = "marginal",
        reference: Any = None,
        end: float | None = None,
        alpha: float | None = 0.05,
        labels: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot each row's hazard, or its ratio to a ``reference`` row's, as in ``plot_survival``.

        ``kind="both"`` draws the marginal and the conditional. Without ``data`` it is the
        baseline hazard, at covariates 0 and frailty 1.
        """
        return _hazard_plot.plot_hazard(self._fit, data, ax, kind, reference, end, alpha, labels)
