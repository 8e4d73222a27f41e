"""Draw the same share of every cluster, by a hash of each row's key."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import hash_rows, mix, tally
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.selected import FetchSelected
from subcure_spark.engine.values import decoded
from subcure_spark.search.paper.offline.kmeans import Clusters
from subcure_spark.search.paper.offline.points import PlainColumns


class _Keys(NamedTuple):
    """Distinct keys, by cluster and then by lot."""

    keys: np.ndarray
    labels: np.ndarray
    copies: np.ndarray


class _LowestLots:
    """A kernel: the `quotas[j]` distinct keys of cluster j with the lowest lots, and all their copies."""

    def __init__(
        self, recipe: PlainColumns, key: tuple[str, ...], clusters: Clusters, quotas: np.ndarray, seed: int
    ) -> None:
        self.recipe, self.columns, self.clusters, self.quotas = recipe, key, clusters, quotas
        self.salt = mix(np.array([seed], np.uint64))

    def __call__(self, block: Block) -> _Keys:
        keys = hash_rows(block, self.columns)[self.recipe.positions(block)]
        labels = self.clusters.nearest(block.derive(self.recipe))[0].astype(np.int16)
        return self.merge([_Keys(keys, labels, np.ones(len(keys), np.int64))])

    def merge(self, parts: list[_Keys]) -> _Keys:
        keys, labels, copies = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        distinct, copies = tally(mix(keys ^ self.salt), copies)
        order = np.argsort(labels[distinct], kind="stable")
        keys, labels, copies = keys[distinct[order]], labels[distinct[order]], copies[order]
        wanted = np.arange(len(labels)) - np.searchsorted(labels, labels) < self.quotas[labels]
        return _Keys(keys[wanted], labels[wanted], copies[wanted])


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
    lowest = table.scan(_LowestLots(recipe, key, clusters, quotas, seed), "drawing the sample")
    parts = np.split(lowest.copies, np.searchsorted(lowest.labels, np.arange(1, len(quotas))))
    taken = np.concatenate([apportion(part, quota) for part, quota in zip(parts, quotas, strict=True) if quota])
    order = np.argsort(lowest.keys)
    order = order[taken[order] > 0]
    selection = KeySelection(key, lowest.keys[order], taken[order])
    plain = pa.schema([(name, decoded(pa.array([], table.schema.field(name).type)).type) for name in key])
    fetched = table.scan(FetchSelected(selection, plain), "fetching the sample")  # dictionaries would bring all labels
    return fetched.rows.select(list(recipe.columns)).take(np.argsort(fetched.marks.group, kind="stable"))
