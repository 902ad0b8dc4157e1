"""Example data. Each has ``load()``, and a ``DESCR`` with its columns, source and licence.

Examples
--------
>>> from frailtymodels import datasets
>>> datasets.kidney.load().shape
(76, 7)
"""

from ._bundled import Bundled as _Bundled
from ._hdfail import HardDrives as _HardDrives

__all__ = ["bladder1", "cgd", "drs", "gbsg", "hdfail", "kidney", "lung", "rats", "rotterdam"]

bladder1 = _Bundled("bladder1")
cgd = _Bundled("cgd")
drs = _Bundled("drs")
gbsg = _Bundled("gbsg")
kidney = _Bundled("kidney")
lung = _Bundled("lung")
rats = _Bundled("rats")
rotterdam = _Bundled("rotterdam")
hdfail = _HardDrives("hdfail")
