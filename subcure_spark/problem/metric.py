"""A model of outcomes that are made first: summed from events, capped, or turned into a quantile's influence values.

The ordinary estimator fits those outcomes. A deletion changes them, so they are made again for each fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.engine.identity import shares_gone
from subcure_spark.engine.mapped import Mapped
from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import COPIES, Block, Selection, Table
from subcure_spark.engine.values import as_floats, sources_of
from subcure_spark.estimators.fisher import Trial
from subcure_spark.estimators.fit import Budget, Fit
from subcure_spark.estimators.newton import FAILURES, settle
from subcure_spark.problem.analysis import Analysis, Lines, Optimum, Refitted
from subcure_spark.problem.events import EventBlock, Summed
from subcure_spark.problem.full_fits import absorb, all_kept, whole_table
from subcure_spark.problem.order_statistics import Ordered, Window, ordered, quantiles
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

BAND = 1.96  # standard errors of a rank on each side of a quantile, over which its density is taken (Woodruff 1952)


class Cap(NamedTuple):
    value: float

    def edges(self, treated: np.ndarray) -> np.ndarray:
        return np.full(len(treated), self.value)

    def __call__(self, outcomes: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return np.minimum(outcomes, self.value)


class Influence(NamedTuple):
    """The recentred influence function of Firpo, Fortin and Lemieux: its mean in each arm is that arm's quantile.

    Each array has the controls first.
    """

    quantiles: np.ndarray
    shares_above: np.ndarray
    sparsities: np.ndarray  # 1 over the density

    def edges(self, treated: np.ndarray) -> np.ndarray:
        return self.quantiles[treated.astype(np.intp)]

    def __call__(self, outcomes: np.ndarray, treated: np.ndarray) -> np.ndarray:
        quantile, above, sparsity = (line[treated.astype(np.intp)] for line in self)
        return quantile + ((outcomes > quantile) - above) * sparsity


@dataclass(frozen=True, eq=False)
class Changed:
    """The view of subjects without those that are `gone`, and with their outcomes transformed."""

    encoding: Encoding
    gone: Selection | None
    transform: Cap | Influence | None = None
    slot = "changed"

    def reads(self, wanted: Sequence[str]) -> list[str]:
        return [*wanted, *sources_of([*self.encoding.columns, *(self.gone.columns if self.gone else ())])]

    def __call__(self, block: Block) -> Block:
        given = {} if self.gone is None else {COPIES: pa.array(1 - shares_gone(self.gone, block))}
        if self.transform is not None:
            outcomes = as_floats(block[name := self.encoding.outcome.name])
            changed = self.transform(outcomes, treated_in(self.encoding, block))
            given[name] = pa.array(np.where(np.isnan(outcomes), np.nan, changed))
        return block.with_columns(given) if given else block


def treated_in(encoding: Encoding, block: Block) -> np.ndarray:
    return np.zeros(block.size, bool) if encoding.dose else encoding.is_treated(block)


def outcomes_by_group(encoding: Encoding, by_arm: bool, block: Block) -> list[tuple[np.ndarray, np.ndarray]]:
    places = encoding.positions(block)
    outcomes = as_floats(block[encoding.outcome.name])[places]
    copies = as_floats(block[COPIES])[places] if COPIES in block else np.ones(len(places))
    arms = encoding.is_treated(block)[places] if by_arm else None
    return [(outcomes, copies)] if arms is None else [(outcomes[own], copies[own]) for own in (~arms, arms)]


def _from_an_end(encoding: Encoding, sign: float, offset: float, arm: int, block: Block) -> np.ndarray:
    places = encoding.positions(block)
    outcomes = as_floats(block[encoding.outcome.name])[places]
    return (offset - sign * (2 * arm - 1) * outcomes) * (encoding.is_treated(block)[places] == arm)


def _in_cell(encoding: Encoding, arm: int, event: int, block: Block) -> np.ndarray:
    rows = block.derive(encoding)
    return 1.0 * ((rows.arm == arm) & (rows.event == event))


class Metric(Analysis):
    """`model` has the outcomes as they are before any cap. With `summed`, its table is that view of the joined one."""

    def __init__(
        self, model: Problem, summed: Summed | None, cap: tuple[float | None, float | None], quantile: float | None
    ) -> None:
        self.model, self.summed, self.cap, self.quantile = model, summed, cap, quantile
        self.may_spare_leaders = cap[1] is not None
        self._first: dict[int, Ordered] = {}  # of all outcomes, by group
        self.is_total = summed is not None
        self._note_obstacles("events")

    def _note_obstacles(self, items: str) -> None:
        model, query, summed, cap, quantile = self.model, self.model.query, self.summed, self.cap, self.quantile
        obstacles = {
            "Fisher's test of events or of groups": query.test == "fisher" and model.goal.error_factor,
            "a cap": cap != (None, None),
            "a quantile of events, of units or of groups, or its test": quantile is not None,
            "--aggregate any": summed and summed.events.aggregate == "any",
            f"{items} in a {query.family} model": not model.estimator.model.family.is_linear,
            "a denominator of events": summed and len(summed.events.summed) > 1,
            f"{items} under a test": model.goal.error_factor,
            f"{items} in a lift or ratio with fixed effects": query.fixed_effects
            and (query.effect == "lift" or query.denominator),
        }
        obstacle = next((name for name, applies in obstacles.items() if applies), None)
        self.is_linear, self.unproven = obstacle is None, f"no proof covers {obstacle}"

    def refit(self, gone: Selection, near: Refitted) -> Refitted | None:
        try:
            return self.fit(gone if self.summed else None, None if self.summed else gone, near.start, Budget())
        except FAILURES:
            self.model.estimator.budget.give_up()
            return None

    def fit(self, events: Selection | None, subjects: Selection | None, guess: Fit, budget: Budget) -> Refitted | None:
        """Without some events, and some subjects."""
        model, encoding = self.model, self.model.encoding.raw
        summed = self.summed and (replace(self.summed, gone=events) if events else self.summed)
        table = Mapped(cast(Mapped, model.table).base, summed) if summed else model.table
        changed, estimator = self._changed(subjects), replace(model.estimator, budget=budget)
        if (self.quantile, *self.cap) != (None, None, None):
            if (transform := self._transform(Mapped(table, changed))) is None:
                return None
            changed = replace(changed, transform=transform)
        if events or subjects or changed.transform:
            table, guess = Mapped(table, changed), replace(guess, count=0)
            if not estimator.additive:
                if (absorbed := absorb(table, estimator, guess, all_kept)) is None:
                    return None
                estimator, encoding, guess = absorbed
            if (fit := settle(estimator, guess, whole_table(table, encoding, "refitting"))) is None:
                return None
        else:
            fit, encoding = model.settled().before, model.encoding
        if isinstance(changed.transform, Influence):  # with all their digits
            control, treated = changed.transform.quantiles.tolist()
            fit = replace(
                fit,
                effect=treated / control - 1 if estimator.model.is_lift else treated - control,
                arms=(treated, control),
            )
        return Refitted(fit, self._lines(fit, encoding, changed, summed), fit)

    def _changed(self, subjects: Selection | None) -> Changed:
        return Changed(self.model.encoding.raw, subjects)

    def _lines(self, fit: Fit, encoding: Encoding, changed: Changed, summed: Summed | None) -> Lines:
        return _Lines(fit, self._aimed(fit), encoding, changed, summed, self.model.estimator.variance.followed)

    def trial(self) -> Trial:
        """Of a goal of significance. Its events are the encoding's."""
        goal, support = self.model.goal, self.first.fit.support
        assert support is not None
        sign = np.sign(self.model.encoding.step) * (1 if goal.low == -np.inf else -1)
        return Trial(support.counts, sign, goal.alpha, goal.evidence)

    def _by_counts(self, trial: Trial, most: int) -> tuple[np.ndarray | None, int]:
        return trial.fewest_deletions(most)

    def _aimed(self, fit: Fit) -> Fit:
        if self.model.goal.error_factor:
            return fit
        target = self.model.target
        value, epsilon = target.value or 0.0, target.epsilon or 0.0
        return fit.toward(value + np.copysign(epsilon, fit.effect - value))

    def optimum(self, most: int) -> Optimum | None:
        """Fisher's test needs only counts. And deleting from one end of an arm moves its quantile furthest."""
        goal, fit, is_lift = self.model.goal, self.first.fit, self.model.query.effect == "lift"
        if fit.exact_p is not None and goal.error_factor and not self.summed:
            taken, bound = self._by_counts(self.trial(), most)
            cells = () if taken is None else np.ndenumerate(taken)
            return Optimum([(partial(_in_cell, self.model.encoding.raw, *cell), int(n)) for cell, n in cells], bound)
        sign = np.sign(goal.gap(fit.effect))
        edge = goal.low if sign > 0 else goal.high
        if self.quantile is None or self.summed or goal.error_factor or (is_lift and edge <= -1) or fit.arms is None:
            return None
        (treated, control), share = fit.arms, self.quantile
        factor, limit = (1 + edge, 0.0) if is_lift else (1.0, edge)
        windows = []
        for arm, alone in enumerate(((treated - limit) / factor, factor * control + limit)):
            ends = [*self._window(arm, share, 0.0), *self._window(arm, 1 - self._first[arm].share_above(alone), 0.0)]
            windows.append((arm, (min(*ends, alone), max(*ends, alone))))
        arms, size = self.order(self.model.table, windows), 2**14

        def helps(arm: int) -> np.ndarray:
            """The least and the most that it adds to what must reach the limit, by the number deleted."""
            deleted, way = np.arange(min(size, most, arms[arm].size - 1) + 1), sign * (2 * arm - 1)
            values = arms[arm].between(deleted * (way > 0) + share * (arms[arm].size - deleted - 1))
            return np.maximum.accumulate(np.sort(way * (1.0 if arm else factor) * values, axis=0), axis=1)

        while True:
            totals = []  # that surely suffice, and that may, by the number of treated rows among them
            for controls, treateds in zip(helps(0), helps(1), strict=True):
                needed = np.searchsorted(controls, sign * limit - treateds)
                totals.append(np.arange(len(treateds)) + np.where(needed < len(controls), needed, most + 1))
            if totals[0].min() <= size or size >= most:
                break
            size *= 8
        found, from_treated, encoding = int(totals[0].min()), int(totals[0].argmin()), self.model.encoding.raw
        counts = (found - from_treated, from_treated) if found <= most else ()
        offset = 2 * np.abs(self.model.profile.extremes[encoding.outcome.name]).max() or 1.0
        parts = [(partial(_from_an_end, encoding, sign, offset, arm), count) for arm, count in enumerate(counts)]
        return Optimum(parts, min(int(totals[1].min()), most + 1))

    def order(self, table: Table, asked: Sequence[tuple[int, Window]]) -> list[Ordered]:
        encoding = self.model.encoding.raw
        outcomes = partial(outcomes_by_group, encoding, self.quantile is not None)
        found = ordered(table, encoding.columns, outcomes, asked)
        self._first = {group: bins for (group, _), bins in zip(asked, found, strict=True)} | self._first
        return found

    def _transform(self, table: Table) -> Cap | Influence | None:
        """None if an arm is empty."""
        (value, share), order = self.cap, partial(self.order, table)
        if value is not None:
            return Cap(value)
        if share is not None:
            found = quantiles(order, [(0, share, self._window(0, share))])
            return Cap(found[0][0]) if found else None
        assert self.quantile is not None
        if not (
            middles := quantiles(order, [(arm, self.quantile, self._window(arm, self.quantile)) for arm in (0, 1)])
        ):
            return None
        bands = BAND * np.sqrt([[self.quantile * (1 - self.quantile) / bins.size] for _, bins in middles])
        ends = np.clip(self.quantile + bands * [-1, 1], 0, 1)
        lows, highs = np.stack(
            [bins.between(own * (bins.size - 1)) for own, (_, bins) in zip(ends, middles, strict=True)], 1
        )
        if (lows != highs).any():
            asked = [(arm, end, middles[arm][1].around(end)) for arm in (0, 1) for end in ends[arm]]
            lows = np.reshape([value for value, _ in quantiles(order, asked) or ()], (2, 2))
        values, above = np.array([(value, bins.share_above(value)) for value, bins in middles]).T
        return Influence(values, above, (np.diff(lows) / np.diff(ends))[:, 0])

    def _window(self, group: int, share: float, bins: float = 0.3) -> Window:
        """Where the first histogram places the quantile. On each side it has room for that share of a histogram."""
        if (first := self._first.get(group)) is None:
            return -np.inf, np.inf
        room = (bins * LIMITS.ordered_bins + 3) / first.size
        return first.around(max(share - room, 0))[0], first.around(min(share + room, 1))[1]


@dataclass(frozen=True, eq=False)
class _Lines:
    """For the items of a block, which are its events, or else its subjects."""

    fit: Fit
    aimed: Fit
    encoding: Encoding
    changed: Changed
    summed: Summed | None
    with_error: bool

    def __call__(self, block: Block) -> np.ndarray:
        plain = cast(EventBlock, block).subjects.derive(self.summed) if self.summed else block
        rows, fit = plain.derive(self.changed).derive(self.encoding), self.fit
        if self.summed:
            return self._of_events(cast(EventBlock, block), plain, rows, self.summed)
        found, shifts = self.aimed.contributions(rows), fit.reported.shifts(rows)
        aimed = shifts if self.aimed is fit.reported else self.aimed.shifts(rows)
        error = fit.error + fit.shifts(rows, 1.0) - aimed if self.with_error else np.full(len(rows), fit.error)
        scores, transform = -shifts, self.changed.transform
        if transform is not None:  # all beyond its edge count alike, and the farthest go first
            outcomes, edges = as_floats(plain[self.encoding.outcome.name]), transform.edges(rows.arm)
            distance = np.abs(outcomes[self.encoding.positions(plain)] - edges)
            aimed = aimed * (1 + 1e-3 * distance / (distance + np.abs(edges) + self.encoding.outcome.scale))
        if isinstance(transform, Influence):  # a group that is high in both arms must score alike in both
            own = np.abs(found.loading) * transform.sparsities[rows.arm.astype(np.intp)]
            scores = np.divide(found.score, own, np.zeros(len(own)), where=own > 0) * transform.sparsities.mean()
            scores *= np.abs(found.loading)
        return np.array([shifts, aimed, error**2 - fit.error**2, found.loading, found.share, scores])

    def _of_events(self, events: EventBlock, plain: Block, rows: Rows, summed: Summed) -> np.ndarray:
        fit, parts = self.fit, summed.kept_amounts(events.subjects)
        everything = events.subjects.derive(summed.events)
        parts[0] = self._parts(plain, everything.owners, parts[0], summed.events.aggregate == "any")
        parts = parts if events.places is None else parts[:, events.places]
        owners = (np.cumsum(plain.derive(self.encoding.complete)) - 1)[events.owners]
        slopes = fit.reported.outcome_slopes(rows)
        shifts = aimed = -(slopes[: len(parts)].take(owners, axis=1) * parts).sum(axis=0)
        if self.aimed is not fit.reported:
            slopes = self.aimed.outcome_slopes(rows)
            aimed = -(slopes[: len(parts)].take(owners, axis=1) * parts).sum(axis=0)
        variances, shares = np.zeros(len(owners)), np.full(len(owners), 1e-6 / fit.count)
        if self.with_error:
            variances = aimed * (aimed + 2 * fit.cluster_scores(rows)[owners])
        return np.array([shifts, aimed, variances, slopes[0].take(owners), shares, -shifts])

    def _parts(self, plain: Block, owners: np.ndarray, amounts: np.ndarray, is_any: bool) -> np.ndarray:
        """What deleting each event takes from its subject's outcome.

        Above a cap, a subject's first events take nothing. So its largest share their best average.
        """
        transform, totals = self.changed.transform, np.bincount(owners, amounts, plain.size)
        if is_any:
            return amounts / np.maximum(totals, 1)[owners]
        if transform is None:
            return amounts
        treated = treated_in(self.encoding, plain)
        whole = transform(totals, treated)
        parts = whole[owners] - transform(totals[owners] - amounts, treated[owners])
        bent = np.flatnonzero((totals > transform.edges(treated))[owners] & (amounts > 0))
        bent = bent[np.lexsort((-amounts[bent], owners[bent]))]
        own, ends = owners[bent], np.cumsum(amounts[bent])
        first = np.searchsorted(own, own)
        counts, taken = np.arange(len(bent)) - first + 1, ends - (ends - amounts[bent])[first]
        averages = single((whole[own] - transform(totals[own] - taken, treated[own])) / counts)
        best, last = np.zeros(plain.size), np.zeros(plain.size, np.intp)
        np.maximum.at(best, own, averages)
        np.maximum.at(last, own, counts * (averages == best[own]))
        later = np.minimum(amounts[bent], best[own]) * isinstance(transform, Cap)
        parts[bent] = np.where(counts <= last[own], best[own], later)
        return parts
