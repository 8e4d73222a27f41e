"""An audit from top to bottom: open, fit, search, prove, explain and write. `repair` is a batch of one claim."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from subcure_spark.bounds.proofs import prove
from subcure_spark.engine.sharing import SharedTable
from subcure_spark.errors import InputError, explaining_memory, refuse
from subcure_spark.io.places import table_name
from subcure_spark.io.read.opening import Input
from subcure_spark.io.write.history import PastRuns, Run, append_history, check_history, latest_runs
from subcure_spark.io.write.results import RESULT, BatchFolder, claim_place, open_folder
from subcure_spark.pipeline.batch import Batch, Opened, in_shared_passes
from subcure_spark.pipeline.binding import bind_and_hold, check_claim
from subcure_spark.pipeline.explain import Elsewhere, Solved, explain, warn_on_failure
from subcure_spark.pipeline.fitting import fit
from subcure_spark.pipeline.joint import audit_jointly
from subcure_spark.pipeline.metrics import about_edits, fit_metric, removed_events
from subcure_spark.pipeline.result import Result
from subcure_spark.problem.edits import Edits
from subcure_spark.results.record import Finding
from subcure_spark.search.edits import search_edits
from subcure_spark.search.methods import search
from subcure_spark.search.ranked import search_analysis
from subcure_spark.spec.claim import ALONE, Claim, function_problems, metric_problems
from subcure_spark.spec.options import Output
from subcure_spark.spec.query import FunctionQuery

MOST_CLAIMS = 1_000


@explaining_memory()
def audit(data: object, makers: Mapping[str, Callable[[], Claim]], output: Output, jointly: bool = False) -> Batch:
    """A claim is made only here, so that a bad one is listed with the other failures, and stops no other."""
    if len(makers) > MOST_CLAIMS:
        raise InputError(f"There are {len(makers):,} claims, and the limit is {MOST_CLAIMS:,}. Split them over runs.")
    batch = Batch(list(makers))
    claims = batch.attempt(makers, partial(_check_claim, output.out, []))
    source = Input(data, any(table_name(claim.output.history or "") is not None for claim in claims.values()))
    try:
        opened = batch.attempt(claims, partial(_open, source, _engine_for(claims, jointly)))
        folder = _batch_folder(output, opened)
        opened = batch.attempt(opened, partial(_check_output, folder))
        if jointly:
            batch.end(audit_jointly(opened, batch.failures, _solve, _deliver))
        else:
            batch.end(in_shared_passes(opened, lambda claim: _deliver(_solve(claim))))
    finally:
        source.release()
    _write_histories(batch, opened)
    if folder is not None:
        folder.finish(_index(batch, opened))
    return batch


def _check_claim(out: str | None, earlier: list[str], name: str, make: Callable[[], Claim]) -> Claim:
    """In a batch, each claim is saved in a folder of its name."""
    refuse(list(function_problems(claim := make())))
    if (modelled := claim.of_its_model) is not None:
        refuse(list(metric_problems(modelled)))
        check_claim(modelled)
    if name != ALONE:
        place = None if out is None else claim_place(out, name, earlier)
        claim = replace(claim, output=replace(claim.output, out=place))
    earlier.append(name)
    return claim


def _open(source: Input, engine: str, name: str, claim: Claim) -> Opened:
    """The table, read as the claim's columns need it."""
    started, options = time.monotonic(), claim.settings
    hold = partial(bind_and_hold, claim.query, options) if name == ALONE else None
    engine = engine if options.engine == "auto" else options.engine
    if isinstance(claim.query, FunctionQuery):
        from subcure_spark.pipeline.function import open_for_function

        own, is_on_spark = open_for_function(source, engine, claim)
        claim = replace(claim, settings=replace(options, engine="spark")) if is_on_spark else claim
        return Opened(claim, own, own.table, started, lambda: claim.output.overwrite)
    if claim.events is not None:
        joined = source.open_with_events(engine, claim)
        subjects, own = joined.subjects, joined.events
        own = replace(own, aliases=[*own.aliases, *subjects.places()], remarks=[*subjects.notes, *own.remarks])
        return Opened(claim, own, joined.table, started, lambda: claim.output.overwrite, joined)
    base, own = source.open(engine, options.where, claim.reading, claim.needs, hold)
    return Opened(claim, own, base, started, lambda: claim.output.overwrite)


def _solve(opened: Opened) -> Solved:
    claim, source, joined = opened.claim, opened.source, opened.joined
    if not claim.is_refitted_whole:
        problem, answer = search(fit(source, claim, opened.started))
        return Solved(claim, source, problem, problem, prove(problem, answer), opened.may_replace)
    if isinstance(claim.query, FunctionQuery):
        from subcure_spark.pipeline.function import audit_function

        items, answer = audit_function(source, claim, opened.started)
        return Solved(claim, source, items, items, answer, opened.may_replace)
    metric = fit_metric(source, joined, claim, opened.started)
    if isinstance(metric, Edits):
        answer, edits = search_edits(metric)
        solved = Solved(claim, source, metric.model, metric.items, answer, opened.may_replace)
        return replace(solved, edits=edits, about_edits=about_edits(metric, edits))
    answer = search_analysis(metric)
    solved = Solved(claim, source, metric.model, metric.items, answer, opened.may_replace, joined=joined)
    if joined is None or metric.summed is None:
        return solved
    is_as_searched = metric.summed.events.own >= set(source.table.schema.names) - {joined.on}
    gone = removed_events(joined, metric.items, answer)
    return replace(solved, elsewhere=Elsewhere(source, gone, answer.removed.rows, is_as_searched))


def _deliver(solved: Solved) -> Result:
    if (out := solved.claim.output.out) is not None:
        with solved.gathering.holding_removed_rows():
            result = Result(explain(solved), solved)
            result._save(out, solved.may_replace)
    else:
        result = Result(explain(solved), solved)
        if solved.claim.is_recorded:
            result._complete()
    if isinstance(solved.source.table, SharedTable):
        result._forget_fetched_rows()
    return result


def _engine_for(claims: Mapping[str, Claim], jointly: bool) -> str:
    """A joint repair needs one table, so one claim's filter takes all to Spark."""
    return "spark" if jointly and any(claim.settings.where is not None for claim in claims.values()) else "auto"


def _batch_folder(output: Output, opened: Mapping[str, Opened]) -> BatchFolder | None:
    if output.out is None or not opened or ALONE in opened:
        return None
    source = next(iter(opened.values())).source
    return BatchFolder(open_folder(output.out, source.session, places := source.places()), output.overwrite, places)


def _check_output(folder: BatchFolder | None, name: str, opened: Opened) -> Opened:
    """Refuse, before any search, a place that may not be written."""
    output, source = opened.claim.output, opened.source
    if output.out is not None:
        may_replace = output.overwrite or (folder is not None and name in folder.unfinished)
        open_folder(output.out, source.session).check_writable(RESULT, may_replace, source.places())
    if output.history is not None:
        check_history(output.history, source, output.out)
    if folder is None:
        return opened
    resumes = folder.enrol(name)
    return opened._replace(may_replace=lambda: resumes() or output.overwrite)


def _write_histories(batch: Batch, opened: Mapping[str, Opened]) -> None:
    """A failure is a warning in each result, and in its saved folder too."""
    outputs = {name: opened[name].claim.output for name in batch.results}
    for place in dict.fromkeys(filter(None, (output.history for output in outputs.values()))):
        results = {name: result for name, result in batch.results.items() if outputs[name].history == place}
        runs = [Run(None if name == ALONE else name, own._record, outputs[name].out) for name, own in results.items()]
        failures: list[Finding] = []
        with warn_on_failure(f"The history in {place}", failures.append):
            append_history(place, opened[next(iter(results))].source, runs)
        for name, result in results.items() if failures else ():
            result._note(*failures)
            if (out := outputs[name].out) is not None:
                result.save(out, overwrite=True)


def _index(batch: Batch, opened: Mapping[str, Opened]) -> str:
    from subcure_spark.report.index import SavedRepair, index_page, overlaps

    audited, failures, found, saved = batch.results._audited(), list[Finding](), [], []
    hidden = {name for name, _ in audited if opened[name].claim.output.hide_rows}
    with warn_on_failure("The comparison of the repairs", failures.append):
        for name, record in (each for each in audited if not each.record.joint):
            folder = open_folder(str(opened[name].claim.output.out), opened[name].source.session)
            saved.append(SavedRepair(name, record, partial(folder.read_rows, RESULT.data), name in hidden))
        found = overlaps(saved)
    past: PastRuns = {}
    for place, own in {opened[name].claim.output.history: opened[name] for name, _ in audited}.items():
        with warn_on_failure(f"The chart of the history in {place}", failures.append):
            runs = {} if place is None else latest_runs(place, own.source)
            past |= {
                key: runs[key] for key in runs if key[0] in opened and opened[key[0]].claim.output.history == place
            }
    return index_page(audited, batch.causes(), found, [failure.text for failure in failures], bool(hidden), past)
