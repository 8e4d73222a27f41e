"""The offline sample: cluster the full table on some columns, draw a share of each cluster, and save it.

Its folder holds README.md, rows/ and sample.json. docs/paper.md describes the format.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from subcure_spark.design.building import is_categorical
from subcure_spark.design.first_pass import FirstPass, Profile
from subcure_spark.engine.hashing import checksum, combine, hash_rows, mix, tally, value_words
from subcure_spark.engine.identity import Digest, KeySelection, fetch_selected, key_columns
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Arrays, Block, Scan, Table, keeping, named
from subcure_spark.engine.values import decoded, factorise, kind_of
from subcure_spark.errors import DataChangedError, InputError, explaining_memory, refuse, without_secrets
from subcure_spark.io.folders import SIGNATURE, Check, Folder, FolderLayout, Pieces
from subcure_spark.io.read.opening import open_source
from subcure_spark.io.write.results import content_fingerprint, open_folder, write_folder
from subcure_spark.paper.kmeans import Clusters, ClusterSums, PlainColumns, cluster_count, cluster_points, refine
from subcure_spark.results.wording import rows, share
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import find_column, fold, listing
from subcure_spark.spec.options import SampleRequest
from subcure_spark.spec.query import Reading
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.version import TOOL

MOST_SAMPLE_VALUES = 2_500_000
_ANSWERS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
SAMPLE_FORMAT = 1
SAMPLE = FolderLayout(cover="README.md", data="rows", manifest="sample.json")
_COVER = f"{SIGNATURE}\n\nA sample of a table's rows, for `subcure repair --method amplified --sample THIS_FOLDER`.\n"
_REMEDY = "Run `subcure sample` again"


@dataclass(frozen=True)
class SamplePlan:
    """What to sample, and how. The columns are spelled as the table spells them."""

    columns: Sequence[str]
    categorical: Sequence[str] = ()
    id: str | None = None
    clusters: int | None = None
    share: float = 0.1
    seed: int = 0


@dataclass(frozen=True)
class OfflineSample:
    """`population` counts the source's complete rows, and `source` is the fingerprint of the sample's columns there."""

    rows: pa.Table
    source: str
    population: int
    clusters: int


def sample_size(population: int, share: float, columns: int) -> int:
    size, most = max(1, round(share * population)), min(LIMITS.sample_rows, MOST_SAMPLE_VALUES // columns)
    if size > most:
        raise InputError(
            f"A sample of {columns} columns holds at most {most:,} rows, and {100 * share:g}% of this table is "
            f"{size:,}. Use --sample-share {0.94 * most / population:.2g} or less."
        )
    return size


def draw_sample(table: Table, plan: SamplePlan) -> OfflineSample:
    scan = first_pass_for_sample(table.schema, plan)
    columns = key_columns(None, plan.columns)
    found = table.scan(named(profile=scan, digest=source_digest(columns)), "reading the sample's columns")
    profile, digest = found.profile, found.digest
    if not profile.complete:
        raise InputError(f"None of the table's {profile.rows:,} rows has a value in each of {listing(columns)}.")
    size = sample_size(profile.complete, plan.share, len(columns))
    recipe, clusters, sums = cluster_columns(table, profile, plan)
    rows = stratified_sample(table, recipe, plan.id, clusters, apportion(sums.sizes, size), plan.seed)
    return OfflineSample(rows.select(list(columns)), str(digest), profile.complete, int(np.count_nonzero(sums.sizes)))


def first_pass_for_sample(schema: pa.Schema, plan: SamplePlan) -> FirstPass:
    columns = key_columns(None, plan.columns)
    types = {name: schema.field(name).type for name in columns}
    refuse(
        [
            f"Column {name!r} has the type {data_type}, which cannot be clustered. Derive a number or a label from it."
            for name, data_type in types.items()
            if kind_of(data_type) == "other"
        ]
    )
    discrete = [name for name in columns if is_categorical(name, plan.categorical, schema)]
    return FirstPass(discrete, [name for name in columns if name not in discrete])


def cluster_columns(table: Table, profile: Profile, plan: SamplePlan) -> tuple[PlainColumns, Clusters, ClusterSums]:
    """Distributed k-means, seeded on the rows that the profile has sampled."""
    recipe = PlainColumns(
        tuple(name for name in profile.sample.column_names if name not in profile.levels),
        tuple((name, tuple(sorted(levels))) for name, levels in profile.levels.items()),
    )
    seeds = replace(recipe(Block.of(profile.sample)), copies=profile.sample_counts.astype(float))
    clusters = cluster_points(seeds, cluster_count(plan.clusters, profile.complete, seeds), plan.seed)
    if profile.sample_is_whole:
        return recipe, clusters, clusters.sums(seeds)
    return recipe, *refine(clusters, table, recipe)


def _lowest_lots(
    recipe: PlainColumns, key: tuple[str, ...], clusters: Clusters, quotas: np.ndarray, seed: int
) -> Scan[Arrays]:
    """The `quotas[j]` distinct keys of cluster j with the lowest lots, their clusters, and all their copies."""
    salt = mix(np.array([seed], np.uint64))

    def labelled(block: Block) -> Arrays:
        keys = hash_rows(block, key)[recipe.positions(block)]
        return keys, clusters.nearest(block.derive(recipe))[0].astype(np.int16), np.ones(len(keys), np.int64)

    def lowest(keys: np.ndarray, labels: np.ndarray, copies: np.ndarray) -> Arrays:
        first, copies = tally(mix(keys ^ salt), copies)
        order = np.argsort(labels[first], kind="stable")
        keys, labels, copies = keys[first[order]], labels[first[order]], copies[order]
        wanted = np.arange(len(labels)) - np.searchsorted(labels, labels) < quotas[labels]
        return keys[wanted], labels[wanted], copies[wanted]

    return keeping(key, labelled, lowest)


def apportion(sizes: np.ndarray, total: int) -> np.ndarray:
    """Whole shares of `total` in proportion to `sizes`, each less than 1 from its exact share."""
    sizes = sizes.astype(np.int64)
    whole = int(sizes.sum())
    return np.diff((np.cumsum(sizes) * total + whole // 2) // whole, prepend=0)


def stratified_sample(
    table: Table, recipe: PlainColumns, id_column: str | None, clusters: Clusters, quotas: np.ndarray, seed: int
) -> pa.Table:
    """`quotas[j]` rows of cluster j, in the order of their keys. One pass chooses the keys, and one fetches them."""
    key = tuple(dict.fromkeys([*recipe.columns, *([id_column] if id_column else [])]))
    keys, labels, copies = table.scan(_lowest_lots(recipe, key, clusters, quotas, seed), "drawing the sample")
    parts = np.split(copies, np.searchsorted(labels, np.arange(1, len(quotas))))
    taken = np.concatenate([apportion(part, quota) for part, quota in zip(parts, quotas, strict=True) if quota])
    order = np.argsort(keys)
    order = order[taken[order] > 0]
    selection = KeySelection(key, keys[order], taken[order])
    plain = pa.schema([(name, decoded(pa.array([], table.schema.field(name).type)).type) for name in key])
    fetched = table.scan(fetch_selected(selection, plain), "fetching the sample")  # dictionaries would bring all labels
    return fetched.rows.select(list(recipe.columns)).take(np.argsort(fetched.marks.group, kind="stable"))


def answers(array: pa.Array) -> np.ndarray:
    """1 for each text that says yes, 0 for no, and -1 for any other."""
    codes, values = factorise(array)
    return np.array([*(_ANSWERS.get(fold(value or ""), -1) for value in values.to_pylist()), -1])[codes]


def source_digest(columns: Sequence[str]) -> Scan[Digest]:
    """It ties a saved sample to its source, and is part of the stored format.

    A text file's yes/no column is read as booleans when it is the outcome, and as text otherwise. A sample does not
    know the roles, so both forms count as the same value here.
    """

    def digest(block: Block) -> Digest:
        return Digest(block.size, checksum(combine((_words(block[name]) for name in columns), block.size)))

    return Scan(columns, digest)


def _words(array: pa.Array) -> np.ndarray:
    if kind_of(array.type) != "text":
        return value_words(array)
    said = answers(array)
    return np.where(said >= 0, said.astype(np.uint64), value_words(array))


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
    digest = table.scan(source_digest(columns), "comparing the table with the sample's source")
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


@explaining_memory()
def save_sample(reading: ReadOptions, request: SampleRequest) -> str:
    """Returns the summary."""
    assert request.input is not None and request.out is not None
    readings: dict[Reading, Sequence[str | None]] = {
        "confounder": request.columns,
        "categorical": request.categorical,
        "id": [request.id],
    }
    needs = ColumnRoles.listed((name, reading) for reading, names in readings.items() for name in names)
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
