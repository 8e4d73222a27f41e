"""Notice a table that changes between passes."""

from collections.abc import Sequence

import numpy as np

from subcure_spark.engine.hashing import checksum, hash_rows, mix, value_words
from subcure_spark.engine.scan import Block
from subcure_spark.errors import DataChangedError

Seen = dict[str | None, int]


class Checksums:
    """A digest of the watched columns (under None), and one of each other column row by row with them."""

    def __init__(self, watched: Sequence[str], others: Sequence[str]) -> None:
        self.columns = watched
        self.others = [name for name in others if name not in watched] if watched else []

    def __call__(self, block: Block) -> Seen:
        rows = mix(hash_rows(block, self.columns))
        seen: Seen = {name: checksum(mix(rows ^ value_words(block[name]))) for name in self.others}
        return seen | {None: checksum(rows | np.uint64(1))}

    def merge(self, parts: list[Seen]) -> Seen:
        return {name: sum(part[name] for part in parts) % 2**64 for name in parts[0]}


class Watch:
    def __init__(self, columns: Sequence[str] = ()) -> None:
        self.columns = list(columns)
        self._first: Seen = {}

    def compare(self, seen: Seen) -> None:
        if any(self._first.setdefault(name, digest) != digest for name, digest in seen.items()):
            raise DataChangedError(
                "The table changed between two passes, so no answer can be trusted. Audit a snapshot: "
                "a table version, a saved copy, or a DataFrame without rand(), limit() or current_timestamp()."
            )
