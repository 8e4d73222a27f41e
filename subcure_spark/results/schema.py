"""The shape of result.json. docs/results.md explains each key."""

from typing import Literal, TypedDict

FORMAT = 3  # every earlier one is read too
When = Literal["before", "after"]
Status = Literal["reached", "already_met", "not_found"]


class _LaterFields(TypedDict, total=False):
    weights: str
    cluster_by: str | list[str]
    period: str
    ssc: bool
    errors: str
    fixed_effects: list[str]
    instruments: list[str]
    continuous: bool
    test: str
    singletons: str
    family: str
    exposure: str
    offset: str
    effect: str
    denominator: str
    control: str | int | float
    combination: str  # the treatment as it was asked, if it combines coefficients
    formula: str  # the other keys then name the columns that it expands to


class QueryRecord(_LaterFields):
    """The basic fields of `Query`. Others stand beside them where they are set."""

    treatment: str
    outcome: str
    confounders: list[str]
    treated: str | int | float | None
    categorical: list[str]


class TargetRecord(TypedDict):
    kind: str
    value: float | None
    epsilon: float | None
    alpha: float | None


class SettingsRecord(TypedDict):
    """Those fields of `Options` that are read back. The record holds them all."""

    id: str | None
    where: str | None
    estimator: str
    mode: str
    unit: str | None  # not in older records, nor are the next three
    estimand: str
    trim: float | None
    comparison: str | None


class InputRecord(TypedDict):
    source: str | None
    options: dict[str, object]
    guessed: dict[str, object]
    missing: dict[str, int]
    weightless: int
    other_arms: int  # not in older records, nor is the next
    without_comparison: int
    rules: int  # the version of the reading rules. Older records have none, and were read by version 1


class ArmsRecord(TypedDict):
    treated: float
    control: float


class Term(TypedDict):
    column: str
    role: str
    kind: str
    levels: int | None
    dropped: int


class PredicateRecord(TypedDict):
    column: str
    op: str
    value: bool | int | float | str


class GroupRecord(TypedDict):
    """`removed` and `ate_after` are for deleting this group alone."""

    sql: str
    predicates: list[PredicateRecord]
    removed: int
    ate_after: float | None


class _PatternParts(TypedDict, total=False):
    predicates: list[PredicateRecord]  # a union has none
    groups: list[GroupRecord]  # only with --max-groups


class PatternRecord(_PatternParts):
    sql: str


class RunnerUp(PatternRecord):
    removed: int
    ate_after: float
    meets_target: bool


class UnitRecord(TypedDict):
    unit: str
    rows: int
    shift: float | None
    exact: bool


class WithoutUnit(TypedDict):
    unit: str
    ate: float


class LeaveOneOutRecord(TypedDict):
    low: WithoutUnit
    high: WithoutUnit
    exact: bool
    unidentified: int


class UnitsRecord(TypedDict):
    column: str
    count: int
    removed: int
    lower_bound: int | None
    leading: list[UnitRecord]
    leave_one_out: LeaveOneOutRecord | None


class SearchRecord(TypedDict, total=False):
    most_removed: int
    # patterns
    complete: bool
    evaluated: int
    walks: int
    runners_up: list[RunnerUp]
    pattern_columns: list[str]
    columns_left_out: dict[str, list[str]]
    sampled_rows: int | None
    # the paper's row searches
    clusters: int
    strata: int
    sample_rows: int
    amplified_rows: int
    subsets: int
    linear_prediction: int | None
    update_error: float


class _InUnits(TypedDict, total=False):
    units: int


class CurvePoint(_InUnits):
    removed: int
    ate: float
    se: float
    ate_exact: bool
    se_exact: bool


class EventPoint(TypedDict):
    period: float  # since adoption
    before: float | None
    after: float | None


class OtherEstimate(TypedDict):
    estimator: str
    ate_before: float | None
    se_before: float | None
    ate_after: float | None
    se_after: float | None


class WorstCase(TypedDict):
    share: float
    side: str
    ate: float | None
    se: float | None


class CrossCheckRecord(TypedDict):
    rows_used: int
    removed_used: int
    estimates: list[OtherEstimate]
    worst_case: WorstCase | None
    cautions: list[str]


class Tail(TypedDict):
    """`found` of the `count` members at this `end` of the residuals are in the `group`."""

    end: str
    count: int
    group: str
    found: int
    expected: float


class YardstickRecord(TypedDict):
    method: str
    deals: int
    tail: Tail | None  # only for a repair below the range


class JointClaim(TypedDict):
    name: str
    alone: int | None  # its own repair, if one was found
    lower_bound: int | None
    saving: int | None  # about how much smaller the joint repair would be without it
    conflicts: bool


class JointRecord(TypedDict):
    """The sizes count what is minimised: units, or else rows."""

    removed: int
    lower_bound: int | None
    most_removed: int
    analysed: int  # of the removed rows, by this claim
    claims: list[JointClaim]


class _IfJoint(TypedDict, total=False):
    joint: JointRecord


class Record(_IfJoint):
    format: int
    tool: str
    version: str
    status: Status
    rows: int
    rows_excluded: int
    ate_before: float
    ate_after: float
    se_before: float
    se_after: float
    low_before: float | None
    high_before: float | None
    low_after: float | None
    high_after: float | None
    arms_before: ArmsRecord | None  # not in older records, nor is the next
    arms_after: ArmsRecord | None
    clusters_before: int | None
    clusters_after: int | None
    degrees_of_freedom_before: int | None
    degrees_of_freedom_after: int | None
    first_stage_f_before: float | None
    first_stage_f_after: float | None
    trimmed_before: int | None  # not in older records, nor is the next
    trimmed_after: int | None
    removed: int
    lower_bound: int | None
    unproven: str | None  # not in older records, nor are the next three
    typical_removed: int | None
    typical_range: list[int] | None
    yardstick: YardstickRecord | None
    units: UnitsRecord | None
    pattern: PatternRecord | None
    query: QueryRecord
    terms: list[Term]
    target: TargetRecord
    settings: SettingsRecord
    input: InputRecord
    fingerprints: dict[str, str]
    search: SearchRecord
    engine: str
    notes: list[str]
    warnings: list[str]
    gate_tripped: bool
    gate_message: str | None
    cross_check: CrossCheckRecord | None
    curve: list[CurvePoint] | None
    event_study: list[EventPoint] | None
    passes: int
    seconds: float


def extent(record: Record) -> tuple[int, int, int | None]:
    """The repair's size, the table's and the lower bound, all in what is minimised: units, or else rows."""
    if units := record["units"]:
        return units["removed"], units["count"], units["lower_bound"]
    size = record["joint"]["removed"] if "joint" in record else record["removed"]
    return size, record["rows"], record["lower_bound"]


def as_analysed(record: Record) -> Record:
    """With only those rows of a joint repair that this claim analyses."""
    return {**record, "removed": record["joint"]["analysed"]} if "joint" in record else record


def estimate_at(record: Record, when: When) -> tuple[float, float]:
    """The effect and its standard error."""
    return (
        (record["ate_before"], record["se_before"]) if when == "before" else (record["ate_after"], record["se_after"])
    )
