"""`repair-many --jointly`: audit each claim alone, find one deletion for all, and give each claim its result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.scan import EVERY_COPY, Selection
from subcure_spark.engine.selected import CountSelected
from subcure_spark.engine.sharing import SharedPassFailed
from subcure_spark.errors import InputError, refuse
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.auditing import checked_problem, delivered
from subcure_spark.pipeline.gates import no_typical_size
from subcure_spark.pipeline.methods import solve
from subcure_spark.pipeline.record import build_record
from subcure_spark.pipeline.resolving import bind_to
from subcure_spark.pipeline.result import JointRows, Result
from subcure_spark.pipeline.together import MOST_IN_A_WAVE, Opened, shared_tables
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.joint_words import joint_share
from subcure_spark.results.schema import JointClaim, JointRecord
from subcure_spark.results.wording import cause_of
from subcure_spark.search.joint.jointly import Deletion, search
from subcure_spark.search.joint.sides import ClaimSide, RowSide, UnitSide
from subcure_spark.search.units.membership import UnitSelection
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.names import fold, listing
from subcure_spark.spec.options import flag


def check_joint(opened: Mapping[str, Opened]) -> None:
    """The claims must agree on what is deleted."""
    settings, problems = {name: each.claim.settings for name, each in opened.items()}, []
    if len(opened) > MOST_IN_A_WAVE:
        problems.append(f"--jointly takes up to {MOST_IN_A_WAVE} claims, and there are {len(opened):,}.")
    for option, usual in (("mode", "rows"), ("method", "auto")):
        if names := [name for name, own in settings.items() if getattr(own, option) != usual]:
            problems.append(f"--jointly needs {flag(option)} {usual}, which {listing(names)} lacks.")
    for option in ("unit", "id"):
        values = {fold(getattr(own, option) or ""): name for name, own in settings.items()}
        if len(values) > 1:
            problems.append(
                f"--jointly needs the same {flag(option)} in all claims. {listing(values.values())} differ."
            )
    if any(each.claim.output.fail_below_typical is not None for each in opened.values()):
        problems.append(str(no_typical_size("a joint repair")))
    if len(bases := {each.base: name for name, each in opened.items()}) > 1:
        problems.append(
            f"--jointly needs one table, but {listing(bases.values())} read the input in different ways. Give them the "
            "same engine and reading flags, and use each column either as a number or as a category. In a table "
            "that has types, text is tidied only where it has a role, so tidy any blank or misspelt labels first."
        )
    refuse(problems)


class ClaimFailedError(Exception):
    def __init__(self, failures: dict[str, Exception]) -> None:
        self.failures = failures


def solve_jointly(opened: Mapping[str, Opened]) -> dict[str, Result]:
    names, started, bindings = list(opened), time.monotonic(), {}
    for name, (claim, source, _) in opened.items():
        try:
            bindings[name] = bind_to(source.table, claim.query, claim.settings, source.declared)
        except Exception as failure:
            raise ClaimFailedError({name: failure}) from None
    scheduler, tables = shared_tables(opened, bindings)
    claims = [each.claim for each in opened.values()]
    sources = [each.source.on(table) for each, table in zip(opened.values(), tables, strict=True)]

    def together(functions: Sequence[Callable[[], Any]], is_last: bool = False) -> list[Any]:
        audits = [table.start(function, is_last) for table, function in zip(tables, functions, strict=True)]
        scheduler.run(audits)
        outcomes = {name: audit.outcome for name, audit in zip(names, audits, strict=True)}
        if failed := next((each for each in outcomes.values() if isinstance(each, SharedPassFailed)), None):
            raise InputError(
                f"A pass failed for all claims. Run them without --jointly to see which. {cause_of(failed)}"
            )
        if failures := {name: each for name, each in outcomes.items() if isinstance(each, Exception)}:
            raise ClaimFailedError(failures)
        return list(outcomes.values())

    try:
        sides = together([partial(_alone, *each, started, len(names)) for each in zip(sources, claims, strict=True)])
        most = _most_removed(sides)
        deletion = search(sides, together, most)
        rows = _rows_of(sides[0].problem, deletion, opened[names[0]].source.filtered(None))
        record = _record(dict(zip(names, sides, strict=True)), deletion, most)
        parts = zip(sides, sources, claims, strict=True)
        return dict(zip(names, together([partial(_result, *each, record, rows) for each in parts], True), strict=True))
    finally:
        scheduler.release()


def _alone(source: Source, claim: Claim, started: float, claims: int) -> ClaimSide:
    problem, own = solve(checked_problem(source, claim, started))
    return (RowSide if own.units is None else UnitSide)(problem, own, claims)


def _most_removed(sides: Sequence[ClaimSide]) -> int:
    """The lowest limit that was given, or else the highest usual one."""
    limits = [(side.own.details or {}).get("most_removed", side.problem.most_removed) for side in sides]
    given = [limit for limit, side in zip(limits, sides, strict=True) if side.problem.options.max_removed is not None]
    return min(given, default=max(limits))


def _rows_of(problem: Problem, deletion: Deletion, whole: Source) -> JointRows:
    if (unit := problem.encoding.unit) is None or not deletion.size:
        quota = np.where(deletion.quota == deletion.copies, EVERY_COPY, deletion.quota)
        return JointRows(whole, KeySelection(problem.key_columns, deletion.keys, quota), deletion.size)
    selection: Selection = UnitSelection(unit, deletion.keys, Complete((unit,)))
    return JointRows(whole, selection, whole.table.scan(CountSelected(selection), "counting the units' rows"))


def _size(answer: Answer) -> int:
    return answer.removed.rows if answer.units is None else len(answer.units.removed)


def _record(sides: Mapping[str, ClaimSide], deletion: Deletion, most: int) -> JointRecord:
    def floor(without: ClaimSide) -> int:
        return max((side.own.lower_bound or 0 for side in sides.values() if side is not without), default=0)

    claims: list[JointClaim] = [
        {
            "name": name,
            "alone": _size(side.own) if side.problem.goal.met(side.own.fit) else None,
            "lower_bound": side.own.lower_bound,
            "saving": min(deletion.savings[place], deletion.size - floor(side)) if deletion.savings else None,
            "conflicts": place in deletion.conflict,
        }
        for place, (name, side) in enumerate(sides.items())
    ]
    bound = max((claim["lower_bound"] for claim in claims if claim["lower_bound"] is not None), default=None)
    bound = None if not bound and (deletion.size or deletion.conflict) else bound
    return {"removed": deletion.size, "lower_bound": bound, "most_removed": most, "analysed": 0, "claims": claims}


def _result(side: ClaimSide, source: Source, claim: Claim, joint: JointRecord, rows: JointRows) -> Result:
    problem, answer, is_found = side.problem, side.described(), not any(each["conflicts"] for each in joint["claims"])
    bound = joint["lower_bound"]
    unproven = None if bound is not None else side.own.unproven or "no claim has a lower bound of its own"
    answer = replace(answer, lower_bound=bound, unproven=unproven, details={"most_removed": joint["most_removed"]})
    if answer.units is None and answer.removed.rows:
        answer = replace(answer, selection=rows.selection)
    record = build_record(problem, answer, source, claim.reading, with_yardstick=False)
    record["joint"] = {**joint, "analysed": answer.removed.rows}
    record["status"] = "not_found" if not is_found else "reached" if joint["removed"] else "already_met"
    record["removed"] = rows.size
    if record["units"]:
        record["units"]["removed"] = joint["removed"]
    record["notes"] += filter(None, [joint_share(record)])
    result = delivered(record, problem, answer, source, claim, rows if rows.size > answer.removed.rows else None)
    result._forget_fetched_rows()
    return result
