"""The bounded sample on which patterns are searched.

Rows that agree in every column used are held once, with their copies. Where these do not all fit, priority
sampling keeps those of highest importance / uniform, so the rows that move the effect most are all there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import summarised
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import hash_rows, mix, tally
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import Block, named
from subcure_spark.engine.values import decoded
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.estimators.newton import FreshSummary
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.patterns.language import (
    Language,
    candidate_columns,
    choose_language,
    reserved_warnings,
    sketching,
)
from subcure_spark.spec.limits import LIMITS

MOST_BYTES = 14_000_000  # of one partial result, of which four may reach the driver


@dataclass(frozen=True)
class PatternSample:
    """Distinct rows in the order of their hashes. A row's copies are how many of the table's it stands for.

    `sums` cover the full table, at `anchor`.
    """

    language: Language
    block: Block
    rows: Rows
    hashes: np.ndarray
    chances: np.ndarray
    drawn: int
    whole: bool
    sums: Sums
    anchor: Fit


class _Priorities(NamedTuple):
    data: pa.Table
    hashes: np.ndarray
    copies: np.ndarray
    importance: np.ndarray
    rows: Rows | None  # only where the driver cannot encode them from `data`


class _Importance:
    """Mostly influence, with some leverage and a constant, each relative to a typical row's."""

    def __init__(self, problem: Problem) -> None:
        self.fit, self.error_factor = problem.before, problem.goal.error_factor
        typical = np.abs(self.fit.shifts(problem.sample, self.error_factor)).mean()
        self.shift = max(round(typical / problem.shift_scale, 3), 1e-3) * problem.shift_scale
        self.leverage = (problem.encoding.width + 1) / problem.rows

    def __call__(self, rows: Rows) -> np.ndarray:
        influence = np.abs(self.fit.shifts(rows, self.error_factor)) / self.shift
        return rounded(influence + (1 + np.abs(self.fit.leverage(rows)) / self.leverage) / 4, 2.0**20)


class _Draw:
    """A kernel: the `size` distinct rows of highest priority, among a share `rate` of the keys."""

    def __init__(self, problem: Problem, language: Language, size: int, rate: float, uniform: bool) -> None:
        self.encoding, self.size, self.rate = problem.encoding, size, rate
        self.seed = mix(np.array([problem.options.seed], np.uint64))
        self.importance = None if uniform else _Importance(problem)
        self.held = tuple(sorted({*language.columns, *self.encoding.columns}))
        self.keys = problem.key_columns if rate < 1 else ()
        self.columns = tuple(dict.fromkeys([*self.held, *self.keys]))

    def __call__(self, block: Block) -> _Priorities:
        rows, places = block.derive(self.encoding), self.encoding.positions(block)
        importance = np.ones(len(rows)) if self.importance is None else self.importance(rows)
        chosen = np.arange(len(rows))
        if self.rate < 1:
            chosen = np.flatnonzero(self._uniform(hash_rows(block, self.keys)[places]) <= self.rate)
            places, importance = places[chosen], importance[chosen]
        hashes = hash_rows(block, self.held)[places]
        positions, copies = self._best(hashes, np.ones(len(hashes), np.int64), importance)
        taken = block.take(places[positions], self.held)
        data = pa.table({name: decoded(taken[name]) for name in self.held})
        viewed = None if self.encoding.view is None else rows.take(chosen[positions])
        return _Priorities(data, hashes[positions], copies, importance[positions], viewed)

    def merge(self, parts: list[_Priorities]) -> _Priorities:
        tables, *arrays, rows = zip(*parts, strict=True)
        hashes, copies, importance = map(np.concatenate, arrays)
        positions, copies = self._best(hashes, copies, importance)
        viewed = None if self.encoding.view is None else concatenate(rows).take(positions)
        data = pa.concat_tables(tables).take(positions)
        return _Priorities(data, hashes[positions], copies, importance[positions], viewed)

    def priority(self, hashes: np.ndarray, importance: np.ndarray) -> np.ndarray:
        return importance / self._uniform(hashes)

    def _uniform(self, hashes: np.ndarray) -> np.ndarray:
        return (mix(hashes ^ self.seed).astype(float) + 1) / 2.0**64

    def _best(self, hashes: np.ndarray, copies: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions, copies = tally(hashes, copies)
        if len(positions) <= self.size:
            return positions, copies
        best = np.sort(top(self.priority(hashes[positions], importance[positions]), self.size))
        return positions[best], copies[best]


def search_on_sample(
    problem: Problem, search: Callable[[Problem, PatternSample], Answer], ranges: bool, share: float | None = None
) -> Answer:
    """Two passes choose the language and draw the sample. With a `share`, the sample is uniform over the rows."""
    anchor, candidates = problem.before, candidate_columns(problem)
    summary = FreshSummary(problem.estimator, anchor, with_residuals=False)  # a pattern has no yardstick
    kernel = named(sketches=sketching(problem, candidates), fresh=summarised(problem.encoding, summary))
    found = problem.table.scan(kernel, "counting the values of the pattern columns")
    problem = replace(problem, before=summary.fit(found.fresh) or anchor).settled()
    language = choose_language(problem, candidates, found.sketches, ranges)
    if language.columns:
        answer = search(problem, _drawn(problem, language, share, found.fresh.sums, anchor))
    else:
        warning = " ".join(["No column can describe a group.", *language.notes(), "See --pattern-columns."])
        answer = replace(problem.unchanged(), details={"complete": False, "runners_up": []}, warnings=(warning,))
    return replace(answer, warnings=(*reserved_warnings(problem, candidates), *answer.warnings), before=problem.before)


def _drawn(problem: Problem, language: Language, share: float | None, sums: Sums, anchor: Fit) -> PatternSample:
    room = max(MOST_BYTES // language.row_bytes, 2)
    if share is None:
        draw = _Draw(problem, language, min(room, LIMITS.pattern_rows), 1.0, uniform=False)
    else:  # the rate bounds the sum of the partial results, so each may be larger
        draw = _Draw(problem, language, 4 * room, min(share, 3 * room / problem.rows), uniform=True)
    drawn = problem.table.scan(draw, "sampling the rows")
    chances = np.full(len(drawn.hashes), draw.rate)
    if drawn.copies.sum() < problem.rows and len(chances) == draw.size:
        chances *= np.minimum(drawn.importance / draw.priority(drawn.hashes, drawn.importance).min(), 1)
    block = Block.of(drawn.data)
    rows = problem.encoding(block) if drawn.rows is None else drawn.rows
    rows = rows.with_copies(np.rint(drawn.copies / chances * 64) / 64)  # so that sums are exact
    count = int(drawn.copies.sum())
    if whole := count == problem.rows:
        rows, chances = rows.with_copies(drawn.copies), np.ones(len(rows))
    return PatternSample(language, block, rows, drawn.hashes, chances, count, whole, sums, anchor)
