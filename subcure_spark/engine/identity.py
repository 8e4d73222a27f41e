"""Row identity: by a unique id, or by a row's whole content with its copies counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.hashing import distinct, find, hash_rows
from subcure_spark.engine.scan import EVERY_COPY, Arrays, Block, Marks, Scan, keeping
from subcure_spark.spec.names import fold


def key_columns(id_column: str | None, columns: Sequence[str]) -> tuple[str, ...]:
    """The columns whose hash is a row's key, in an order that does not depend on the table's."""
    return (id_column,) if id_column is not None else tuple(sorted(columns, key=lambda name: (fold(name), name)))


@dataclass(frozen=True)
class KeySelection:
    """Delete `quota[i]` rows whose key is `keys[i]`. The keys are sorted."""

    columns: tuple[str, ...]
    keys: np.ndarray
    quota: np.ndarray

    @classmethod
    def nothing(cls) -> "KeySelection":
        return cls((), np.zeros(0, np.uint64), np.zeros(0, np.int64))

    @property
    def counts_copies(self) -> bool:
        return bool((self.quota != EVERY_COPY).any())

    def __call__(self, block: Block) -> Marks:
        keys = hash_rows(block, self.columns)
        quota = np.zeros(block.size, np.int64)
        rows, places = find(self.keys, keys)
        quota[rows] = self.quota[places]
        return Marks(quota, keys)


def key_counts(columns: Sequence[str]) -> Scan[Arrays]:
    """The distinct keys of a small table, sorted, and how often each occurs."""
    return keeping(columns, lambda block: (hash_rows(block, columns), np.ones(block.size, np.int64)), distinct)
