"""The frailty laws. See :class:`Family` for what each offers."""

from frailtymodels._utils._messages import check_choice as _check_choice

from ._base import Family
from ._built_in import BUILT_IN as _BUILT_IN
from ._density import from_density
from ._gamma import Gamma
from ._invgauss import InverseGaussian
from ._lognormal import LogNormal
from ._logt import LogT
from ._posstab import PositiveStable
from ._pvf import PVF

__all__ = [
    "PVF",
    "Family",
    "Gamma",
    "InverseGaussian",
    "LogNormal",
    "LogT",
    "PositiveStable",
    "from_density",
    "get_family",
]


def get_family(frailty: str | Family) -> Family:
    """Return the frailty family with this name.

    Parameters
    ----------
    frailty : str or Family
        One of "gamma", "lognormal", "invgauss", "pvf", "posstab" and "logt". A family is
        returned as it is.

    Returns
    -------
    Family

    Examples
    --------
    >>> get_family("gamma").kendall_tau(2.0)
    0.5
    """
    if isinstance(frailty, Family):
        return frailty
    _check_choice("The frailty family", frailty, _BUILT_IN)
    return _BUILT_IN[frailty]()
