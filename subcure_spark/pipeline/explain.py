"""From a solved problem to its record: the figures, the yardstick, the findings and the gates."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from subcure_spark.design.arms import TwoArms
from subcure_spark.engine.scan import Selection, contiguous, log
from subcure_spark.engine.turns import cached_property
from subcure_spark.engine.values import Derived, sources_of
from subcure_spark.errors import DataChangedError, without_secrets
from subcure_spark.estimators.fit import Fit
from subcure_spark.io.read.events import Joined
from subcure_spark.io.read.source import Source
from subcure_spark.io.write.results import to_json
from subcure_spark.pipeline.binding import no_typical_size
from subcure_spark.pipeline.checks import findings_of, looked_for
from subcure_spark.pipeline.metrics import about_events
from subcure_spark.pipeline.terms import describe_terms
from subcure_spark.pipeline.verdict import gate_message, verdicts_of
from subcure_spark.pipeline.yardstick import Typical, typical_size
from subcure_spark.problem.edits import Edit
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.report.figures import cell_texts
from subcure_spark.results.reading import joint_share
from subcure_spark.results.record import (
    DriverRecord,
    EditsRecord,
    Finding,
    InputRecord,
    JointRecord,
    Record,
    SearchRecord,
    TargetRecord,
    UnitRecord,
    UnitsRecord,
    as_analysed,
    with_findings,
)
from subcure_spark.results.wording import cause_of
from subcure_spark.search.drivers.sample import ScoreDraw
from subcure_spark.search.drivers.scan import Scanned, scan_for_driver
from subcure_spark.search.patterns.sql import among_analysed, describe
from subcure_spark.spec.claim import RULES, Claim
from subcure_spark.spec.query import OF_THE_METRIC, FunctionQuery, Query, compares_means, fields_in_use
from subcure_spark.spec.target import critical_value, p_value_of

if TYPE_CHECKING:
    from subcure_spark.report.gathering import Gathering

NAMED_UNITS = 20


class Elsewhere(NamedTuple):
    """The repair's rows in another table than was searched: the events as given, or all that a joint repair removes."""

    source: Source
    selection: Selection
    rows: int
    is_as_searched: bool = False  # whether the searched table has these very rows, with all their columns


@dataclass(frozen=True)
class Solved:
    """`problem` has the model. `items` has what is deleted, and is another only where that is refitted whole."""

    claim: Claim
    source: Source
    problem: Problem
    items: Problem
    answer: Answer
    may_replace: Callable[[], bool]
    joint: JointRecord | None = None
    joined: Joined | None = None
    elsewhere: Elsewhere | None = None
    edits: Sequence[Edit] = ()
    about_edits: EditsRecord | None = None

    @property
    def for_drivers(self) -> Problem:
        """A driver is a group to delete, also where the repair changes outcomes."""
        return self.items if self.about_edits is None else replace(self.problem, true_fit=None)

    @property
    def is_function(self) -> bool:
        return isinstance(self.claim.query, FunctionQuery)

    @cached_property
    def gathering(self) -> "Gathering":
        from subcure_spark.report.gathering import Gathering

        return Gathering(self.items, self.answer)


def explain(solved: Solved) -> Record:
    problem, output = solved.problem, solved.claim.output
    findings, record = findings_of(problem, solved.answer, solved.source), _figures(solved)
    if solved.is_function:
        read = cast(FunctionQuery, solved.claim.query).columns or solved.source.table.schema.names
        compared = [*read, *sources_of(filter(None, [problem.options.unit]))]
        record = replace(record, input=cast(InputRecord, record.input | {"compared": compared}))
    if solved.joined is not None:
        figures, notes = about_events(solved.joined, problem, solved.items)
        record = replace(record, input=cast(InputRecord, record.input | figures))
        findings += [Finding("events", text, "notes") for text in notes]
    if solved.joint is not None:
        record = _as_joint(record, solved.joint, solved.elsewhere)
        findings += [Finding("joint", text, "notes") for text in filter(None, [joint_share(record)])]
    if output.fail_below_typical is not None and record.typical_removed is None:
        raise no_typical_size("a quantile, or an effect whose standard error is zero,")
    scanned = None
    if problem.options.drivers != "none" and not solved.is_function:
        is_gated = "driver" in (output.fail_on or ())  # such a gate may not pass unchecked
        with nullcontext() if is_gated else warn_on_failure("The scan for drivers", findings.append):
            record = _with_driver(record, solved, scanned := _scan_for_driver(solved))
    if problem.table.is_holding:  # while that is cheap, and so that a costly frame is computed only once more
        with warn_on_failure("The report", findings.append):
            solved.gathering.narrow()
    if problem.options.cross_check:
        from subcure_spark.report.cross_check import cross_check, cross_check_notes

        with warn_on_failure("The cross-check", findings.append):
            record = replace(record, cross_check=cross_check(problem, solved.answer, solved.gathering.drawn))
            findings += [Finding("cross-check", text, "notes") for text in cross_check_notes(as_analysed(record))]
    record = with_findings(record, findings)
    record = with_findings(record, list(verdicts_of(record, looked_for(problem, findings), scanned)))
    message = gate_message(record, output)
    record = replace(record, gate_tripped=message is not None, gate_message=message)
    return Record(**json.loads(to_json(vars(record))))  # in plain types


def _scan_for_driver(solved: Solved) -> Scanned:
    """Where Spark is about to read the rows for the report, the scan draws its own in the same passes."""
    problem, answer, draw, sample = (own := solved.for_drivers), solved.answer, ScoreDraw(own), None
    if not draw.columns:
        return Scanned([])
    is_read_anyway = solved.claim.is_recorded or solved.claim.output.out is not None or problem.table.is_holding
    if problem.table.engine == "spark" and answer.removed.rows and is_read_anyway:
        with warn_on_failure("The report", lambda _: None):  # which is tried again alone, and then warns
            sample = solved.gathering.carry(draw)
    return scan_for_driver(problem, answer, draw.columns, sample or draw.alone())


def _with_driver(record: Record, solved: Solved, scanned: Scanned) -> Record:
    problem = solved.items
    search: SearchRecord = {"driver_columns": scanned.columns, "driver_sampled_rows": scanned.sampled_rows}
    if record.pattern:
        search["beyond_chance"] = scanned.is_pattern_real
    record = replace(record, search=record.search | search)
    if (driver := scanned.driver) is None:
        return record
    group = among_analysed(describe(driver.predicates, problem.table.schema, problem.stored), problem)
    figures = {**group, "rows": driver.rows, "z": driver.z}
    for side, fit in (("after", driver.outside), ("inside", driver.inside)):
        figures |= {
            f"{name}_{side}": fit and _estimates(solved.problem, fit)[name] for name in ("ate", "se", "low", "high")
        }
    return replace(record, driver=cast(DriverRecord, figures))


def _figures(solved: Solved) -> Record:
    problem, items, answer, source = solved.problem, solved.items, solved.answer, solved.source
    profile, query = items.profile, solved.claim.query
    has_yardstick = solved.joint is None and query.quantile is None and not solved.is_function
    typical = typical_size(items, answer) if has_yardstick else Typical(None)
    estimates: dict[str, Any] = {}
    for when, fit in (("before", problem.before), ("after", answer.fit)):
        estimates |= {f"{name}_{when}": value for name, value in _estimates(problem, fit).items()}
    sample, unit_count = problem.options.sample, answer.units.count if answer.units else None
    return Record(
        status="not_found" if not problem.goal.met(answer.fit) else "reached" if answer.removed.rows else "already_met",
        rows=profile.complete,
        rows_excluded=items.fingerprint.rows - profile.complete,
        removed=answer.removed.rows,
        lower_bound=None if answer.units else answer.lower_bound,
        unproven=answer.unproven,
        typical_removed=typical.removed,
        typical_range=typical.range,
        yardstick=typical.details,
        units=_units(items, answer),
        pattern=answer.pattern and among_analysed(answer.pattern, items),
        edits=solved.about_edits,
        **estimates,
        findings=[],
        notes=[],
        warnings=[],
        query=_query(problem, query),
        target=cast(TargetRecord, {key: getattr(problem.target, key) for key in TargetRecord.__annotations__}),
        settings=asdict(items.options) | {"sample": sample and without_secrets(sample)},
        input={
            "source": source.place and without_secrets(source.place),
            "options": asdict(solved.claim.reading),
            "guessed": source.guesses,
            "missing": {name: count for name, count in sorted(items.missing.items()) if count},
            "weightless": profile.excluded["weightless"],
            "other_arms": profile.excluded["other_arms"],
            "without_comparison": profile.excluded["without_comparison"],
            "rules": RULES,
        },
        terms=[] if solved.is_function else describe_terms(problem.query, problem.encoding, problem.before, unit_count),
        search={"most_removed": items.most_removed, **(answer.details or {})},
        fingerprints={"input": str(items.fingerprint)},
        engine="spark" if items.options.engine == "spark" else problem.table.engine,
    )


def _estimates(problem: Problem, fit: Fit) -> dict[str, object]:
    model, ends = problem.estimator.model, fit.interval(critical_value(problem.goal.alpha, fit.freedom))
    low, high = (float(end) if math.isfinite(end) else None for end in ends)
    arms = fit.arms if compares_means(problem.query) or model.compares_arms else None
    return {
        "ate": fit.effect,
        "se": None if math.isnan(fit.reported.error) else fit.reported.error,
        "p": p_value_of(fit),
        "low": low,
        "high": high,
        "arms": arms and {"treated": arms[0], "control": arms[1]},
        "clusters": fit.clusters,
        "degrees_of_freedom": fit.freedom,
        "first_stage_f": fit.first_stage_f,
        "trimmed": model.trimmed(fit),
    }


def _as_joint(record: Record, joint: JointRecord, elsewhere: Elsewhere | None) -> Record:
    size, is_found = joint["removed"], not any(claim["conflicts"] for claim in joint["claims"])
    return replace(
        record,
        joint={**joint, "analysed": record.removed},
        status="not_found" if not is_found else "reached" if size else "already_met",
        removed=elsewhere.rows if elsewhere else record.removed,
        units=record.units and {**record.units, "removed": size},
    )


def _query(problem: Problem, asked: Query) -> dict[str, Any]:
    if isinstance(asked, FunctionQuery):
        function, guide = asked.function, asked.guide
        while isinstance(function, partial):
            function = function.func
        described = guide and {name: getattr(guide, name) for name in fields_in_use(guide) if name != "facts"}
        name = getattr(function, "__name__", type(function).__name__)
        return {"function": name, "columns": asked.columns, "guide": described, "treatment": None, "outcome": None}
    query = {name: getattr(problem.query, name) for name in fields_in_use(problem.query) if name != "unit"}
    query |= {name: getattr(asked, name) for name in OF_THE_METRIC if getattr(asked, name) is not None}
    if problem.encoding.cohorts is not None:
        query["treatment"] = sources_of([problem.query.treatment])[0]
    levels = {"treated": problem.encoding.treated}
    if isinstance(arms := problem.encoding.among, TwoArms):
        levels["control"] = arms.control
    query |= {key: arm if isinstance(arm, str | int | float | None) else str(arm) for key, arm in levels.items()}
    query["categorical"] = [name for name in problem.query.categorical if not isinstance(name, Derived)]
    if problem.expansion is not None:
        query["formula"] = problem.expansion.text
        query |= {"combination": problem.expansion.combination} if problem.expansion.combination else {}
    return query


def _units(problem: Problem, answer: Answer) -> UnitsRecord | None:
    if (units := answer.units) is None:
        return None
    leading, spread = units.removed[:NAMED_UNITS], units.leave_one_out
    labels = cell_texts(contiguous(leading["unit"]))
    record: UnitsRecord = {
        "column": str(problem.options.unit),
        "count": units.count,
        "removed": len(units.removed),
        "lower_bound": answer.lower_bound,
        "leading": [
            cast(UnitRecord, {**u, "unit": label}) for u, label in zip(leading.to_pylist(), labels, strict=True)
        ],
        "leave_one_out": None,
    }
    if spread is not None:
        lowest, highest = map(str, cell_texts(spread.units))
        record["leave_one_out"] = {
            "low": {"unit": lowest, "ate": spread.effects[0]},
            "high": {"unit": highest, "ate": spread.effects[1]},
            "exact": spread.exact,
            "unidentified": spread.unidentified,
        }
    return record


@contextmanager
def warn_on_failure(name: str, note: Callable[[Finding], None]) -> Iterator[None]:
    """The audit stands without this part, so its failure is only a warning. Changed data stays an error."""
    try:
        yield
    except DataChangedError:
        raise
    except Exception as failure:
        log.debug("%s failed", name, exc_info=True)
        text = f"{without_secrets(name)} failed and was left out. The audit's own numbers do not depend on it."
        note(Finding("failed-part", f"{text} Cause: {cause_of(failure)}"))
