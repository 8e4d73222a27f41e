"""Fresh fits over the full table, from which every reported number comes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subcure_spark.estimators.base import Fit, Summary, Sums, add
from subcure_spark.tables.encoding import Encoding
from subcure_spark.tables.fingerprint import Digest, add_digests
from subcure_spark.tables.hashing import checksum
from subcure_spark.tables.scan import Block, Selection


@dataclass(frozen=True)
class Answer:
    """A deletion and the fresh fit without it. `removed` is the digest of the deleted rows' cells.

    `pattern` and `details` go into result.json, and `notes` into the summary.
    """

    selection: Selection
    removed: Digest
    fit: Fit
    pattern: dict[str, Any] | None = None
    details: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    lower_bound: int | None = None  # where the search itself is a proof


class KeptSums:
    """A kernel: a summary of the rows that are not selected, and the digest of those that are.

    The selection must take all copies of a row or none.
    """

    def __init__(self, encoding: Encoding, summary: Summary, selection: Selection | None) -> None:
        self.encoding, self.summary, self.selection = encoding, summary, selection
        self.columns = tuple(dict.fromkeys([*encoding.columns, *(selection.columns if selection else ())]))

    def __call__(self, block: Block) -> tuple[Sums, Digest]:
        rows = block.derive(self.encoding)
        gone = rows.cell[:0]
        if self.selection is not None:
            selected = self.selection(block).quota[self.encoding.positions(block)] > 0
            gone, rows = rows.cell[selected], rows.weighted(np.where(selected, 0.0, 1.0))
        return self.summary(rows), Digest(len(gone), checksum(gone))

    def merge(self, parts: list[tuple[Sums, Digest]]) -> tuple[Sums, Digest]:
        return add([sums for sums, _ in parts]), add_digests([digest for _, digest in parts])
