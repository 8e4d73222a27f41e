"""An upper bound on the highest point of a sum of bumps, for each stratum.

A bump at α is max(0, height - weight (centre - α)²). The line of α is cut into intervals. On one that lies inside a
bump, the bump is that parabola. On one that holds an end of it, it is raised to its highest value there. So on each
interval the sum is one parabola, whose coefficients add up over blocks and whose top is found exactly.
"""

from typing import NamedTuple

import numpy as np

_STEPS = 16  # to a factor of e, far from zero
_REACH, _FINE = 88, 16
EDGES = np.concatenate([[-np.inf], np.sinh(np.arange(-_REACH, _REACH + 1) / _STEPS) / _FINE, [np.inf]])
INTERVALS = len(EDGES) - 1
ROUNDING = 1e-11  # of the terms' sizes
CHUNK = 4_096  # strata at a time


class Bumps(NamedTuple):
    """Scaled so that a usual bump is about 2 wide. Each stands for some `copies`."""

    places: np.ndarray
    centre: np.ndarray
    weight: np.ndarray
    height: np.ndarray
    copies: np.ndarray

    def where(self, mask: np.ndarray) -> "Bumps":
        if mask.all():
            return self
        chosen = np.flatnonzero(mask)
        return Bumps(*(values[chosen] for values in self))


class BumpSums(NamedTuple):
    shared: np.ndarray  # the `parabolas` of the strata whose bumps may lie in any block
    others: float  # the highest points of the other strata, and the allowance for rounding

    @classmethod
    def of(cls, bumps: Bumps, shared: int) -> "BumpSums":
        """A bump with the place -1 is in no stratum, and counts with its height."""
        places, centre, weight, height, copies = bumps = bumps.where(bumps.height > 0)
        fixed = (copies * (places < 0)) @ height
        rounding = ROUNDING * copies @ (height + weight * (1 + centre * centre))
        table = parabolas(bumps.where((places >= 0) & (places < shared)), shared)
        return cls(table, float(fixed + rounding) + _of_whole_strata(bumps.where(places >= shared)))

    @property
    def highest(self) -> float:
        return highest_points(self.shared) + self.others


def _of_whole_strata(bumps: Bumps) -> float:
    """In most small strata it pays to leave no bump out, so the highest point is at the mean of all."""
    places, centre, weight, height, copies = bumps
    masses = np.bincount(places, copies * weight) + 1e-300
    squares = weight * (centre - (np.bincount(places, copies * weight * centre) / masses)[places]) ** 2
    recentring = weight * (np.bincount(places, copies * squares) / masses)[places]
    doubtful = np.bincount(places, squares + recentring > height)[places] > 0
    return float((copies * ~doubtful) @ (height - squares)) + highest_points_of(bumps.where(doubtful))


def _interval(points: np.ndarray) -> np.ndarray:
    steps = np.arcsinh(_FINE * points) * _STEPS
    return np.clip(steps + (_REACH + 1), 0, INTERVALS - 1).astype(np.intp)


def parabolas(bumps: Bumps, strata: int) -> np.ndarray:
    """By stratum and interval, the change in (a, b, c) of the parabola c + 2bα - aα² from the interval before."""
    places, centre, weight, height, copies = bumps
    radius = np.sqrt(height / weight)
    radius += 1e-12 * (radius + np.abs(centre))
    first, last = _interval(centre - radius), _interval(centre + radius)

    def highest(interval: np.ndarray) -> np.ndarray:
        nearest = np.minimum(np.maximum(centre, EDGES.take(interval)), EDGES[1:].take(interval))
        return copies * np.maximum(height - weight * (centre - nearest) ** 2, 0)

    def summed(interval: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(interval, values, strata * INTERVALS + 1).astype(float, copy=False)

    ends = highest(first), highest(last) * (last > first)
    inner, first, last = copies * (last > first + 1), first + places * INTERVALS, last + places * INTERVALS
    mass = inner * weight
    terms = mass, mass * centre, inner * height - mass * centre**2
    changes = np.array([summed(first + 1, term) - summed(last, term) for term in terms])[:, :-1]
    flat = (summed(first, ends[0]) + summed(last, ends[1]))[:-1]
    return np.vstack([changes, flat]).reshape(4, strata, INTERVALS)


def highest_points(table: np.ndarray) -> float:
    """The sum over the strata, from the total of `parabolas`."""
    a, b, c = np.cumsum(table[:3, :, 1:-1], axis=2)
    top = np.clip(b / np.maximum(a, 1e-200), EDGES[1:-2], EDGES[2:-1])
    values = table[3].copy()
    values[:, 1:-1] += c + top * (2 * b - np.maximum(a, 0) * top)
    return float(values.max(axis=1).sum())


def highest_points_of(bumps: Bumps) -> float:
    """For strata whose bumps are all at hand."""
    places = np.unique(bumps.places, return_inverse=True)[1]
    total, count = 0.0, int(places.max(initial=-1)) + 1
    for start in range(0, count, CHUNK):
        some = bumps._replace(places=places - start).where((places >= start) & (places < start + CHUNK))
        total += highest_points(parabolas(some, min(CHUNK, count - start)))
    return total
