"""The removed rows that move the effect most."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import find, hash_rows, tally
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import Scan, Selection
from subcure_spark.engine.values import decoded, sources_of
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.statement import Problem
from subcure_spark.report.figures import cell_texts
from subcure_spark.report.split import Split, SplitKernel, SplitScan

SHOWN_ROWS = 10
SHOWN_COLUMNS = 10


@dataclass(frozen=True)
class Influence:
    """How far deleting a row alone moves the full table's fit toward the goal."""

    fit: Fit
    direction: float
    error_factor: float
    shift_scale: float

    @classmethod
    def of(cls, problem: Problem) -> "Influence":
        return cls(problem.before, problem.direction, problem.goal.error_factor, problem.shift_scale)

    def __call__(self, rows: Rows) -> np.ndarray:
        return rounded(self.direction * self.fit.shifts(rows, self.error_factor), self.shift_scale)


@dataclass(frozen=True)
class Example:
    key: int
    influence: float
    shift: float  # of the effect, when one copy alone is deleted
    copies: int
    cells: tuple[str | None, ...]


def with_shifts(problem: Problem, selection: Selection, names: Sequence[str]) -> pa.Table:
    """Takes a pass. The selected rows with a column `shift`, the furthest toward the goal first."""

    def listed(split: Split) -> pa.Table:
        rows, each = split.removed.of(split.rows), np.repeat(np.arange(len(split.removed.copies)), split.removed.copies)
        block = split.block.take(split.removed.in_block[each], names)
        own = {name + "_" * (name == "shift"): decoded(block[name]) for name in names}
        return pa.table(own | {"shift": fit.shifts(rows)[each], "\0key": hash_rows(block, keys)})

    fit, keys = problem.before.reported, [name for name in names if name in problem.key_columns]
    columns = list(dict.fromkeys([*names, *sources_of([*problem.encoding.columns, *selection.columns])]))
    scan = SplitScan(columns, problem.encoding, selection, {"rows": Scan((), listed, pa.concat_tables)})
    rows = scan.finish(problem.table.scan(scan, "listing the removed rows' shifts"))["rows"]
    order = np.lexsort((rows["\0key"].to_numpy(), -problem.direction * rows["shift"].to_numpy()))
    return rows.drop_columns("\0key").take(order)


def leading_cells(influence: Influence) -> SplitKernel:
    """The removed cells of most influence, in the order of their hashes."""

    def leading(parts: list[Rows]) -> Rows:
        cells = concatenate(parts).collapsed()
        return cells.take(np.sort(top(influence(cells), SHOWN_ROWS)))

    return Scan((), lambda split: leading([split.removed.of(split.rows)]), leading)


@dataclass(frozen=True)
class MostInfluential:
    """A split kernel. Rows that look the same in the shown columns are counted as copies.

    A pass over some rows only cannot partial out fixed effects. It takes the `leading` cells of an earlier pass.
    """

    influence: Influence
    shown: Sequence[str]
    leading: Rows | None = None

    def __call__(self, split: Split) -> list[Example]:
        removed, rows = split.removed, split.removed.of(split.rows)
        if self.leading is not None:
            members, places = find(self.leading.cell, rows.cell)
            removed, rows = removed.where(members), self.leading.take(places)
        scores = self.influence(rows)
        leading = np.flatnonzero(scores >= np.unique(scores)[-SHOWN_ROWS:].min(initial=np.inf))
        block = split.block.take(removed.in_block[leading], self.shown)
        keys = hash_rows(block, self.shown) ^ rows.cell[leading]
        first, copies = tally(keys, removed.copies[leading])
        best = top(scores[leading[first]], SHOWN_ROWS)
        chosen, block = leading[first[best]], block.take(first[best], self.shown)
        shifts = rounded(self.influence.fit.reported.shifts(rows)[chosen], self.influence.shift_scale)
        cells = zip(*(cell_texts(block[name]) for name in self.shown), strict=True)
        fields = (keys[first[best]].tolist(), scores[chosen].tolist(), shifts.tolist(), copies[best].tolist(), cells)
        return [Example(*values) for values in zip(*fields, strict=True)]

    def merge(self, parts: list[list[Example]]) -> list[Example]:
        known: dict[int, Example] = {}
        for example in (example for part in parts for example in part):
            earlier = known[example.key].copies if example.key in known else 0
            known[example.key] = replace(example, copies=earlier + example.copies)
        return sorted(known.values(), key=lambda example: (-example.influence, example.key))[:SHOWN_ROWS]
