"""Runs nutpie's no-U-turn sampler on a density that is first made nearly standard normal.

The sampler's position z stands for the free numbers ``mode + root @ z``, where ``root @ root.T`` is
the inverse of the curvature at the mode. Little is then left for the warm-up to learn. Each chain
is a run of its own with its own seed, so the draws do not depend on the number of jobs.
"""

import importlib
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._parallel import replicate
from frailtymodels._utils._types import Floats

from ._density import Density, Model

#: What is kept of nutpie's record of each draw, with the names that ArviZ looks for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_MOST_NEWTON_STEPS, _STEP = 50, 1e-5
_LEAST_CURVATURE = 0.05  # which limits a direction's spread where the density is flat or convex


def import_extra(name: str) -> Any:
    """Import nutpie or ArviZ, or say how to install them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ announces its next release
            return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Bayesian fits need {name}. Install it with pip install 'frailtymodels[bayes]', on "
            "Python 3.11 or later."
        ) from error


class Plan(NamedTuple):
    """How to run the chains. ``sample`` describes the fields."""

    draws: int
    chains: int
    tune: int
    target_accept: float
    seed: int


class Chain(NamedTuple):
    """One chain's draws after its warm-up."""

    values: Floats  # (draws, quantities)
    statistics: dict[str, Any]  # each (draws,)


def find_mode(density: Density) -> tuple[Floats, Floats]:
    """Return a point near the mode, and a root of the inverse curvature there."""
    free = density.start()
    log, gradient = density(free)
    if not np.isfinite(log):
        raise ValueError(
            "The posterior density is 0 where the data would put the parameters. Check that each "
            "prior is for the parameter as params reports it, and in the data's units."
        )
    for _ in range(_MOST_NEWTON_STEPS):
        ahead = np.array([density(free + step)[1] for step in _STEP * np.eye(len(free))])
        curvature = (gradient - ahead) / _STEP
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        root = axes / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))
        step = root @ (gradient @ root)
        if gradient @ step < 0.02:
            break
        for share in 0.5 ** np.arange(30):
            if (trial := density(free + share * step))[0] > log:
                free, (log, gradient) = free + share * step, trial
                break
        else:
            break
    return free, root @ axes.T  # the symmetric root keeps each position close to one quantity


def run_chains(density: Density, plan: Plan, n_jobs: int | None, progress: bool) -> list[Chain]:
    """Run the chains, in this process or in several."""
    from joblib import effective_n_jobs
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

    with threadpool_limits(1, "blas"):
        mode, root = find_mode(density)
        if min(effective_n_jobs(n_jobs), plan.chains) > 1:
            run = partial(_run_elsewhere, density.model, mode, root, plan)
            return replicate(run, plan.chains, n_jobs, progress, "Chains")
        total, hidden = plan.chains * (plan.tune + plan.draws), not progress or sys.stderr is None
        with tqdm(total=total, desc="Draws", delay=3, disable=hidden) as bar:
            return [_run(density, mode, root, plan, k, bar.update) for k in range(plan.chains)]


def _run_elsewhere(model: Model, mode: Floats, root: Floats, plan: Plan, batch: range) -> list[Chain]:
    """Run some chains in a process that must first build the density for itself."""
    density = Density(model)
    return [_run(density, mode, root, plan, number, lambda: None) for number in batch]


def _run(
    density: Density, mode: Floats, root: Floats, plan: Plan, number: int, tick: Callable[[], Any]
) -> Chain:
    """Run chain ``number``, and call ``tick`` after each draw."""
    nutpie, own, size = import_extra("nutpie"), density.for_chain(), len(mode)
    rng = np.random.default_rng([plan.seed, number])

    def log_density(position: Floats) -> tuple[float, Floats]:
        log, gradient = own(mode + root.dot(position))
        return log, gradient.dot(root)

    def record(position: Floats) -> dict[str, Floats]:
        tick()
        return {"free": mode + root.dot(position)}

    # The chains start as far apart as posterior draws would, unless the density is 0 out there.
    start = rng.normal(size=size)
    while not log_density(start)[0] > log_density(0 * start)[0] - 5 * size:
        start /= 2
    compiled = import_extra("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *seeds: record,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["free"],
        make_initial_point_fn=lambda seed: start,
    )
    sampler = nutpie.sample(
        compiled,
        draws=plan.draws,
        tune=plan.tune,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**63)),
        target_accept=plan.target_accept,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,  # or else Ctrl-C would return a short chain as if it were whole
    )
    try:
        (draws,), (statistics,) = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    free = np.array(draws.column("free").to_pylist()[-plan.draws :])
    kept = {
        name: np.array(statistics.column(key).to_pylist()[-plan.draws :])
        for key, name in _STATISTICS.items()
    }
    return Chain(np.array([density.quantities(each) for each in free]), kept)
