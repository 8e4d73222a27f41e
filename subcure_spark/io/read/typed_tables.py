"""The rules of docs/input.md for a table that has types already: a frame, Parquet, or a catalog table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block, Table, contiguous
from subcure_spark.engine.values import as_floats, decoded, kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.cell_counts import CellCounts, profile_of
from subcure_spark.io.read.cells.column_types import Decision, Habits, Unreadable
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.labels import gap_pattern
from subcure_spark.io.read.cells.strings import null_where, text_array, trimmed
from subcure_spark.spec.names import listing, matching_columns
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions


@dataclass(frozen=True)
class Changes:
    """What a question changes in a table."""

    fields: Mapping[str, tuple[str, ...]]  # new columns, each with its path into a struct
    numbers: tuple[str, ...]  # text whose role needs numbers
    gapped: tuple[str, ...]  # the others to which --missing applies
    rules: int

    @classmethod
    def of(cls, schema: pa.Schema, options: ReadOptions, needs: Needs) -> "Changes":
        found = (_field(schema, name.split(".")) for name in needs.names if not matching_columns(name, schema.names))
        fields = {".".join(path): (path, kind) for path, kind in filter(None, found)}
        types = {field.name: field.type for field in schema} | {name: kind for name, (_, kind) in fields.items()}
        roles = needs.roles(list(types))
        numbers = tuple(
            name for name, kind in types.items() if roles.get(name) == "outcome" and kind_of(kind) == "text"
        )
        plain = (name for name, kind in types.items() if options.missing and kind_of(kind) in ("number", "text"))
        gapped = tuple(name for name in plain if roles.get(name) != "id" and name not in numbers)
        return cls({name: path for name, (path, _) in fields.items()}, numbers, gapped, needs.rules)

    def __bool__(self) -> bool:
        return bool(self.fields or self.numbers or self.gapped)


def _field(fields: Any, names: Sequence[str]) -> tuple[tuple[str, ...], pa.DataType] | None:
    """The path that these names spell, and the type at its end."""
    types = {field.name: field.type for field in fields}
    if len(found := matching_columns(names[0], list(types))) != 1:
        return None
    if len(names) == 1:
        return (found[0],), types[found[0]]
    inner = _field(types[found[0]], names[1:]) if pa.types.is_struct(types[found[0]]) else None
    return inner and ((found[0], *inner[0]), inner[1])


def refuse_repeated(names: Sequence[str], needs: Needs) -> None:
    """Columns without a role may share a name."""
    if repeated := sorted(name for name in needs.roles(names) if names.count(name) > 1):
        raise InputError(f"More than one column is named {listing(repeated)}. Rename or drop the copies.")


def missing_numbers(spellings: Sequence[str]) -> list[float]:
    found = []
    for spelling in spellings:
        try:
            found.append(float(Decimal(spelling)))
        except (InvalidOperation, ValueError):
            continue
    return found


def without_missing(values: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """Text matches in any letter case, and a number by its value."""
    plain = decoded(values)
    if kind_of(values.type) == "text":
        gaps = pc.is_in(pc.utf8_lower(trimmed(plain.cast(pa.string()))), text_array(map(str.lower, spellings)))
    else:
        codes = pa.array(missing_numbers(spellings), pa.float64())
        codes = codes.cast(plain.type, safe=False).cast(pa.float64()) if plain.type == pa.float32() else codes
        gaps = pc.is_in(pa.array(as_floats(plain)), codes)
    return null_where(values, gaps) if pc.any(gaps).as_py() else values


@dataclass(frozen=True)
class _CountCells:
    """A kernel."""

    columns: tuple[str, ...]
    options: ReadOptions

    def __call__(self, block: Block) -> list[CellCounts]:
        gaps, kept = gap_pattern(self.options.missing or ()), self.options.not_missing or ()
        return [profile_of(cells_of(block[name]), gaps, kept) for name in self.columns]

    def merge(self, parts: list[list[CellCounts]]) -> list[CellCounts]:
        for part in parts[1:]:
            for total, counts in zip(parts[0], part, strict=True):
                total.add(counts)
        return parts[0]


def cells_of(values: pa.Array) -> pa.Array:
    return contiguous(values).cast(pa.string()).fill_null("")


def number_columns(table: Table, changes: Changes, options: ReadOptions) -> tuple[list[Column], dict[str, Any]]:
    """How text becomes numbers, by the rules for a text file, and what was guessed. It takes one pass."""
    names, habits = changes.numbers, Habits(None, None, False, False, changes.rules)
    columns: list[Column] = []
    guesses: dict[str, Any] = {}
    profiles = table.scan(_CountCells(names, options), "finding the columns' types") if names else []
    for name, profile in zip(names, profiles, strict=True):
        decision = Decision(name, 0, "outcome", profile, options, habits)
        try:
            column = decision.column()
        except Unreadable as problem:
            raise InputError(f"Column {name!r} {problem.cause}: {listing(problem.values)}. {problem.remedy}") from None
        if kind_of(column.type) in ("number", "boolean"):
            columns.append(column)
            for kind, detail in {**decision.guesses, "text_as_numbers": kind_of(column.type)}.items():
                guesses.setdefault(kind, {})[name] = detail
    return columns, guesses


def changed_table(data: pa.Table, changes: Changes, options: ReadOptions) -> tuple[pa.Table, dict[str, Any]]:
    for name, (column, *path) in changes.fields.items():
        data = data.append_column(name, pc.struct_field(data[column], path))
    columns, guesses = number_columns(LocalTable(data.select(changes.numbers)), changes, options)
    new = {column.name: column(cells_of(data[column.name])) for column in columns}
    new |= {name: without_missing(contiguous(data[name]), options.missing or ()) for name in changes.gapped}
    return pa.table([new.get(name, data[name]) for name in data.column_names], data.column_names), guesses
