"""64-bit hashes of values, equal on every engine and for every storage type of the same value.

Saved results and samples hold fingerprints made from these hashes, so they must never change.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from subcure_spark.engine.scan import Arrays, Block
from subcure_spark.engine.values import as_floats, decoded, factorise, is_present, kind_of

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MISSING = np.uint64(0xA0761D6478BD642F)
_FRACTION = np.uint64(0xE7037ED1A0B428DB)
_ROUNDS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))
_IN_CACHE = 16_384  # rows that are mixed at a time
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's output function, a bijection of uint64."""
    mixed = values.astype(np.uint64)
    _mix_in_place(mixed, np.empty_like(mixed))
    return mixed


def _mix_in_place(values: np.ndarray, scratch: np.ndarray) -> None:
    values += _GOLDEN
    for shift, factor in _ROUNDS:
        values ^= np.right_shift(values, shift, out=scratch)
        values *= factor
    values ^= np.right_shift(values, np.uint64(31), out=scratch)


def combine(words: Iterable[np.ndarray], size: int) -> np.ndarray:
    """One hash per row of several uint64 columns, in their order."""
    hashes, scratch = np.zeros(size, np.uint64), np.empty(_IN_CACHE, np.uint64)
    for column in words:
        for start in range(0, size, _IN_CACHE):
            part = hashes[start : start + _IN_CACHE]
            part ^= column[start : start + _IN_CACHE]
            _mix_in_place(part, scratch[: len(part)])
    return hashes


def hash_rows(block: Block, columns: Sequence[str]) -> np.ndarray:
    return combine((block.converted(name, value_words) for name in columns), block.size)


def checksum(hashes: np.ndarray) -> int:
    """An order-free digest. Add the digests of blocks modulo 2**64."""
    return int(hashes.sum(dtype=np.uint64))


def value_words(array: pa.Array) -> np.ndarray:
    """One uint64 per value. Whole numbers are themselves, so 64-bit ids never collide."""
    if pa.types.is_dictionary(array.type) or kind_of(array.type) == "text":
        codes, values = factorise(array)
        words = _bytes_words(values) if kind_of(values.type) == "text" else value_words(values)
        return np.append(words, _MISSING)[codes]
    if isinstance(array, pa.ExtensionArray):
        return value_words(array.storage)
    words = _present_words(array)
    if array.null_count or pa.types.is_floating(array.type):
        return np.where(is_present(array), words, _MISSING)
    return words


def _present_words(array: pa.Array) -> np.ndarray:
    types, data_type = pa.types, array.type
    if types.is_integer(data_type) or types.is_boolean(data_type):
        return _integers(array)
    if types.is_decimal(data_type):
        return _decimal_words(array)
    if kind_of(data_type) == "number":
        return _float_words(as_floats(array))
    if types.is_date(data_type):
        return _integers(array.cast(pa.date32()).view(pa.int32())) * np.uint64(86_400 * 10**9)
    if types.is_temporal(data_type) and hasattr(data_type, "unit"):
        ticks = array.view(pa.int32() if data_type.bit_width == 32 else pa.int64())
        return _integers(ticks) * np.uint64(_NANOSECONDS[data_type.unit])
    if types.is_struct(data_type):
        return combine(map(value_words, array.flatten()), len(array))
    if types.is_map(data_type) or types.is_list(data_type) or types.is_large_list(data_type):
        items = value_words(decoded(array.values))
        return _sequence_words(items, array.offsets.to_numpy(), ordered=not types.is_map(data_type))
    if "binary" in str(data_type) and not types.is_nested(data_type):
        return _bytes_words(array)
    if types.is_fixed_size_list(data_type):
        return _present_words(array.cast(pa.list_(data_type.value_type)))
    return _bytes_words(pa.array([repr(value) for value in array.to_pylist()], pa.string()))


def _integers(array: pa.Array) -> np.ndarray:
    array = array.cast(pa.int64(), safe=False)
    return (array.fill_null(0) if array.null_count else array).to_numpy().view(np.uint64)


def _float_words(floats: np.ndarray) -> np.ndarray:
    whole = (floats == np.trunc(floats)) & (np.abs(floats) < 2.0**63)
    integers = np.where(whole, floats, 0).astype(np.int64).view(np.uint64)
    return np.where(whole, integers, floats.view(np.uint64) ^ _FRACTION)


def _decimal_words(array: pa.Array) -> np.ndarray:
    """As the nearest double where that keeps every digit, else by the digits."""
    floats = as_floats(array)
    words = _float_words(floats)
    for row in np.flatnonzero(np.abs(floats) >= 10.0 ** (15 - array.type.scale)):
        value = array[int(row)].as_py()
        if value == int(value) and abs(int(value)) < 2**63:
            words[row] = int(value) % 2**64
        elif value != type(value)(repr(float(value))):
            words[row] = _bytes_words(pa.array([f"{value:f}"]))[0]
    return words


def _bytes_words(array: pa.Array) -> np.ndarray:
    array = array.cast(pa.large_binary())
    if not len(array):
        return np.zeros(0, np.uint64)
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(array) + 1, 8 * array.offset)
    content = np.frombuffer(data or b"", np.uint8)
    step = 4096  # values at a time, as each byte briefly takes several words
    pieces = [_sequence_words(content, offsets[i : i + step + 1], True) for i in range(0, len(array), step)]
    return np.where(is_present(array), np.concatenate(pieces), _MISSING)


def _sequence_words(items: np.ndarray, offsets: np.ndarray, ordered: bool) -> np.ndarray:
    offsets = offsets.astype(np.int64)
    words = items[offsets[0] : offsets[-1]].astype(np.uint64)
    offsets = offsets - offsets[0]
    lengths = np.diff(offsets)
    if ordered:
        words += (np.arange(len(words)) - np.repeat(offsets[:-1], lengths)).astype(np.uint64) * _MISSING
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mix(words), dtype=np.uint64)])
    return mix(running[offsets[1:]] - running[offsets[:-1]] + lengths.astype(np.uint64))


def find(sorted_hashes: np.ndarray, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of those `hashes` that are among `sorted_hashes`, and their places there."""
    low_bits = np.uint64(2**20 - 1)
    possible = np.zeros(2**20, bool)
    possible[(sorted_hashes & low_bits).view(np.int64)] = True
    rows = np.flatnonzero(possible[(hashes & low_bits).view(np.int64)])
    places = np.minimum(np.searchsorted(sorted_hashes, hashes[rows]), len(sorted_hashes) - 1)
    found = sorted_hashes[places] == hashes[rows]
    return rows[found], places[found]


def places_in(sorted_hashes: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Each hash's place among `sorted_hashes`, or one past the last if it is not there."""
    places = np.searchsorted(sorted_hashes, hashes)
    if len(sorted_hashes):
        places[sorted_hashes.take(places, mode="clip") != hashes] = len(sorted_hashes)
    return places


def tally(hashes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct hash, in the hashes' order, and the sum of its counts."""
    order = np.argsort(hashes)
    ordered = hashes[order]
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(hashes)])
    return order[starts], np.add.reduceat(counts[order], starts) if len(hashes) else counts


def distinct(hashes: np.ndarray, counts: np.ndarray, *values: np.ndarray, most: int | None = None) -> Arrays:
    """The `most` lowest distinct hashes, the sums of their counts, and the values that go with each."""
    first, counts = (array[:most] for array in tally(hashes, counts))
    return hashes[first], counts, *(array[..., first] for array in values)
