"""Threads within one fit.

The work is cut up in the same way however many threads there are, so no result depends on their
number. Threads help because NumPy and the C core release the GIL.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from functools import cached_property as cached
else:

    class cached:
        """``cached_property`` without the lock that all instances share before Python 3.12."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


__all__ = [
    "allow_threads",
    "cached",
    "end_if_abandoned",
    "in_chunks",
    "run_concurrently",
    "spare_thread",
]

_CHUNK = 1 << 15  # rows, whose temporary arrays stay in the cache
_WORTH_THREADS = 50_000  # rows

_threads = ContextVar("threads", default=1)
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


@contextmanager
def allow_threads(threads: int, rows: int) -> Iterator[None]:
    """Allow ``threads`` threads within the block, if there are enough rows to repay them."""
    token = _threads.set(threads if rows >= _WORTH_THREADS else 1)
    try:
        yield
    finally:
        _threads.reset(token)


def spare_thread() -> bool:
    """Return whether the present work may use a second thread."""
    return _threads.get() > 1


def end_if_abandoned() -> None:
    """Raise CancelledError in an extra thread if the main one has given up.

    A long loop calls this on each turn, since Ctrl-C reaches only the main thread.
    """
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError


def run_concurrently(*calls: Callable[[], Any]) -> list[Any]:
    """Return the results of independent calls, made on as many threads as are allowed.

    The first call runs on the caller's thread, and is the only one that may warn.
    """
    threads = min(_threads.get(), len(calls))
    if threads <= 1:
        return [call() for call in calls]
    results: list[Any] = [None] * len(calls)
    waiting = list(range(len(calls) - 1, 0, -1))  # reversed, as calls are taken from the end
    float_error_settings = np.geterr()  # a new thread does not inherit these
    abandoned = Event()

    def run_waiting_calls() -> None:
        while not abandoned.is_set():
            try:
                k = waiting.pop()
            except IndexError:
                return
            results[k] = calls[k]()

    def run_on_extra_thread() -> None:
        _abandoned.set(abandoned)
        with np.errstate(**float_error_settings):
            run_waiting_calls()

    # The calls themselves get one thread each, so that threads do not multiply.
    with ThreadPoolExecutor(threads - 1) as pool, allow_threads(threads=1, rows=0):
        try:
            helpers = [pool.submit(run_on_extra_thread) for _ in range(threads - 1)]
            results[0] = calls[0]()
            run_waiting_calls()
            for helper in helpers:
                helper.result()
        finally:
            abandoned.set()
    return results


def in_chunks(call: Callable[[slice], Any], rows: int) -> list[Any]:
    """Return the results of ``call`` on successive slices of the rows."""
    if rows <= _CHUNK:
        return [call(slice(0, rows))]
    return run_concurrently(*(partial(call, slice(k, k + _CHUNK)) for k in range(0, rows, _CHUNK)))
