"""`subcure apply`: write a table without a saved repair's rows, or with its new outcomes."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import PurePath
from typing import Any, cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.identity import KeySelection, count_selected, fingerprint, key_columns, key_counts
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import EVERY_COPY, Selection, Table, named
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import DataChangedError, InputError, SubcureError, explaining_memory, without_secrets
from subcure_spark.estimators.registry import model_named
from subcure_spark.io.folders import Pieces
from subcure_spark.io.places import table_name
from subcure_spark.io.read.formats.known import MEANING_OPTIONS
from subcure_spark.io.read.formats.parquet import is_row_label
from subcure_spark.io.read.opening import open_source
from subcure_spark.io.read.source import Source
from subcure_spark.io.write.edited import NEW_VALUE, Changes, edited
from subcure_spark.io.write.export import SEPARATORS, check_export, export
from subcure_spark.io.write.results import open_folder, read_result
from subcure_spark.pipeline.binding import bind_to, fingerprint_columns, resolve, two_arms, unit_in
from subcure_spark.results.record import PatternRecord, Record, as_analysed
from subcure_spark.results.wording import rows
from subcure_spark.search.units.scoring import UnitSelection, list_units
from subcure_spark.spec.claim import RULES, STORED, ColumnRoles, needs_of_both
from subcure_spark.spec.fields import build
from subcure_spark.spec.names import find_column
from subcure_spark.spec.options import ESTIMATORS, ApplyRequest, Options
from subcure_spark.spec.query import IN_A_FORMULA, Query, unit_of, with_unit
from subcure_spark.spec.read_options import ReadOptions

_FROM_A_FORMULA = ("formula", "treatment", "treated", "continuous", "combination")


@explaining_memory()
def apply_repair(reading: ReadOptions, request: ApplyRequest) -> str:
    """Returns the summary."""
    assert request.result is not None and request.input is not None and request.out is not None
    catalog = any(table_name(place) is not None for place in (request.input, request.out))
    record, removed = read_result(open_folder(request.result, lambda: spark_session(catalog)))
    if record.status == "not_found":
        raise InputError(
            f"{request.result} holds the closest attempt (not_found), which does not meet its target. "
            "Only a repair can be applied."
        )
    if request.events is not None and not record.settings["on"]:
        raise InputError(f"{request.result} is no repair of events. Leave --events out.")
    others, request = [request.input], replace(request, input=request.events or request.input)
    assert request.input is not None and request.out is not None
    given = {key: value for key, value in asdict(reading).items() if value is not None and value is not False}
    saved, rules = _saved_options(record, request.input), record.input["rules"]
    new_values = None
    if record.edits is not None:
        saved_rows = pa.concat_tables(removed.stream(KeySelection.nothing(), removed=False))
        new_values, removed = saved_rows[NEW_VALUE].to_numpy(), LocalTable(saved_rows.drop_columns(NEW_VALUE))
    locate = partial(
        _find_by_saved_rows if "compared" in record.input else _find_saved_rows, request, catalog, record, removed
    )
    try:  # the newest rules lose least, and they serve wherever they give the same rows
        source, selection, deleted, total = locate(
            build(ReadOptions, saved | given), rules if record.pattern else RULES
        )
    except SubcureError:
        guessed = record.input["guessed"].get("encoding") if "encoding" in saved else None
        as_read = saved | ({"encoding": guessed} if isinstance(guessed, str) else {}) | given
        is_same_encoding = as_read.get("encoding") in (None, "utf-8", (saved | given).get("encoding"))
        if (record.pattern or rules == RULES) and is_same_encoding:
            raise
        source, selection, deleted, total = locate(build(ReadOptions, as_read), rules)
    source, table = replace(source, aliases=[*source.aliases, *others]), source.table

    def verify(written: int) -> None:
        if written != total + table.rows_outside() - deleted * (new_values is None):
            raise DataChangedError("The table changed while it was being written. Apply the repair to a snapshot.")

    if new_values is None:
        pieces, how = _kept_as_stored(source, selection), "without"
    else:
        changes = _changes(cast(LocalTable, removed), new_values, record.settings["id"], tuple(selection.columns))
        outcome = find_column(record.query["outcome"], _read_columns(table), "outcome")
        frame = edited(source, outcome, changes, (saved | given).get("decimal"))
        pieces, how = _as_stored(source, frame), "with new outcomes in"
    notes = export(request.out, pieces, source, verify, partial(_check, request, source))
    return "\n".join(
        [f"Wrote {without_secrets(request.out)} {how} {rows(deleted)} of {total:,}.", *source.notes, *notes]
    )


def _changes(saved: LocalTable, values: np.ndarray, id_column: str | None, columns: tuple[str, ...]) -> Changes:
    counting = key_counts(key_columns(id_column, saved.schema.names))
    found = {
        value: LocalTable(saved.data.filter(values == value)).scan(counting) for value in np.unique(values).tolist()
    }
    return [(KeySelection(columns, *keys), value) for value, keys in found.items()]


def _check(request: ApplyRequest, source: Source) -> None:
    check_export(str(request.out), request.overwrite, source, [*source.places(), str(request.result)])


def _saved_options(record: Record, place: str) -> dict[str, object]:
    """Those that say what values mean hold for any source, and the others for one of the same kind."""
    saved, source = dict(record.input["options"]), record.input["source"]
    if source is None or without_secrets(source) != without_secrets(place):
        saved["table_version"] = None
    names = saved if _kind(source) == _kind(place) else MEANING_OPTIONS
    return {name: saved[name] for name in names if name in saved}


def _find_saved_rows(
    request: ApplyRequest, catalog: bool, record: Record, removed: Table, reading: ReadOptions, rules: int
) -> tuple[Source, Selection, int, int]:
    """The input and the repair's rows in it, with their number and that of all rows."""
    assert request.out is not None
    settings, is_text = record.settings, PurePath(request.out).suffix.lower() in SEPARATORS
    query = with_unit(_as_asked(record.query), settings["unit"])
    needs = replace(ColumnRoles.of(query, settings["id"]), rules=rules, stored="cells" if is_text else "types")
    source = open_source(request.input, request.engine, settings["where"], reading, needs, catalog)
    _check(request, source)
    table, key = source.table, None if record.pattern else settings["id"]
    options = Options(id=key, unit=settings["unit"], estimator=settings["estimator"])
    query, options, formula, stored, _ = binding = bind_to(table, query, options, source.declared)
    by_row = ESTIMATORS[options.estimator].by_cohort  # which of a unit's rows count has changed between releases
    if "period" in model_named(options.estimator).roles and not by_row:
        among = resolve(table, binding, source.declared).among
    else:
        among = two_arms(table, query, formula, source.declared)
    query = formula.query if formula else query
    analysed = Complete(formula.columns if formula else stored, query.weights, among)
    if record.pattern:
        return source, *_matching(table, record.pattern, analysed)
    unit = None if by_row else unit_of(query)
    joint = record.joint  # such a repair also deletes rows that this claim leaves out
    selection = _selection_of(
        table, record, removed, unit, options.id, Complete((unit,)) if joint and unit else analysed
    )
    total = _check_same_rows(
        table, as_analysed(record), selection, fingerprint_columns(stored, options.id, _read_columns(table))
    )
    if joint:
        source, total = source.filtered(None), total + table.rows_outside()
    return source, selection, record.removed, total


def _find_by_saved_rows(
    request: ApplyRequest, catalog: bool, record: Record, removed: Table, reading: ReadOptions, rules: int
) -> tuple[Source, Selection, int, int]:
    """For events or a function. A pattern of events goes by its saved rows, as it may need the subjects."""
    settings, is_function = record.settings, "function" in record.query
    options = Options(id=settings["id"], on=settings["on"], unit=settings["unit"])
    if not is_function:
        needs = needs_of_both(_as_asked(record.query), options)[1]
    elif guide := record.query["guide"]:
        needs = ColumnRoles.of(with_unit(Query(**guide), options.unit), options.id)
    else:
        needs = ColumnRoles.listed([(options.id, "id"), (options.unit, "group")])
    needs = replace(needs, stored="cells" if PurePath(str(request.out)).suffix.lower() in SEPARATORS else "types")
    source = open_source(request.input, request.engine, None, reading, needs, catalog)
    _check(request, source)
    if is_function and record.pattern:
        return source, *_matching(source.table, record.pattern, Complete(()))
    names = _read_columns(source.table)
    key, *compared = (
        name and find_column(name, names, "audited column") for name in (settings["id"], *record.input["compared"])
    )
    selection = _selection_of(source.table, record, removed, None, key, Complete(()))
    return (
        source,
        selection,
        record.removed,
        _check_same_rows(source.table, record, selection, fingerprint_columns(compared, key, names)),
    )


def _read_columns(table: Table) -> list[str]:
    """Those that an audit sees."""
    return [name for name in table.schema.names if not name.startswith(STORED) and not is_row_label(name)]


def _kept_as_stored(source: Source, selection: Selection) -> Pieces:
    is_plain = source.restore is None and not any(name.startswith(STORED) for name in source.table.schema.names)
    if source.table.engine == "spark" and is_plain:
        return Pieces.of(source.table, selection, removed=False)
    return _as_stored(source, source.restored(source.origin.kept(selection)))


def _as_stored(source: Source, kept: Any) -> Pieces:
    stored = {
        i: name.removeprefix(STORED) for i, name in enumerate(source.table.schema.names) if name.startswith(STORED)
    }
    if source.table.engine == "local":
        named = kept.select(list(stored)).rename_columns(list(stored.values())) if stored else kept
        return Pieces(lambda: [named.replace_schema_metadata(kept.schema.metadata)])
    from subcure_spark.engine.spark.table import SparkTable

    if stored:
        kept = kept.toDF(*(f"c{i}" for i in range(len(kept.columns)))).select(*(f"c{i}" for i in stored))
    return Pieces.of(SparkTable(kept.toDF(*stored.values()) if stored else kept), KeySelection.nothing(), removed=False)


def _as_asked(saved: dict[str, Any]) -> Query:
    expanded = (*IN_A_FORMULA, *_FROM_A_FORMULA) if "formula" in saved else ()
    roles: dict[str, Any] = {name: value for name, value in saved.items() if name not in expanded}
    if not expanded:
        return Query(**roles)
    return Query.from_formula(saved["formula"], saved["treatment"], **roles)


def _kind(place: str | None) -> list[str]:
    return PurePath(without_secrets(place or "").lower()).suffixes[-1:]


def _selection_of(
    table: Table, record: Record, removed: Table, unit: str | None, id_column: str | None, analysed: Complete
) -> Selection:
    if unit is not None:
        return UnitSelection(
            unit, removed.scan(list_units(str(unit_in(removed.schema, record.settings["unit"]))))[0], analysed
        )
    keys, counts = removed.scan(key_counts(key_columns(record.settings["id"], removed.schema.names)))
    quota = counts if id_column is None else np.full(len(keys), EVERY_COPY)
    return KeySelection(key_columns(id_column, _read_columns(table)), keys, quota)


def _check_same_rows(table: Table, record: Record, selection: Selection, compared: tuple[str, ...]) -> int:
    """Returns the table's number of rows."""
    found = table.scan(named(digest=fingerprint(compared), matches=count_selected(selection)), "comparing the data")
    digest = found.digest
    if str(digest) != record.fingerprints["input"] or found.matches < record.removed:
        then = record.rows + record.rows_excluded
        version = record.input["guessed"].get("table_version")
        change = "its values differ" if digest.rows == then else f"it has {rows(digest.rows)}, not {then:,}"
        raise DataChangedError(
            f"This is different data from what the repair was found on: {change}. A repair of rows holds only for "
            "its own data, so run `subcure repair` on this table. If it is the same file, read it with the same flags."
            + (f" The repair read --table-version {version}." if version else "")
        )
    return digest.rows


def _matching(table: Table, pattern: PatternRecord, analysed: Complete) -> tuple[Selection, int, int]:
    from subcure_spark.search.patterns.predicates import saved_selection

    selection = saved_selection(pattern, table.schema, analysed)
    found = table.scan(named(digest=fingerprint(()), matches=count_selected(selection)), "matching the pattern")
    return selection, found.matches, found.digest.rows
