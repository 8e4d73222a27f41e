"""Small operations on Arrow strings. Most avoid `pa.array` and `pa.scalar`, which import pandas."""

from array import array
from collections.abc import Callable, Iterable
from itertools import accumulate

import pyarrow as pa
import pyarrow.compute as pc

SPACES = " \t\r\n\0\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
LETTER = r"[A-Za-z\x{80}-\x{10ffff}]"  # for RE2, which is slow to compile \pL


def binary_array(values: Iterable[bytes]) -> pa.Array:
    pieces = list(values)
    offsets = array("i", accumulate(map(len, pieces), initial=0))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(pieces))]
    return pa.Array.from_buffers(pa.binary(), len(pieces), buffers)


def text_array(values: Iterable[str]) -> pa.Array:
    return binary_array(value.encode() for value in values).view(pa.string())


def joined_lines(lines: pa.Array) -> bytes:
    together = pa.ListArray.from_arrays([0, len(lines)], lines.cast(pa.binary()))
    return pc.binary_join(together, b"\n")[0].as_py()


def trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values, SPACES)


def matches(values: pa.Array, pattern: str) -> pa.Array:
    """Whether each whole value matches the RE2 pattern."""
    return pc.match_substring_regex(values, f"^(?:{pattern})$")


def holds(column: pa.ChunkedArray, characters: bytes) -> bool:
    """Whether some value has one of these."""
    for chunk in (chunk for chunk in column.chunks if len(chunk) and chunk.buffers()[2]):
        _, offsets, data = chunk.buffers()
        start, end = memoryview(offsets).cast("B")[4 * chunk.offset :].cast("i")[: len(chunk) + 1 : len(chunk)]
        if any(map(data[start:end].to_pybytes().__contains__, characters)):
            return True
    return False


def any_of(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def null_where(values: pa.Array, mask: pa.Array) -> pa.Array:
    return pc.if_else(mask, pa.nulls(len(values), values.type), values)


def respelled(values: pa.Array, respell: Callable[[str], str]) -> pa.Array:
    """`respell` applied once to each distinct value."""
    coded = pc.dictionary_encode(values)
    return text_array(map(respell, coded.dictionary.to_pylist())).take(coded.indices)
