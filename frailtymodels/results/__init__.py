"""The results classes. Each method delegates to ``inference`` or ``reporting``."""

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
    """Open saved results. The file is a pickle, which can run code: open only those you trust.

    Parameters
    ----------
    path : str, Path or binary file
    namespace : mapping, optional
        The formula's own functions, by name, where they cannot be imported.

    Examples
    --------
    >>> res.save(folder / "fit.pickle")
    >>> load(folder / "fit.pickle").nobs
    394
    """
    return load_results(path, namespace)
