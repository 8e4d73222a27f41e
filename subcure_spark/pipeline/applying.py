"""`subcure apply`: write a table without a saved repair's rows."""

from dataclasses import asdict
from pathlib import PurePath

import numpy as np

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.identity import KeyCounts, KeySelection, key_columns
from subcure_spark.engine.scan import EVERY_COPY, Both, Selection, Table
from subcure_spark.engine.selected import CountSelected
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.io.places import table_name
from subcure_spark.io.read.source import open_source
from subcure_spark.io.write.export import check_export, export
from subcure_spark.io.write.folders import Pieces
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import read_result
from subcure_spark.pipeline.preparing import fingerprint_columns
from subcure_spark.results.schema import PatternRecord, Record
from subcure_spark.results.wording import rows
from subcure_spark.search.units.membership import ListUnits, UnitSelection
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.options import build
from subcure_spark.spec.query import Query, bind, model_columns, unit_of, with_unit
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.requests import ApplyRequest


def apply_repair(request: ApplyRequest, reading: ReadOptions) -> str:
    """Returns the summary."""
    assert request.result is not None and request.input is not None and request.out is not None
    catalog = any(table_name(place) is not None for place in (request.input, request.out))
    record, removed = read_result(open_folder(request.result, lambda: spark_session(catalog)))
    if record["status"] == "not_found":
        raise InputError(
            f"{request.result} holds the closest attempt (not_found), which does not meet its target. "
            "Only a repair can be applied."
        )
    query, settings = Query(**record["query"]), record["settings"]
    query = with_unit(query, settings.get("unit"))
    needs = Needs.of(query, settings["id"])
    saved = record["input"]["options"] if _kind(record["input"]["source"]) == _kind(request.input) else {}
    reading = build(
        ReadOptions,
        saved | {key: value for key, value in asdict(reading).items() if value is not None and value is not False},
    )
    source = open_source(request.input, request.engine, settings["where"], reading, needs, catalog)
    check_export(request.out, request.overwrite, source, [*source.places(), request.result])

    table = source.table
    query, id_column = bind(query, None if record["pattern"] else settings["id"], table.schema.names)
    if record["pattern"]:
        selection, deleted, total = _matching(table, record["pattern"], query)
    else:
        selection, deleted, total = _same_rows(table, record, removed, query, id_column)

    def verify(written: int) -> None:
        if written != total + table.rows_outside() - deleted:
            raise DataChangedError("The table changed while it was being written. Apply the repair to a snapshot.")

    notes = export(request.out, Pieces.of(table, selection, removed=False), source, verify)
    return "\n".join([f"Wrote {request.out} without {rows(deleted)} of {total:,}.", *source.notes, *notes])


def _kind(place: str | None) -> list[str]:
    return PurePath((place or "").lower()).suffixes[-1:]


def _same_rows(
    table: Table, record: Record, removed: Table, query: Query, id_column: str | None
) -> tuple[Selection, int, int]:
    selection: Selection
    if (unit := unit_of(query)) is not None:
        keys = removed.scan(ListUnits(str(record["settings"]["unit"])))
        selection = UnitSelection(unit, keys, Complete(model_columns(query), query.weights))
    else:
        keys, counts = removed.scan(KeyCounts(key_columns(record["settings"]["id"], removed.schema.names)))
        quota = counts if id_column is None else np.full(len(keys), EVERY_COPY)
        selection = KeySelection(key_columns(id_column, table.schema.names), keys, quota)
    fingerprint = Fingerprint(fingerprint_columns(query, id_column, table.schema.names))
    digest, matches = table.scan(Both(fingerprint, CountSelected(selection)), "comparing the data")
    if str(digest) != record["fingerprints"]["input"] or matches < record["removed"]:
        then = record["rows"] + record["rows_excluded"]
        change = "its values differ" if digest.rows == then else f"it has {rows(digest.rows)}, not {then:,}"
        raise DataChangedError(
            f"This is different data from what the repair was found on: {change}. A repair of rows holds only for "
            "its own data, so run `subcure repair` on this table. If it is the same file, read it with the same flags."
        )
    return selection, record["removed"], digest.rows


def _matching(table: Table, pattern: PatternRecord, query: Query) -> tuple[Selection, int, int]:
    from subcure_spark.search.patterns.predicates import saved_selection

    selection = saved_selection(pattern, table.schema, Complete(model_columns(query), query.weights))
    digest, matches = table.scan(Both(Fingerprint(()), CountSelected(selection)), "matching the pattern")
    return selection, matches, digest.rows
