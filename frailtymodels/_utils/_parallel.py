"""Runs numbered replicates through joblib, with the same result on any back end."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ._messages import check_count
from ._types import Seed

T = TypeVar("T")


def root_seed(rng: Seed) -> int:
    """Replicate k draws from ``default_rng([root, k])``, whoever runs it."""
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    run: Callable[[range], list[T]], count: int, n_jobs: int | None, progress: bool, label: str
) -> list[T]:
    """``run`` gets batches of replicate numbers. A bar appears after three seconds."""
    from joblib import delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

    if n_jobs is not None and n_jobs >= 0:
        check_count("n_jobs", n_jobs)
    size = int(np.clip(count // (4 * effective_n_jobs(n_jobs)), 1, 25))
    batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
    tasks = [delayed(_on_one_thread)(run, batch) for batch in batches]
    out: list[T] = []
    with (
        threadpool_limits(1, "blas"),
        tqdm(total=count, desc=label, delay=3, disable=not progress or sys.stderr is None) as bar,
    ):
        for done in _as_they_finish(tasks, n_jobs):
            out += done
            bar.update(len(done))
    return out


def _as_they_finish(tasks: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """The results, in order."""
    from joblib import Parallel, effective_n_jobs

    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # some back ends, such as "multiprocessing", only return lists
        streaming = None
    if streaming is not None:
        yield from streaming(tasks)
        return
    wave = 4 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as pool:
        for first in range(0, len(tasks), wave):
            yield from pool(tasks[first : first + wave])


def _on_one_thread(run: Callable[[range], list[T]], batch: range) -> list[T]:
    """The last digits of a threaded sum depend on the number of threads."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        return run(batch)
