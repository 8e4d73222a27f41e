"""A digest of some columns that ignores row order, partitioning and storage types."""

from dataclasses import dataclass

from subcure_spark.engine.hashing import checksum, hash_rows
from subcure_spark.engine.scan import Block


@dataclass(frozen=True)
class Digest:
    rows: int
    checksum: int

    def __str__(self) -> str:
        return f"{self.rows}:{self.checksum:016x}"

    @staticmethod
    def total(parts: list["Digest"]) -> "Digest":
        return Digest(sum(part.rows for part in parts), sum(part.checksum for part in parts) % 2**64)


@dataclass(frozen=True)
class Fingerprint:
    """A kernel: the digest of these columns."""

    columns: tuple[str, ...]

    def __call__(self, block: Block) -> Digest:
        return Digest(block.size, checksum(hash_rows(block, self.columns)))

    def merge(self, parts: list[Digest]) -> Digest:
        return Digest.total(parts)
