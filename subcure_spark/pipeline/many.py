"""`subcure repair-many`: audit several claims, and lose none to the failure of another."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from subcure_spark.engine.scan import log
from subcure_spark.errors import ClaimsError, FragileError, InputError, SubcureError, explaining_memory
from subcure_spark.io.read.source import Source, Sources
from subcure_spark.io.write.claim_folders import BatchFolder, claim_place
from subcure_spark.io.write.history import check_history
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import RESULT
from subcure_spark.pipeline.auditing import add_to_history, check_claim, check_output, needs_catalog
from subcure_spark.pipeline.claim_results import Results
from subcure_spark.pipeline.result import Result, extra, record_of
from subcure_spark.pipeline.together import Opened, solve_together
from subcure_spark.report.index import index_page
from subcure_spark.report.overlap import SavedRepair, overlaps
from subcure_spark.results.overview import Audited
from subcure_spark.results.wording import cause_of
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.names import listing
from subcure_spark.spec.options import Output

MOST_CLAIMS = 1_000


@dataclass
class Batch:
    """What became of each claim. `tripped` has the messages of the gates that fail the run."""

    results: Results = field(default_factory=Results)
    failures: dict[str, Exception] = field(default_factory=dict)
    tripped: dict[str, str] = field(default_factory=dict)
    folder: BatchFolder | None = None

    @contextmanager
    def attempting(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as failure:
            log.debug("The claim %r failed", name, exc_info=True)
            self.failures[name] = failure

    def audited(self) -> list[Audited]:
        return [Audited(name, record_of(result), result.gate_message or "") for name, result in self.results.items()]

    def causes(self) -> dict[str, str]:
        return {
            name: str(error) if isinstance(error, SubcureError) else f"{type(error).__name__}: {cause_of(error)}"
            for name, error in self.failures.items()
        }

    def results_or_error(self) -> Results:
        def listed(what: str, reasons: Mapping[str, str]) -> list[str]:
            heading = f"{len(reasons):,} of {len(self.results) + len(self.failures):,} claims {what}:"
            return [heading, *(f"  - {name!r}: {reason}" for name, reason in reasons.items())] if reasons else []

        message = "\n".join([*listed("failed", self.causes()), *listed("tripped a gate", self.tripped)])
        if self.failures:
            raise ClaimsError(message, self.results, self.failures)
        if self.tripped:
            raise FragileError(message, self.results[next(iter(self.tripped))], self.results)
        return self.results


@explaining_memory()
def audit_many(df: object, makers: Mapping[str, Callable[[], Claim]], output: Output, jointly: bool = False) -> Batch:
    """A claim is made only here, so that a bad one is listed with the other failures."""
    if len(makers) > MOST_CLAIMS:
        raise InputError(f"There are {len(makers):,} claims, and the limit is {MOST_CLAIMS:,}. Split them over runs.")
    batch, sources = Batch(), Sources(df)
    opened = _opened(batch, sources, makers, output, jointly)
    ended = _jointly(batch, opened) if jointly else dict(solve_together(opened))
    batch.failures |= {name: outcome for name, outcome in ended.items() if not isinstance(outcome, Result)}
    batch.results = Results({name: outcome for name in opened if isinstance(outcome := ended[name], Result)})
    batch.failures = {name: batch.failures[name] for name in makers if name in batch.failures}

    outputs = {name: opened[name].claim.output for name in batch.results}
    for place in dict.fromkeys(own.history for own in outputs.values() if own.history is not None):
        names = [name for name, own in outputs.items() if own.history == place]
        add_to_history(place, opened[names[0]].source, [(name, batch.results[name], outputs[name]) for name in names])
    gates = {name: result.gate_message for name, result in batch.results.items() if not outputs[name].defer_gates}
    batch.tripped = {name: reason for name, reason in gates.items() if reason}
    if batch.folder is not None and sources.first is not None:
        batch.folder.finish(_index(batch, outputs, sources.first))
    return batch


def _jointly(batch: Batch, opened: Mapping[str, Opened]) -> Mapping[str, Result | Exception]:
    """One claim's failure leaves no joint repair for any."""
    from subcure_spark.pipeline.joint import ClaimFailedError, check_joint, solve_jointly

    failures = batch.failures
    if not failures:
        check_joint(opened)
        try:
            return solve_jointly(opened)
        except ClaimFailedError as failed:
            failures = failed.failures
    blocked = InputError(f"A joint repair needs every claim, and {listing(failures)} failed.")
    return {name: failures.get(name, blocked) for name in opened}


def _opened(
    batch: Batch, sources: Sources, makers: Mapping[str, Callable[[], Claim]], output: Output, jointly: bool
) -> dict[str, Opened]:
    """The claims that pass every check before the search."""
    claims: dict[str, Claim] = {}
    for name, make in makers.items():
        with batch.attempting(name):
            check_claim(claim := make())
            place = None if output.out is None else claim_place(output.out, name, claims)
            claims[name] = replace(claim, output=replace(claim.output, out=place))
    catalog = any(needs_catalog(claim.output) for claim in claims.values())
    needs_spark = jointly and any(claim.settings.where is not None for claim in claims.values())
    opened: dict[str, Opened] = {}
    for name, claim in claims.items():
        with batch.attempting(name):
            settings = claim.settings
            engine = "spark" if needs_spark and settings.engine == "auto" else settings.engine
            base, source = sources.open(engine, settings.where, claim.reading, claim.needs, catalog)
            opened[name] = Opened(claim, source, base)
    if output.out is not None and sources.first is not None:
        places = sources.first.places()
        batch.folder = BatchFolder(open_folder(output.out, sources.first.session, places), output.overwrite, places)
    for name, (claim, source, _) in opened.items():
        with batch.attempting(name):
            is_resumed = batch.folder is not None and name in batch.folder.unfinished
            check_output(replace(claim.output, overwrite=claim.output.overwrite or is_resumed), source)
            if claim.output.history is not None:
                check_history(claim.output.history, source, claim.output.out)
            if batch.folder is not None:
                opened[name] = opened[name]._replace(claim=replace(claim, resumes=batch.folder.enrol(name)))
    return {name: each for name, each in opened.items() if name not in batch.failures}


def _index(batch: Batch, outputs: Mapping[str, Output], source: Source) -> str:
    warnings: list[str] = []
    audited, found = batch.audited(), []
    with extra("The comparison of the repairs", warnings):
        saved = []
        for name, record, _ in (each for each in audited if "joint" not in each.record):
            folder = open_folder(str(outputs[name].out), source.session)
            saved.append(SavedRepair(name, record, partial(folder.read_rows, RESULT.data), outputs[name].hide_rows))
        found = overlaps(saved)
    hidden = any(own.hide_rows for own in outputs.values())
    return index_page(audited, batch.causes(), found, warnings, hidden)
