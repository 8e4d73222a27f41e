"""The rows on which groups are screened: all of a small table, and otherwise a sample that favours large scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import find, hash_rows, mix, tally
from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.scan import Block, Scan
from subcure_spark.engine.values import as_floats, decoded, kind_of
from subcure_spark.errors import DataChangedError
from subcure_spark.estimators.fit import Fit
from subcure_spark.io.read.cells.strings import null_where
from subcure_spark.problem.statement import CHANGED, Problem
from subcure_spark.search.patterns.language import candidate_columns
from subcure_spark.search.patterns.predicates import family
from subcure_spark.spec.levels import AS_STORED
from subcure_spark.spec.limits import LIMITS

MOST_COLUMNS = 200
MOST_VALUES, FEWEST_ROWS = 3_000_000, 20_000
LONGEST_LABEL = 80  # bytes. Longer text names no group
# Of `score_lines`. A row is on the upper side if a higher outcome raises the effect.
UPPER_SCORE, LOWER_SCORE, UPPER_WEIGHT, LOWER_WEIGHT, BASELINE, SQUARES = range(6)


def score_lines(fit: Fit, rows: Rows, outcomes: np.ndarray) -> np.ndarray:
    """For each row: its score, the size of its loading, and that times its outcome, by side."""
    found = fit.reported.contributions(rows)
    score, weight, is_upper = single(found.score), single(np.abs(found.loading)), found.loading > 0
    if fit.is_total:  # a group's part of it is then its part of all amounts
        return np.array([score * is_upper, score * ~is_upper, np.abs(score), np.abs(score), 0 * score, score**2])
    lower = weight * ~is_upper
    return np.array([score * is_upper, score * ~is_upper, weight * is_upper, lower, lower * outcomes, score**2])


class DrawnRows(NamedTuple):
    """Distinct rows in the order of their keys."""

    keys: np.ndarray
    copies: np.ndarray
    importance: np.ndarray
    lines: np.ndarray
    clusters: np.ndarray  # keys, for each way
    values: pa.Table


class ScoredSample(NamedTuple):
    """A row has `counts` exact copies. Its `lines` and `copies` are for all the rows that it stands for."""

    block: Block
    counts: np.ndarray
    copies: np.ndarray
    lines: np.ndarray
    clusters: np.ndarray
    is_whole: bool


class ScoreDraw:
    """Priority sampling by the hash of a row's key, so that both engines draw the same rows.

    Spark is slow to hand over every column of every row. So on a large table with an id, a `first` pass draws ids, and
    a `second` reads the columns of those rows alone.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, key, schema = problem, problem.options.id, problem.table.schema
        saved = set(problem.saved_columns(()))
        names = (name for name in candidate_columns(problem) if problem.options.pattern_columns or name in saved)
        testable = [name for name in names if problem.stored.get(name, AS_STORED).is_testable]
        self.columns = [name for name in testable if family(schema.field(name).type) != "other"][:MOST_COLUMNS]
        self.size = min(max(MOST_VALUES // max(len(self.columns), 1), FEWEST_ROWS), LIMITS.driver_rows)
        members = problem.rows if key else len(problem.sample) / problem.profile.sample_rate  # at least
        self.floor = members / self.size if members > self.size else 0.0  # of the priorities that can be drawn
        self.salt = mix(np.array([problem.options.seed], np.uint64))

    def first(self, names: Sequence[str]) -> Scan[DrawnRows]:
        """It brings the values of these columns."""
        problem, size, floor, salt = self.problem, self.size, self.floor, self.salt
        encoding, fit, key = problem.encoding, problem.before, problem.key_columns
        assert fit.support is not None
        usual, is_large = single(float(np.sqrt(fit.support.scores[1] / problem.rows))) or 1.0, problem.rows > size

        def drawn(block: Block) -> DrawnRows:
            rows, places = block.derive(encoding), encoding.positions(block)
            keys, importance = hash_rows(block, key)[places], np.ones(len(rows))
            if is_large:
                importance = single(0.4 + 0.6 * np.abs(fit.contributions(rows).score) / usual)
            chosen = np.flatnonzero(_priority(keys, importance, salt) >= floor)
            ways = [way[chosen] for way in (rows.cluster, rows.second_cluster) if way is not None]
            scored = slice(None) if encoding.needs_whole_units or len(chosen) == len(rows) else chosen
            own = rows if isinstance(scored, slice) else rows.take(scored)
            lines = score_lines(fit, own, as_floats(block[encoding.outcome.name])[places[scored]])
            lines = lines[:, chosen] if len(own) > len(chosen) else lines
            clusters = np.array(ways, np.uint64).reshape(len(ways), len(chosen))
            values, copies = _values(block, places[chosen], names), np.ones(len(chosen), np.int64)
            return merge([DrawnRows(keys[chosen], copies, importance[chosen], lines, clusters, values)])

        def merge(parts: list[DrawnRows]) -> DrawnRows:
            *arrays, tables = zip(*parts, strict=True)
            keys, copies, importance, lines, clusters = (np.concatenate(each, axis=-1) for each in arrays)
            first, copies = tally(keys, copies)
            if len(first) > size:
                best = np.sort(top(_priority(keys[first], importance[first], salt), size))
                first, copies = first[best], copies[best]
            values = pa.concat_tables(tables).take(first)
            return DrawnRows(keys[first], copies, importance[first], lines.take(first, 1), clusters[:, first], values)

        return Scan([*encoding.columns, *key, *names], drawn, lambda parts: merge(parts) if parts[1:] else parts[0])

    def second(self, drawn: DrawnRows) -> Scan[pa.Table]:
        """The id and the columns of the drawn rows, in any order."""
        keys, key = drawn.keys, self.problem.key_columns
        names = [*key, *self.columns]
        return Scan(names, lambda block: _values(block, find(keys, hash_rows(block, key))[0], names), pa.concat_tables)

    def alone(self) -> ScoredSample:
        """In passes of its own."""
        table, key = self.problem.table, self.problem.options.id
        if key is None or table.engine == "local" or not self.floor or pa.types.is_nested(table.schema.field(key).type):
            return self.sample(table.scan(self.first(self.columns), "drawing rows by their scores"))
        drawn = table.scan(self.first([key]), "drawing rows by their scores")
        narrowed = table.narrowed(key, drawn.values[key])
        return self.sample(drawn, narrowed.scan(self.second(drawn), "reading the drawn rows"))

    def sample(self, drawn: DrawnRows, values: pa.Table | None = None) -> ScoredSample:
        """`values` are from the `second` pass, if there was one."""
        if values is not None:
            keys = hash_rows(Block.of(values), self.problem.key_columns)
            if not np.array_equal(np.sort(keys), drawn.keys):
                raise DataChangedError(CHANGED)
            drawn = drawn._replace(values=values.take(np.argsort(keys)))
        is_whole, chances = drawn.copies.sum() == self.problem.rows, np.ones(len(drawn.keys))
        if not is_whole:
            is_full = len(chances) == self.size
            lowest = _priority(drawn.keys, drawn.importance, self.salt).min() if is_full else self.floor
            chances = np.minimum(drawn.importance / lowest, 1)
        copies = drawn.copies / chances
        lines = drawn.lines * copies
        lines[SQUARES] *= 1 + copies * (1 - chances)  # the draw adds its own variance
        return ScoredSample(Block.of(drawn.values), drawn.copies, copies, lines, drawn.clusters, is_whole)


def _priority(keys: np.ndarray, importance: np.ndarray, salt: np.ndarray) -> np.ndarray:
    return importance * 2.0**64 / (mix(keys ^ salt).astype(float) + 1)


def _values(block: Block, positions: np.ndarray, names: Sequence[str]) -> pa.Table:
    taken, columns = block.take(positions, names), {}
    for name in names:
        columns[name] = values = decoded(taken[name])
        if kind_of(values.type) == "text":
            texts = values.cast(pa.large_string())
            columns[name] = null_where(texts, pc.greater(pc.binary_length(texts), LONGEST_LABEL))
    return pa.table(columns)
