"""Threads within one fit. The work is cut up alike however many there are, so no result
depends on their number. NumPy and the C core release the GIL."""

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


__all__ = ["cached", "end_if_abandoned", "in_chunks", "sharing", "spare_thread", "together"]

_CHUNK = 1 << 15  # rows, whose temporary arrays stay in the cache
_WORTH_THREADS = 50_000  # rows

_threads = ContextVar("threads", default=1)
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


@contextmanager
def sharing(threads: int, rows: int) -> Iterator[None]:
    """Within this block, work on so many rows may use these threads."""
    token = _threads.set(threads if rows >= _WORTH_THREADS else 1)
    try:
        yield
    finally:
        _threads.reset(token)


def spare_thread() -> bool:
    return _threads.get() > 1


def end_if_abandoned() -> None:
    """For a long loop, since Ctrl-C reaches only the main thread."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError


def together(*calls: Callable[[], Any]) -> list[Any]:
    """The results of independent calls. Only the first may warn."""
    threads = min(_threads.get(), len(calls))
    if threads <= 1:
        return [call() for call in calls]
    results: list[Any] = [None] * len(calls)
    waiting, errors, abandoned = list(range(len(calls) - 1, 0, -1)), np.geterr(), Event()

    def work() -> None:
        while not abandoned.is_set():
            try:
                k = waiting.pop()
            except IndexError:
                return
            results[k] = calls[k]()

    def help_out() -> None:
        _abandoned.set(abandoned)
        with np.errstate(**errors):
            work()

    with ThreadPoolExecutor(threads - 1) as pool, sharing(1, 0):
        try:
            helpers = [pool.submit(help_out) for _ in range(threads - 1)]
            results[0] = calls[0]()
            work()
            for helper in helpers:
                helper.result()
        finally:
            abandoned.set()
    return results


def in_chunks(call: Callable[[slice], Any], rows: int) -> list[Any]:
    if rows <= _CHUNK:
        return [call(slice(0, rows))]
    return together(*(partial(call, slice(k, k + _CHUNK)) for k in range(0, rows, _CHUNK)))
