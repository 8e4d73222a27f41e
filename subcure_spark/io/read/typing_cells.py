"""From the text cells of files to one typed Arrow table, in memory."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import pyarrow as pa

from subcure_spark.io.read.inspection import Cells, inspect_cells, merged
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.io.read.plan import Locate, planned
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

MOST_THREADS = 8


def typed_table(cells: Sequence[Cells], options: ReadOptions, needs: Needs, locate: Locate) -> Loaded:
    """`cells` has one entry per file."""
    parts = [part for whole in cells for part in whole.slices()]
    with ThreadPoolExecutor(min(pa.cpu_count(), MOST_THREADS)) as threads:
        inspection = merged(list(threads.map(lambda part: inspect_cells(part, options, needs), parts)))
        plan, for_needs = planned(inspection, len(cells), options, needs, locate)
        batches = list(chain.from_iterable(threads.map(lambda part: list(plan.batches(part)), parts)))
    return Loaded(pa.Table.from_batches(batches, plan.schema), plan.guesses, plan.notes, for_needs=for_needs)
