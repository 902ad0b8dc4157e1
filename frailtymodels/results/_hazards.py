"""The hazard itself, which only a parametric baseline has."""

from typing import Any

import pandas as pd

from ..inference import _hazard
from ..inference._prediction import Prediction
from ._estimates import Estimates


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
