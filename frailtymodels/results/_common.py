"""What the results of both model classes have, gathered from one class for each topic."""

from ._baseline import BaselineHazard
from ._curve_plots import CurvePlots
from ._diagnostics import Diagnostics
from ._estimate_plots import EstimatePlots
from ._hazards import Hazards
from ._hypotheses import Hypotheses
from ._predictions import Predictions
from ._reports import Reports
from ._time_varying import TimeVarying
from ._validation import Scores


class Results(
    BaselineHazard,
    CurvePlots,
    Diagnostics,
    EstimatePlots,
    Hazards,
    Hypotheses,
    Predictions,
    Reports,
    Scores,
    TimeVarying,
):
    """What the results of :class:`SharedFrailty` and :class:`MixedFrailty` both have."""
