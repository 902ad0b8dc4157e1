"""The families that can be asked for by name."""

from ._base import Family
from ._gamma import Gamma
from ._invgauss import InverseGaussian
from ._lognormal import LogNormal
from ._logt import LogT
from ._posstab import PositiveStable
from ._pvf import PVF

BUILT_IN: dict[str, type[Family]] = {
    law.name: law for law in (Gamma, LogNormal, InverseGaussian, PVF, PositiveStable, LogT)
}
