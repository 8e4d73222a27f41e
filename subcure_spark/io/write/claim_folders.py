"""The folder of `repair-many`: one result folder for each claim, and an index."""

import unicodedata
from collections.abc import Iterable, Sequence

from subcure_spark.errors import InputError
from subcure_spark.io.places import local_path, refuse_overlap
from subcure_spark.io.write.folders import SIGNATURE, Folder
from subcure_spark.io.write.saved import RESULT

INDEX = "index.html"
LONGEST_NAME = 100  # bytes
_SPECIAL = '/\\:*?"<>|%#{}[]'  # in a path, a URI or one of Hadoop's patterns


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


def check_index(folder: Folder, overwrite: bool, inputs: Sequence[str]) -> None:
    """Other entries of the folder are left alone."""
    refuse_overlap(folder.place, inputs)
    entries = folder.entries()
    if RESULT.manifest in entries:
        raise InputError(f"{folder.place} holds the result of a single audit. Choose another folder.")
    if INDEX in entries and SIGNATURE not in (folder.read_text(INDEX) or ""):
        raise InputError(f"{folder.place} holds an {INDEX} that this command did not write. Choose another folder.")
    if INDEX in entries and not overwrite:
        raise InputError(
            f"{folder.place} holds earlier output. Add --overwrite to replace it, or choose another folder."
        )
