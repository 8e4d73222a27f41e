"""Arrow blocks as bytes that Spark can keep and hand back without converting a single value.

A partition's blocks form one stream of bytes, which is cut into small binary cells. Spark batches cells by their
number, so small ones keep its batches small however wide the table is.
"""

import io
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import kind_of
from subcure_spark.spec.limits import LIMITS

CELL_BYTES = 1 << 10
_HEADER_BYTES = 16  # two lengths: of the label, and of the rows
_CORES = ("numpy.core", "numpy._core")
_OWN_CORE = _CORES[int(np.__version__.partition(".")[0]) > 1]


def blocks_of(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches, joined until they are large enough for NumPy to be efficient, and cut where they are larger."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= LIMITS.block_rows or sum(part.nbytes for part in held) >= LIMITS.block_bytes / 2:
            yield from (piece.combine_chunks() for piece in cut(pa.Table.from_batches(held)))
            held = []
    if held:
        yield pa.Table.from_batches(held).combine_chunks()


def cut(data: pa.Table) -> Iterator[pa.Table]:
    """Slices of at most `LIMITS.block_bytes`, unless one row alone is larger."""
    if len(data) <= 1 or (data.nbytes <= LIMITS.block_bytes and len(data) <= 2 * LIMITS.block_rows):
        yield data
    else:
        yield from cut(data.slice(0, len(data) // 2))
        yield from cut(data.slice(len(data) // 2))


def to_bytes(data: pa.Table, compression: str | None = None) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, data.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(data)
    return sink.getvalue().to_pybytes()


def from_bytes(content: bytes | bytearray | memoryview) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(content)).read_all()


def to_cells(label: object, data: pa.Table) -> pa.RecordBatch:
    """One block, with anything small that should come back with it."""
    narrow = pa.table([_narrow(contiguous(column)) for column in data.columns], data.schema.names)
    head, body = pickle.dumps((label, data.schema)), to_bytes(narrow)
    head += bytes(-len(head) % 8)  # so that the columns stay aligned
    content = b"".join([np.array([len(head), len(body)], np.int64).tobytes(), head, body])
    offsets = np.append(np.arange(0, len(content), CELL_BYTES), len(content)).astype(np.int32)
    cells = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)])
    return pa.record_batch([cells], ["cell"])


def _narrow(column: pa.Array) -> pa.Array:
    """Numbers in the fewest bytes that hold them exactly. Spark copies every byte several times in each pass."""
    if pa.types.is_list(column.type) and not column.null_count and not column.offset:
        return pa.ListArray.from_arrays(column.offsets, _narrow(column.values))
    if column.null_count or not len(column) or column.type not in (pa.int32(), pa.int64(), pa.float64()):
        return column
    values = column.to_numpy()
    for kind in (np.int8, np.int16, np.int32, np.float32):
        with np.errstate(all="ignore"):
            if kind().itemsize < values.itemsize and all(_survives(part, kind) for part in (values[:64], values)):
                return pa.array(values.astype(kind))
    return column


def _survives(values: np.ndarray, kind: type) -> bool:
    bits = f"u{values.itemsize}"
    return np.array_equal(values.astype(kind).astype(values.dtype).view(bits), values.view(bits))


def compact(data: pa.Table) -> pa.Table:
    """Labels become small codes, which every checksum and every later pass would otherwise work out again."""
    return pa.table([_compact(contiguous(column)) for column in data.columns], data.schema.names)


def _compact(column: pa.Array) -> pa.Array:
    if kind_of(column.type) != "text" or pc.count_distinct(column[:1024]).as_py() > 512:
        return column
    coded = pc.dictionary_encode(column)
    return coded.cast(pa.dictionary(pa.int8(), column.type)) if len(coded.dictionary) < 128 else coded


def from_cells(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[object, pa.Table]]:
    """The labels and blocks that `to_cells` was given."""
    stream = _Stream(map(_content, batches))
    while header := stream.read(_HEADER_BYTES):
        head, body = np.frombuffer(header, np.int64).tolist()
        (label, schema), narrow = pickle.loads(stream.read(head)), from_bytes(stream.read(body))
        columns = (column.cast(kind, safe=False) for column, kind in zip(narrow.columns, schema.types, strict=True))
        yield label, pa.table(list(columns), schema=schema)


def _content(batch: pa.RecordBatch) -> memoryview:
    cells = batch.column(0)
    _, offsets, content = cells.buffers()
    bounds = np.frombuffer(
        offsets, np.int64 if pa.types.is_large_binary(cells.type) else np.int32, len(cells) + cells.offset + 1
    )
    return memoryview(content)[bounds[cells.offset] : bounds[-1]] if len(cells) else memoryview(b"")


class _Stream:
    def __init__(self, chunks: Iterator[memoryview]) -> None:
        self.chunks, self.rest = chunks, memoryview(b"")

    def read(self, size: int) -> bytes | memoryview:
        """Empty at the end. Bytes are copied only where they span two of Spark's batches."""
        parts = []
        while size:
            if not self.rest:
                if (chunk := next(self.chunks, None)) is None:
                    break
                self.rest = chunk
            parts.append(self.rest[:size])
            self.rest, size = self.rest[size:], size - len(parts[-1])
        return parts[0] if len(parts) == 1 else b"".join(parts)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, rest = module.rpartition(".")
        return super().find_class(f"{_OWN_CORE}.{rest}" if package in _CORES else module, name)


def loads(content: bytes | bytearray) -> Any:
    """A pickle from NumPy 1 or 2, under either. The driver and the executors may differ."""
    return _Unpickler(io.BytesIO(content)).load()
