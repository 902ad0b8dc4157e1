"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

# A wheel has the files inside the package; a checkout has them at its root.
_INSTALLED = Path(__file__).parent / "_files"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "datasets"


class Described:
    def __init__(self, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return f"<dataset {self._name}: {self.DESCR.splitlines()[0]}>"

    @property
    def DESCR(self) -> str:
        """The columns, source, citation and licence."""
        return (_FOLDER / f"{self._name}.txt").read_text(encoding="utf-8")


class Bundled(Described):
    def load(self) -> pd.DataFrame:
        """A new frame of the data."""
        return pd.read_csv(_FOLDER / f"{self._name}.csv")
