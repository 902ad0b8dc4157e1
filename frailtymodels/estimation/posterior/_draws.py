"""Draws from a posterior or a prior, on the scale of ``params``, and how well they have mixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats
from frailtymodels.baselines._base import ParametricBaseline
from frailtymodels.baselines._curves import ParametricCurve
from frailtymodels.baselines._monotone import Monotone

from ._chains import Plan, import_extra, run_chains
from ._density import Density, sd_name

_MOST_BATCHES = 300  # of draws from a spline's prior, of which only the rising ones are kept


@dataclass(frozen=True)
class Draws:
    """All that was drawn. The first axis runs through the chains, one after another."""

    names: list[str]  # the entries of a fit's ``params``, and then the smooth terms' sds
    params: Floats  # (draws, names)
    baseline: Floats  # (draws, entries): the working baseline, which for steps is the log jumps
    chains: int
    tune: int
    target_accept: float
    prior_only: bool
    priors: dict[str, str]  # in words, by the name of what each is for
    statistics: dict[str, Any]  # the sampler's record, each (draws,); empty for the prior alone
    mixing: Floats  # (names, 3): R-hat, and the effective sizes in the bulk and in the tails

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory broke down."""
        return int(np.sum(self.statistics.get("diverging", 0)))


def draw(
    density: Density, plan: Plan, prior_only: bool, n_jobs: int | None, progress: bool
) -> Draws:
    """Sample the posterior by NUTS, or the prior by independent draws."""
    statistics = {}
    if prior_only:
        values = _from_prior(density, plan.chains * plan.draws, np.random.default_rng(plan.seed))
    else:
        chains = run_chains(density, plan, n_jobs, progress)
        values = np.vstack([chain.values for chain in chains])
        statistics = {
            name: np.hstack([chain.statistics[name] for chain in chains])
            for name in chains[0].statistics
        }
    params, baseline = reported(density, values)
    return Draws(
        names=[*density.model.names, *map(sd_name, density.model.settings.penalties)],
        params=params,
        baseline=baseline,
        chains=plan.chains,
        tune=0 if prior_only else plan.tune,
        target_accept=plan.target_accept,
        prior_only=prior_only,
        priors=density.descriptions(),
        statistics=statistics,
        mixing=np.full((params.shape[1], 3), np.nan)
        if prior_only
        else _mixing(params, plan.chains),
    )


def reported(density: Density, values: Floats) -> tuple[Floats, Floats]:
    """Return the named parameters and the working baseline, for values (draws, quantities)."""
    (x, theta, sds), scaling = density.split(values), density.problem.scaling
    data, baseline = density.model.data, density.model.settings.baseline
    beta, working = np.split(x, [scaling.basis.shape[1]], axis=1)
    coefficients, named = beta @ scaling.basis.T, np.empty((len(x), 0))
    if isinstance(baseline, ParametricBaseline):
        linear = (coefficients @ scaling.center.T + scaling.offset_center)[
            :, data.strata_with_events
        ]
        by_stratum = working.reshape(linear.size, -1)
        curve = ParametricCurve(baseline, by_stratum, baseline.time_unit(data.time))
        named = curve.named(by_stratum, linear.ravel()).reshape(len(x), -1)
    return np.hstack([coefficients, theta, named, sds]), working


def _from_prior(density: Density, count: int, rng: np.random.Generator) -> Floats:
    """Draw from the prior, leaving out any spline whose cumulative hazard falls."""
    baseline = density.model.settings.baseline
    if not (isinstance(baseline, ParametricBaseline) and baseline.constrained):
        return density.prior_draws(count, rng)
    wall, kept = Monotone(baseline, 1), []
    for _ in range(_MOST_BATCHES):
        values = density.prior_draws(count, rng)
        splines = reported(density, values)[1].reshape(count, -1, len(baseline.names))
        kept += [each for each, spline in zip(values, splines, strict=True) if wall.rises(spline)]
        if len(kept) >= count:
            return np.array(kept[:count])
    raise ValueError(
        "Too few of the prior's splines have a positive hazard throughout. To look at the prior "
        "alone, use fewer knots or baseline='piecewise'."
    )


def _mixing(params: Floats, chains: int) -> Floats:
    """Return ArviZ's rank-normalised R-hat and effective sizes; NaN for what was held."""
    arviz, out = import_extra("arviz"), np.full((params.shape[1], 3), np.nan)
    for k in np.flatnonzero(np.ptp(params, axis=0) > 0):
        own = params[:, k].reshape(chains, -1)
        compared = own if chains > 1 else own[0, : own.size // 2 * 2].reshape(2, -1)
        with np.errstate(all="ignore"):
            out[k] = arviz.rhat(compared), *(arviz.ess(own, method=m) for m in ("bulk", "tail"))
    return out
