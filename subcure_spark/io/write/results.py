"""The folders that audits leave: a result's report.html, removed/ and result.json, and a batch's index."""

import json
import re
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from subcure_spark.engine.identity import fingerprint, key_columns
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError
from subcure_spark.io.folders import SIGNATURE, Check, Folder, FolderLayout, Pieces
from subcure_spark.io.local_folder import LocalFolder
from subcure_spark.io.places import local_path, refuse_overlap, table_name
from subcure_spark.results.record import FORMAT, Record, upgrade

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

RESULT = FolderLayout(cover="report.html", data="removed", manifest="result.json")
INDEX = "index.html"
LONGEST_NAME = 100  # bytes
_NOTICE = "<p>These audits are still running, or were cut short.</p>"
_SPECIAL = '/\\:*?"<>|%#{}[]'  # in a path, a URI or one of Hadoop's patterns


def open_folder(place: str, session: Callable[[], "SparkSession"], inputs: Sequence[str] = ()) -> Folder:
    """`session` gives a Spark session, and is called only for a remote place. What is written comes from `inputs`."""
    if table_name(place) is not None:
        raise InputError(
            f"{place} is a table, and this needs a folder or URI. Only `apply --out` and --history write tables."
        )
    if (path := local_path(place)) is not None:
        return LocalFolder(path, inputs)
    spark = session()
    from subcure_spark.io.spark_folder import spark_folder

    return spark_folder(spark, place)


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


def claim_place(out: str, name: str, earlier: Iterable[str]) -> str:
    """The claim's folder, which lies directly in `out` on every file system."""
    plain = name.isprintable() and name == name.strip() and not set(name) & set(_SPECIAL)
    if not plain or name[:1] in ("", ".", "_") or name.endswith(".") or len(name.encode()) > LONGEST_NAME:
        raise InputError(
            f"The name becomes a folder, so it takes 1 to {LONGEST_NAME} bytes and none of {' '.join(_SPECIAL)}. "
            "It may not begin with a space, a dot or _, nor end with a space or a dot. Rename the claim."
        )
    for other in (INDEX, RESULT.manifest, *earlier):
        if _folded(other) == _folded(name):
            raise InputError(f"Its folder could be taken for {other!r}. Rename the claim.")
    path = local_path(out)
    if path is not None and (path / name).is_symlink():
        raise InputError(f"{path / name} is a link, which may lead outside {out}. Remove it, or rename the claim.")
    return f"{out.rstrip('/')}/{name}" if path is None else str(path / name)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class BatchFolder:
    """From the first saved claim to the end, the index is a notice that names the run and its claims.

    A run may replace the claims of such an `unfinished` one. If that is still alive, it stops at its next save.
    Other entries of the folder are left alone.
    """

    def __init__(self, folder: Folder, overwrite: bool, inputs: Sequence[str]) -> None:
        refuse_overlap(folder.place, inputs)
        self.folder, self.overwrite = folder, overwrite
        self.unfinished: list[str] = []
        self._claims: list[str] = []
        self._run = ""
        self._check()

    def enrol(self, name: str) -> Callable[[], bool]:
        """Returns the claim's `resumes`."""
        self._claims.append(name)
        return partial(self._resumes, name)

    def finish(self, index: str) -> None:
        self.folder.replace_text(INDEX, index, self._check)

    def _resumes(self, name: str) -> bool:
        self._check()
        if not self._run:
            names = "/".join([run := uuid.uuid4().hex, *dict.fromkeys([*self.unfinished, *self._claims])])
            self.folder.replace_text(INDEX, f"<!doctype html>{SIGNATURE}<!-- {names} -->{_NOTICE}\n", self._check)
            self._run = run
        return name in self.unfinished

    def _check(self) -> None:
        place, entries = self.folder.place, self.folder.entries()
        index = (self.folder.read_text(INDEX) or "") if INDEX in entries else ""
        notice = re.search(f"<!-- (.*) -->{_NOTICE}", index)
        run, *claims = notice[1].split("/") if notice else [""]
        if self._run:
            if run != self._run:
                raise InputError(f"Another run has begun to write {place}, so this one stops. Run them in turn.")
            return
        if RESULT.manifest in entries:
            raise InputError(f"{place} holds the result of a single audit. Choose another folder.")
        if INDEX in entries and SIGNATURE not in index:
            raise InputError(f"{place} holds an {INDEX} that this command did not write. Choose another folder.")
        if index and not notice and not self.overwrite:
            raise InputError(f"{place} holds earlier output. Add --overwrite to replace it, or choose another folder.")
        self.unfinished = claims
