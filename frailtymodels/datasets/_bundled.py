"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

# A wheel has the files inside the package; a checkout has them at its root.
_INSTALLED = Path(__file__).parent / "_files"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "datasets"


class Described:
    """A data set whose description is a text file in the package."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return f"<dataset {self._name}: {self.DESCR.splitlines()[0]}>"

    @property
    def DESCR(self) -> str:
        """The text that describes the columns, and gives the source, citation and licence."""
        return (_FOLDER / f"{self._name}.txt").read_text(encoding="utf-8")


class Bundled(Described):
    """An example data set that is installed with the package. ``DESCR`` describes it."""

    def load(self) -> pd.DataFrame:
        """Read the data set.

        Returns
        -------
        DataFrame
            A new frame, which you may change freely. ``DESCR`` describes its columns.

        Examples
        --------
        >>> fm.datasets.drs.load().shape[0]
        394
        """
        return pd.read_csv(_FOLDER / f"{self._name}.csv")
