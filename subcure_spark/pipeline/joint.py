"""`repair-many --jointly`: solve each claim alone, find one deletion for all, and give each claim its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from subcure_spark.engine.sharing import Scheduler, SharedPassFailed, SharedTable
from subcure_spark.errors import InputError, refuse
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.batch import Opened, Outcomes, bound_claims, shared_tables
from subcure_spark.pipeline.binding import no_typical_size
from subcure_spark.pipeline.explain import Elsewhere, Solved
from subcure_spark.pipeline.result import Result
from subcure_spark.results.record import JointClaim, JointRecord
from subcure_spark.results.wording import cause_of
from subcure_spark.search.methods import removal_for
from subcure_spark.search.removal import Together
from subcure_spark.spec.fields import flag
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import fold, listing


class _ClaimsFailed(Exception):
    def __init__(self, failures: Mapping[str, Exception]) -> None:
        self.failures = failures


def audit_jointly(
    opened: Mapping[str, Opened],
    failures: Mapping[str, Exception],
    solve: Callable[[Opened], Solved],
    deliver: Callable[[Solved], Result],
) -> Outcomes:
    """One claim's failure leaves no joint repair for any."""
    if not failures:
        check_joint(opened)
        bindings, failures = bound_claims(opened)
    if not failures:
        scheduler, tables = shared_tables(opened, bindings)
        together = partial(_together, list(opened), scheduler, tables)
        try:
            claims = [own.on(table) for own, table in zip(opened.values(), tables, strict=True)]
            alone = dict(zip(opened, together([partial(solve, claim) for claim in claims]), strict=True))
            parts = _joined(alone, together, next(iter(opened.values())).source.filtered(None))
            results = together([partial(deliver, part) for part in parts], is_last=True)
            return dict(zip(opened, results, strict=True))
        except _ClaimsFailed as failed:
            failures = failed.failures
        finally:
            scheduler.release()
    blocked = InputError(f"A joint repair needs every claim, and {listing(failures)} failed.")
    return {name: failures.get(name, blocked) for name in opened}


def check_joint(opened: Mapping[str, Opened]) -> None:
    """The claims must agree on what is deleted."""
    settings, problems = {name: each.claim.settings for name, each in opened.items()}, []
    if len(opened) > LIMITS.wave_claims:
        problems.append(f"--jointly takes up to {LIMITS.wave_claims} claims, and there are {len(opened):,}.")
    for option, usual in (("mode", "rows"), ("method", "auto")):
        if names := [name for name, own in settings.items() if getattr(own, option) != usual]:
            problems.append(f"--jointly needs {flag(option)} {usual}, which {listing(names)} lacks.")
    for option in ("unit", "id"):
        values = {fold(getattr(own, option) or ""): name for name, own in settings.items()}
        if len(values) > 1:
            problems.append(
                f"--jointly needs the same {flag(option)} in all claims. {listing(values.values())} differ."
            )
    for name, own in opened.items():
        if own.claim.is_refitted_whole:
            problems.append(
                f"--jointly does not take {(own.claim.refitted_for or ['a function'])[0]}, which {name!r} has."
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


def _together(
    names: Sequence[str],
    scheduler: Scheduler,
    tables: Sequence[SharedTable],
    functions: Sequence[Callable[[], Any]],
    is_last: bool = False,
) -> list[Any]:
    audits = [table.start(function, is_last) for table, function in zip(tables, functions, strict=True)]
    scheduler.run(audits)
    outcomes = {name: audit.outcome for name, audit in zip(names, audits, strict=True)}
    if failed := next((each for each in outcomes.values() if isinstance(each, SharedPassFailed)), None):
        raise InputError(f"A pass failed for all claims. Run them without --jointly to see which. {cause_of(failed)}")
    if failures := {name: each for name, each in outcomes.items() if isinstance(each, Exception)}:
        raise _ClaimsFailed(failures)
    return list(outcomes.values())


def _joined(alone: Mapping[str, Solved], together: Together, whole: Source) -> list[Solved]:
    """Each claim with the joint deletion in place of its own. The size limit is the lowest that was given."""
    from subcure_spark.search.joint import search_jointly

    claims = list(alone.values())
    limits = [own.problem.most_items(own.answer) for own in claims]
    given = [limit for limit, own in zip(limits, claims, strict=True) if own.claim.settings.max_removed is not None]
    most = min(given, default=max(limits))
    sides = together([partial(removal_for, own.problem, len(claims)) for own in claims])
    deletion = search_jointly(sides, [own.answer for own in claims], together, most)
    selection = sides[0].selection(deletion.keys, deletion.quota, deletion.copies)
    record = _record(alone, deletion.size, deletion.savings, deletion.conflict, most)
    in_all = Elsewhere(whole, selection, sides[0].rows_in(whole.table, selection, deletion.size))
    parts, bound = [], record["lower_bound"]
    for own, answer in zip(claims, together([side.described for side in sides]), strict=True):
        unproven = None if bound is not None else own.answer.unproven or "no claim has a lower bound of its own"
        answer = replace(answer, lower_bound=bound, unproven=unproven, details={"most_removed": most})
        if answer.units is None and answer.removed.rows:
            answer = replace(answer, selection=selection)
        parts.append(
            replace(own, answer=answer, joint=record, elsewhere=in_all if in_all.rows > answer.removed.rows else None)
        )
    return parts


def _record(
    alone: Mapping[str, Solved], size: int, savings: Sequence[int], conflict: Sequence[int], most: int
) -> JointRecord:
    def floor(without: Solved) -> int:
        return max((own.answer.lower_bound or 0 for own in alone.values() if own is not without), default=0)

    claims: list[JointClaim] = [
        {
            "name": name,
            "alone": own.answer.size if own.problem.goal.met(own.answer.fit) else None,
            "lower_bound": own.answer.lower_bound,
            "saving": min(savings[place], size - floor(own)) if savings else None,
            "conflicts": place in conflict,
        }
        for place, (name, own) in enumerate(alone.items())
    ]
    bound = max((claim["lower_bound"] for claim in claims if claim["lower_bound"] is not None), default=None)
    bound = None if not bound and (size or conflict) else bound
    return {"removed": size, "lower_bound": bound, "most_removed": most, "analysed": 0, "claims": claims}
