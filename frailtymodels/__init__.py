"""Frailty survival models: Cox regression for clustered and multilevel data.

Examples
--------
>>> from frailtymodels import SharedFrailty, datasets
>>> formula = "Surv(time, status) ~ treated + cluster(subject_id)"
>>> res = SharedFrailty.from_formula(formula, datasets.drs.load()).fit()
>>> print(f"{res.params['treated']:.2f}")
-0.91
"""

from importlib.metadata import version as _version

from . import datasets, families
from ._utils._messages import BoundaryWarning, ConvergenceWarning, DataWarning, FrailtyWarning
from .data._pedigree import pedigree
from .data._relatedness import Relatedness
from .data._split import split
from .diagnostics._concordance import Concordance
from .diagnostics._family_check import FamilyTest
from .inference._likelihood import LikelihoodRatioTest
from .models._compare_families import compare_families
from .models._joint import JointFrailty
from .models._mixed import MixedFrailty
from .models._shared import SharedFrailty
from .plots._estimate_plots import plot_densities
from .prediction._curves import Prediction
from .results import MixedFrailtyResults, SharedFrailtyResults, load
from .results._pooled import PooledResults
from .results._pooled_questions import PooledKindResults
from .results._several import anova, pool, rank_models
from .results._validation import Validation
from .results.joint._kind import KindResults
from .results.joint._results import JointFrailtyResults
from .results.posterior._posterior import Posterior
from .simulation._generate import simulate
from .simulation._joint import simulate_joint
from .simulation._mixed import simulate_mixed
from .simulation._sizes import truncated_poisson, truncated_zeta
from .simulation._study import simulation_study
from .simulation._study_results import Study
from .tables._compare import Comparison, compare
from .tables._paper import PaperTable
from .uncertainty._bootstrap import Bootstrap

__version__ = _version("frailtymodels")

__all__ = [
    "Bootstrap",
    "BoundaryWarning",
    "Comparison",
    "Concordance",
    "ConvergenceWarning",
    "DataWarning",
    "FamilyTest",
    "FrailtyWarning",
    "JointFrailty",
    "JointFrailtyResults",
    "KindResults",
    "LikelihoodRatioTest",
    "MixedFrailty",
    "MixedFrailtyResults",
    "PaperTable",
    "PooledKindResults",
    "PooledResults",
    "Posterior",
    "Prediction",
    "Relatedness",
    "SharedFrailty",
    "SharedFrailtyResults",
    "Study",
    "Validation",
    "anova",
    "compare",
    "compare_families",
    "datasets",
    "families",
    "load",
    "pedigree",
    "plot_densities",
    "pool",
    "rank_models",
    "simulate",
    "simulate_joint",
    "simulate_mixed",
    "simulation_study",
    "split",
    "truncated_poisson",
    "truncated_zeta",
]

# Pickles and tracebacks name a class by its module, which is then the same after any move.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__
