"""Choose certificates for a contrast. The choices decide how high the bound is, never whether it holds."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.bounds.certificate import Tuning
from subcure_spark.bounds.measuring import Measurer, OutOfWorkError, TopSums, first_size
from subcure_spark.bounds.partitions import Partition
from subcure_spark.bounds.shells import Certificate, Shells
from subcure_spark.bounds.strata import Strata, StrataSums
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import single
from subcure_spark.spec.limits import LIMITS

MOST_UNIT_VALUES = 8_000_000
LEADERS = 60  # in the sample, from which it gives a good price
STEPS = {"variance": 3.0, "price": 1.2, "caution": 1.3, "share": 1.6}  # the first factors of a compass search
LOSSES = (0.01, 0.04, 0.12, 0.25, 0.45, 0.75, 1.2, 2.0)  # variances times the dimension, over the repair's price
SHELL = 0.88  # its inner radius, over its outer one
STALL = 0.96
LEAST_STEP = 0.3  # of the first one, as a power
LEAST_ROOM = 0.05


class Gains(NamedTuple):
    tops: TopSums  # of the items' uv, with their uu, vv and rows
    products: np.ndarray  # uu, uv and vv of the table
    items: float

    @classmethod
    def of(cls, products: np.ndarray, copies: np.ndarray) -> "Gains":
        return cls(
            TopSums.of(products[1], copies, products[0], products[2], products[3]),
            products[:3] @ copies,
            float(copies.sum()),
        )

    def size(self, high: int) -> int:
        return min(first_size(lambda size: self.tops(size) >= self.products[1], high), high - 1)

    def price(self, size: int) -> float:
        return single(self.tops.value_at(size)) or 1.0

    def rows(self, size: int) -> float:
        return float(self.tops.others(size)[2])

    def can_hold(self, measurer: Measurer, strata: Strata) -> bool:
        """Whether the vectors fit in memory: those of a block's units, and those that come to the driver."""
        at_once = max(self.items * min(LIMITS.block_rows / measurer.problem.rows, 1), measurer.open_keys)
        return not strata.by_unit or at_once * len(strata.axes) <= MOST_UNIT_VALUES

    def balance(self, size: int, share: float) -> float:
        """λ. It makes λu and v/λ alike in the leading items, or to this share in all."""
        leading, whole = (
            (vv / uu) ** 0.25 if min(uu, vv) > 0 else 1.0 for uu, vv in (self.tops.others(size)[:2], self.products[::2])
        )
        return single(leading ** (1 - share) * whole**share) or 1.0


def _products(rows: Rows) -> np.ndarray:
    u, v = rows.treated, rows.outcome
    return np.array([*map(rows.weighted, (u * u, u * v, v * v)), np.ones(len(rows))])


def _unit_products(rows: Rows) -> ByKey:
    return ByKey.of(rows.by_unit(), _products(rows) * rows.copies)


def _of_units(units: ByKey) -> Gains:
    return Gains.of(units.sums, np.ones(len(units.keys)))


def _of_rows(survey: Callable[[Rows], StrataSums], rows: Rows) -> tuple[Gains, StrataSums]:
    return Gains.of(_products(rows), rows.copies), survey(rows)


def surveyed(measurer: Measurer, partition: Partition) -> tuple[Gains, Strata | None]:
    """Takes a pass."""
    unit, purpose = measurer.unit, "ranking the rows for the proof"
    survey = partial(StrataSums.of, partition, unit is not None)
    if unit:
        gains, found = measurer.by_key(unit, _unit_products, _of_units, survey, purpose)
    else:
        gains, found = measurer.total(partial(_of_rows, survey), purpose)
    return gains, Strata.of(partition, unit is not None, found)


def from_the_fit(
    measurer: Measurer, partition: Partition, products: np.ndarray | None, high: int
) -> tuple[Gains, Strata | None] | None:
    """The same without a pass: the fit has the Gram matrix of numeric confounders, and the sample gives a price."""
    sample, problem = measurer.sample, measurer.problem
    if products is None or measurer.unit or partition.index or partition.has_strata or partition.has_rest:
        return None
    if partition.dummies or len(partition.damped):
        return None
    gains = Gains.of(_products(sample), sample.copies)._replace(products=products)
    if gains.size(high) * len(sample) < LEADERS * problem.rows:
        return None
    gram = np.pad(problem.before.gram[np.ix_(partition.numeric, partition.numeric)], (0, 2))
    no_stratum = ByKey.of_keys(np.zeros(1, np.uint64), *gram[:, :1])
    return gains, Strata.of(partition, False, StrataSums(gram, gram.diagonal(), no_stratum))


class Search(ABC):
    """For a bound between `low`, which is known, and `high`."""

    def __init__(self, measurer: Measurer, low: int, high: int) -> None:
        self.measurer, self.low, self.high = measurer, low, high
        self.is_tight = measurer.problem.options.bound == "tight"
        self.shells: Shells | None = None

    @abstractmethod
    def run(self) -> None: ...

    def bound(self) -> int:
        with suppress(OutOfWorkError):
            if self.low < self.high:
                self.run()
        return self.best()

    def best(self) -> int:
        self.low = max(self.low, self.shells.bound(self.high) if self.shells else 1)
        return self.low

    def take_up(self, shells: Shells) -> Shells:
        self.best()
        self.shells = shells
        return shells


class CoordinateSearch:
    """A compass search, which goes on with the same steps when it is given a similar task."""

    def __init__(self, shells: Shells) -> None:
        self.shells, self.steps = shells, deque(STEPS.items())

    def __call__(self, trial: Tuning, score: Callable[[Certificate], float], enough: float, tries: int) -> Tuning:
        """Only the best certificate is kept."""
        shells = self.shells
        limits = {"variance": trial.radius**2, "price": math.inf, "caution": 1.0 * bool(trial.variance and trial.share)}
        shells.add(trial)
        best = score(shells.certificates[trial])
        while tries > 0 and best <= enough:
            name, step = self.steps.popleft()
            following = max(step, 1 / step) ** 0.6
            for factor in (step, 1 / step) if (limit := limits.get(name, 0.9)) and getattr(trial, name) else ():
                change: dict[str, Any] = {name: single(min(getattr(trial, name) * factor, limit))}
                other, tries = replace(trial, **change), tries - 1
                if other not in shells.certificates:
                    shells.add(other)
                    if (found := score(shells.certificates[other])) > best + 1e-6 * abs(best):
                        trial, best, following = other, found, factor**1.4
                        break
                    del shells.certificates[other]
            least = STEPS[name] ** LEAST_STEP
            self.steps.append((name, following if max(following, 1 / following) > least else least))
        return trial


def ladder(trial: Tuning, size: int, dimension: int) -> list[Tuning]:
    """With ever larger variances, which make C smaller and lose more."""
    return [replace(trial, variance=single(loss * size * trial.price / dimension)) for loss in LOSSES]


def rule_out_all(shells: Shells, trial: Tuning, size: int, enough: int) -> None:
    """In memory: one certificate for every γ."""
    losses, dimension = shells.losses(size), shells.contrast.strata.dimension
    trial = CoordinateSearch(shells)(
        replace(trial, share=losses.share), lambda found: found.value, enough, 5 if dimension else 12
    )
    for wider in ladder(trial, size, dimension)[::2] if dimension and shells.open_radius(enough) >= 0 else ():
        shells.add(wider)
        if shells.certificates[wider].proves(losses) > 0:
            CoordinateSearch(shells)(wider, lambda found: found.proves(losses), enough, 12)
            return


def rule_out_shells(shells: Shells, start: Tuning, size: int, low: int, tries: int) -> None:
    """Rule out ever smaller |γ|, and lower the size whenever that stalls."""
    compasses, trials = (
        [CoordinateSearch(shells), CoordinateSearch(shells)],
        dict[bool, Tuning](),
    )  # without charges and with them
    last: Tuning | None = None
    while size >= low and (radius := shells.open_radius(size)) >= 0:
        share = shells.losses(size).share if shells.tops else start.share
        if radius == math.inf:
            shells.add(replace(start, variance=0.0, share=share))
        elif radius > 0:
            outer = single(radius * (1 + 1e-6))
            variance, scores = outer**2 / shells.contrast.strata.dimension, dict[Tuning, float]()
            last = last or replace(start, price=1.5 * start.price, variance=variance, share=share, radius=outer)
            for charges in (last.charges, not last.charges):
                trial = trials.get(charges, last)
                variance = single(trial.variance * (outer / trial.radius) ** 2)
                trial = replace(trial, variance=variance, radius=outer, charges=charges)
                score = partial(_on_shell, shells, size)
                shells.add(trial)
                behind = max(scores.values(), default=-math.inf) - score(shells.certificates[trial])
                trials[charges] = trial = compasses[charges](
                    trial, score, size, tries if behind < size else 2 * bool(tries)
                )
                scores[trial] = score(shells.certificates[trial])
                if scores[trial] > size or shells.open_radius(size) < SHELL * outer:
                    break
            last = max(scores, key=scores.__getitem__)
        if shells.open_radius(size) >= STALL * radius:
            stalled = first_size(lambda each: shells.open_radius(each) >= STALL * radius, size + 1)  # noqa: B023
            size = max(stalled - 1, int(0.95 * size))


def _on_shell(shells: Shells, size: int, certificate: Certificate) -> float:
    return certificate.proves(shells.losses(size), SHELL * certificate.trial.radius)
