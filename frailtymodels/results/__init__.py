"""The results that users hold. Each method documents a question and hands it to a lower folder."""

from collections.abc import Mapping
from typing import Any

from ._mixed import MixedFrailtyResults, MixedFrailtyResultsWrapper
from ._shared import SharedFrailtyResults, SharedFrailtyResultsWrapper
from ._statsmodels import load_results

__all__ = [
    "MixedFrailtyResults",
    "MixedFrailtyResultsWrapper",
    "SharedFrailtyResults",
    "SharedFrailtyResultsWrapper",
    "load",
]


def load(path: Any, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open results that were saved with their ``save`` method.

    The file is a pickle, which can run code: open only files that you trust.

    Parameters
    ----------
    path : str, Path or binary file
        The file to read.
    namespace : mapping, optional
        The formula's own functions, by name, where they cannot be imported.

    Returns
    -------
    SharedFrailtyResults or MixedFrailtyResults
        The results as ``fit`` returned them, less the rows if those were left out of the file.

    Examples
    --------
    >>> res.save(folder / "fit.pickle")
    >>> load(folder / "fit.pickle").nobs
    394
    """
    return load_results(path, namespace)
