"""The fewest deletions in tables with the fit's design, effect and error, whose residuals are dealt at random."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from subcure_spark.estimators.residuals import Histogram, Residuals
from subcure_spark.estimators.shifted import ShiftFit
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.reading import SOMEWHAT
from subcure_spark.results.record import Tail, YardstickRecord
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.query import compares_means

MOST_CELLS = 20_000
SPLITS = np.array([0, 0.03, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.97, 1])  # the first side's part of the deletions
GROWTH = 1.08  # from one size that is tried to the next
SURPRISING = 4.0  # a log likelihood ratio: about three standard deviations
METHOD = "dealt residuals"
EXTREME_WEIGHTS = "a deletion can make its weights extreme, which the typical size does not allow for"
DEALS = 39  # the range leaves out the lowest and the highest, so one clean table in 20 lies below it


class DealtSide(NamedTuple):
    """The members in which a high outcome raises the effect, or the others. Each array is by deal and by cell.

    A cell is a bin of the design with a bin of the residuals. The values are those of one of its members. A side's
    shares add up to 1, and its scores and first-stage scores to 0.
    """

    counts: np.ndarray
    score: np.ndarray
    share: np.ndarray
    first_stage: np.ndarray
    sign: float
    bend: float = 0.0  # a move x of its mean, in units of the effect, moves the effect by log(1 + bend * x) / bend


def deal(
    binned: Residuals, step: float, deals: int, random: np.random.Generator, is_total: bool = False
) -> list[DealtSide]:
    """`step` is the encoding's. Members without an event swap residuals only with each other.

    Members that make a total have no shares, unless they lie in both arms.
    """
    design, residuals = _coarse(binned)
    dealt, parts = design.where(design["drawn"] == 0), [_drawn(design.where(design["drawn"] > 0), step, deals, random)]
    for blank in (0, 1):
        places, held = (part.where(part["blank"] == blank) for part in (dealt, residuals))
        parts.append(_dealt(places, held, deals, random))
    counts, signs, *values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    in_an_arm = residuals.counts @ (residuals["treated"] + residuals["control"]) > residuals.counts.sum() / 2
    values[1] *= not (is_total and in_an_arm)
    cells = {sign: (signs == sign) & counts.any(axis=0) for sign in (1, -1)}
    sides = [
        _centred(sign, counts[:, own], *(line[own] for line in values)) for sign, own in cells.items() if own.any()
    ]
    variance = np.sum([(side.counts * side.score**2).sum(axis=1, keepdims=True) for side in sides], axis=0)
    scale = np.sqrt(binned.variance / np.where(variance > 1e-12 * binned.variance, variance, np.inf))
    return [side._replace(score=side.score * scale) for side in sides]


def _coarse(binned: Residuals) -> tuple[Histogram, Histogram]:
    """Small values share a bin, as they are seldom deleted, and rounding could tell them apart."""
    design, residuals = binned.design, binned.residuals.where(binned.residuals["drawn"] == 0)
    design_floors = {"loading": design.median_size("loading") / 8, "chance": 2.0**-20}
    floors = {
        "residual": residuals.median_size("residual") / 4,
        "first_stage": residuals.median_size("first_stage") / 2,
    }
    for fewer_bits in range(4):
        coarse = design.coarser(fewer_bits, design_floors), residuals.coarser(fewer_bits, floors)
        if np.count_nonzero(coarse[0]["drawn"] == 0) * len(coarse[1]) <= MOST_CELLS:
            break
    return coarse


def _dealt(design: Histogram, residuals: Histogram, deals: int, random: np.random.Generator) -> list[np.ndarray]:
    """A unit takes its number of rows along."""
    counts, whole = np.empty((deals, len(design), len(residuals))), np.rint(residuals.counts).astype(np.int64)
    sizes = np.rint(design.counts).astype(np.int64)
    with_replacement = sizes.sum() >= LIMITS.dealt_residuals
    for table in counts:
        left = whole.copy()
        for line, size in zip(table, sizes.tolist(), strict=True):
            if with_replacement:
                line[:] = random.multinomial(size, whole / whole.sum())
            else:
                line[:] = taken = random.multivariate_hypergeometric(left, size)
                left -= taken
    return _cells(design, counts, residuals["residual"], residuals["size"], residuals["first_stage"])


def _drawn(design: Histogram, step: float, deals: int, random: np.random.Generator) -> list[np.ndarray]:
    """Each member has its event with its fitted probability."""
    chance, sizes = design["chance"], np.rint(design.counts).astype(np.int64)
    events = random.binomial(sizes, np.minimum(chance, 1), (deals, len(design)))
    residual = np.stack([1 - chance, -chance], axis=-1) * step / np.sqrt(design["room"])[:, None]
    return _cells(design, np.stack([events, sizes - events], axis=-1), residual, np.ones(2), np.zeros(2))


def _cells(
    design: Histogram, counts: np.ndarray, residual: np.ndarray, size: np.ndarray, first_stage: np.ndarray
) -> list[np.ndarray]:
    """A row of leverage h counts as 1 - h rows. So a matched pair, which either deletion ends, counts once."""
    signs, room, share = (2.0 * (design["side"] > 0.5) - 1)[:, None], design["room"][:, None], design["share"][:, None]
    loading = signs * design["loading"][:, None]
    values = (signs + 0 * size, loading * residual, share * size, loading * first_stage)
    return [(counts * room).reshape(len(counts), -1), *(line.ravel() for line in values)]


def _centred(
    sign: float, counts: np.ndarray, score: np.ndarray, share: np.ndarray, first_stage: np.ndarray
) -> DealtSide:
    """A dealt table keeps the effect and the first stage that the real one has."""
    shares = share / np.maximum(counts @ share, 1e-300)[:, None]
    scores, first_stages = (line - shares * (counts @ line)[:, None] for line in (score, first_stage))
    return DealtSide(counts, scores, shares, first_stages, sign)


def fewest_deletions(sides: Sequence[DealtSide], members: int, gap: float, error_term: float) -> np.ndarray:
    """To raise the statistic by `gap`. `error_term` is its part that goes with the standard error.

    Deleting a member raises the effect by its score. A deal in which nothing is enough gets all `members`.
    """
    sizes = np.unique(np.rint([0, *GROWTH ** np.arange(np.log(members) / np.log(GROWTH)), members]))
    first = np.rint(SPLITS[:, None] * sizes) if len(sides) == 2 else sizes[None]
    deleted = [first, sizes - first]
    variance = np.sum([(side.counts * side.score**2).sum(axis=1) for side in sides], axis=0)[:, None, None] + 1e-300
    gains = [
        side.score + gap * (side.first_stage + side.share / 2) - error_term * side.score**2 / (2 * variance.max())
        for side in sides
    ]
    rankings = [gains]
    if any(side.first_stage.any() for side in sides):  # the estimate may also change its sign through infinity
        rankings.append([side.first_stage for side in sides])
    fewest = np.full(len(variance), float(members))
    for ranking in rankings:
        sums = [_sums(*parts, bool(error_term)) for parts in zip(sides, ranking, deleted, strict=False)]
        move, variance_after = _after(sums, [side.bend for side in sides])
        move += error_term * (np.sqrt(variance_after / variance) - 1)
        fewest = np.minimum(fewest, _crossing(sizes, move - gap * (1 - 1e-9)).min(axis=1))
    return np.maximum(np.ceil(fewest - 1e-6), 1).astype(np.int64)


def _sums(side: DealtSide, gains: np.ndarray, deleted: np.ndarray, with_squares: bool) -> list[np.ndarray]:
    """The deleted members' scores, shares and first-stage scores, and then the kept members' products of those."""
    order = np.argsort(-gains.mean(axis=0), kind="stable")
    counts, *values = (array[:, order] for array in side[:4])

    def running(terms: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(terms), terms.shape[1] + 1))
        np.cumsum(terms, axis=1, out=totals[:, 1:])
        return totals

    ranks = running(counts)
    starts = (ranks.max() + 1) * np.arange(len(ranks))[:, None]  # so that one interpolation serves all deals
    wanted = np.minimum(deleted, np.maximum(ranks[:, -1:, None] - 1, 0)) + starts[..., None]

    def at(totals: np.ndarray) -> np.ndarray:
        return np.interp(wanted, (ranks + starts).ravel(), totals.ravel()) if totals.any() else np.zeros((1, 1, 1))

    products = (running(counts * a * b) for a, b in combinations_with_replacement(values, 2) if with_squares)
    return [*(at(running(counts * line)) for line in values), *(at(line[:, -1:] - line) for line in products)]


def _after(sums: Sequence[Sequence[np.ndarray]], bends: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The move of the effect, and its variance."""
    kept = [np.maximum(1 - side[1], 1e-12) for side in sums]
    gained, lost = (reduce(np.add, (side[i] / left for side, left in zip(sums, kept, strict=True))) for i in (0, 2))
    strength = np.where(np.abs(1 - lost) < 1e-12, 1e-12, 1 - lost)  # of the first stage
    move = gained / strength
    variance, beyond = np.zeros(1), np.zeros(1)
    for (score, _, first_stage, *products), left, bend in zip(sums, kept, bends, strict=True):
        slope = np.maximum(1 + bend * score / left, 1e-3) if bend else 1.0  # of the side's mean in its predictor
        beyond = beyond + (np.log(slope) / bend - score / left if bend else 0.0)
        factors = (1.0, (score + move * first_stage) / left, move)  # which make a kept member's new score
        for (i, j), product in zip(combinations_with_replacement(range(3), 2), products, strict=False):
            variance = variance + (1 + (i != j)) * factors[i] * factors[j] * product / (left * slope) ** 2
    return move + beyond, np.maximum(variance, 0) / strength**2


def _crossing(sizes: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """The size at which the surplus first reaches zero along its last axis, or infinity."""
    place = np.maximum((surplus >= 0).argmax(axis=-1), 1)
    below, above = (np.take_along_axis(surplus, at[..., None], -1)[..., 0] for at in (place - 1, place))
    part = np.maximum(above, 0) / np.maximum(above - below, 1e-300)
    return np.where(above >= 0, sizes[place] - part.clip(0, 0.999) * (sizes[place] - sizes[place - 1]), np.inf)


class _Found(NamedTuple):
    surprise: float
    tail: Tail


def lopsided_tail(residuals: Histogram, lowering: bool, most: int) -> Tail | None:
    """Of at most `most` members, where there is so short a tail. `lowering` says that the repair lowers the effect.

    None if no tail has more of its members in a group than chance would put there.
    """
    values, raising = residuals["residual"], residuals["raising"]

    def found(end: str, group: str, inside: np.ndarray | None = None) -> _Found:
        extremity = {"largest": values, "smallest": -values, "most extreme": np.abs(values)}[end]
        features = {"extremity": extremity, "inside": residuals[group] if inside is None else inside}
        bins = Histogram.of(residuals.counts, features, {"extremity": residuals.bits["residual"]})
        order = np.argsort(-bins["extremity"])
        counts, hits = (np.rint(np.cumsum(line[order])) for line in (bins.counts, bins.counts * bins["inside"]))
        expected = counts * hits[-1] / counts[-1]
        surprise = _excess(hits, expected) + _excess(counts - hits, counts - expected)
        best = int(np.argmax(np.where((hits > expected) & (counts <= most), surprise, 0)))
        tail = Tail(
            end=end, count=int(counts[best]), group=group, found=int(hits[best]), expected=float(expected[best])
        )
        return _Found(surprise[best] * (hits[best] > expected[best]), tail)

    high, low = ("treated", "control") if lowering else ("control", "treated")
    arm = max(found("largest", high), found("smallest", low), key=lambda each: each.surprise)
    push = found("most extreme", "raising") if lowering else found("most extreme", "lowering", 1 - raising)
    best = next((each for each in (arm, found("most extreme", "heavy")) if each.surprise > SURPRISING), push)
    return best.tail if best.surprise > 0 else None


def _excess(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return seen * np.log(np.maximum(seen, 1e-300) / np.maximum(expected, 1e-9))


class Typical(NamedTuple):
    removed: int | None
    range: list[int] | None = None
    details: YardstickRecord | None = None


def typical_size(problem: Problem, answer: Answer) -> Typical:
    """In rows or units. There is none for a pattern or edits, or where the standard error is zero."""
    fit, goal, units = problem.before, problem.goal, answer.units
    if problem.options.mode != "rows":
        return Typical(None)
    if not (gap := goal.gap(goal.statistic(fit))):
        return Typical(0, [0, 0], {"method": METHOD, "deals": 0, "tail": None, "blind_to": None})
    binned = fit.binned if units is None else units.binned
    assert binned is not None
    if not min(binned.variance**0.5, fit.error) > 2_000 * fit.rounding:
        return Typical(None)
    members, removed = problem.rows if units is None else units.count, answer.size
    direction, random = math.copysign(1, gap), np.random.default_rng(problem.options.seed)
    bends = {sign: _curvature(problem, sign > 0) for sign in (1.0, -1.0)}
    is_bent = problem.query.effect == "lift" and not goal.error_factor and not isinstance(fit, ShiftFit)
    if is_bent and min(ratio := 1 + fit.effect, ratio + gap) > 0:
        gap, bends = ratio * math.log1p(gap / ratio), dict.fromkeys(bends, 1 / ratio)  # its logarithm is a difference
    sides = [
        side._replace(score=-direction * side.score, bend=direction * side.sign * bends[side.sign])
        for side in deal(binned, problem.encoding.step, DEALS, random, fit.is_total)
    ]
    sizes = np.sort(fewest_deletions(sides, members, abs(gap), direction * goal.error_factor * fit.error)).tolist()
    middle, is_below = sizes[DEALS // 2], goal.met(answer.fit) and removed < sizes[1]
    tail = lopsided_tail(binned.residuals, gap < 0, max(10, 4 * removed)) if is_below else None
    cautions = (caution.kind for each in (fit, answer.fit) for caution in problem.estimator.model.cautions(each))
    blind_to = EXTREME_WEIGHTS if is_below and removed < SOMEWHAT * middle and "no-overlap" in cautions else None
    return Typical(
        middle, [sizes[1], sizes[-2]], {"method": METHOD, "deals": DEALS, "tail": tail, "blind_to": blind_to}
    )


def _curvature(problem: Problem, treated: bool) -> float:
    """A coefficient such as a log odds ratio is no straight function of an arm's mean."""
    sample, query = problem.sample, problem.query
    if compares_means(query) or query.continuous or problem.estimator.model.compares_arms:
        return 0.0
    outcome, copies = (
        sample.outcome if sample.measured is None else sample.measured[0],
        sample.copies * (sample.arm == treated),
    )
    return problem.estimator.model.family.curvature(float(copies @ outcome / max(copies.sum(), 1)))
