"""What the results of both model classes have."""

from ._hypotheses import Hypotheses
from ._predictions import Predictions
from ._reports import Reports


class Results(Hypotheses, Predictions, Reports):
    pass
