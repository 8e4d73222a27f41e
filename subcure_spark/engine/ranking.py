"""Ranking that does not depend on rounding noise, which changes with partitioning and row order."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

Numbers = TypeVar("Numbers", float, np.ndarray)


def rounded(values: np.ndarray, unit: float) -> np.ndarray:
    """Values cut to 7 digits and to a billionth of `unit`, so that equal ones compare as equal."""
    steps = np.rint(values * (2.0**30 / unit)).clip(-1e38, 1e38)
    return steps.astype(np.float32).astype(float) * (unit / 2.0**30)  # in this range, a quicker `single`


def single(values: Numbers) -> Numbers:
    """Values cut to 7 digits at any scale, so that no choice depends on the order of a sum."""
    fraction, exponent = np.frexp(values)
    cut = np.ldexp(fraction.astype(np.float32).astype(float), exponent)
    return cut if isinstance(values, np.ndarray) else float(cut)


def top(scores: np.ndarray, count: int) -> np.ndarray:
    """Positions of the `count` highest scores above -inf, best first. Ties go to the lower position."""
    if count <= 0:
        return np.zeros(0, np.intp)
    chosen = np.flatnonzero(scores > -np.inf)
    if count < len(chosen):
        values = scores[chosen]
        chosen = chosen[values >= np.partition(values, -count)[-count]]
    return chosen[_stable_order(-scores[chosen])[:count]]


def _stable_order(values: np.ndarray) -> np.ndarray:
    """On many values, two of NumPy's unstable sorts are quicker than its stable one."""
    if len(values) < 2_000:
        return np.argsort(values, kind="stable")
    ordered = values[order := np.argsort(values)]
    ranks = np.cumsum(np.append(False, ordered[1:] != ordered[:-1]))
    return np.sort(ranks << 32 | order) & (2**32 - 1)


def first_copies(copies: np.ndarray, count: int) -> np.ndarray:
    """How many copies of each position are among the first `count`."""
    return np.clip(count - np.cumsum(copies) + copies, 0, copies)


def top_copies(scores: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
    """Like `top`, where position i stands for `copies[i]` rows and is repeated as often."""
    best = top(np.where(copies > 0, scores, -np.inf), count)
    reach = np.minimum(np.cumsum(copies[best]), count).astype(np.int64)
    return np.repeat(best, np.diff(reach, prepend=0))


def leading_any(rankings: Iterable[np.ndarray], counts: Iterable[int], size: int) -> np.ndarray:
    """Which of `size` items are among the `top` of some ranking, without sorting them."""
    is_leader = np.zeros(size, bool)
    for scores, count in zip(rankings, counts, strict=True):
        chosen = np.flatnonzero(scores > -np.inf)
        if len(chosen) > count:
            values = scores[chosen]
            last = np.partition(values, -count)[-count]
            above = chosen[values > last]
            chosen = np.concatenate([above, chosen[values == last][: count - len(above)]])
        is_leader[chosen] = True
    return is_leader
