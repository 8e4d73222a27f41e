"""Read files of any format into one Arrow table."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

from subcure_spark.io.read.files import Fetch, File
from subcure_spark.io.read.formats import FORMATS
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.spec.names import listing
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions


def check_options(kind: str, options: ReadOptions) -> None:
    options.allow_only(FORMATS[kind].options, FORMATS[kind].description)


def read_files(files: Sequence[File], kind: str, fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
    return import_module(f"{__package__}.{FORMATS[kind].reader}").read(files, fetch, options, needs)


def with_source(loaded: Loaded, kind: str, files: Sequence[File], ignored: Sequence[str]) -> Loaded:
    """The result, with what it was read from added to its account."""
    guesses: dict[str, object] = {"format": kind, "files": len(files), **loaded.guesses}
    notes = list(loaded.notes)
    if ignored:
        guesses["ignored_files"] = list(ignored[:20])
        notes.insert(0, f"Did not read {listing(ignored, 3)} in the folder.")
    return replace(loaded, guesses=guesses, notes=notes, stored_bytes=sum(file.size for file in files))
