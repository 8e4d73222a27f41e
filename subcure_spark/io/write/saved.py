"""The result folder: report.html, removed/ and result.json."""

import json
from collections.abc import Callable, Mapping

from subcure_spark.engine.fingerprint import fingerprint
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError
from subcure_spark.io.write.folders import Check, Folder, FolderLayout, Pieces
from subcure_spark.results.schema import FORMAT, Record, upgrade

RESULT = FolderLayout(cover="report.html", data="removed", manifest="result.json")


def to_json(record: Mapping[str, object]) -> str:
    return json.dumps(record, indent=2, allow_nan=False, default=str)


def content_fingerprint(rows: Table) -> str:
    return str(rows.scan(fingerprint(key_columns(None, rows.schema.names))))


def write_folder(
    folder: Folder,
    layout: FolderLayout,
    cover: str,
    rows: Pieces,
    manifest: Callable[[Table], Mapping[str, object]],
    check: Check,
) -> None:
    """`manifest` sees the rows as they were written, and may refuse them."""
    with folder.replacing(layout, check) as staging:
        staging.write_text(layout.cover, cover)
        staging.write_rows(layout.data, rows)
        staging.write_text(layout.manifest, to_json(manifest(staging.read_rows(layout.data))) + "\n")


def read_result(folder: Folder) -> tuple[Record, Table]:
    """result.json, and the removed rows that it vouches for."""
    record = folder.read_manifest(RESULT)
    if record is None:
        raise InputError(
            f"{folder.place} has no complete result.json. Name a folder that `subcure repair --out` wrote."
        )
    if record.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder.place} has format {record.get('format')!r}; this release reads 1 to {FORMAT}. Upgrade subcure."
        )
    removed = folder.read_rows(RESULT.data)
    if content_fingerprint(removed) != record["fingerprints"]["removed"]:
        raise InputError(
            f"removed/ in {folder.place} does not match its result.json: it was edited, or a run was cut short. "
            "Run the repair again."
        )
    return upgrade(record), removed
