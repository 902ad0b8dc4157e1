"""The power variance function frailty: an exponentially tilted positive stable law."""

import numpy as np

from frailtymodels._utils._types import Floats

from . import _stable
from ._base import Family


class PVF(Family):
    """Frailty with the Laplace transform ``exp(-((1 + s)**theta - 1) / theta)``.

    Its mean is 1 and its variance ``1 - theta``. Independence is at 1; at 0 it is the
    gamma with variance 1.
    """

    name = "pvf"
    title = "power variance function"
    independence = 1.0
    upper = 1.0
    _start = 0.6
    _strongest = 0.0
    _strongest_is_law = True
    _strongest_advice = (
        "That is the gamma limit: the data want a frailty variance above 1, which this family "
        "cannot give. Try frailty='gamma', 'lognormal' or 'invgauss'."
    )
    _max_events = 20_000

    def _variance(self, theta: float) -> float:
        return 1 - theta

    def _log_pdf(self, w: Floats, theta: float) -> Floats:
        if theta < 1e-5:  # the terms below cancel; the gamma limit is within theta
            return -w
        log_stable = np.log(w) + np.log(theta) / theta
        return _stable.log_density_of_log(log_stable, theta) - np.log(w) + 1 / theta - w

    def _sample(self, theta: float, size: int, rng: np.random.Generator) -> Floats:
        if theta < 1e-12:
            return rng.standard_exponential(size)
        propose = _propose_from_stable if theta > 0.5 else _propose_from_gumbel
        out = np.empty(0)
        while len(out) < size:
            with np.errstate(over="ignore"):
                draws, log_accept = propose(theta, 2 * (size - len(out)) + 16, rng)
            out = np.append(out, draws[-rng.standard_exponential(len(draws)) < log_accept])
        return out[:size]


def _propose_from_stable(
    theta: float, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return stable proposals, and the log probability of accepting each.

    This is plain tilting, which accepts exp(-1 / theta) of the draws.
    """
    draws = np.exp(_stable.draw_log(theta, size, rng) - np.log(theta) / theta)
    return draws, -draws


def _propose_from_gumbel(
    theta: float, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return at most ``size`` proposals, and the log probability of accepting each.

    They come from Kanter's pair (U, E) of ``_stable.py`` after tilting, with E centred at its
    mode. As theta falls, the centred E tends to a Gumbel variable, so the share accepted stays
    bounded away from 0.
    """
    power = (1 - theta) / theta
    s = rng.gumbel(size=size)
    s = s[s > -power]
    log_zeta = _stable.log_zeta(_stable.draw_angle(len(s), rng), theta)
    zeta, x = np.exp(log_zeta), np.exp(-power * np.log1p(s / power))
    log_target = log_zeta - np.expm1(log_zeta) / theta - zeta * (s + x - 1)
    return zeta * x, log_target + s + np.expm1(-s)
