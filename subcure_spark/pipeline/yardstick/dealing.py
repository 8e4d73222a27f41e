"""Tables with the fit's design, effect and standard error, whose residuals are dealt out at random."""

from typing import NamedTuple

import numpy as np

from subcure_spark.estimators.histogram import Histogram
from subcure_spark.estimators.residuals import Residuals
from subcure_spark.spec.limits import LIMITS

MOST_CELLS = 20_000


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


def deal(binned: Residuals, step: float, deals: int, random: np.random.Generator) -> list[DealtSide]:
    """`step` is the encoding's. Members without an event swap residuals only with each other."""
    design, residuals = _coarse(binned)
    dealt, parts = design.where(design["drawn"] == 0), [_drawn(design.where(design["drawn"] > 0), step, deals, random)]
    for blank in (0, 1):
        places, held = (part.where(part["blank"] == blank) for part in (dealt, residuals))
        parts.append(_dealt(places, held, deals, random))
    counts, signs, *values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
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
