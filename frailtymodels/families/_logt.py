"""The log-t frailty: log w = sqrt(theta (1 - 2 / df)) T, where T is Student's t."""

import functools
import math
import numbers

import numpy as np
from scipy import special

from frailtymodels._native.density import DensityTable
from frailtymodels._utils._types import Floats

from ._panels import Outline, table_without_derivatives
from ._tabulated import Tabulated


class LogT(Tabulated):
    """Frailty whose log is a scaled t with mean 0 and variance ``theta``.

    Its tails are heavier than the log-normal's, and its mean is infinite.

    Parameters
    ----------
    df : float
        The degrees of freedom, above 2. They are not estimated.

    Examples
    --------
    >>> round(LogT(df=4).kendall_tau(1.0), 3)
    0.239
    """

    name = "logt"
    _strongest = 100.0
    _weakest = 1e-6
    _finite_mean = False

    def __init__(self, df: float = 5) -> None:
        if not (isinstance(df, numbers.Real) and 2 < df < math.inf):
            raise ValueError(
                f"df must be finite and above 2, for log w to have a variance; got {df!r}."
            )
        self.df: float = float(df)
        self.name = "logt" if df == 5 else f"logt({self.df:g})"
        self.title = f"log-t ({self.df:g} df)"

    def __repr__(self) -> str:
        return f"LogT(df={self.df:g})"

    def _scale(self, theta: float) -> float:
        """Return the multiple of a t variable that has the variance theta."""
        return math.sqrt(theta * (1 - 2 / self.df))

    def _table(self, theta: float) -> DensityTable:
        """Stretch the standard t's table, since only the scale depends on theta."""
        table = _standard_table(self.df)
        # A point u grows as sqrt(theta), so its derivatives in theta are these multiples of u.
        motion = np.array([[0, 0.5 / theta], [0, -0.25 / theta**2]])
        ends = table.ends * self._scale(theta)
        return table._replace(ends=ends, motion=motion, tolerance=1e-15 / theta**1.5)

    def _variance(self, theta: float) -> float:
        return math.inf if theta else 0.0

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        scale = self._scale(theta)
        return _log_t(self.df, np.log(w) / scale) - np.log(w) - math.log(scale)

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self._scale(theta) * rng.standard_t(self.df, size))


def _log_t(df: float, z: Floats) -> Floats:
    """Return the log density of Student's t at z."""
    return -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(df / 2, 0.5) - math.log(df) / 2


@functools.lru_cache(maxsize=8)
def _standard_table(df: float) -> DensityTable:
    """Return the table of Student's t with scale 1."""
    shape = Outline(mode=0.0, spread=1.0, ends=np.array([-1, 1]) * 2.0**24, hard=(False, False))
    return table_without_derivatives(functools.partial(_log_t, df), shape)
