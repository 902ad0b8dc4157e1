"""Backblaze's hard drives, which are downloaded and not bundled."""

import hashlib
import os
from pathlib import Path

import pandas as pd

from ._bundled import Described

_URL = (
    "https://raw.githubusercontent.com/vmonaco/frailtySurv/"
    "152843ad4610cc3c8ac5e5743a1bfef0d88eb5f8/data/hdfail.rda"
)
_SHA256 = "a0a9263701dfd21f834d26df831375b4cc7e88e3f8276a118e9effa03efec7f5"


class HardDrives(Described):
    """The failure times of hard drives, which are downloaded on first use. See ``DESCR``."""

    def load(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """Read the data set, downloading it the first time.

        The file is kept in your cache folder, or in the folder that the environment variable
        ``FRAILTYMODELS_DATA`` names. Its hash is checked each time.

        Parameters
        ----------
        path : str or Path, optional
            A copy of ``hdfail.rda`` to read, in which case nothing is downloaded.

        Returns
        -------
        DataFrame
            A new frame with a row for each drive. ``DESCR`` describes its columns.
        """
        import rdata

        file = _fetch() if path is None else Path(path).expanduser()
        if hashlib.sha256(file.read_bytes()).hexdigest() != _SHA256:
            raise ValueError(f"{file} is not the hard-drive data: its hash differs. Fetch {_URL}.")
        frame = rdata.read_rda(file, default_encoding="ascii")["hdfail"].reset_index(drop=True)
        frame.columns = list(map(str, frame.columns))
        flags = dict.fromkeys(["status", "rsc", "rer", "psc"], int)
        return frame.astype({"serial": str, "model": str, "time": float, "temp": float, **flags})


def _fetch() -> Path:
    """Return the path of the cached file, after downloading it if need be."""
    import pooch

    folder = Path(os.environ.get("FRAILTYMODELS_DATA") or pooch.os_cache("frailtymodels"))
    try:
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", "hdfail.rda", folder))
    except OSError as error:
        raise OSError(
            f"The hard-drive data could not be downloaded ({type(error).__name__}). Fetch {_URL} "
            f"and put it at {folder / 'hdfail.rda'}, or pass load(path=...)."
        ) from error
    except ValueError as error:
        raise ValueError(
            "What was downloaded is not the hard-drive data: its hash differs. A proxy or a login "
            f"page may have answered in its place, or the download broke off. Fetch {_URL} in a "
            f"browser and put it at {folder / 'hdfail.rda'}, or pass load(path=...)."
        ) from error
