"""A digest of some columns that ignores row order, partitioning and storage types."""

from collections.abc import Sequence
from dataclasses import dataclass

from subcure_spark.engine.hashing import checksum, hash_rows
from subcure_spark.engine.scan import Scan


@dataclass(frozen=True)
class Digest:
    rows: int
    checksum: int

    def __str__(self) -> str:
        return f"{self.rows}:{self.checksum:016x}"

    @staticmethod
    def total(parts: list["Digest"]) -> "Digest":
        return Digest(sum(part.rows for part in parts), sum(part.checksum for part in parts) % 2**64)


def fingerprint(columns: Sequence[str]) -> Scan[Digest]:
    return Scan(columns, lambda block: Digest(block.size, checksum(hash_rows(block, columns))))
