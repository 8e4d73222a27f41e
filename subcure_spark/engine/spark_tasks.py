"""What runs on an executor: the functions given to `mapInArrow`."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from subcure_spark.engine.scan import BLOCK_ROWS, Block, Kernel, Selection, merge_all
from subcure_spark.errors import SubcureError

Task = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
PIECES = "task long, partitions long, place long, places long, content binary"
PIECE_BYTES = 1 << 20  # the JVM holds several copies of a row, so a result travels in pieces


def _gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Spark's batches, joined until they are large enough for NumPy to be efficient."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= rows:
            yield pa.Table.from_batches(held).combine_chunks()
            held = []
    if held:
        yield pa.Table.from_batches(held).combine_chunks()


def pack(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


def unpack(part: Any) -> Any:
    """A task's result. A kernel's own error travels as a result, so that Spark neither retries nor wraps it."""
    value = pickle.loads(part)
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


def _merged(kernel: Kernel[Any], parts: Iterable[Any], counts: list[int]) -> Iterator[pa.RecordBatch]:
    try:
        results = merge_all(kernel, parts)
    except SubcureError as problem:
        results = [problem]
    context = TaskContext.get()
    assert context is not None
    for data in map(pack, results):
        starts = range(0, len(data), PIECE_BYTES)
        for place, start in enumerate(starts):
            row = {"task": context.partitionId(), "partitions": sum(counts), "place": place, "places": len(starts)}
            yield pa.RecordBatch.from_pylist([row | {"content": data[start : start + PIECE_BYTES]}])


def fold_partition(kernel: Kernel[Any]) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parts = (kernel(Block.of(data, kernel.columns)) for data in _gathered(batches, BLOCK_ROWS))
        yield from _merged(kernel, parts, [1])

    return task


def merge_partition(kernel: Kernel[Any]) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        counts: list[int] = []
        pieces = (piece for batch in batches for piece in batch.to_pylist())
        yield from _merged(kernel, results_in(pieces, counts), counts)

    return task


def mark_partition(selection: Selection, names: Sequence[str], wanted: Callable[[np.ndarray], np.ndarray]) -> Task:
    """Swap the last column, `inside`, for the marks, and pass on the rows whose quota is wanted."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for data in _gathered(batches, BLOCK_ROWS):
            own = data.drop_columns("inside")
            marks = selection(Block.of(own, names))
            quota = np.where(data["inside"].to_numpy(), marks.quota, 0)
            own = own.append_column("quota", pa.array(quota, pa.int64()))
            own = own.append_column("copy_of", pa.array(marks.group.view(np.int64)))
            yield from own.filter(wanted(quota)).to_batches()

    return task


def pack_partition(rows: int) -> Task:
    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for data in _gathered(batches, rows):
            yield pa.record_batch([pa.array([pack(data)], pa.binary())], ["piece"])

    return task
