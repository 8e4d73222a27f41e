"""The cross-check's rows: the whole table if it is small, and else a seeded sample of each side."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import hash_rows, mix, tally
from subcure_spark.problem.statement import Problem
from subcure_spark.report.split import Split

MOST_ROWS = 50_000  # per side
MOST_ENCODED_VALUES = 600_000
MOST_DENSE_VALUES = 10_000_000
FOLDS = 5


@dataclass(frozen=True)
class Drawn:
    """A side's distinct rows of lowest hash, in that order, with their copies."""

    hashes: np.ndarray
    rows: Rows


@dataclass(frozen=True)
class DrawSample:
    """A split kernel."""

    key_columns: tuple[str, ...]
    seed: int
    size: int

    @classmethod
    def of(cls, problem: Problem) -> "DrawSample":
        encoding = problem.encoding
        size = min(MOST_ROWS, MOST_ENCODED_VALUES // len(encoding.columns), MOST_DENSE_VALUES // encoding.width)
        return cls(problem.key_columns, problem.options.seed, size)

    def __call__(self, split: Split) -> list[Drawn]:
        hashes = mix(hash_rows(split.block, self.key_columns) ^ mix(np.array([self.seed], np.uint64)))
        return [self._lowest(hashes[side.in_block], side.of(split.rows)) for side in split.sides]

    def merge(self, parts: list[list[Drawn]]) -> list[Drawn]:
        return [
            self._lowest(np.concatenate([part.hashes for part in side]), concatenate([part.rows for part in side]))
            for side in zip(*parts, strict=True)
        ]

    def _lowest(self, hashes: np.ndarray, rows: Rows) -> Drawn:
        first, copies = (array[: self.size] for array in tally(hashes, rows.copies))
        return Drawn(hashes[first], rows.take(first).with_copies(copies))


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


def build_sample(drawn: list[Drawn], sizes: tuple[int, int], plan: DrawSample) -> CrossCheckRows | None:
    """None if a side has a few rows with so many copies that a draw of distinct rows misrepresents it."""
    random = np.random.default_rng(plan.seed)
    sides: list[Rows] = []
    draws: list[np.ndarray] = []
    for side, size in zip(drawn, sizes, strict=True):
        copies = side.rows.copies.astype(np.int64)
        total = int(copies.sum())
        if total < size and abs(total / (side.hashes[-1] / 2.0**64) / size - 1) > 5 / plan.size**0.5:
            return None
        picks = np.searchsorted(np.cumsum(copies), random.choice(total, min(total, plan.size), False), "right")
        sides.append(side.rows.take(picks).with_copies(np.full(len(picks), size / max(len(picks), 1))))
        draws.append(2 * (picks if total < size else np.arange(len(picks))) + len(draws))
    rows = concatenate(sides)
    place = np.concatenate([np.arange(len(side)) for side in sides])
    removed = np.arange(len(rows)) < len(sides[0])
    trains = np.where(removed, place < round(sizes[0] / rows.copies.max()), place < round(sizes[1] / rows.copies.max()))
    fold = np.empty(len(rows), np.intp)
    fold[np.lexsort((place, removed, rows.treated))] = np.arange(len(rows)) % FOLDS  # each arm spread evenly
    return CrossCheckRows(rows, removed, trains, fold, np.concatenate(draws))
