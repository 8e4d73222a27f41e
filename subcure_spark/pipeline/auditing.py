"""`subcure repair`: open the table, solve the problem, and deliver the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from subcure_spark.errors import FragileError, InputError, explaining_memory, refuse
from subcure_spark.io.places import table_name
from subcure_spark.io.read.source import Source, open_source
from subcure_spark.io.write.history import Run, append_history, check_history
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import RESULT
from subcure_spark.pipeline.claim_results import Results
from subcure_spark.pipeline.data_checks import refuse_doubts, refuse_merged_spellings
from subcure_spark.pipeline.fit_check import compared_with_fit
from subcure_spark.pipeline.gates import no_typical_size, tripped_gates
from subcure_spark.pipeline.methods import solve
from subcure_spark.pipeline.preparing import bind_and_hold, prepare
from subcure_spark.pipeline.questions import refuse_unhonoured
from subcure_spark.pipeline.record import build_record
from subcure_spark.pipeline.result import JointRows, Result, extra, record_of
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import Record
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.options import Output
from subcure_spark.spec.query import check_formula, facts_of, with_unit


@explaining_memory()
def audit(df: object, claim: Claim, started: float) -> Result:
    check_claim(claim)
    settings, output = claim.settings, claim.output
    hold = partial(bind_and_hold, claim.query, settings)
    source = open_source(df, settings.engine, settings.where, claim.reading, claim.needs, needs_catalog(output), hold)
    try:
        check_output(output, source)
        if output.history is not None:
            check_history(output.history, source, output.out)
        result = solved(source, claim, started)
    finally:
        source.table.release()
    if output.history is not None:
        add_to_history(output.history, source, [(None, result, output)])
    if result.gate_message and not output.defer_gates:
        raise FragileError(result.gate_message, result, Results())
    return result


def needs_catalog(output: Output) -> bool:
    return table_name(output.history or "") is not None


def check_claim(claim: Claim) -> None:
    """Refuse what is wrong whatever the table is."""
    settings = claim.settings
    if (facts := facts_of(claim.query)) is not None and settings.estimator != facts.estimator:
        raise InputError(f"The fit is a regression, so --estimator {settings.estimator} would audit another model.")
    if claim.target.is_percentage and claim.query.effect != "lift":
        raise InputError("A percentage is a target only for --effect lift. Give this one in the effect's own units.")
    refuse_unhonoured(with_unit(claim.query, None), settings)
    refuse(settings.without_effect())
    if claim.output.fail_below_typical is not None and settings.mode == "pattern":
        raise no_typical_size("a pattern")
    for name in dict.fromkeys(() if claim.query.formula is None else check_formula(claim.query).idle_powers):
        raise InputError(
            f"Outside I(), a power of {name} is just {name}, so it adds no term. For its square, write I({name}**2). "
            "Otherwise leave it out."
        )
    if settings.cross_check:
        from subcure_spark.report.cross_check import require_extra

        require_extra()


def check_output(output: Output, source: Source) -> None:
    if output.out is not None:
        open_folder(output.out, source.session).check_writable(RESULT, output.overwrite, source.places())


def checked_problem(source: Source, claim: Claim, started: float) -> Problem:
    refuse_merged_spellings(claim.settings.where, source.stored)
    problem = prepare(source.table, claim.query, claim.target, claim.settings, started, source.declared)
    problem = replace(problem, stored=source.stored)
    refuse_doubts(problem, claim.reading)
    return problem if problem.facts is None else compared_with_fit(problem, problem.facts, source.guesses)


def solved(source: Source, claim: Claim, started: float) -> Result:
    """The result, which is saved if the claim has an `out`."""
    try:
        problem, answer = solve(checked_problem(source, claim, started))
        return delivered(build_record(problem, answer, source, claim.reading), problem, answer, source, claim)
    finally:
        source.table.release()


def delivered(
    record: Record, problem: Problem, answer: Answer, source: Source, claim: Claim, joint: JointRows | None = None
) -> Result:
    output = claim.output
    if output.fail_below_typical is not None and record["typical_removed"] is None:
        raise no_typical_size("an effect whose standard error is zero")
    message = tripped_gates(record, output)
    record["gate_tripped"], record["gate_message"] = bool(message), message or None
    result = Result(record, problem, answer, source, output.hide_rows, joint)
    if output.out is not None:
        result._save(output.out, lambda: claim.resumes() or output.overwrite, output.hide_rows)
    return result


def add_to_history(place: str, source: Source, audits: Sequence[tuple[str | None, Result, Output]]) -> None:
    """One row for each claim's name, result and output. A failure is a warning in each result."""
    failures: list[str] = []
    with extra(f"The history in {place}", failures):
        append_history(place, source, [Run(name, record_of(result), output.out) for name, result, output in audits])
    for _, result, output in audits if failures else ():
        result.warnings.extend(failures)
        if output.out is not None:  # the saved result must say so too
            result.save(output.out, True, output.hide_rows)
