"""Every way to delete some rows, many at a time."""

from collections.abc import Iterator

import numpy as np


def count_subsets(copies: np.ndarray, size: int) -> float:
    """Deletions of `size` rows, where copies of a cell are not told apart: a coefficient of prod(1 + ... + x^c)."""
    counts = np.zeros(size + 1)
    counts[0] = 1
    for available in np.minimum(copies, size):
        counts = np.convolve(counts, np.ones(available + 1))[: size + 1]
    return float(counts[size])


def subsets(copies: np.ndarray, size: int, batch: int) -> Iterator[np.ndarray]:
    """Those deletions in batches. Each is a row of ascending cell positions, in which a cell may repeat."""
    after = np.cumsum(copies[::-1])[::-1]  # rows in this cell and the later ones

    def grown(prefixes: np.ndarray) -> Iterator[np.ndarray]:
        missing = size - prefixes.shape[1]
        if not missing:
            yield prefixes
            return
        last = prefixes[:, -1]
        taken = (prefixes == last[:, None]).sum(axis=1)
        first = last + ((taken == copies[last]) | (after[last] - taken < missing))
        counts = np.maximum(np.count_nonzero(after >= missing) - first, 0)
        ends = np.cumsum(counts)
        for start in range(0, int(counts.sum()), batch):
            children = np.arange(start, min(start + batch, ends[-1]))
            parents = np.searchsorted(ends, children, side="right")
            added = first[parents] + children - (ends - counts)[parents]
            yield from grown(np.column_stack([prefixes[parents], added]))

    firsts = np.flatnonzero(after >= size)[:, None]
    for start in range(0, len(firsts), batch):
        yield from grown(firsts[start : start + batch])
