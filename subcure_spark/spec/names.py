"""Match the names that a user typed to the ones that exist."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

from subcure_spark.errors import InputError

# Whoever mistypes the first means clustered errors, not the paper's k-means.
_EASILY_MISTAKEN = (("--cluster-by", "--clusters"), ("cluster_by", "clusters"))


def fold(text: str) -> str:
    """Text without differences of letter case, spacing or Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def listing(values: Iterable[object], most: int = 8) -> str:
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence with the nearest known name, or with the choices."""
    folded = {fold(option): option for option in known}
    for meant, rare in _EASILY_MISTAKEN:
        if meant in folded:
            folded.pop(rare, None)
    close = difflib.get_close_matches(fold(name), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(known, 30)}."


def distinct_names(names: Sequence[str]) -> list[str]:
    """A repeated name gets its position added."""
    taken, distinct = set(names), {}
    for position, name in enumerate(names, 1):
        if name in distinct:
            name = f"{name}_{position}"
            while name in taken:
                name += "_"
        taken.add(name)
        distinct[name] = position
    return list(distinct)


def _loose(name: str) -> str:
    return fold(name.replace("_", " "))


def matching_columns(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that a name may mean: itself, or else those that differ only in case and spacing."""
    exact = [column for column in columns if column == name]
    return exact or [column for column in columns if _loose(column) == _loose(name)]


def find_column(name: str, columns: Sequence[str], role: str) -> str:
    found = matching_columns(name, columns)
    if len(found) > 1:
        raise InputError(f"The {role} {name!r} could be any of the columns {listing(found)}. Rename one.")
    if not found:
        raise InputError(f"The {role} {name!r} is not a column of the table. {suggestion(name, columns)}")
    return found[0]


def imported(path: str) -> Any:
    """What a dotted name stands for."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def parts_of(text: str, sign: str, columns: Sequence[str] = ()) -> list[str]:
    """A column that has the very name wins."""
    parts = [part.strip() for part in str(text).split(sign)]
    return [text] if not all(parts) or matching_columns(str(text), columns) else parts


def cluster_ways(given: Sequence[str], columns: Sequence[str]) -> list[list[str]]:
    """The names in each way, as they were typed."""
    ways = [parts_of(way, "^", columns) for text in given for way in parts_of(text, ",", columns)]
    if len(ways) > 2:
        raise InputError(f"Errors can be clustered in one way or in two, not in {len(ways)}. A^B combines two columns.")
    return ways
