"""The offline sample: cluster the full table on some columns, then draw a share of each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from subcure_spark.design.building import is_categorical
from subcure_spark.design.first_pass import FirstPass, Profile
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.scan import Block, Both, Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError, refuse
from subcure_spark.search.paper.offline.kmeans import Clusters, ClusterSums, cluster_count, cluster_points, refine
from subcure_spark.search.paper.offline.points import PlainColumns
from subcure_spark.search.paper.offline.source_digest import SourceDigest
from subcure_spark.search.paper.offline.stratified import apportion, stratified_sample
from subcure_spark.spec.names import listing

MOST_SAMPLE_ROWS = 400_000
MOST_SAMPLE_VALUES = 2_500_000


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
    size, most = max(1, round(share * population)), min(MOST_SAMPLE_ROWS, MOST_SAMPLE_VALUES // columns)
    if size > most:
        raise InputError(
            f"A sample of {columns} columns holds at most {most:,} rows, and {100 * share:g}% of this table is "
            f"{size:,}. Use --sample-share {0.94 * most / population:.2g} or less."
        )
    return size


def draw_sample(table: Table, plan: SamplePlan) -> OfflineSample:
    scan = first_pass_for_sample(table.schema, plan)
    columns = key_columns(None, plan.columns)
    profile, digest = table.scan(Both(scan, SourceDigest(columns)), "reading the sample's columns")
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
