"""The proof by top-k sums: choose contrasts, measure the rows in them, and keep the best proof."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subcure_spark.bounds.contrast import MOST_AXES, Contrast, balances
from subcure_spark.bounds.cross_product import CrossProduct, confounders_of
from subcure_spark.bounds.items import Items, Measurements, Thresholds, items_of, record
from subcure_spark.bounds.one_hot import absorb
from subcure_spark.bounds.pairwise import pairwise
from subcure_spark.bounds.prover import Prover
from subcure_spark.design.encoding import Summarised
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import Both, Each
from subcure_spark.problem.pool import PoolScan
from subcure_spark.problem.statement import Problem

WORK = {"auto": 24e6, "tight": 300e6}  # item visits
EXACT_VALUES = {"auto": 1_500_000, "tight": 3_000_000}
TIGHT_ROWS = 100_000  # up to here, `tight` collects the encoded columns
MOST_DUMMIES = {"auto": 300, "tight": 1_000}
WILD_CELLS = 8_192
WILD_SHARE = 0.15
ROOMY = 0.4  # top leverages that add up to less call for no wild rows


def _measured(contrast: Contrast, thresholds: Thresholds, rows: Rows) -> Measurements:
    return record(contrast, contrast.basis(rows), thresholds)


@dataclass(frozen=True)
class _Leverage:
    contrast: Contrast

    def __call__(self, rows: Rows) -> np.ndarray:
        return single(self.contrast.leverage(self.contrast.basis(rows)))[None]


def lower_bound(problem: Problem, product: CrossProduct, high: int) -> int:
    """At most `high`, the size of a known repair or one more than the largest allowed. Takes up to two passes."""
    gram = problem.before.gram
    contrasts = contrasts_of(problem, product, product.basis(problem.sample), gram, high)
    if (cells := _all_cells(problem, contrasts[0])) is None:
        return best_proof(problem, _streamed(problem, contrasts, gram, high), high)
    return _best_in_memory(problem, contrasts, cells, high)


def with_dummies(problem: Problem, product: CrossProduct, high: int) -> int:
    """For a small table with fixed effects, whose levels then become columns of Z."""
    levels = problem.before.levels
    assert levels is not None
    if sum(levels.levels) > MOST_DUMMIES[problem.options.bound]:
        return 1
    if (cells := _all_cells(problem, Contrast.of(product, problem.before.gram, 1.0))) is None:
        return 1
    starts = np.cumsum([cells.width, *(len(cells.by_level(i).keys) for i in range(len(levels.levels)))])
    codes = np.array([cells.by_level(i).places + start for i, start in enumerate(starts[:-1])])
    cells = cells.with_columns(codes=codes, width=int(starts[-1]))
    mixes = np.pad(product.mixes, ((0, 0), (0, starts[-1] - starts[0])))
    product = CrossProduct(mixes, replace(product.basis.plain(), width=cells.width))
    contrasts = contrasts_of(problem, product, cells, cells.gram(cells.mass), high)
    return _best_in_memory(problem, contrasts, cells, high)


def contrasts_of(problem: Problem, product: CrossProduct, sample: Rows, gram: np.ndarray, high: int) -> list[Contrast]:
    leaders = max(round(high * sample.copies.sum() / problem.rows), min(high, 10))
    return [Contrast.of(product, gram, balance) for balance in balances(product, sample, leaders)]


def _all_cells(problem: Problem, contrast: Contrast) -> Rows | None:
    """In the basis. None if the table stays where it is."""
    if problem.profile.sample_is_whole:
        return contrast.basis(problem.sample)
    if problem.options.bound != "tight" or problem.rows > TIGHT_ROWS:
        return None
    everything = PoolScan(problem, _Leverage(contrast), [problem.rows])
    return contrast.basis(problem.table.scan(everything, "collecting for the proof").cells)


def best_proof(problem: Problem, candidates: Iterator[Items], high: int) -> int:
    effort = problem.options.bound
    low, best = 1, []
    for items in candidates:
        best.append((Prover(items, 0).first_look(high), items))
        best = sorted(best, key=lambda entry: -entry[0])[: 3 if effort == "tight" else 1]
        low = best[0][0]
        if low >= high or problem.out_of_time():
            return low
    for _, items in best:
        if low < high and not problem.out_of_time():
            most = min(high, 4 * low + 10)
            pairs = pairwise(items, most) if effort == "tight" else None
            low = Prover(items, WORK[effort] / len(best), pairs).bound(low, most)
    return low


def _best_in_memory(problem: Problem, contrasts: list[Contrast], cells: Rows, high: int) -> int:
    tight = problem.options.bound == "tight"
    crowded = _top_leverage(contrasts[0], cells, high) > ROOMY
    variants = list(contrasts[: 2 if crowded or tight else 1])
    if crowded:
        for wild in _wild_sets(contrasts[0], cells, cells.gram(cells.mass), problem.rows, high):
            core = cells.gram(cells.mass * ~wild)
            variants += [contrast.without(cells.where(wild), core) for contrast in contrasts]
    columns = _largest_columns(cells, contrasts[0]) if tight and crowded else []

    def candidates(shares: tuple[float | None, ...]) -> Iterator[Items]:
        for contrast in variants:
            if (items := items_of(contrast, record(contrast, cells, None), None)) is not None:
                choices = itertools.product(columns, (high // 4, 2 * high, problem.rows), shares)
                yield from [items] * (None not in shares)
                yield from filter(None, (absorb(items, contrast, cells, *choice) for choice in choices))

    low = best_proof(problem, candidates((0.15, 0.4)), high)
    # A first look cannot tell which of the two ways to charge a category ends higher.
    return max(low, best_proof(problem, candidates((None,)), high)) if columns and low < high else low


def _largest_columns(cells: Rows, contrast: Contrast) -> list[int]:
    sizes = [np.ptp(codes) + 1 if codes[0] not in contrast.basis.instruments else 0 for codes in cells.codes]
    return sorted((i for i, size in enumerate(sizes) if size > 2), key=lambda i: -sizes[i])[:2]


def thresholds_for(problem: Problem, contrast: Contrast, high: int, share: float = 1.0) -> Thresholds:
    """For a scan that may use this share of the room for exact rows."""
    width = len(problem.encoding.columns) + 3 * min(contrast.axes.shape[1], MOST_AXES)
    exact = min(2 * high + 2000, share * EXACT_VALUES[problem.options.bound] / width)
    rate = problem.profile.sample_rate / len(problem.sample)
    return Thresholds.of(contrast, contrast.basis(problem.sample), exact * rate, 3 * high / problem.rows + 0.002)


def _streamed(problem: Problem, contrasts: list[Contrast], gram: np.ndarray, high: int) -> Iterator[Items]:
    def kernel(contrast: Contrast, thresholds: Thresholds) -> Summarised[Measurements]:
        return Summarised(problem.encoding, partial(_measured, contrast, thresholds))

    cuts, leaders = (
        thresholds_for(problem, contrasts[0], high),
        PoolScan(problem, _Leverage(contrasts[0]), [WILD_CELLS]),
    )
    measured, pool = problem.table.scan(Both(kernel(contrasts[0], cuts), leaders), "proving the lower bound")
    yield from filter(None, [items_of(contrasts[0], measured, cuts)])
    cells = contrasts[0].basis(pool.cells)
    if _top_leverage(contrasts[0], cells, high) <= ROOMY:
        return
    sets = list(_wild_sets(contrasts[0], cells, gram, problem.rows, high))[::-1][:5:2]
    wild_rows = [cells.where(wild) for wild in sets]
    tamed = [contrasts[0].without(wild, gram - wild.gram(wild.mass)) for wild in wild_rows]
    if all_cuts := [thresholds_for(problem, contrast, high, 1 / len(sets)) for contrast in tamed]:
        found = problem.table.scan(Each(list(map(kernel, tamed, all_cuts))), "proving it without rows of high leverage")
        yield from filter(None, map(items_of, tamed, found, all_cuts))


def _top_leverage(contrast: Contrast, cells: Rows, count: int, leverage: np.ndarray | None = None) -> float:
    leverage = contrast.leverage(cells) if leverage is None else leverage
    order = np.argsort(-leverage)
    earlier = np.cumsum(cells.copies[order]) - cells.copies[order]
    return float(leverage[order] @ np.clip(count - earlier, 0, cells.copies[order]))


def _wild_sets(contrast: Contrast, cells: Rows, gram: np.ndarray, rows: int, high: int) -> Iterator[np.ndarray]:
    """Growing sets of cells, each leaving no leverage much above half of what the last one left."""
    wild = np.zeros(len(cells), bool)
    leverage = contrast.leverage(cells)
    while _top_leverage(contrast, cells, high, leverage) > ROOMY / 2:
        limit = 0.6 * leverage.max()
        for _ in range(3):  # what is left of a category gains leverage
            if not (leverage > limit).any():
                break
            wild = wild | (leverage > limit)
            if cells.copies @ wild > WILD_SHARE * rows + 3 or wild.all():
                return
            basis = whitener(confounders_of(gram - cells.gram(cells.mass * wild), contrast.basis))
            leverage = np.where(wild, 0, cells.weighted(cells.quadratic(basis @ basis.T)))
            limit *= 1.3
        yield wild
