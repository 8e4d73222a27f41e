"""Solve the claims that read one table in waves, with shared passes in each wave."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table, log
from subcure_spark.engine.sharing import Scheduler, SharedPassFailed, SharedTable, share
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.auditing import solved
from subcure_spark.pipeline.resolving import Binding, bind_to
from subcure_spark.pipeline.result import Result
from subcure_spark.results.wording import cause_of
from subcure_spark.spec.claim import Claim

MOST_IN_A_WAVE = 16  # each holds its candidates on the driver
WAVE_BYTES = 400 << 20  # of encoded rows. The local engine keeps those between passes, and about as much beside them

Outcome = tuple[str, Result | Exception]


class Opened(NamedTuple):
    """The claims of one `base` have sources that differ only in their filters."""

    claim: Claim
    source: Source
    base: Table


def solve_together(opened: Mapping[str, Opened]) -> Iterator[Outcome]:
    by_base: dict[Table, dict[str, Binding]] = {}
    for name, (claim, source, base) in opened.items():
        try:
            binding = bind_to(source.table, claim.query, claim.settings, source.declared)
        except Exception as failure:
            yield name, failure
        else:
            by_base.setdefault(base, {})[name] = binding
    for bindings in by_base.values():
        for name, outcome in list(_in_waves({name: opened[name] for name in bindings}, bindings)):
            yield name, _alone(opened[name], outcome) if isinstance(outcome, SharedPassFailed) else outcome


def shared_tables(opened: Mapping[str, Opened], bindings: Mapping[str, Binding]) -> tuple[Scheduler, list[SharedTable]]:
    watched = list(dict.fromkeys(column for binding in bindings.values() for column in binding.stored))
    held = set().union(*(binding.scanned for binding in bindings.values()))
    return share([each.source.table for each in opened.values()], watched, held)


def _in_waves(
    opened: Mapping[str, Opened], bindings: Mapping[str, Binding]
) -> Iterator[tuple[str, Result | Exception | SharedPassFailed]]:
    names = list(opened)
    scheduler, tables = shared_tables(opened, bindings)
    waves = math.ceil(len(names) / _widest(opened[names[0]].base, max(len(each.stored) for each in bindings.values())))
    try:
        for wave in range(waves):
            audits, started = {}, time.monotonic()
            for place in range(wave * len(names) // waves, (wave + 1) * len(names) // waves):
                claim, source, _ = opened[names[place]]
                work = partial(_solved_lightly, source.on(tables[place]), claim, started)
                audits[names[place]] = tables[place].start(work)
            scheduler.run(list(audits.values()))
            yield from ((name, audit.outcome) for name, audit in audits.items())
    finally:
        scheduler.release()


def _widest(table: Table, columns: int) -> int:
    if not isinstance(table, LocalTable):
        return MOST_IN_A_WAVE
    return max(1, min(MOST_IN_A_WAVE, WAVE_BYTES // (8 * (columns + 4) * len(table.data) + 1)))


def _solved_lightly(source: Source, claim: Claim, started: float) -> Result:
    result = solved(source, claim, started)
    result._forget_fetched_rows()
    return result


def _alone(opened: Opened, failure: SharedPassFailed) -> Result | Exception:
    note = f"A pass that was shared with other claims failed, so this one was audited alone. Cause: {cause_of(failure)}"
    log.info("Auditing a claim alone, because a shared pass failed")
    try:
        source = replace(opened.source, notes=[*opened.source.notes, note])
        return _solved_lightly(source, opened.claim, time.monotonic())
    except Exception as own_failure:
        return own_failure
