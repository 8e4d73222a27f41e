"""Show that no deletion of at most k rows satisfies the inequality in `Items`.

Every sum over the deletion is bounded by a top-k sum. That makes the inequality linear, which in turn confines the
deletion to rows of high score and so tightens the bounds on the sums. The two steps alternate until they contradict
each other. If they stall, the widest coordinate's range is split in two.
"""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.bounds.items import Items

LENGTH, LEVERAGE, ABSORBED, FROBENIUS, AXES = 0, 1, 2, 4, 5  # the rows of `Prover.features`
STALL = 0.85
NEAR = 0.85  # a first bound at this share of the repair may well go all the way
CLOSE_ENOUGH = 0.001


@dataclass(frozen=True)
class Pairwise:
    """Row i, column k - 1: the most that item i's products with any k rows add up to. See pairwise.py."""

    products: np.ndarray  # of q
    squares: np.ndarray  # of z, squared


@dataclass(frozen=True)
class _Node:
    """Upper bounds on the features' sums, and the Lagrange multipliers that last served each."""

    ceilings: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True)
class _Cut:
    """Every deletion that reaches the threshold has sum(scores) >= floor."""

    scores: np.ndarray
    floor: float
    slack: float


class Prover:
    def __init__(self, items: Items, work: float, pairwise: Pairwise | None = None) -> None:
        """`work` is how many item visits may be spent."""
        self.items, self.work, self.pairwise = items, work, pairwise
        count, exact = len(items.copies), len(items.plus)
        self.axes = 0 if items.coordinates is None else len(items.coordinates)
        self.features = np.zeros((AXES + 2 * self.axes, count))
        self.features[LENGTH], self.features[LEVERAGE] = items.length, items.leverage
        if items.absorbed is not None:
            self.features[ABSORBED:FROBENIUS] = items.absorbed
        if items.coordinates is not None:
            q = items.coordinates * items.plus
            self.features[AXES:, :exact] = np.concatenate([q, -q])
            self.features[AXES:, exact:] = items.length[exact:]
        if pairwise is not None:
            self.features[FROBENIUS] = pairwise.squares[:, -1]
        self._stop = 0.0

    def bound(self, low: int, high: int) -> int:
        """The best lower bound found between `low`, which is known, and `high`."""
        stalled: dict[int, _Node] = {}
        for splitting, share in ((False, 1.0 if low >= NEAR * high else 0.25), (True, 0.1)):  # cheap proofs first
            top, k = high, low + int(share * (high - 1 - low))
            while top - low > low * CLOSE_ENOUGH and self.work > 0:
                self._stop = self.work / 2 if top - low > 1 else 0.0
                larger = [size for size in stalled if size >= k]
                low, node = self._attempt(k, low, stalled[min(larger)] if larger else None, splitting)
                if low <= k:
                    top, stalled[k] = k, node
                k = (low + top - 1) // 2
        return low

    def first_look(self, high: int) -> int:
        """The bound from plain top-k sums."""
        curves = np.array([self._curve(values, high) for values in (self.items.gain, *self.features)])
        reach = curves[0] + self._remainder(curves[1:])
        possible = np.flatnonzero(~(reach < self.items.needed))
        return int(self._steps(high)[max(possible[0] - 1, 0)]) + 1 if len(possible) else high

    @staticmethod
    def _steps(high: int) -> np.ndarray:
        return np.unique(np.linspace(0, high - 1, min(high, 4096)).astype(np.int64))

    def _curve(self, values: np.ndarray, high: int) -> np.ndarray:
        """Top-k sums for each k in `_steps`."""
        rows, copies = self._best(values, high)
        reach, totals = (np.concatenate([[0], np.cumsum(part)]) for part in (copies, copies * values[rows]))
        return np.interp(self._steps(high), reach, totals)

    def _best(self, values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The items, best first, and their copies that make the largest sum of at most k rows."""
        self.work -= len(values) + 3000
        rows = np.flatnonzero(values > 0)
        if len(rows) > k:
            rows = rows[np.argpartition(values[rows], -k)[-k:]]
        rows = rows[np.argsort(-values[rows])]
        copies = self.items.copies[rows]
        return rows, np.clip(k - (np.cumsum(copies) - copies), 0, copies)

    def _top(self, values: np.ndarray, k: int) -> float:
        rows, copies = self._best(values, k)
        return float(values[rows] @ copies)

    def row_terms(self, ceilings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds on |sum(q)|, on what is added to it, and on 1 / (room - |M|)."""
        ceilings, axes = np.asarray(ceilings), self.axes
        norm, spread = ceilings[LENGTH], ceilings[LEVERAGE]
        if axes:
            widest = np.maximum(np.abs(ceilings[AXES : AXES + axes]), np.abs(ceilings[AXES + axes :]))
            norm = np.minimum(norm, np.sqrt((widest**2).sum(axis=0)))
        if self.pairwise is not None:
            spread = np.minimum(spread, np.sqrt(np.maximum(ceilings[FROBENIUS], 0)))
        room = self.items.room - spread - ceilings[ABSORBED + 1]
        added = self.items.offset + np.sqrt(np.maximum(ceilings[ABSORBED] * ceilings[ABSORBED + 1], 0))
        return norm, added, np.where(room > 0, 1 / np.maximum(room, 1e-12), np.inf)

    def _remainder(self, ceilings: np.ndarray) -> np.ndarray:
        norm, added, factor = self.row_terms(ceilings)
        return np.where(np.isinf(factor), np.inf, (norm + added) ** 2 * np.minimum(factor, 1e12))

    def _cut(self, node: _Node, k: int) -> _Cut | None:
        """The strongest of several linear bounds on |sum(q)|^2. None if the leverages leave no room."""
        norm, added, factor = map(float, self.row_terms(node.ceilings))
        if factor == np.inf:
            return None
        items, axes = self.items, self.axes
        forms = [(0 * items.length, norm**2), (norm * items.length, 0.0)]
        if axes:
            high, low = node.ceilings[AXES : AXES + axes], -node.ceilings[AXES + axes :]
            secant = (high + low) @ self.features[AXES : AXES + axes]
            secant[len(items.plus) :] = np.linalg.norm(high + low) * items.length[len(items.plus) :]
            forms.append((secant, -float(high @ low)))
        if self.pairwise is not None:
            forms.append((self.pairwise.products[:, k - 1], 0.0))
        cuts = []
        for slopes, constant in forms:
            scores = items.gain + factor * slopes
            floor = items.needed - factor * (constant + added * (2 * norm + added))
            cuts.append(_Cut(scores, floor, self._top(scores, k) - floor))
        return min(cuts, key=lambda cut: cut.slack)

    def _attempt(self, k: int, low: int, node: _Node | None, splitting: bool) -> tuple[int, _Node]:
        """The bound that the work on size k gives, and ceilings that hold for all deletions up to that size."""
        if self.pairwise is not None:
            self.features[FROBENIUS] = self.pairwise.squares[:, k - 1]
        plain = np.array([self._top(values, k) for values in self.features])
        node = (
            _Node(plain, np.zeros(len(plain)))
            if node is None
            else replace(node, ceilings=np.minimum(node.ceilings, plain))
        )
        node, cut = self._settle(node, k)
        if cut is None:
            return low, node
        if cut.slack < 0 or (splitting and self._split(node, cut, k, depth=0)):
            return k + 1, node
        rows, copies = self._best(cut.scores, k)
        totals = np.concatenate([[0], np.cumsum(copies * cut.scores[rows])])
        fewest = np.interp(cut.floor, totals, np.concatenate([[0], np.cumsum(copies)]))
        return max(low, int(np.ceil(fewest - 1e-6))), node

    def _settle(self, node: _Node, k: int) -> tuple[_Node, _Cut | None]:
        cut = self._cut(node, k)
        while cut is not None and cut.slack >= 0 and self.work > self._stop:
            node = self._tighten(node, cut, k)
            if self.axes and (node.ceilings[AXES:].reshape(2, -1).sum(axis=0) < -1e-9 * node.ceilings[LENGTH]).any():
                return node, replace(cut, slack=-1.0)  # a coordinate's range is empty
            before, cut = cut.slack, self._cut(node, k)
            if cut is not None and cut.slack > STALL * before:
                break
        return node, cut

    def _split(self, node: _Node, cut: _Cut, k: int, depth: int) -> bool:
        """Whether both halves of the widest range are contradictory."""
        if not self.axes or self.work <= self._stop or depth > 2 * self.axes + 4:
            return False
        widths = node.ceilings[AXES:].reshape(2, -1).sum(axis=0)
        if cut.slack > 3 * float(self.row_terms(node.ceilings)[2]) * (widths @ widths) / 4:
            return False  # more than any splitting could win
        axis = int(widths.argmax())
        for side in (AXES + axis, AXES + self.axes + axis):
            ceilings = node.ceilings.copy()
            ceilings[side] -= widths[axis] * (0.5 - 1e-9)
            half, inner = self._settle(replace(node, ceilings=ceilings), k)
            if inner is None or not (inner.slack < 0 or self._split(half, inner, k, depth + 1)):
                return False
        return True

    def _tighten(self, node: _Node, cut: _Cut, k: int) -> _Node:
        """For any m >= 0, sum(f) <= top_k(f + m * scores) - m * floor. A few steps look for a good m."""
        ceilings, multipliers = node.ceilings.copy(), node.multipliers.copy()
        for row, values in enumerate(self.features):
            if not values.any():
                continue
            guess = multipliers[row] or np.abs(ceilings[row]) / max(cut.slack + abs(cut.floor), 1e-300) * 4 or 1.0
            best, step, rising = np.inf, 2.0 if multipliers[row] else 4.0, None
            for _ in range(2 if multipliers[row] else 4):
                rows, copies = self._best(values + guess * cut.scores, k)
                excess = float(cut.scores[rows] @ copies) - cut.floor
                value = float(values[rows] @ copies) + guess * (excess + 1e-12 * abs(cut.floor))
                if value < best:
                    best, multipliers[row] = value, guess
                step = step**0.5 if rising not in (None, excess < 0) else step
                rising = excess < 0
                guess = guess * step if rising else guess / step
            ceilings[row] = min(ceilings[row], best)
        return _Node(ceilings, multipliers)
