"""Runs nutpie's no-U-turn sampler on a density that is first made nearly standard normal.

The sampler's position z stands for the free numbers ``mode + root @ z``, where ``root @ root.T`` is
the inverse of the curvature at the mode. Little is then left for the warm-up to learn. The other
parameters follow a variance itself, and not its free number, so their ridge is curved. A shear,
whose Jacobian is 1, straightens it.

Each chain is a run of its own with its own seed, so the draws do not depend on the number of jobs.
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


class Standardized:
    """A density as a function of the sampler's position."""

    def __init__(self, density: Density, mode: Floats, root: Floats) -> None:
        self._density, self._mode, self._root = density.for_chain(), mode, root
        places, cov = list(density.variances), root @ root.T
        regression = np.linalg.solve(cov[np.ix_(places, places)], cov[places])
        regression[:, places] = 0
        self._shears = [
            (k, prior, *prior.damped(mode[k]), direction)
            for (k, prior), direction in zip(density.variances.items(), regression, strict=True)
        ]

    def free(self, position: Floats) -> tuple[Floats, list[float]]:
        """Return the free numbers, and the slope of each shear."""
        free, slopes = self._mode + self._root.dot(position), []
        for k, prior, at_mode, slope_at_mode, direction in self._shears:
            u = free.item(k)
            value, slope = prior.damped(u)
            free += ((value - at_mode) / slope_at_mode - u + self._mode.item(k)) * direction
            slopes.append(slope / slope_at_mode - 1)
        return free, slopes

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        try:
            free, slopes = self.free(position)
        except (ArithmeticError, ValueError):
            return -np.inf, np.zeros(len(position))
        log, gradient = self._density(free)
        for (k, *_, direction), slope in zip(self._shears, slopes, strict=True):
            gradient[k] += slope * direction.dot(gradient)
        return log, gradient.dot(self._root)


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


def _run_elsewhere(
    model: Model, mode: Floats, root: Floats, plan: Plan, batch: range
) -> list[Chain]:
    """Run some chains in a process that must first build the density for itself."""
    density = Density(model)
    return [_run(density, mode, root, plan, number, lambda: None) for number in batch]


def _run(
    density: Density, mode: Floats, root: Floats, plan: Plan, number: int, tick: Callable[[], Any]
) -> Chain:
    """Run chain ``number``, and call ``tick`` after each draw."""
    nutpie, log_density, size = import_extra("nutpie"), Standardized(density, mode, root), len(mode)
    rng = np.random.default_rng([plan.seed, number])

    def record(position: Floats) -> dict[str, Floats]:
        tick()
        return {"position": position.copy()}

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
        expanded_names=["position"],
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
    positions = np.array(draws.column("position").to_pylist()[-plan.draws :])
    kept = {
        name: np.array(statistics.column(key).to_pylist()[-plan.draws :])
        for key, name in _STATISTICS.items()
    }
    return Chain(np.array([density.quantities(log_density.free(z)[0]) for z in positions]), kept)
