"""Without a guide: measure some items' influence by deleting them, and let extra trees predict that of the others."""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats, factorise, kind_of
from subcure_spark.search.functions.trials import Trials

MOST_LEVELS, MOST_FEATURES = 12, 150  # a column's dummies, and all features
STRIDE, ROUNDS = 0.3, 14  # the part of the gap that a round closes, and about how many that takes
MANY = 50
PREDICTED = 200_000  # kinds of item at most, after the first prediction


def features(block: Block, columns: list[str], places: np.ndarray) -> np.ndarray:
    """For each item, the means over its rows: of each number and its rank, and of each common label's dummy."""
    lines = []
    for name in columns:
        if (kind := kind_of(block[name].type)) == "other":
            continue
        if kind == "text":
            codes, labels = factorise(block[name])
            sizes = np.bincount(codes + 1, minlength=len(labels) + 1)
            order = np.lexsort((np.append(-1, pc.rank(labels.cast(pa.large_string())).to_numpy().astype(int)), -sizes))
            lines += [
                codes + 1 == code for code in order[: min(MOST_LEVELS, np.count_nonzero(sizes) - (len(labels) < 3))]
            ]
            continue
        values = as_floats(block[name])
        is_known = np.isfinite(values)
        values = np.where(is_known, values, np.median(values[is_known]) if is_known.any() else 0)
        distinct, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
        lines += [
            values / (np.abs(distinct).max() or 1),
            *[(np.cumsum(counts) - counts / 2)[ranks] / len(ranks)] * (len(distinct) > 2),
        ]
        lines += [is_known] * (not is_known.all())
    sizes = np.bincount(places)
    return np.array([*(np.bincount(places, line) / sizes for line in lines[:MOST_FEATURES]), sizes / sizes.max()]).T


class Prober:
    """Items with equal features are of one *kind*, and have one gain. `gone` are the deleted items, in their order."""

    def __init__(self, trials: Trials, keys: np.ndarray, table: np.ndarray, seed: int, is_alike: bool) -> None:
        """`is_alike` says that equal features make equal items, as for rows."""
        self.trials, self.keys, self.random = trials, keys, np.random.default_rng(seed)
        self.table, self.kinds = (
            np.unique(table, axis=0, return_inverse=True) if is_alike else (table, np.arange(len(keys)))
        )
        self.kinds, count = self.kinds.ravel(), len(self.table)
        self.measured, self.turns = np.full(count, np.nan), np.full(count, -1)  # each kind's gain, and when it was seen
        self.gains, self.doubts, self.is_barred = np.zeros(count), np.zeros(count), np.zeros(len(keys), bool)
        self.gone, self.reached, self.turn, self.group = np.zeros(0, np.intp), 0.0, 0, 1

    def search(self) -> None:
        trials = self.trials
        budget = trials.calls.left
        self.survey(budget // 4)
        while self.reached < trials.needed and len(self.gone) < (
            len(trials.best) - 1 if trials.is_met else trials.most
        ):
            calls = max(min(budget // 2 // ROUNDS, trials.calls.left // 6), 2)
            self.look_beside(calls // 3)
            self.explore(calls)
            if not self.advance() and not self.widen():
                break
        failures = 0
        while trials.is_met and failures < 4:
            failures += not self.polish(trials.calls.left // 6 if failures else 32)

    def survey(self, calls: int) -> None:
        """First each feature's extremes within the values of each yes-or-no feature, and then what looks best."""
        table, ties = self.table, self.random.random(len(self.table))
        halves = [
            np.ones(len(table), bool),
            *(own == end for own in table.T[:8] if len(np.unique(own)) == 2 for end in (own.min(), own.max())),
        ]
        varied = [own for own in table.T if len(np.unique(own)) > 2]
        extremes = [
            np.argmax(np.where(half, sign * own + 1e-9 * ties, -np.inf))
            for half in halves
            for own in varied
            for sign in (1, -1)
        ]
        first = list(dict.fromkeys(extremes))[: calls // 3]
        self.probe(
            np.array(list(dict.fromkeys([*first, *np.argsort(ties)[: calls // 2 + 2].tolist()]))[: max(calls // 2, 2)])
        )
        for _ in range(4):
            self.explore(max(calls // 8, 2))
        while not (self.item_gains() > 0).any() and self.widen():
            self.explore(max(calls // 8, 2))

    def look_beside(self, calls: int) -> None:
        """After many deletions their neighbours may take their place, as below a quantile. That voids the past."""
        if len(self.gone) < MANY or calls < 2:
            return
        is_open, expected = np.bincount(self.kinds, self.is_free, len(self.table)) > 0, self.gains.copy()
        deleted = self.table[self.kinds[self.random.choice(self.gone, 1)]]
        kinds = top(np.where(is_open, -np.abs(self.table - deleted).sum(axis=1), -np.inf), len(self.gone) // 2)
        self.probe(kinds := kinds[:: max(len(kinds) // calls, 1)][:calls])
        if np.nanmean(np.append(self.measured[kinds], 0)) > 2 * max(expected[kinds].mean(), 0):
            self.measured[self.turns < self.turn], self.turns[self.turns < self.turn] = np.nan, -1
            self.probe(self.random.permutation(np.flatnonzero(is_open))[: 2 * calls])
            self.group = max(self.group, min(len(self.gone) // 32, 16))

    def widen(self) -> bool:
        """Where single items move nothing, as with a quantile among ties, neighbours are probed together."""
        if 8 * self.group > self.trials.most:
            return False
        self.group, self.turn = 4 * self.group, self.turn + 1
        self.measured[:], self.turns[:] = np.nan, -1
        return True

    @property
    def is_free(self) -> np.ndarray:
        is_free = ~self.is_barred
        is_free[self.gone] = False
        return is_free

    def item_gains(self) -> np.ndarray:
        return np.where(self.is_free, self.gains[self.kinds], -np.inf)

    def probe(self, kinds: np.ndarray) -> None:
        free, kinds = np.flatnonzero(self.is_free), kinds.astype(np.intp)
        some = np.full(len(self.table), -1)
        some[self.kinds[free[::-1]]] = free[::-1]
        kinds = kinds[some[kinds] >= 0]
        groups = [some[[kind]] for kind in kinds]
        if self.group > 1:
            groups = [
                free[top(-np.abs(self.table - self.table[kind]).sum(axis=1)[self.kinds[free]], self.group)]
                for kind in kinds
            ]
        moves = self.trials.progress([self.keys[np.append(self.gone, own)] for own in groups]) - self.reached
        self.measured[kinds], self.turns[kinds] = single(moves / [len(own) for own in groups]), self.turn
        self.is_barred |= np.isin(self.kinds, kinds[np.isnan(moves)]) & (self.group == 1)
        self.learn()

    def learn(self) -> None:
        from sklearn.ensemble import ExtraTreesRegressor

        if not (seen := np.isfinite(self.measured)).any():
            return
        if not seen.all():
            forest = ExtraTreesRegressor(24, random_state=self.turn).fit(
                self.table[seen], self.measured[seen] / self.trials.needed
            )
            own = np.sort(top(self.gains + 2 * self.doubts, PREDICTED if self.doubts.any() else len(self.table)))
            table = self.table[own].astype(np.float32)
            votes = (
                np.array([tree.predict(table, check_input=False) for tree in forest.estimators_]) * self.trials.needed
            )
            self.gains[own], self.doubts[own] = votes.mean(axis=0), votes.std(axis=0)
        self.gains[seen], self.doubts[seen] = self.measured[seen], 0

    def explore(self, calls: int) -> None:
        """Probe what may be best. A gain from an earlier round may have changed."""
        is_open = (self.turns < self.turn) & (np.bincount(self.kinds, self.is_free, len(self.table)) > 0)
        hopes = np.where(is_open, self.gains + self.doubts, -np.inf)
        fresh = top(np.where(self.turns < 0, hopes, -np.inf), calls - calls // 3)
        hopes[fresh] = -np.inf
        if len(kinds := np.append(fresh, top(hopes, calls - len(fresh)))):
            self.probe(kinds)

    def advance(self) -> bool:
        """Delete the items of most gain. False if none helps."""
        trials, gains = self.trials, self.item_gains()
        gap = trials.needed - self.reached
        order = top(np.where((gains > 0) & (gains <= gap + trials.width), gains, -np.inf), trials.most - len(self.gone))
        if not len(order):
            return False
        reach, is_last = np.cumsum(gains[order]), trials.calls.left < 24
        count, enough = (min(int(np.searchsorted(reach, part * gap)) + 1, len(order)) for part in (STRIDE, 1.0))
        sizes = sorted({count, enough, *(min(times * enough, len(order)) for times in (2, 4) if is_last)})
        order, start = np.append(self.gone, order), len(self.gone)
        found = trials.progress([self.keys[order[: start + size]] for size in sizes])
        known = {start: self.reached} | {start + size: own for size, own in zip(sizes, found.tolist(), strict=True)}
        end = start + (sizes[-1] if is_last else count)
        is_near = is_last or known[end] >= trials.needed or enough <= 3
        if is_near and (high := trials.shortest_prefix(self.keys[order], known)):
            has_leapt = known[high] > trials.needed + trials.width
            end = max(size for size in known if size < high) if has_leapt else high
        if end == start or math.isnan(known[end]) or (count == 1 and known[end] <= self.reached):
            self.is_barred[order[start : start + 1 + (end - start) // 2]] = True
            return True
        self.gone, self.reached, self.turn = order[:end], known[end], self.turn + 1
        return True

    def polish(self, probes: int) -> bool:
        """From the best repair: put back what is least needed, and swap in better items. False if that fails."""
        trials, size = self.trials, len(self.trials.best)
        self.gone, self.turn = self._items(trials.best), self.turn + 1
        self.reached = float(trials.progress([trials.best])[0])
        calls = trials.calls.left // 3
        pieces = np.array_split(np.argsort(self.gains[self.kinds[self.gone]], kind="stable"), max(min(size, calls), 1))
        costs = self.reached - trials.progress([self.keys[np.delete(self.gone, own)] for own in pieces])
        costs = single(np.nan_to_num(costs / [len(own) for own in pieces], nan=np.inf, posinf=np.inf))
        weakest = np.concatenate([pieces[place] for place in np.argsort(costs, kind="stable")])
        for _ in range(2):
            self.explore(max(min(calls // 3, probes), 2))
        strongest = top(self.item_gains(), size)
        for swapped in np.unique([0, *np.geomspace(1, max(min(size // 2, len(strongest)), 1), 8).astype(int)]).clip(
            max=len(strongest)
        ):
            order = self.keys[np.append(strongest[:swapped], self.gone[weakest[::-1]])]
            if (shorter := len(trials.best) - 1) > 0:
                known = {0: 0.0, shorter: float(trials.progress([order[:shorter]])[0])}
                trials.shortest_prefix(order, known)
        return len(trials.best) < size

    def _items(self, keys: np.ndarray) -> np.ndarray:
        """The keys are sorted, so copies of a row lie side by side."""
        order = np.argsort(keys, kind="stable")
        earlier = np.empty(len(keys), np.intp)
        earlier[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        return np.searchsorted(self.keys, keys) + earlier
