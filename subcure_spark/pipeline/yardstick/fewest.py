"""The fewest deletions in each dealt table, where the effect is the difference of two sides' weighted means."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from subcure_spark.pipeline.yardstick.dealing import DealtSide

SPLITS = np.array([0, 0.03, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.97, 1])  # the first side's part of the deletions
GROWTH = 1.08  # from one size that is tried to the next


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
