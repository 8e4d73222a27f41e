"""The rules of docs/rules.md for a table that has types already, and what its columns declare beyond their values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import Block, Scan, Table, contiguous
from subcure_spark.engine.values import COLLATED, as_floats, checked_text, decoded, kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.cell_counts import CellCounts, profile_of
from subcure_spark.io.read.cells.column_types import Decision, Habits, Unreadable
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.spellings import gap_pattern
from subcure_spark.io.read.cells.strings import null_where, text_array, trimmed
from subcure_spark.io.read.formats.known import FORMATS
from subcure_spark.io.read.source import Guesses, Source
from subcure_spark.spec.claim import STORED, ColumnRoles
from subcure_spark.spec.levels import NOTHING_DECLARED, Declaration, Declarations, Stored
from subcure_spark.spec.names import find_column, listing, matching_columns
from subcure_spark.spec.read_options import ReadOptions

# Readies a table for the audit's passes. A reader calls it before a pass of its own, so Spark computes the rows once.
Hold = Callable[[Table, Declarations], object]
View = Callable[[Mapping[str, tuple[str, ...]], str | None], Table]


def categorical_columns(schema: pa.Schema) -> list[str]:
    """pandas categoricals and Polars enums. Any other dictionary is only a way to store values."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    of_pandas = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    return [field.name for field in schema if field.name in of_pandas or getattr(field.type, "ordered", False)]


def declarations(table: pa.Table, categorical: list[str]) -> dict[str, Declaration]:
    """One row is enough, as its dictionaries have all the levels. Parquet keeps no order of numeric levels."""
    found = {field.name: Declaration(zone=field.type.tz) for field in table.schema if getattr(field.type, "tz", None)}
    for name in table.column_names:
        kind = table[name].type
        if name in categorical or (pa.types.is_dictionary(kind) and kind_of(kind) != "text"):
            column = contiguous(table[name])
            is_listed = name in categorical and pa.types.is_dictionary(kind) and kind_of(kind) != "other"
            found[name] = Declaration(True, tuple(column.dictionary.drop_null().to_pylist()) if is_listed else ())
    return found


@dataclass(frozen=True)
class Changes:
    """What a question changes in a table, in this order."""

    fields: Mapping[str, tuple[str, ...]]  # new columns, each with its path into a struct
    collated: Sequence[str] = ()  # text that has a role, and that Spark does not compare byte by byte
    texts: Sequence[Column] = ()  # text that has a role, and is read otherwise than it is stored
    gapped: Sequence[str] = ()  # the others to which --missing applies
    zeroed: Sequence[str] = ()  # where a missing value is zero
    guesses: dict[str, Any] = field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return bool(self.fields or self.collated or self.texts or self.gapped or self.zeroed)


class TypedReading:
    """Finds the changes for any question. Text that has a role is read as in a text file, which takes a pass.

    `view` makes a table with some columns, each given by its path, and the rows that satisfy a condition.
    """

    def __init__(self, source: Source, view: View, options: ReadOptions) -> None:
        self.schema, self.view, self.declared, self.options = source.table.schema, view, source.declared, options
        known = FORMATS.get(source.guesses.get("format", ""))
        self.has_cells = bool(known and known.has_cells)  # so that a reader has chosen the types
        self.passes = 0
        self._profiles: dict[str | None, dict[tuple[str, bool], CellCounts]] = {}

    def __call__(self, needs: ColumnRoles) -> Changes:
        options, stored = self.options, [name for name in self.schema.names if not name.startswith(STORED)]
        found = (_field(self.schema, name.split(".")) for name in needs.names if not matching_columns(name, stored))
        nested = {".".join(path): (path, kind) for path, kind in filter(None, found)}
        fields = {name: path for name, (path, _) in nested.items()}
        kinds = {name: kind_of(self.schema.field(name).type) for name in stored}
        kinds |= {name: kind_of(kind) for name, (_, kind) in nested.items()}
        for name in options.numeric or ():
            find_column(name, list(kinds), "--numeric column")
        zeroed = []
        if options.missing_outcome == "zero":
            if needs.outcome is None:
                raise InputError("--missing-outcome zero needs an outcome that is one column.")
            zeroed = matching_columns(needs.outcome, list(kinds))
        if self.has_cells:
            return Changes({}, zeroed=[name for name in zeroed if kinds[name] != "text"])
        roles = needs.roles(list(kinds))
        read = {
            name: role for name, role in roles.items() if kinds[name] == "text" and self._is_read(name, role, needs)
        }
        collated = [name for name in read if self._is_collated(name) and needs.rules > 2]
        # The rows outside `where` may be very many. They are looked at only if some text must be converted.
        for where in dict.fromkeys([None if "outcome" in read.values() else needs.where, None]):
            texts, guesses = self._texts(read, fields, "number" in kinds.values(), needs.rules, where)
            if not texts:
                break
        done = {column.name: kind_of(column.type) for column in texts}
        plain = (name for name, kind in kinds.items() if options.missing and kind in ("number", "text"))
        gapped = [name for name in plain if roles.get(name) != "id" and name not in done]
        return Changes(
            fields,
            collated,
            texts,
            gapped,
            [name for name in zeroed if (kinds | done)[name] in ("number", "boolean")],
            guesses,
        )

    def accounted(self, source: Source, changes: Changes, names: Sequence[str] = ()) -> Source:
        """The source with these changes made, and now with their account. `names` are its stored ones."""

        def again(other: ColumnRoles) -> Guesses | None:
            refuse_repeated(names, other)
            return theirs.guesses if (theirs := self(other)) == changes else None

        stored = how_stored(source.table.schema, source.cells, changes, self.options)
        return replace(source, stored=stored).guessing(changes.guesses, again)

    def _is_collated(self, name: str) -> bool:
        return name in self.schema.names and COLLATED in (self.schema.field(name).metadata or {})

    def _is_read(self, name: str, role: str, needs: ColumnRoles) -> bool:
        """Ids and value labels stay as they are."""
        is_labelled = bool(self.declared.get(name, NOTHING_DECLARED).aliases)
        return role == "outcome" or (needs.rules > 2 and role != "id" and not is_labelled)

    def _texts(
        self,
        roles: Mapping[str, str],
        fields: Mapping[str, tuple[str, ...]],
        has_numbers: bool,
        rules: int,
        where: str | None,
    ) -> tuple[list[Column], dict[str, Any]]:
        def is_labels(name: str) -> bool:
            is_declared = roles[name] == "confounder" and self.declared.get(name, NOTHING_DECLARED).is_categorical
            return is_declared or roles[name] in ("treatment", "group", "categorical")

        wanted, profiles = [(name, is_labels(name)) for name in roles], self._profiles.setdefault(where, {})
        if new := tuple(each for each in wanted if each not in profiles):
            table = self.view({name: fields.get(name, (name,)) for name, _ in new}, where)
            counted = table.scan(_count_cells(new, self.options, rules), "reading the columns of text")
            profiles.update(zip(new, counted, strict=True))
            self.passes += 1
        columns, guesses = [], dict[str, Any]()
        for name, as_labels in wanted:
            profile, habits = profiles[name, as_labels], Habits(None, None, False, False, rules)
            options = replace(self.options, spellings="keep") if self._is_collated(name) else self.options
            decision = Decision(name, 0, roles[name], profile, options, habits)
            try:
                column = decision.as_labels() if as_labels else decision.in_typed_table(has_numbers)
            except Unreadable as problem:
                raise InputError(problem.message(decision, {})) from None
            is_text = pa.types.is_string(column.type)
            if not is_text or (rules > 2 and (column.padded or column.missing or column.merged)):
                columns.append(column)
            for kind, detail in (
                decision.guesses | ({} if is_text else {"text_as_numbers": kind_of(column.type)})
            ).items():
                guesses.setdefault(kind, {})[name] = detail
        return columns, guesses


def _field(fields: Any, names: Sequence[str]) -> tuple[tuple[str, ...], pa.DataType] | None:
    """The path that these names spell, and the type at its end."""
    types = {field.name: field.type for field in fields}
    if len(found := matching_columns(names[0], list(types))) != 1:
        return None
    if len(names) == 1:
        return (found[0],), types[found[0]]
    inner = _field(types[found[0]], names[1:]) if pa.types.is_struct(types[found[0]]) else None
    return inner and ((found[0], *inner[0]), inner[1])


def refuse_repeated(names: Sequence[str], needs: ColumnRoles) -> None:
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


def _count_cells(wanted: Sequence[tuple[str, bool]], options: ReadOptions, rules: int) -> Scan[list[CellCounts]]:
    """Each column comes with whether it holds labels."""
    gaps, kept = gap_pattern(options.missing or ()), options.not_missing or ()

    def counts(block: Block) -> list[CellCounts]:
        texts = (checked_text(name, contiguous(block[name])).drop_null().cast(pa.string()) for name, _ in wanted)
        return [profile_of(cells, gaps, kept, rules, each[1]) for cells, each in zip(texts, wanted, strict=True)]

    def merge(parts: list[list[CellCounts]]) -> list[CellCounts]:
        for part in parts[1:]:
            for whole, own in zip(parts[0], part, strict=True):
                whole.add(own)
        return parts[0]

    return Scan([name for name, _ in wanted], counts, merge)


def converted(column: Column, values: pa.Array) -> pa.Array:
    return column(contiguous(values).cast(pa.string()))


def how_stored(schema: pa.Schema, cells: Sequence[Column], changes: Changes, options: ReadOptions) -> dict[str, Stored]:
    """For each column of the table as it is read. A text file's numbers and dates count as stored with their type."""
    found, missing = {}, tuple(options.missing or ())
    texts = {column.name: column for column in cells if pa.types.is_string(column.type)}
    texts |= {column.name: column for column in changes.texts}
    for name, kind in zip(schema.names, map(kind_of, schema.types), strict=True):
        stored = Stored(changes.fields.get(name, ()), collated=name in changes.collated)
        if column := texts.get(name):
            is_testable = kind == "text" or (kind == "number" and not column.decimal and column.type != pa.bool_())
            spelling = {"padded": column.padded, "missing": column.missing, "merged": column.merged}
            stored = replace(stored, is_text=True, is_testable=is_testable, **cast(Any, spelling))
        elif kind == "text":
            stored = replace(stored, is_text=True, missing=missing, any_case=True)
        elif kind == "number":
            stored = replace(
                stored,
                missing=tuple(repr(code).removesuffix(".0") for code in missing_numbers(missing) if np.isfinite(code)),
            )
        found[name] = stored
    return found


def columns_at(data: pa.Table, paths: Mapping[str, tuple[str, ...]]) -> dict[str, pa.ChunkedArray]:
    return {name: pc.struct_field(data[first], path) if path else data[first] for name, (first, *path) in paths.items()}


def changed_table(data: pa.Table, changes: Changes, options: ReadOptions) -> pa.Table:
    columns = dict(zip(data.column_names, data.columns, strict=True)) | columns_at(data, changes.fields)
    columns |= {column.name: converted(column, columns[column.name]) for column in changes.texts}
    columns |= {name: without_missing(contiguous(columns[name]), options.missing or ()) for name in changes.gapped}
    for name in changes.zeroed:
        values = as_floats(contiguous(columns[name]))
        columns[name] = pa.array(np.where(np.isnan(values), 0, values))
    return pa.table(columns)
