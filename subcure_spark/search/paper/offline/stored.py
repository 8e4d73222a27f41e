"""A saved sample: README.md, rows/ and sample.json. docs/paper.md describes the format."""

from collections.abc import Sequence

import pyarrow as pa

from subcure_spark.engine.identity import KeySelection, key_columns
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.io.write.folders import SIGNATURE, Check, Folder, FolderLayout, Pieces
from subcure_spark.io.write.saved import content_fingerprint, write_folder
from subcure_spark.search.paper.offline.drawing import OfflineSample, SamplePlan
from subcure_spark.search.paper.offline.source_digest import SourceDigest, answers
from subcure_spark.spec.names import listing
from subcure_spark.version import TOOL

SAMPLE_FORMAT = 1
SAMPLE = FolderLayout(cover="README.md", data="rows", manifest="sample.json")
_COVER = f"{SIGNATURE}\n\nA sample of a table's rows, for `subcure repair --method amplified --sample THIS_FOLDER`.\n"
_REMEDY = "Run `subcure sample` again"


def write_sample(folder: Folder, sample: OfflineSample, plan: SamplePlan, check: Check) -> None:
    def manifest(written: Table) -> dict[str, object]:
        return {
            "format": SAMPLE_FORMAT,
            "tool": TOOL,
            "population": sample.population,
            "clusters": sample.clusters,
            "seed": plan.seed,
            "fingerprints": {"source": sample.source, "rows": content_fingerprint(written)},
        }

    write_folder(folder, SAMPLE, _COVER, Pieces(lambda: [sample.rows]), manifest, check)


def read_sample(folder: Folder) -> OfflineSample:
    record = folder.read_manifest(SAMPLE)
    if record is None:
        raise InputError(f"{folder.place} has no complete sample.json. Name a folder that `subcure sample` wrote.")
    if record.get("format") != SAMPLE_FORMAT:
        raise InputError(
            f"The sample in {folder.place} has format {record.get('format')!r}; this release reads {SAMPLE_FORMAT}. "
            f"{_REMEDY}, or upgrade subcure."
        )
    rows = pa.concat_tables(folder.read_rows(SAMPLE.data).stream(KeySelection.nothing(), removed=False))
    try:
        sample = OfflineSample(
            rows, str(record["fingerprints"]["source"]), int(record["population"]), int(record["clusters"])
        )
        if content_fingerprint(LocalTable(rows)) == record["fingerprints"]["rows"]:
            return sample
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"rows/ in {folder.place} does not match its sample.json: one was edited, or a run was cut short. {_REMEDY}."
    )


def matching_rows(sample: OfflineSample, place: str, table: Table, needed: Sequence[str]) -> Block:
    """The sample's `needed` columns, after one pass has shown that it is a sample of this table."""
    columns = key_columns(None, sample.rows.column_names)
    if lacking := [name for name in needed if name not in columns]:
        raise InputError(
            f"The sample in {place} lacks {listing(lacking)}; it has {listing(columns, 30)}. "
            f"{_REMEDY} with every column of the query in --columns."
        )
    other = f"The sample in {place} was drawn from different data"
    if foreign := [name for name in columns if name not in table.schema.names]:
        raise DataChangedError(f"{other}: this table has no column {listing(foreign)}. {_REMEDY} on this table.")
    digest = table.scan(SourceDigest(columns), "comparing the table with the sample's source")
    block = Block.of(sample.rows)
    kinds = {name: (kind_of(block[name].type), kind_of(table.schema.field(name).type)) for name in needed}
    retyped = [name for name, (then, now) in kinds.items() if then != now and (then, now) != ("text", "boolean")]
    if str(digest) != sample.source or any("text" in kinds[name] for name in retyped):
        then = sample.source.partition(":")[0]
        change = "its values have changed" if str(digest.rows) == then else f"it had {then} rows, not {digest.rows}"
        raise DataChangedError(
            f"{other}: {change}. {_REMEDY} on this table. If it is the same file, give both commands the same "
            "--where, --categorical and reading flags."
        )
    as_outcome = {name: pa.array(answers(block[name]) == 1) for name in needed if kinds[name] == ("text", "boolean")}
    return Block({name: block[name] for name in needed} | as_outcome, block.size)
