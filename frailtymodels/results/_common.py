"""What the results of both model classes have."""

from ._hazards import Hazards
from ._hypotheses import Hypotheses
from ._predictions import Predictions
from ._reports import Reports


class Results(Hazards, Hypotheses, Predictions, Reports):
    """What the results of :class:`SharedFrailty` and :class:`MixedFrailty` both have."""
