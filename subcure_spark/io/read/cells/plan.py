"""From text cells to the typed table, with an account of every guess."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa

from subcure_spark.errors import InputError, refuse
from subcure_spark.io.read import account
from subcure_spark.io.read.account import Account, Loaded, Rereading
from subcure_spark.io.read.cells.column_types import Decision, Unreadable, habits_of
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.inspection import Cells, Inspection, inspect_cells, merged, split_totals
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

MOST_TOTALS = 0.25  # of the rows. More are a category
Cell = tuple[int, str]  # a column's position, and a value in it
Locate = Callable[[set[Cell]], Mapping[Cell, str]]


@dataclass(frozen=True)
class Plan:
    columns: Sequence[Column]
    drop_totals: bool
    guesses: dict[str, Any]
    notes: Sequence[str]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.type) for column in self.columns])

    def batches(self, cells: Cells) -> Iterator[pa.RecordBatch]:
        for piece in cells.pieces():
            rows = split_totals(piece)[0] if self.drop_totals else piece
            arrays = [column(rows[column.position]) for column in self.columns]
            yield pa.RecordBatch.from_arrays(arrays, schema=self.schema)


def plan_for(inspection: Inspection, files: int, options: ReadOptions, needs: Needs, locate: Locate) -> Plan:
    """`locate` says where some cells are. It is called only to word an error."""
    if not (rows := inspection.counts.pop("rows", 0)):
        raise InputError(f"{inspection.file!r} has column names but no rows. Export the table again.")
    # A label that occurs more than once in a file is an ordinary category.
    drop_totals = 0 < inspection.counts["totals_rows"] <= files and not options.keep_totals
    if not drop_totals:
        inspection.counts["kept_totals"] += inspection.counts.pop("totals_rows", 0)
        for profile, of_totals in zip(inspection.profiles, inspection.totals, strict=True):
            profile.add(of_totals)
    if options.keep_totals or inspection.counts["kept_totals"] > MOST_TOTALS * rows:
        del inspection.counts["kept_totals"]
    names = _names(inspection, needs)
    roles = needs.roles(list(names.values()))
    habits = habits_of(inspection.profiles, inspection.facts, needs.rules)
    columns, problems = [], []
    by_column: dict[str, dict[str, Any]] = {}
    for position, name in names.items():
        decision = Decision(name, position, roles.get(name), inspection.profiles[position], options, habits)
        try:
            columns.append(decision.column())
        except Unreadable as problem:
            problems.append((decision, problem))
        for guess, detail in decision.guesses.items():
            by_column.setdefault(guess, {})[name] = detail
        if name != inspection.header[position]:
            by_column.setdefault("named_columns", {})[name] = inspection.header[position]
    _refuse(problems, locate)
    facts = {name: min(seen) if len(seen) == 1 else sorted(seen) for name, seen in inspection.facts.items()}
    guesses = {**dict(sorted(facts.items())), **dict(sorted((+inspection.counts).items())), **by_column}
    return Plan(columns, drop_totals, guesses, account.notes(guesses))


def planned(
    inspection: Inspection, files: int, options: ReadOptions, needs: Needs, locate: Locate
) -> tuple[Plan, Rereading]:
    """`plan_for`, and a way to tell from the same inspection whether other needs get the same columns."""
    plan, header = plan_for(deepcopy(inspection), files, options, needs, locate), inspection.header

    def ids(some: Needs) -> set[str]:
        return {name for name, role in some.roles(header).items() if role == "id" and options.missing}

    def for_needs(other: Needs) -> Account | None:
        if ids(other) != ids(needs) or any(each.found_in(header) < len(each.names) for each in (needs, other)):
            return None  # the inspection, or the choice of the header, may differ
        try:
            theirs = plan_for(deepcopy(inspection), files, options, other, lambda _: {})
        except InputError:
            return None
        return (theirs.guesses, theirs.notes) if theirs.columns == plan.columns else None

    return plan, for_needs


def _names(inspection: Inspection, needs: Needs) -> dict[int, str]:
    """A distinct name for each column, leaving out those with neither a name nor a value."""
    names: dict[int, str] = {}
    taken, seen, roles = set(inspection.header), set(), needs.roles(inspection.header)
    for position, (name, profile) in enumerate(zip(inspection.header, inspection.profiles, strict=True)):
        if not name and not profile.shapes:
            continue
        if name in seen and name in roles:
            raise InputError(f"{inspection.file!r} has two columns named {name!r}. Rename one.")
        if not name or name in seen:
            name = f"{name or 'column'}_{position + 1}"
            while name in taken:
                name += "_"
        names[position] = name
        taken.add(name)
        seen.add(name)
    return names


def _refuse(problems: Sequence[tuple[Decision, Unreadable]], locate: Locate) -> None:
    if not problems:
        return
    places = locate({(decision.position, value) for decision, problem in problems for value in problem.values})
    messages = []
    for decision, problem in problems:
        shown = []
        for value in problem.values:
            place = places.get((decision.position, value))
            shown.append(repr(value[:60]) + (f" ({place})" if place else ""))
        messages.append(f"The {decision.role} {decision.name!r} {problem.cause}: {', '.join(shown)}. {problem.remedy}")
    refuse(messages)


MOST_THREADS = 8


def typed_table(cells: Sequence[Cells], options: ReadOptions, needs: Needs, locate: Locate) -> Loaded:
    """`cells` has one entry per file."""
    parts = [part for whole in cells for part in whole.slices()]
    with ThreadPoolExecutor(min(pa.cpu_count(), MOST_THREADS)) as threads:
        inspection = merged(list(threads.map(lambda part: inspect_cells(part, options, needs), parts)))
        plan, for_needs = planned(inspection, len(cells), options, needs, locate)
        batches = list(chain.from_iterable(threads.map(lambda part: list(plan.batches(part)), parts)))
    return Loaded(pa.Table.from_batches(batches, plan.schema), plan.guesses, plan.notes, for_needs=for_needs)
