"""Runs numbered replicates through joblib, with the same result on any back end."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ._messages import check_count
from ._types import Seed

T = TypeVar("T")


def root_seed(rng: Seed) -> int:
    """Return the root of the replicates' seeds.

    Replicate k draws from ``default_rng([root, k])``, whichever process runs it.
    """
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    run: Callable[[range], list[T]], count: int, n_jobs: int | None, progress: bool, label: str
) -> list[T]:
    """Return the results of replicates 0 to ``count - 1``, in order.

    ``run`` takes a batch of replicate numbers and returns a result for each. With ``progress``, a
    bar headed ``label`` appears after three seconds.
    """
    from joblib import delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

    if n_jobs is not None and n_jobs >= 0:
        check_count("n_jobs", n_jobs)
    # Four batches for each process even out the load, and small ones keep the bar moving.
    batch_size = int(np.clip(count // (4 * effective_n_jobs(n_jobs)), 1, 25))
    batches = [
        range(first, min(first + batch_size, count)) for first in range(0, count, batch_size)
    ]
    tasks = [delayed(_on_one_thread)(run, batch) for batch in batches]
    results: list[T] = []
    with (
        threadpool_limits(1, "blas"),
        tqdm(total=count, desc=label, delay=3, disable=not progress or sys.stderr is None) as bar,
    ):
        for done in _run_in_order(tasks, n_jobs):
            results += done
            bar.update(len(done))
    return results


def _run_in_order(tasks: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield the tasks' results in order, each as soon as the back end hands it over."""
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
    """Run a batch with one BLAS thread, since a sum's last digits depend on their number."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        return run(batch)
