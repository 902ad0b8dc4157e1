"""The warning classes, and the wording that errors and warnings share."""

import contextlib
import contextvars
import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from statsmodels.tools import sm_exceptions


class FrailtyWarning(UserWarning):
    """The base of every warning that this package gives."""


class DataWarning(FrailtyWarning):
    """A warning that rows were dropped, or that the data may not mean what they seem to."""


class BoundaryWarning(FrailtyWarning):
    """A warning that the estimate of theta lies at an end of its range."""


class ConvergenceWarning(FrailtyWarning, sm_exceptions.ConvergenceWarning):
    """A warning that the search stopped before the estimates solved their equations."""


_SILENT = contextvars.ContextVar("silent", default=False)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop this package's warnings in this thread, for callers that count them instead."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if _SILENT.get():
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Return the first ``most`` values as a user would type them, with "..." for the rest."""
    first = [v.item() if isinstance(v, np.generic) else v for v in islice(values, most + 1)]
    return ", ".join(map(repr, first[:most])) + (", ..." if len(first) > most else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest known name, or "" if none is close."""
    by_case = {candidate.strip().casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse the argument called ``name`` unless it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 10)}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse the argument called ``name`` unless it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is not strictly between 0 and 1."""
    if not (isinstance(alpha, numbers.Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
