"""The schema of a saved fit.

Each keyword is a key in the file, and never changes. Its value names the attribute, and follows
any renaming. A new attribute with a default needs only a new key; any other change needs a new
FORMAT_VERSION and a migration.
"""

from typing import Any

from scipy import sparse

from frailtymodels._native.kernel import Quadrature
from frailtymodels.baselines._choose import baseline_from_state
from frailtymodels.baselines._curves import ParametricCurve, StepCurve
from frailtymodels.data._cells import Cells, Related, TermCells
from frailtymodels.data._penalties import ElasticNet, Penalty
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._varying import GivenFunction, Periods, TimeSpline, Varying
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation._estimate import (
    Diagnostics,
    Estimate,
    Parameters,
    RowFit,
    SmallSample,
)
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._method import METHODS
from frailtymodels.estimation._newton import Controls
from frailtymodels.fit._findings import Findings
from frailtymodels.fit._fit import Counts, Fit, Replicates
from frailtymodels.formula._design import Block, Design
from frailtymodels.formula._factors import Factor
from frailtymodels.formula._random_terms import EffectTerm
from frailtymodels.formula._schema import Schema

from ._families import family_from_state, family_state
from ._joint import POWERED_FRAILTY, with_kinds
from ._records import Codec, dict_of, list_of, one_of, record

FAMILY = Codec(lambda law: family_state(law.family), lambda s: OneFrailty(family_from_state(s)))
BASELINE = Codec(lambda baseline: baseline.state(), baseline_from_state)
METHOD = Codec(lambda method: method.name, METHODS.__getitem__)
SPARSE = Codec(
    lambda m: {"values": m.data, "columns": m.indices, "starts": m.indptr, "shape": m.shape},
    lambda m: sparse.csr_array((m["values"], m["columns"], m["starts"]), m["shape"]),
)
RELATED = record(
    Related, precision=("precision", SPARSE), loading=("loading", SPARSE), typical="typical"
)
TERM_CELLS = record(
    TermCells, level="level", z="z", n_levels="n_levels", related=("related", RELATED)
)
CELLS = record(
    Cells,
    of_row="of_row",
    cluster="cluster",
    terms=("terms", list_of(TERM_CELLS)),
    own_levels="own_levels",
)
COVARIANCE = record(
    Covariance,
    group="group",
    columns="columns",
    correlated="correlated",
    scale="scale",
    typical="typical",
)
NORMAL_EFFECTS = record(NormalEffects, terms=("terms", list_of(COVARIANCE)))
TIME_FUNCTION = one_of(
    periods=(Periods, record(Periods, term="term", cuts="cuts")),
    given=(
        GivenFunction,
        record(GivenFunction, term="term", expression="expression", label="label", end="end"),
    ),
    spline=(TimeSpline, record(TimeSpline, term="term", knots="knots", values="values", end="end")),
)
VARYING = record(
    Varying,
    functions=("functions", list_of(TIME_FUNCTION)),
    function="function",
    part="part",
    covariate="covariate",
    first="first",
    end="end",
)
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
    cells=("cells", CELLS),
    intervals="intervals",
    row_weights="row_weights",
    log_time_law="log_time_law",
    varying=("varying", VARYING),
    left_truncation="left_truncation",
)
FACTOR = record(Factor, expression="expression", levels="levels")
BLOCK = record(Block, term="term", factors="factors", contrasts="contrasts", width="width")
DESIGN = record(
    Design,
    factors=("factors", dict_of(FACTOR)),
    blocks=("blocks", list_of(BLOCK)),
    names="names",
    varying=("varying", VARYING),
)
EFFECT_TERM = record(
    EffectTerm,
    groups="groups",
    intercept="intercept",
    design=("design", DESIGN),
    correlated="correlated",
    labels="labels",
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
    effects=("effects", list_of(EFFECT_TERM)),
    kept="kept",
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
    sparse_cells="sparse_cells",
    closed_form="closed_form",
    row_weighted="row_weighted",
    groups="groups",
)
CONTROLS = record(Controls, maxiter="maxiter", reltol="reltol", abstol="abstol", threads="threads")
QUADRATURE = record(Quadrature, rule="rule", abstol="abstol", reltol="reltol", maxiter="maxiter")
PENALTIES = list_of(
    record(
        Penalty,
        term="term",
        columns="columns",
        matrix="matrix",
        weight="weight",
        on_baseline="on_baseline",
    )
)
ELASTIC_NET = record(
    ElasticNet, alpha="alpha", l1_weight="l1_weight", refit="refit", rule="rule", path="path"
)
SETTINGS = record(
    Settings,
    baseline=("baseline", BASELINE),
    method=("method", METHOD),
    ties="ties",
    center="center",
    theta="theta",
    controls=("controls", CONTROLS),
    quadrature=("quadrature", QUADRATURE),
    penalties=("penalties", Codec(PENALTIES.write, lambda saved: tuple(PENALTIES.read(saved)))),
    firth="firth",
    elastic_net=("elastic_net", ELASTIC_NET),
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
    several_maxima="several_maxima",
)
ROWS = record(
    RowFit,
    tie_position="tie_position",
    row_hazard="row_hazard",
    cluster_hazard="unit_hazard",
    unit_expected="unit_expected",
    entry_hazard="entry_hazard",
)
SMALL_SAMPLE = record(
    SmallSample, cov="cov", slopes="slopes", most_df="most_df", restricted_llf="restricted_llf"
)
ESTIMATE = record(
    Estimate,
    parameters=("parameters", PARAMETERS),
    cov="cov",
    llf="llf",
    diagnostics=("diagnostics", DIAGNOSTICS),
    rows=("rows", ROWS),
    small_sample=("small_sample", SMALL_SAMPLE),
    penalty="penalty",
    edf="edf",
    information="information",
    shrinkage="shrinkage",
    profiles="profiles",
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
FINDINGS = record(
    Findings,
    counts_declared="counts_declared",
    tie_heaviness="tie_heaviness",
    entry_chance="entry_chance",
    informative_sizes="informative_sizes",
    own_time="own_time",
    harmful_rounding="harmful_rounding",
    members_enter_late="members_enter_late",
    fewest_df="fewest_df",
    reml_move="reml_move",
    weight_biases="weight_biases",
)
_EITHER_FIT: dict[str, Any] = {
    "data": ("data", DATA),
    "schema": ("schema", with_kinds(SCHEMA)),
    "counts": ("counts", COUNTS),
    "settings": ("settings", SETTINGS),
    "estimate": ("estimate", ESTIMATE),
    "cov_type": "cov_type",
    "replicates": ("replicates", REPLICATES),
    "findings": ("findings", FINDINGS),
}
_FITS = {
    "shared": record(Fit, family=("dependence", FAMILY), **_EITHER_FIT),
    "mixed": record(Fit, effects=("dependence", NORMAL_EFFECTS), **_EITHER_FIT),
    "powered": record(Fit, frailty=("dependence", POWERED_FRAILTY), **_EITHER_FIT),
}
_KINDS = {OneFrailty: "shared", NormalEffects: "mixed", PoweredFrailty: "powered"}


def _write_fit(fit: Fit) -> dict[str, Any]:
    kind = _KINDS[type(fit.dependence)]
    return {"kind": kind, **_FITS[kind].write(fit)}


FIT = Codec(_write_fit, lambda saved: _FITS[saved["kind"]].read(saved))
