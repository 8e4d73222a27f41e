"""What runs on an executor: the functions given to `mapInArrow`, and the checksums that notice a changed table."""

import gc
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from subcure_spark.engine.hashing import checksum, hash_rows, mix, value_words
from subcure_spark.engine.scan import SPREAD, Block, Kernel, Parts, Selection, by_part, merge_all, named
from subcure_spark.engine.spark.packing import blocks_of, compact, from_bytes, from_cells, loads, to_bytes, to_cells
from subcure_spark.engine.values import decoded, sources_of
from subcure_spark.errors import DataChangedError, SubcureError

Seen = dict[str | None, int]
T = TypeVar("T")
Task = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
PIECES = "task long, partitions long, place long, places long, content binary"
PIECE_BYTES = 1 << 20  # the JVM holds several copies of a row, so a result travels in pieces
_WHOLE_PART = {b"subcure": b"a whole part"}  # a block's metadata


# A partition's blocks under the columns' own names, each with the checksums of its watched columns.
Reader = Callable[[Iterable[pa.RecordBatch]], Iterator[tuple[Seen, pa.Table]]]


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


def _task_number() -> int:
    """Spark's is the same in a retry. Other servers have none."""
    context = TaskContext.get()
    return uuid.uuid4().int >> 66 if context is None else context.partitionId()


def _checked(data: pa.Table, checksums: Checksums) -> tuple[Seen, pa.Table]:
    data = compact(data) if checksums.columns else data
    return checksums(Block.of(data)), data


def read_rows(names: Sequence[str], checksums: Checksums) -> Reader:
    """From rows that Spark converts."""
    return lambda batches: (_checked(data.rename_columns(names), checksums) for data in blocks_of(batches))


def read_packed(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Seen, pa.Table]]:
    """From the blocks that `pack_partition` made."""
    return cast(Iterator[tuple[Seen, pa.Table]], from_cells(batches))


def split_partition(read: Reader, grouping: Parts, names: Sequence[str]) -> Task:
    """Each block's rows by part, as bytes to shuffle. Spread rows get a negative part of the partition's own."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        number = _task_number()
        for _, data in read(batches):
            block = Block.of(data)
            order, runs = by_part(grouping(block))
            rows = pa.table({name: decoded(block[name]).take(order) for name in names})
            parts = [part if part != SPREAD else SPREAD - number for part, _, _ in runs]
            pieces = [to_bytes(rows.slice(start, size)) for _, start, size in runs]
            yield pa.record_batch([pa.array(parts, pa.int64()), pa.array(pieces, pa.binary())], ["part", "piece"])

    return task


def read_parts(checksums: Checksums) -> Reader:
    """From the pieces of `split_partition`, sorted by part."""

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Seen, pa.Table]]:
        pieces = (pair for batch in batches for pair in zip(*batch.columns, strict=True))
        for part, pairs in groupby(pieces, lambda pair: pair[0].as_py()):
            rows = (batch for _, piece in pairs for batch in from_bytes(piece.as_py()).to_batches())
            if part < 0:
                yield from (_checked(data, checksums) for data in blocks_of(rows))
            else:
                seen, data = _checked(pa.Table.from_batches(list(rows)).combine_chunks(), checksums)
                yield seen, data.replace_schema_metadata(_WHOLE_PART)

    return read


def pack_partition(read: Reader) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (to_cells(seen, data) for seen, data in read(batches))

    task.__doc__ = uuid.uuid4().hex  # Spark shares a cache between equal plans, and this one must be ours alone
    return task


def pack(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


def unpack(part: Any) -> Any:
    """A task's result. A kernel's own error travels as a result, so that Spark neither retries nor wraps it."""
    value = loads(part)
    if isinstance(value, SubcureError):
        raise value
    return value


def results_in(pieces: Iterable[Mapping[str, Any]], counts: list[int]) -> Iterator[Any]:
    """The results that these rows of `PIECES` make up. Each one's count of partitions is added to `counts`."""
    held: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
    for piece in pieces:
        parts = held[piece["task"]]
        parts[piece["place"]] = piece["content"]
        if len(parts) == piece["places"]:
            counts.append(piece["partitions"])
            yield unpack(b"".join(parts.pop(place) for place in sorted(parts)))


@cache
def _settle_worker() -> None:
    """Spark collects garbage after every task. That is quick once it skips the libraries, which stay for good."""
    gc.collect()
    gc.freeze()


def _merged(kernel: Kernel[Any], parts: Iterable[Any], counts: list[int]) -> Iterator[pa.RecordBatch]:
    _settle_worker()
    try:
        results = merge_all(kernel, parts)
    except SubcureError as problem:
        results = [problem]
    number = _task_number()
    for data in map(pack, results):
        starts = range(0, len(data), PIECE_BYTES)
        for place, start in enumerate(starts):
            row = {"task": number, "partitions": sum(counts), "place": place, "places": len(starts)}
            yield pa.RecordBatch.from_pylist([row | {"content": data[start : start + PIECE_BYTES]}])


def fold_partition(read: Reader, kernel: Kernel[T], checksums: Checksums, whole: Collection[str]) -> Task:
    def result(data: pa.Table) -> T:
        block = Block.of(data.select(sources_of(kernel.columns)))
        block.whole = whole if data.schema.metadata == _WHOLE_PART else ()
        return kernel(block.anew(sharing=True))

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parts = (SimpleNamespace(result=result(data), seen=seen) for seen, data in read(batches))
        yield from _merged(named(result=kernel, seen=checksums), parts, [1])

    return task


def merge_partition(kernel: Kernel[Any]) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        counts: list[int] = []
        pieces = (piece for batch in batches for piece in batch.to_pylist())
        yield from _merged(kernel, results_in(pieces, counts), counts)

    return task


def mark_partition(read: Reader, selection: Selection, width: int, wanted: Callable[[np.ndarray], np.ndarray]) -> Task:
    """Pass on the rows whose quota is wanted, with their marks. A column past `width` says which are analysed."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _, data in read(batches):
            own = data.select(range(width))
            marks = selection(Block.of(own))
            quota = marks.quota if own.shape == data.shape else np.where(data.columns[-1].to_numpy(), marks.quota, 0)
            chosen = wanted(quota)
            columns = [decoded(column.combine_chunks()) for column in own.filter(chosen).columns]
            columns += [pa.array(quota[chosen], pa.int64()), pa.array(marks.group[chosen].view(np.int64))]
            yield pa.record_batch(columns, [*(f"c{i}" for i in range(width)), "quota", "copy_of"])

    return task


def serialise_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for data in blocks_of(batches):
        yield pa.record_batch([pa.array([to_bytes(data)], pa.binary())], ["piece"])


def column_of_partition(read: Reader, name: str) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (pa.record_batch([decoded(Block.of(data)[name])], [name]) for _, data in read(batches))

    return task
