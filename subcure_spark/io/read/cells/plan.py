"""From text cells to the typed table, with an account of every guess."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.local import LocalTable
from subcure_spark.errors import InputError, refuse
from subcure_spark.io.read.cells.column_types import Decision, Unreadable, habits_of
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.inspection import Cells, Inspection, inspect_cells, merged, split_totals, total_pattern
from subcure_spark.io.read.cells.spellings import gap_pattern
from subcure_spark.io.read.cells.strings import matches, text_array
from subcure_spark.io.read.source import Guesses, Rereading, Source
from subcure_spark.spec.claim import RULES, STORED, ColumnRoles
from subcure_spark.spec.read_options import ReadOptions

MOST_TOTALS = 0.25  # of the rows. More are a category
Cell = tuple[int, str]  # a column's position, and a value in it
Locate = Callable[[set[Cell]], Mapping[Cell, str]]


@dataclass(frozen=True)
class Plan:
    columns: Sequence[Column]
    totals: str | None  # the pattern of the first cell of rows that are dropped
    guesses: dict[str, Any]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.type) for column in self.columns])

    def batches(self, cells: Cells) -> Iterator[pa.RecordBatch]:
        for piece in cells.pieces():
            rows = piece if self.totals is None else split_totals(piece, self.totals)[0]
            arrays = [column(rows[column.position]) for column in self.columns]
            yield pa.RecordBatch.from_arrays(arrays, schema=self.schema)


def plan_for(inspection: Inspection, files: int, options: ReadOptions, needs: ColumnRoles, locate: Locate) -> Plan:
    """`locate` says where some cells are. It is called only to word an error."""
    if not (rows := inspection.counts.pop("rows", 0)):
        raise InputError(f"{inspection.file!r} has column names but no rows. Export the table again.")
    # A label that occurs more than once in a file is an ordinary category.
    drop_totals = 0 < inspection.counts["totals_rows"] <= files and not options.keep_totals or options.drop_totals
    if not drop_totals:
        inspection.counts["kept_totals"] += inspection.counts.pop("totals_rows", 0)
        for profile, of_totals in zip(inspection.profiles, inspection.totals, strict=True):
            profile.add(of_totals)
    if (
        0 < (doubtful := inspection.counts.pop("kept_totals", 0)) <= MOST_TOTALS * rows
        and needs.rules > 2
        and not options.keep_totals
    ):
        raise InputError(
            f"In {doubtful:,} of the rows of {inspection.file!r}, the first cell looks like that of a total or a "
            "subtotal. Pass --drop-totals if those rows are sums of others, or --keep-totals if they are data."
        )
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
            by_column.setdefault(guess, {})[name] = detail if name in roles else _without_values(guess, detail)
        if name != inspection.header[position]:
            by_column.setdefault("named_columns", {})[name] = inspection.header[position]
    _refuse(problems, locate)
    facts = {name: min(seen) if len(seen) == 1 else sorted(seen) for name, seen in inspection.facts.items()}
    guesses = {**dict(sorted(facts.items())), **dict(sorted((+inspection.counts).items())), **by_column}
    if needs.stored:
        plain = replace(options, missing=None, spellings="keep")
        for position, name in names.items():
            own = inspection.profiles[position]
            is_text = needs.stored == "cells" and not habits.workbook
            columns.append(
                _as_stored(Decision(name, position, None, own, plain, replace(habits, rules=RULES)), is_text)
            )
    return Plan(columns, total_pattern(options) if drop_totals else None, guesses)


def _without_values(guess: str, detail: Any) -> Any:
    """For a column without a role. Of a number, only the form is shown."""
    if guess == "merged_labels":
        return {}
    return re.sub(r"\d", "9", detail) if guess.startswith(("assumed", "decimal", "trailing")) else detail


def _as_stored(decision: Decision, is_text: bool) -> Column:
    """With a type only where that loses nothing. Among numbers, the usual words for no value are null."""
    column = None if is_text else decision.column()
    if (
        column is None
        or pa.types.is_string(column.type)
        or "units_dropped" in decision.guesses
        or not decision.profile.shapes
        or not pc.all(matches(text_array(column.missing), gap_pattern(())), min_count=0).as_py()
    ):
        column = Column(decision.name, decision.position, pa.string(), missing=("",))
    return replace(column, name=STORED + column.name)


def planned(
    inspection: Inspection, files: int, options: ReadOptions, needs: ColumnRoles, locate: Locate
) -> tuple[Plan, Rereading]:
    """`plan_for`, and a way to tell from the same inspection whether other needs get the same columns."""
    plan, header = plan_for(deepcopy(inspection), files, options, needs, locate), inspection.header

    def ids(some: ColumnRoles) -> set[str]:
        return {name for name, role in some.roles(header).items() if role == "id" and options.missing}

    def again(other: ColumnRoles) -> Guesses | None:
        if ids(other) != ids(needs) or any(each.found_in(header) < len(each.names) for each in (needs, other)):
            return None  # the inspection, or the choice of the header, may differ
        try:
            theirs = plan_for(deepcopy(inspection), files, options, other, lambda _: {})
        except InputError:
            return None
        return theirs.guesses if theirs.columns == plan.columns else None

    return plan, again


def _names(inspection: Inspection, needs: ColumnRoles) -> dict[int, str]:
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
    refuse([problem.message(decision, places) for decision, problem in problems])


MOST_THREADS = 8


def typed_table(cells: Sequence[Cells], options: ReadOptions, needs: ColumnRoles, locate: Locate) -> Source:
    """`cells` has one entry per file."""
    parts = [part for whole in cells for part in whole.slices()]
    with ThreadPoolExecutor(min(pa.cpu_count(), MOST_THREADS)) as threads:
        inspection = merged(list(threads.map(lambda part: inspect_cells(part, options, needs), parts)))
        plan, again = planned(inspection, len(cells), options, needs, locate)
        batches = list(chain.from_iterable(threads.map(lambda part: list(plan.batches(part)), parts)))
    table = LocalTable(pa.Table.from_batches(batches, plan.schema))
    return Source(table, cells=plan.columns).guessing(plan.guesses, again)
