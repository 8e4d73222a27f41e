"""Several claims at once: what became of each, and the passes that those on one table share."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table, log
from subcure_spark.engine.sharing import Scheduler, SharedPassFailed, SharedTable, share
from subcure_spark.errors import SubcureError, explaining_memory
from subcure_spark.io.read.events import Joined
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.binding import Binding, bind_to
from subcure_spark.pipeline.result import ClaimsError, FragileError, Result, Results
from subcure_spark.results.wording import cause_of
from subcure_spark.spec.claim import ALONE, Claim
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.query import FunctionQuery

T = TypeVar("T")
U = TypeVar("U")
WAVE_BYTES = 400 << 20  # of encoded rows. The local engine keeps those between passes, and about as much beside them
Outcomes = dict[str, Result | Exception]


class Opened(NamedTuple):
    """The claims of one `base` have sources that differ only in their filters."""

    claim: Claim
    source: Source
    base: Table
    started: float
    may_replace: Callable[[], bool]  # what is in its folder, as of the moment at which it is saved
    joined: Joined | None = None  # with events, which are then the `source`

    @property
    def is_apart(self) -> bool:
        """Whether it shares no passes. A join is held for all claims, and a function makes its own."""
        return self.joined is not None or isinstance(self.claim.query, FunctionQuery)

    def on(self, table: Table) -> "Opened":
        return self._replace(source=replace(self.source, table=table), started=time.monotonic())


@dataclass
class Batch:
    names: list[str]
    results: Results = field(default_factory=Results)
    failures: dict[str, Exception] = field(default_factory=dict)

    def attempt(self, claims: Mapping[str, T], step: Callable[[str, T], U]) -> dict[str, U]:
        """What one step gives for the claims that pass it."""
        outcomes = {name: _outcome(partial(step, name, claim)) for name, claim in claims.items()}
        self.failures |= {name: each for name, each in outcomes.items() if isinstance(each, Exception)}
        return {name: each for name, each in outcomes.items() if not isinstance(each, Exception)}

    def end(self, outcomes: Outcomes) -> None:
        """In the order of the names."""
        ordered = [(name, self.failures.get(name) or outcomes[name]) for name in self.names]
        self.results = Results({name: each for name, each in ordered if isinstance(each, Result)})
        self.failures = {name: each for name, each in ordered if not isinstance(each, Result)}

    def causes(self) -> dict[str, str]:
        return {
            name: str(error) if isinstance(error, SubcureError) else f"{type(error).__name__}: {cause_of(error)}"
            for name, error in self.failures.items()
        }

    def _tripped(self) -> dict[str, str]:
        """The messages of the gates that fail the run."""
        binding = ((name, own) for name, own in self.results.items() if not own._solved.claim.output.defer_gates)
        return {name: result.gate_message for name, result in binding if result.gate_message}

    def only_result(self) -> Result:
        if self.failures:
            raise self.failures[ALONE]
        if tripped := self._tripped():
            raise FragileError(tripped[ALONE], self.results[ALONE])
        return self.results[ALONE]

    def results_or_error(self) -> Results:
        def listed(what: str, reasons: Mapping[str, str]) -> list[str]:
            heading = f"{len(reasons):,} of {len(self.names):,} claims {what}:"
            return [heading, *(f"  - {name!r}: {reason}" for name, reason in reasons.items())] if reasons else []

        message = "\n".join([*listed("failed", self.causes()), *listed("tripped a gate", tripped := self._tripped())])
        if self.failures:
            raise ClaimsError(message, self.results, self.failures)
        if tripped:
            raise FragileError(message, self.results[next(iter(tripped))], self.results)
        return self.results


def _outcome(work: Callable[[], T]) -> T | Exception:
    try:
        with explaining_memory():
            return work()
    except Exception as failure:
        log.debug("A claim failed", exc_info=True)
        return failure


def in_shared_passes(opened: Mapping[str, Opened], work: Callable[[Opened], Result]) -> Outcomes:
    """The claims that read one table run in waves. Where a shared pass fails, each of its claims is tried alone."""
    apart = {name: own for name, own in opened.items() if name == ALONE or own.is_apart}
    bindings, outcomes = bound_claims({name: own for name, own in opened.items() if name not in apart})
    outcomes |= {
        name: _outcome(partial(work, own._replace(started=time.monotonic()) if name != ALONE else own))
        for name, own in apart.items()
    }
    for base in dict.fromkeys(opened[name].base for name in bindings):
        together = {name: binding for name, binding in bindings.items() if opened[name].base is base}
        for name, outcome in _in_waves(opened, together, work).items():
            is_lost = isinstance(outcome, SharedPassFailed)
            outcomes[name] = _outcome(partial(_alone, opened[name], outcome, work)) if is_lost else outcome
    return outcomes


def bound_claims(opened: Mapping[str, Opened]) -> tuple[dict[str, Binding], dict[str, Any]]:
    """The claims in their tables' spelling, and the errors of those that do not fit."""
    batch = Batch(list(opened))
    bindings = batch.attempt(
        opened, lambda _, own: bind_to(own.source.table, own.claim.query, own.claim.settings, own.source.declared)
    )
    return bindings, batch.failures


def shared_tables(opened: Mapping[str, Opened], bindings: Mapping[str, Binding]) -> tuple[Scheduler, list[SharedTable]]:
    watched = list(dict.fromkeys(column for binding in bindings.values() for column in binding.stored))
    held = set().union(*(binding.scanned for binding in bindings.values()))
    return share([opened[name].source.table for name in bindings], watched, held)


def _in_waves(
    opened: Mapping[str, Opened], bindings: Mapping[str, Binding], work: Callable[[Opened], Result]
) -> dict[str, Any]:
    names, outcomes = list(bindings), dict[str, Any]()
    scheduler, tables = shared_tables(opened, bindings)
    waves = math.ceil(len(names) / _widest(opened[names[0]].base, max(len(each.stored) for each in bindings.values())))
    try:
        for wave in range(waves):
            places = range(wave * len(names) // waves, (wave + 1) * len(names) // waves)
            audits = {names[i]: tables[i].start(partial(work, opened[names[i]].on(tables[i]))) for i in places}
            scheduler.run(list(audits.values()))
            outcomes |= {name: audit.outcome for name, audit in audits.items()}
    finally:
        scheduler.release()
    return outcomes


def _widest(table: Table, columns: int) -> int:
    if not isinstance(table, LocalTable):
        return LIMITS.wave_claims
    return max(1, min(LIMITS.wave_claims, WAVE_BYTES // (8 * (columns + 4) * len(table.data) + 1)))


def _alone(opened: Opened, failure: BaseException, work: Callable[[Opened], Result]) -> Result:
    note = f"A pass that was shared with other claims failed, so this one was audited alone. Cause: {cause_of(failure)}"
    log.info("Auditing a claim alone, because a shared pass failed")
    source = replace(opened.source, remarks=[*opened.source.remarks, note])
    try:
        return work(opened._replace(source=source).on(source.table))
    finally:
        source.table.release()
