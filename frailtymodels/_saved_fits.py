"""The schema of a saved fit.

Each keyword is a key in the file, and never changes. Its value names the attribute, and follows
any renaming. A new attribute with a default needs only a new key; any other change needs a new
FORMAT_VERSION and a migration.
"""

from ._native.kernel import Quadrature
from ._saved_records import Codec, dict_of, list_of, one_of, record
from .data._design import Block, Design
from .data._factors import Factor
from .data._schema import Schema
from .data._survival import SurvivalData
from .estimation._choose_baseline import baseline_from_state, baseline_state
from .estimation._curves import ParametricCurve, StepCurve
from .estimation._estimate import Diagnostics, Estimate, Parameters, RowFit
from .estimation._estimator import Settings
from .estimation._solver import Controls
from .families._one_frailty import OneFrailty
from .families._saved import family_from_state, family_state
from .inference._fit import Counts, Fit, Replicates

FAMILY = Codec(lambda law: family_state(law.family), lambda s: OneFrailty(family_from_state(s)))
BASELINE = Codec(baseline_state, baseline_from_state)
DATA = record(
    SurvivalData,
    start="start",
    time="time",
    status="status",
    exog="exog",
    offset="offset",
    cluster="cluster",
    stratum="stratum",
    weights="weights",
    n_strata="n_strata",
    left_truncation="left_truncation",
)
FACTOR = record(Factor, expression="expression", levels="levels")
BLOCK = record(Block, term="term", factors="factors", contrasts="contrasts", width="width")
DESIGN = record(
    Design, factors=("factors", dict_of(FACTOR)), blocks=("blocks", list_of(BLOCK)), names="names"
)
SCHEMA = record(
    Schema,
    formula="formula",
    response="response",
    time_name="time_name",
    design=("design", DESIGN),
    offset="offset",
    strata="strata",
    cluster="cluster",
    stratum_labels="stratum_labels",
    cluster_labels="cluster_labels",
    index="index",
    notes="notes",
)
COUNTS = record(
    Counts,
    rows="rows",
    events="events",
    clusters="clusters",
    smallest="smallest",
    largest="largest",
    weighted="weighted",
    start_stop="start_stop",
    left_truncation="left_truncation",
    strata_with_events="strata_with_events",
    last_time="last_time",
    gap_times="gap_times",
    whole_weights="whole_weights",
)
CONTROLS = record(Controls, maxiter="maxiter", reltol="reltol", abstol="abstol", threads="threads")
QUADRATURE = record(Quadrature, rule="rule", abstol="abstol", reltol="reltol", maxiter="maxiter")
SETTINGS = record(
    Settings,
    baseline=("baseline", BASELINE),
    method="method",
    ties="ties",
    center="center",
    theta="theta",
    controls=("controls", CONTROLS),
    quadrature=("quadrature", QUADRATURE),
)
STEP_CURVE = record(StepCurve, time="time", cumhaz="cumhaz", bounds="bounds")
PARAMETRIC_CURVE = record(
    ParametricCurve, baseline=("baseline", BASELINE), working="working", time_unit="time_unit"
)
CURVE = one_of(step=(StepCurve, STEP_CURVE), parametric=(ParametricCurve, PARAMETRIC_CURVE))
PARAMETERS = record(
    Parameters,
    coefficients="coefficients",
    theta="theta",
    baseline="baseline",
    curve=("curve", CURVE),
    center="center",
    offset_center="offset_center",
)
DIAGNOSTICS = record(
    Diagnostics,
    iterations="iterations",
    failure="failure",
    boundary="boundary",
    runaway="runaway",
    extreme_risk="extreme_risk",
    integration="integration",
    inexact="inexact",
    tied_events="tied_events",
    tie_heaviness="tie_heaviness",
    trace="trace",
    gain="gain",
)
ROWS = record(
    RowFit, tie_position="tie_position", row_hazard="row_hazard", cluster_hazard="unit_hazard"
)
ESTIMATE = record(
    Estimate,
    parameters=("parameters", PARAMETERS),
    cov="cov",
    llf="llf",
    diagnostics=("diagnostics", DIAGNOSTICS),
    rows=("rows", ROWS),
)
REPLICATES = record(
    Replicates,
    reps="reps",
    number="number",
    params="params",
    curves="curves",
    knots="knots",
    at_boundary="at_boundary",
    failures="failures",
)
SHARED_FIT = record(
    Fit,
    data=("data", DATA),
    schema=("schema", SCHEMA),
    counts=("counts", COUNTS),
    family=("dependence", FAMILY),
    settings=("settings", SETTINGS),
    estimate=("estimate", ESTIMATE),
    cov_type="cov_type",
    replicates=("replicates", REPLICATES),
)
FIT = one_of(shared=(Fit, SHARED_FIT))
