"""Read files of any format into one Arrow table."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

from subcure_spark.io.read.files import Fetch, File
from subcure_spark.io.read.formats import FORMATS, TYPED_OPTIONS
from subcure_spark.io.read.loaded import Account, Loaded
from subcure_spark.spec.names import listing
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions


def check_options(kind: str, options: ReadOptions) -> None:
    if kind == "delta":  # a folder with a log, and no format of a file
        options.allow_only((*TYPED_OPTIONS, "table_version"), "a Delta table")
    else:
        options.allow_only(FORMATS[kind].options, FORMATS[kind].description)


def read_files(files: Sequence[File], kind: str, fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
    return import_module(f"{__package__}.{FORMATS[kind].reader}").read(files, fetch, options, needs)


def with_source(loaded: Loaded, kind: str, files: Sequence[File], ignored: Sequence[str]) -> Loaded:
    """The result, with what it was read from added to its account."""

    def extended(account: Account) -> Account:
        guesses: dict[str, object] = {"format": kind, "files": len(files), **account[0]}
        if not ignored:
            return guesses, list(account[1])
        skipped = f"Did not read {listing(ignored, 3)} in the folder."
        return guesses | {"ignored_files": list(ignored[:20])}, [skipped, *account[1]]

    def for_needs(needs: Needs) -> Account | None:
        account = loaded.for_needs(needs) if loaded.for_needs else (loaded.guesses, loaded.notes)
        return account and extended(account)

    (guesses, notes), size = extended((loaded.guesses, loaded.notes)), sum(file.size for file in files)
    return replace(loaded, guesses=guesses, notes=notes, stored_bytes=size, for_needs=for_needs)
