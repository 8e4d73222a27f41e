"""Screen groups on the sample, take the finalists' sums over the full table, and refit without the best."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pyarrow.compute as pc

from subcure_spark.engine.by_key import ByKey, Keyed, Reducing
from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.scan import Arrays, Block, Scan, contiguous, each_of, named
from subcure_spark.engine.values import as_floats, sources_of
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.refit import fits_without
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.drivers.axes import axes_of
from subcure_spark.search.drivers.sample import (
    BASELINE,
    LOWER_SCORE,
    LOWER_WEIGHT,
    SQUARES,
    UPPER_SCORE,
    UPPER_WEIGHT,
    ScoredSample,
    score_lines,
)
from subcure_spark.search.patterns.grid import Grid, Groups, extend
from subcure_spark.search.patterns.lattice import Axis, Lattice, unpadded
from subcure_spark.search.patterns.predicates import AnyOf, Condition, Matcher, PatternSelection, Predicate
from subcure_spark.spec.query import SHARED, compares_means

BEAM, BEAM_ROWS, MOST_PREDICATES = 8, 1.5, 3  # a beam's groups, and their rows over the table's
FINALISTS, RERANKED = 8, 48
MOST_ROWS, MOST_OF_PARENT = 1 / 3, 0.75  # that a driver holds, and that each predicate leaves
NARROWEST, NARROW_SUM = 5, 0.85  # the predicates of a narrowed group, and the part of its sum that each must keep
LEAST_MOVE = 0.05  # of the effect, and one standard error in any case
ENOUGH = -math.log(0.05)
DECISIVE = 25.0  # then no runner-up is measured, as Spark would have to read its columns too
ENOUGH_IN_A_SAMPLE = 1.0  # which adds its own noise, so the full table may show more


class Driver(NamedTuple):
    predicates: tuple[Predicate, ...]
    rows: int
    z: float
    outside: Fit
    inside: Fit | None


class Scanned(NamedTuple):
    """`is_pattern_real` says whether the repair's own group, if it has one, carries more than chance explains."""

    columns: list[str]
    sampled_rows: int | None = None
    driver: Driver | None = None
    is_pattern_real: bool | None = None


class _Group(NamedTuple):
    """`charge` is minus the logarithm of the share of all tests that is spent on it."""

    condition: Condition
    charge: float
    is_leading: bool = False  # the best in the sample, or a narrower group within it


class Judge:
    """From a group's sums of `score_lines` to what it moves the effect by in one `direction`, and the z of that."""

    def __init__(self, problem: Problem, whole: np.ndarray, direction: float) -> None:
        self.whole, self.direction, fit = whole, direction, problem.before.reported
        self.is_total = fit.is_total
        self.least = max(fit.error, LEAST_MOVE * abs(fit.effect))
        outcomes = as_floats(contiguous(problem.profile.sample[problem.encoding.outcome.name]))
        copies = problem.profile.sample_counts
        self.is_amount = is_amount = bool(copies @ (outcomes < 0) < 0.1 * copies.sum() and whole[BASELINE] > 0)
        is_additive = problem.estimator.model.in_outcome_units or compares_means(problem.query)
        self.per_baseline = max(direction * fit.effect, 0) / whole[BASELINE] if is_amount and is_additive else 0.0

    def __call__(self, sums: np.ndarray, variances: tuple[np.ndarray, float] | None = None) -> Arrays:
        """`variances` are the group's and the table's, where the rows are not independent."""
        whole, tiny = self.whole, 1e-300
        up, down = (sums[side] / (whole[side] + tiny) for side in (UPPER_WEIGHT, LOWER_WEIGHT))
        upper, lower = sums[UPPER_SCORE] - up * whole[UPPER_SCORE], sums[LOWER_SCORE] - down * whole[LOWER_SCORE]
        share = (up + down) / 2 + tiny
        contrast = (upper * down + lower * up) / share  # without what the group has more of on both sides
        expected = self.per_baseline * np.maximum(sums[BASELINE] - down * whole[BASELINE], 0) * up / share
        moved = np.minimum(self.direction * (upper + lower), self.direction * contrast) - expected
        if self.is_total:  # a group that lies in one arm may be no more than another name for it
            sides = np.abs(sums[[UPPER_SCORE, LOWER_SCORE]])
            moved = moved * (sides.min(axis=0) > 1e-4 * sides.max(axis=0))
        own, everything = variances or (sums[SQUARES], whole[SQUARES])
        own = np.maximum(own, share * everything / 2)  # a group without the rare large outcomes seems too certain
        variance = (1 - share) ** 2 * own + share**2 * np.maximum(everything - own, 0)
        return single(moved), single(moved / np.sqrt(variance + tiny))


def surprise(z: np.ndarray) -> np.ndarray:
    """A little less than -log P(Z > z), by inequality 7.1.13 of Abramowitz and Stegun."""
    z = np.maximum(z, 0)
    return z**2 / 2 + np.log((z + np.sqrt(z**2 + 8 / np.pi)) * np.sqrt(np.pi / 2))


def scan_for_driver(problem: Problem, answer: Answer, columns: list[str], sample: ScoredSample) -> Scanned:
    fit, axes = problem.before.reported, axes_of(problem, sample, columns)
    found = Scanned([axis.name for axis in axes], None if sample.is_whole else int(sample.counts.sum()))
    if not axes or not fit.error > 2_000 * fit.rounding:
        return found._replace(columns=[])
    direction = math.copysign(1, fit.effect)
    groups = _Screen(problem, sample, axes, direction).finalists()
    if answer.pattern and answer.removed.rows:
        condition = cast(PatternSelection, answer.selection).predicates
        groups.append(_Group(condition, sum(_charge_of(each, sample, len(axes)) for each in condition)))
    if not groups:
        return found
    measured = _measured(problem, [group.condition for group in groups])
    charges = np.array([group.charge for group in groups])
    judge = Judge(problem, measured.sums[:, -1], direction)
    moved, z = judge(measured.sums[:, :-1], measured.variances)
    evidence = surprise(z) - charges
    if answer.pattern and answer.removed.rows:
        pushed = Judge(problem, measured.sums[:, -1], math.copysign(1, fit.effect - answer.fit.effect))
        own = surprise(pushed(measured.sums[:, :-1], measured.variances)[1]) - charges
        found = found._replace(is_pattern_real=bool(own[-1] > ENOUGH))
    is_sized = (measured.rows >= SHARED) & (measured.rows <= MOST_ROWS * problem.rows) & ~measured.splits_units
    passing = top(np.where((evidence > ENOUGH) & is_sized & (moved >= judge.least), evidence, -np.inf), len(groups))
    leading = sorted((place for place in passing if groups[place].is_leading), reverse=True)  # the narrowest first
    for place in dict.fromkeys([*(leading[:1] if leading and passing[0] in leading else []), *passing[:2]]):
        if not isinstance(condition := groups[place].condition, AnyOf):
            outside, inside = _refits(problem, condition)
            if outside is not None and direction * (fit.effect - outside.effect) >= judge.least / 2:
                driver = Driver(tuple(condition), int(measured.rows[place]), float(z[place]), outside, inside)
                return found._replace(driver=driver)
    return found


def _charge_of(predicate: Predicate, sample: ScoredSample, columns: int) -> float:
    """For a pattern's predicate, which may have any of its column's values."""
    values = pc.count_distinct(sample.block[predicate.column]).as_py() if predicate.column in sample.block else 1
    return math.log(2 * columns * max(values, 1) * (1 if predicate.op == "=" else 2))


class _Screen:
    """A beam search. Each predicate is charged for the columns, and for the others of its kind in its column."""

    def __init__(self, problem: Problem, sample: ScoredSample, axes: list[Axis], direction: float) -> None:
        self.problem, self.sample, self.lattice = problem, sample, Lattice(axes, sample.copies, NARROWEST)
        self.grid, self.values = Grid.of(self.lattice, ranges=True), np.vstack([sample.copies, sample.lines])
        self.judge = Judge(problem, sample.lines.sum(axis=1), direction)
        kinds = [np.tile(np.array([1, 2, 2]) * axis.writable.sum(), len(axis.values)) for axis in self.lattice.axes]
        self.charges = np.append(np.log(2 * len(axes) * np.concatenate(kinds)), 0)  # by condition, and for none

    def _evidence(self, groups: Groups, variances: tuple[np.ndarray, float] | None = None) -> np.ndarray:
        return surprise(self.judge(groups.sums[1:], variances)[1]) - self.charges[groups.patterns].sum(axis=1)

    def _children(self, parents: Groups) -> Groups:
        found = [parents[:0]]
        for place in np.flatnonzero(parents.patterns[:, 0] < 0):
            most, first = MOST_OF_PARENT * parents.size[place], np.zeros(1, np.intp)
            wanted = partial(lambda most, sums: (sums[0] <= most) & (sums[0] >= SHARED), most)
            found += extend(self.lattice, self.grid, parents.patterns[[place]], first, self.values, wanted)
        return Groups.joined(found)

    def _best(self, groups: Groups, count: int) -> Groups:
        groups = groups[top(self._evidence(groups), 4 * count)]
        alike = Groups(groups.patterns, single(groups.sums[:3]))
        return groups[alike.distinct()[:count]]

    def _beam(self, groups: Groups) -> Groups:
        """Of groups that differ only in their thresholds, the best stands for all."""
        groups = self._best(groups, RERANKED)
        kinds = np.where(
            groups.patterns % 3 > 0,
            -3 * self.lattice.axis_of(groups.patterns) - 3 + groups.patterns % 3,
            groups.patterns,
        )
        groups = groups[np.sort(np.unique(kinds, axis=0, return_index=True)[1])[:BEAM]]
        return groups[np.cumsum(groups.size) <= BEAM_ROWS * self.problem.rows]

    def finalists(self) -> list[_Group]:
        """Those that the sample does not rule out, and narrower groups within the best."""
        beam = Groups(self.lattice.padded([()]), self.values.sum(axis=1, keepdims=True))
        found = [beam[:0]]
        for _ in range(min(self.lattice.depth, MOST_PREDICATES)):
            children = self._children(beam)
            moved, beam = self.judge(children.sums[1:])[0], self._beam(children)
            found.append(children[(children.size <= MOST_ROWS * self.problem.rows) & (moved >= self.judge.least)])
        groups = self._best(Groups.joined(found), RERANKED)
        evidence = self._evidence(groups, self._variances(groups))
        enough = ENOUGH if self.sample.is_whole else ENOUGH_IN_A_SAMPLE
        count = 1 if evidence.max(initial=0) > DECISIVE and not len(self.sample.clusters) else FINALISTS
        groups = groups[top(np.where(evidence > enough, evidence, -np.inf), count)]
        charges = self.charges[groups.patterns].sum(axis=1).tolist()
        leading = [True] + [False] * (len(groups) - 1)
        narrower = groups[:1]
        while len(narrower) and len(narrower := self._narrowed(narrower)):
            groups, charges, leading = Groups.joined([groups, narrower]), [*charges, charges[0]], [*leading, True]
        patterns = map(self.lattice.shortened, unpadded(groups.patterns))  # a later threshold may replace an earlier
        return list(map(_Group, map(self.lattice.predicates, patterns), charges, leading))

    def _narrowed(self, group: Groups) -> Groups:
        """By one predicate, if what that leaves out carries clearly less than its part. Otherwise there is none."""
        children, whole = self._children(group), group.sums[1:]
        inside, (moved,) = children.sums[1:], self.judge(whole)[0]
        sizes = [[UPPER_WEIGHT, LOWER_WEIGHT], *[[BASELINE]] * self.judge.is_amount]
        out = np.min([1 - inside[lines].sum(axis=0) / (whole[lines].sum() + 1e-300) for lines in sizes], axis=0)
        kept = self.judge(inside)[0]
        variance = out**2 * inside[SQUARES] + (1 - out) ** 2 * np.maximum(whole[SQUARES] - inside[SQUARES], 0)
        charges = self.charges[children.patterns].sum(axis=1) - self.charges[group.patterns].sum()
        evidence = single(surprise((kept - (1 - out) * moved) / np.sqrt(variance + 1e-300))) - charges
        return children[top(np.where((evidence > ENOUGH) & (kept >= NARROW_SUM * moved), evidence, -np.inf), 1)]

    def _variances(self, groups: Groups) -> tuple[np.ndarray, float] | None:
        """By cluster. A part of the table does not show those."""
        if not (len(self.sample.clusters) and self.sample.is_whole):
            return None
        scores = self.sample.lines[UPPER_SCORE] + self.sample.lines[LOWER_SCORE]
        members = [*self.lattice.members(groups.patterns), np.arange(len(scores))]
        ways = [Keyed.of(keys).places for keys in self.sample.clusters]
        squares = np.max([[np.square(np.bincount(way[own], scores[own])).sum() for own in members] for way in ways], 0)
        return squares[:-1], squares[-1]


class _Measured(NamedTuple):
    rows: np.ndarray
    sums: np.ndarray  # by line and group. The last group is the table
    variances: tuple[np.ndarray, float] | None
    splits_units: np.ndarray  # for a model that needs them whole


def _measured(problem: Problem, conditions: Sequence[Condition]) -> _Measured:
    """One pass."""
    encoding, fit = problem.encoding, problem.before
    columns = [*encoding.columns, *(predicate.column for condition in conditions for predicate in condition)]
    unit = encoding.unit if problem.estimator.model.clusters_by_unit else None
    if problem.table.is_holding:  # the refits read them again
        problem.table.hold(sources_of([*columns, *filter(None, [unit])]))

    def members(block: Block) -> np.ndarray:
        masks = [*map(Matcher(block), conditions), np.ones(block.size, bool)]
        return np.array(masks).take(encoding.positions(block), axis=1)

    def sums(block: Block) -> np.ndarray:
        outcomes = as_floats(block[encoding.outcome.name])[encoding.positions(block)]
        lines = score_lines(fit, block.derive(encoding), outcomes)
        return np.vstack([lines, np.ones(len(outcomes))]) @ members(block).astype(float).T

    def by_cluster(way: int, block: Block) -> ByKey:
        rows = block.derive(encoding)
        return ByKey.of(rows.cluster_ways()[way], members(block) * fit.reported.contributions(rows).score)

    def by_unit(block: Block) -> ByKey:
        return ByKey.of(block.derive(encoding).by_unit(), members(block))

    ways = [
        Reducing(name, columns, partial(by_cluster, way), lambda found: np.square(found.sums).sum(axis=1))
        for way, name in enumerate(encoding.clusters)
    ]
    split = Reducing(str(unit), columns, by_unit, lambda found: (found.sums % found.sums[-1]).sum(axis=1))
    kernel = named(sums=Scan(columns, sums), ways=each_of(ways), split=split if unit else None)
    found = problem.table.scan(kernel, f"measuring {len(conditions)} groups that may drive the effect")
    squares = np.max([way.finish(each) for way, each in zip(ways, found.ways, strict=True)], axis=0, initial=0)
    splits = split.finish(found.split)[:-1] > 0 if unit else np.zeros(len(conditions), bool)
    return _Measured(found.sums[-1, :-1], found.sums[:-1], (squares[:-1], squares[-1]) if ways else None, splits)


def _refits(problem: Problem, predicates: Condition) -> list[Fit | None]:
    """Without the group, and on the group alone."""
    sides = (PatternSelection(predicates, problem.encoding.complete, others) for others in (False, True))
    return fits_without(problem, list(sides), "refitting outside and inside the driver")
