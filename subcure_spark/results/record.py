"""What an audit found, as result.json holds it. The manual's table of keys is made from `Record`."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields, replace
from typing import Any, Literal, NamedTuple, TypedDict

from subcure_spark.spec.fields import flag, option
from subcure_spark.spec.options import ALL_CLEAR, VERDICTS, Options
from subcure_spark.version import TOOL, VERSION

FORMAT = 3  # `upgrade` reads every earlier one
When = Literal["before", "after"]
Status = Literal["reached", "already_met", "not_found"]


class TargetRecord(TypedDict):
    kind: str
    value: float | None
    epsilon: float | None
    alpha: float | None


class EventsRecord(TypedDict, total=False):
    subjects: int
    unmatched_events: int
    subjects_source: str | None
    compared: list[str]  # the columns of events, or of a function, that are in the fingerprint, beside the key


class InputRecord(EventsRecord):
    source: str | None
    options: dict[str, object]
    guessed: dict[str, object]
    missing: dict[str, int]
    weightless: int
    other_arms: int
    without_comparison: int
    rules: int  # the version of the reading rules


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


class PatternRecord(TypedDict, total=False):
    sql: str
    predicates: list[PredicateRecord]  # a union has none
    groups: list[GroupRecord]  # only with --max-groups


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
    calls: int  # of a function
    driver_columns: list[str]
    driver_sampled_rows: int | None
    # patterns
    beyond_chance: bool | None  # whether the deleted group moves the effect further than chance explains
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


class CurvePoint(TypedDict, total=False):
    units: int  # only with --unit
    removed: int
    ate: float
    se: float | None
    ate_exact: bool
    se_exact: bool


class EventPoint(TypedDict):
    period: float  # since adoption
    before: float | None
    after: float | None
    se_before: float | None
    se_after: float | None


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
    blind_to: str | None  # what else may make the repair so small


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


class DriverRecord(TypedDict):
    """The figures `after` are from a fresh fit without the group, and those `inside` from one of the group alone."""

    sql: str
    predicates: list[PredicateRecord]
    rows: int
    z: float
    ate_after: float
    se_after: float
    low_after: float | None
    high_after: float | None
    ate_inside: float | None
    se_inside: float | None
    low_inside: float | None
    high_inside: float | None


class EditsRecord(TypedDict):
    within: list[float]
    changes: list[dict[str, Any]]  # for each `new` value: its `rows`, and the lowest and highest `old` one
    walsh_index: int | None


class Finding(NamedTuple):
    """What a check says. A warning is a reason to doubt a number, and a note a fact about how it was made.

    One whose kind is among the `VERDICTS` also stands in a result's `findings`, with its `figures`.
    """

    kind: str
    text: str
    listed_in: Literal["notes", "warnings", None] = "warnings"
    figures: Mapping[str, object] = {}


def _key(help: str, default: object = MISSING) -> Any:
    """One with a default is filled in later, or is absent from older formats."""
    return option(default, help)


_AFTER = "the same without the removed rows"


@dataclass(frozen=True, kw_only=True)
class Record:
    """The keys of `result.json`."""

    verdict: str = _key("the kind of the first finding", "none")
    findings: list[dict[str, Any]] = _key("what the checks found, the gravest first: a `kind`, a `text` and figures")
    driver: DriverRecord | None = _key("a group that carries more of the effect than chance explains", None)
    status: Status = _key("`reached`, `already_met`, or `not_found`, when all else is about the closest attempt")
    rows: int = _key("the rows that were analysed")
    rows_excluded: int = _key("the rows left out for a missing value, a weight of zero, a third arm, or no comparison")
    removed: int = _key("the rows that the repair deletes or changes, even if it deletes whole units")
    lower_bound: int | None = _key("it is proven that fewer rows cannot meet the target; null without a proof")
    unproven: str | None = _key("why there is no bound, or none above 1", None)
    typical_removed: int | None = _key("how many rows or units it would take on clean data with the same effect", None)
    typical_range: list[int] | None = _key("the low and the high end of what chance would make that number", None)
    yardstick: YardstickRecord | None = _key("how that was found, and what stands out in an unusual repair", None)
    units: UnitsRecord | None = _key("with --unit: their `count`, those `removed`, and the `lower_bound` in them", None)
    pattern: PatternRecord | None = _key("the deleted group, as `sql` and as `predicates`")
    edits: EditsRecord | None = _key("with --mode edit: the `changes`, and for a plain trial the `walsh_index`", None)
    joint: JointRecord | None = _key("only for a joint repair: its size beside each claim's own", None)
    gate_tripped: bool = _key("whether --fail-on, --fail-below-typical or --fail-if-fragile tripped", False)
    gate_message: str | None = _key("why it did", None)
    ate_before: float = _key("the audited effect on all analysed rows; a lift of 2% is 0.02")
    ate_after: float = _key("the effect without the removed rows, from a fresh fit")
    se_before: float | None = _key("the standard error of `ate_before`; null if a function returns none")
    se_after: float | None = _key(
        "that of `ate_after`, as if only the kept rows had been seen: it ignores their choice"
    )
    p_before: float | None = _key("the two-sided p-value of the test that there is no effect", None)
    p_after: float | None = _key(_AFTER, None)
    low_before: float | None = _key("the interval's low end, at the target's level or at 95%; a lift may lack it", None)
    high_before: float | None = _key("its high end", None)
    low_after: float | None = _key("the low end without the removed rows", None)
    high_after: float | None = _key("the high end without them", None)
    arms_before: ArmsRecord | None = _key("the `treated` and `control` values of a difference, lift or ratio", None)
    arms_after: ArmsRecord | None = _key(_AFTER, None)
    clusters_before: int | None = _key("the clusters that have rows; with two cluster columns, the fewer", None)
    clusters_after: int | None = _key(_AFTER, None)
    degrees_of_freedom_before: int | None = _key("those of the t test; null for a normal test", None)
    degrees_of_freedom_after: int | None = _key(_AFTER, None)
    first_stage_f_before: float | None = _key("the instruments' strength", None)
    first_stage_f_after: float | None = _key(_AFTER, None)
    trimmed_before: int | None = _key("the rows that --trim gives no weight", None)
    trimmed_after: int | None = _key(_AFTER, None)
    curve: list[CurvePoint] | None = _key("the effect as the repair's rows are deleted a few at a time", None)
    event_study: list[EventPoint] | None = _key("for staggered adoption: the mean effect by time since adoption", None)
    cross_check: CrossCheckRecord | None = _key("with --cross-check: the effects under other estimators", None)
    notes: list[str] = _key("facts about how the table and the model were taken")
    warnings: list[str] = _key("reasons to doubt a number, which you should read before you quote one")
    query: dict[str, Any] = _key("the model, with names as the table spells them")
    target: TargetRecord = _key("the target that was asked for")
    settings: dict[str, Any] = _key("the options of the estimator and the search, with their defaults")
    input: InputRecord = _key("the source, the reading options, what was guessed, and why rows were left out")
    terms: list[Term] = _key("how each of the model's columns was taken: as a number, as categories, or not at all")
    search: SearchRecord = _key("the largest deletion that was allowed, and details that depend on the method")
    fingerprints: dict[str, str] = _key("checksums of the input's key and model columns, and of `removed/`")
    engine: str = _key("where the table was read: `local` or `spark`")
    passes: int = _key("how often it was read", 0)
    seconds: float = _key("how long the audit took", 0.0)
    format: int = _key("the version of this format", FORMAT)
    tool: str = _key("always `subcure-spark`", TOOL)
    version: str = _key("the release that made the result", VERSION)


def as_stored(record: Record) -> dict[str, Any]:
    return {key: value for key, value in vars(record).items() if key != "joint" or value}


def upgrade(stored: Mapping[str, Any]) -> Record:
    """From what any release wrote. docs/formats.md lists what the older formats lack."""
    read = {"weightless": 0, "other_arms": 0, "without_comparison": 0, "rules": 1} | stored["input"]
    idle = read["guessed"].get("idle_options", ())  # which had no effect, and are now refused
    read["options"] = {name: value for name, value in read["options"].items() if flag(name) not in idle}
    values = {"terms": [], "findings": [], **stored, "input": read, "settings": asdict(Options()) | stored["settings"]}
    if points := stored.get("event_study"):
        values["event_study"] = [{"se_before": None, "se_after": None} | point for point in points]
    return Record(**{item.name: values[item.name] for item in fields(Record) if item.name in values})


def with_findings(record: Record, findings: Sequence[Finding]) -> Record:
    """Their texts follow the record's own notes and warnings."""
    notes = [*record.notes, *(each.text for each in findings if each.listed_in == "notes")]
    warnings = [*record.warnings, *(each.text for each in findings if each.listed_in == "warnings")]
    leading = [{"kind": each.kind, "text": each.text, **each.figures} for each in findings if each.kind in VERDICTS]
    leading = sorted([*record.findings, *leading], key=lambda each: VERDICTS.index(each["kind"]))
    verdict = str(leading[0]["kind"]) if leading else record.verdict
    return replace(record, notes=notes, warnings=list(dict.fromkeys(warnings)), findings=leading, verdict=verdict)


def doubts(record: Record) -> list[dict[str, Any]]:
    """The findings, unless they only say that there are none."""
    return [finding for finding in record.findings if finding["kind"] not in ALL_CLEAR]


def extent(record: Record) -> tuple[int, int, int | None]:
    """The repair's size, the table's and the lower bound, all in the items that the search counts."""
    if units := record.units:
        return units["removed"], units["count"], units["lower_bound"]
    return record.joint["removed"] if record.joint else record.removed, record.rows, record.lower_bound


def as_analysed(record: Record) -> Record:
    """With only those rows of a joint repair that this claim analyses."""
    return replace(record, removed=record.joint["analysed"]) if record.joint else record
