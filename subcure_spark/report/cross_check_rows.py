"""The cross-check's rows: the whole table if it is small, and else a seeded sample of each side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import hash_rows, mix, tally
from subcure_spark.engine.scan import Scan
from subcure_spark.problem.statement import Problem
from subcure_spark.report.split import Split, SplitKernel
from subcure_spark.spec.limits import LIMITS

MOST_ENCODED_VALUES = 600_000
MOST_DENSE_VALUES = 10_000_000
FOLDS = 5


class Drawn(NamedTuple):
    """A side's distinct rows of lowest hash, in that order, with their copies."""

    hashes: np.ndarray
    rows: Rows


def _side_size(problem: Problem) -> int:
    encoding = problem.encoding
    return min(
        LIMITS.cross_check_rows, MOST_ENCODED_VALUES // len(encoding.columns), MOST_DENSE_VALUES // encoding.width
    )


def draw_sides(problem: Problem) -> SplitKernel:
    key, salt, size = problem.key_columns, mix(np.array([problem.options.seed], np.uint64)), _side_size(problem)

    def first(parts: Sequence[Drawn]) -> Drawn:
        hashes, rows = np.concatenate([part.hashes for part in parts]), concatenate([part.rows for part in parts])
        places, copies = (array[:size] for array in tally(hashes, rows.copies))
        return Drawn(hashes[places], rows.take(places).with_copies(copies))

    def drawn(split: Split) -> list[Drawn]:
        hashes = mix(hash_rows(split.block, key) ^ salt)
        return [first([Drawn(hashes[side.in_block], side.of(split.rows))]) for side in split.sides]

    return Scan((), drawn, lambda parts: [first(side) for side in zip(*parts, strict=True)])


@dataclass(frozen=True)
class CrossCheckRows:
    """Single rows, each weighted by how many it stands for.

    Few removed rows carry the whole change, so they are drawn at a higher rate than the rest. `trains` marks a
    subset with both sides at one rate, on which models can be trained without weights. Rows that were drawn
    together share a `draw`.
    """

    rows: Rows
    removed: np.ndarray
    trains: np.ndarray
    fold: np.ndarray
    draw: np.ndarray

    def kept(self) -> "CrossCheckRows":
        kept = ~self.removed
        return CrossCheckRows(
            self.rows.where(kept), self.removed[kept], self.trains[kept], self.fold[kept], self.draw[kept]
        )

    def error(self, influence: np.ndarray) -> float:
        """The standard error of an estimate that one copy of each row moves by `influence`."""
        return float(np.linalg.norm(np.bincount(self.draw, self.rows.copies * influence)))


def build_sample(drawn: list[Drawn], sizes: tuple[int, int], problem: Problem) -> CrossCheckRows | None:
    """None if a side has a few rows with so many copies that a draw of distinct rows misrepresents it."""
    random, most = np.random.default_rng(problem.options.seed), _side_size(problem)
    sides: list[Rows] = []
    draws: list[np.ndarray] = []
    for side, size in zip(drawn, sizes, strict=True):
        copies = side.rows.copies.astype(np.int64)
        total = int(copies.sum())
        if total < size and abs(total / (side.hashes[-1] / 2.0**64) / size - 1) > 5 / most**0.5:
            return None
        picks = np.searchsorted(np.cumsum(copies), random.choice(total, min(total, most), False), "right")
        sides.append(side.rows.take(picks).with_copies(np.full(len(picks), size / max(len(picks), 1))))
        draws.append(2 * (picks if total < size else np.arange(len(picks))) + len(draws))
    rows = concatenate(sides)
    place = np.concatenate([np.arange(len(side)) for side in sides])
    removed = np.arange(len(rows)) < len(sides[0])
    trains = np.where(removed, place < round(sizes[0] / rows.copies.max()), place < round(sizes[1] / rows.copies.max()))
    fold = np.empty(len(rows), np.intp)
    fold[np.lexsort((place, removed, rows.treated))] = np.arange(len(rows)) % FOLDS  # each arm spread evenly
    return CrossCheckRows(rows, removed, trains, fold, np.concatenate(draws))
