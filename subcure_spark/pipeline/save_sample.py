"""`subcure sample`: draw the offline sample and save it."""

from collections.abc import Sequence
from functools import partial

from subcure_spark.errors import explaining_memory, without_secrets
from subcure_spark.io.read.source import open_source
from subcure_spark.io.write.opening import open_folder
from subcure_spark.results.wording import rows, share
from subcure_spark.search.paper.offline.drawing import SamplePlan, draw_sample
from subcure_spark.search.paper.offline.stored import SAMPLE, write_sample
from subcure_spark.spec.names import find_column, listing
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.requests import SampleRequest
from subcure_spark.spec.roles import Reading


@explaining_memory()
def save_sample(request: SampleRequest, reading: ReadOptions) -> str:
    """Returns the summary."""
    assert request.input is not None and request.out is not None
    readings: dict[Reading, Sequence[str | None]] = {
        "confounder": request.columns,
        "categorical": request.categorical,
        "id": [request.id],
    }
    needs = Needs.listed((name, reading) for reading, names in readings.items() for name in names)
    source = open_source(request.input, request.engine, request.where, reading, needs)
    folder = open_folder(request.out, source.session, places := source.places())
    check = partial(folder.check_writable, SAMPLE, request.overwrite, places)
    check()

    names = source.table.schema.names
    plan = SamplePlan(
        list(dict.fromkeys(find_column(name, names, "column") for name in request.columns)),
        [find_column(name, names, "categorical column") for name in request.categorical],
        None if request.id is None else find_column(request.id, names, "id"),
        request.clusters,
        request.sample_share,
        request.seed,
    )
    source.table.watch(plan.columns)
    source.table.hold([*plan.columns, *filter(None, [plan.id])])
    try:
        sample = draw_sample(source.table, plan)
    finally:
        source.table.release()
    write_sample(folder, sample, plan, check)

    size, incomplete = len(sample.rows), int(sample.source.partition(":")[0]) - sample.population
    lines = [
        f"Saved {size:,} of {rows(sample.population)} ({share(size, sample.population)}) to {request.out}, "
        f"stratified by {sample.clusters:,} k-means cluster{'' if sample.clusters == 1 else 's'}.",
        f"It serves any query on {listing(plan.columns, 30)}: "
        f"add --method amplified --sample {request.out} to `subcure repair`.",
        f"Excluded for missing values: {rows(incomplete)}." if incomplete else "",
        *source.notes,
        *source.table.notes,
    ]
    return without_secrets("\n".join(filter(None, lines)))
