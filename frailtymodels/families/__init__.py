"""The frailty laws. See :class:`Family` for what each offers."""

from frailtymodels._utils._messages import check_choice as _check_choice

from ._base import Family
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

_FAMILIES: dict[str, type[Family]] = {
    law.name: law for law in (Gamma, LogNormal, InverseGaussian, PVF, PositiveStable, LogT)
}


def get_family(frailty: str | Family) -> Family:
    """The family of that name.

    Examples
    --------
    >>> get_family("gamma").kendall_tau(2.0)
    0.5
    """
    if isinstance(frailty, Family):
        return frailty
    _check_choice("The frailty family", frailty, _FAMILIES)
    return _FAMILIES[frailty]()
