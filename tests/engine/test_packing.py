import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import examples

from subcure_spark.engine.spark import packing


def block(rows, seed):
    rng = np.random.default_rng(seed)
    labels = pa.array(rng.choice(["a", "b", None], rows), pa.string())
    return pa.table({"x": rng.normal(size=rows), "label": labels, "key": pa.array(map(str, range(rows)), pa.string())})


@settings(max_examples=examples(25))
@given(sizes=st.lists(st.integers(1, 900), max_size=4), cells_per_batch=st.integers(1, 30))
def test_blocks_come_back_however_spark_batches_their_cells(sizes, cells_per_batch):
    blocks = [block(rows, seed) for seed, rows in enumerate(sizes)]
    cells = [
        cell for seed, data in enumerate(blocks) for cell in packing.to_cells({"seed": seed}, data)["cell"].to_pylist()
    ]
    column = pa.array(cells, pa.binary())
    batches = [
        pa.record_batch([column[i : i + cells_per_batch]], ["cell"]) for i in range(0, len(cells), cells_per_batch)
    ]
    found = [(label, data.to_pydict()) for label, data in packing.from_cells(batches)]
    assert found == [({"seed": seed}, data.to_pydict()) for seed, data in enumerate(blocks)]
    assert all(len(cell) <= packing.CELL_BYTES for cell in cells)


def test_wide_rows_are_cut_by_bytes(limits):
    limits(block_bytes=100_000)
    data = pa.table({"note": ["x" * 30_000] * 50 + ["short"] * 5000})
    blocks = list(packing.blocks_of(data.to_batches(max_chunksize=40)))
    assert max(len(packing.to_bytes(part)) for part in blocks) < 101_000
    assert pa.concat_tables(blocks).equals(data)


@pytest.mark.parametrize(
    "values",
    [[0, 127, -128], [0, 2**31], [-(2**63), 5], [1.0, -0.0], [0.5, 2.0**100], [0.1, 3.0], [np.nan, np.inf], [1, None]],
    ids=str,
)
def test_numbers_that_are_stored_narrowly_come_back_bit_for_bit(values):
    data = pa.table({"x": pa.array([values[0]] * 100 + values)}).replace_schema_metadata({"a": "b"})
    ((_, found),) = packing.from_cells([packing.to_cells(None, data)])
    assert found.schema.equals(data.schema, check_metadata=True) and repr(found["x"].to_pylist()[99:]) == repr(
        data["x"].to_pylist()[99:]
    )


def test_small_numbers_take_a_byte():
    assert packing.to_cells(None, pa.table({"x": np.arange(50_000.0) % 100})).nbytes < 52_000
