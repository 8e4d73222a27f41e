"""An analysis that is refitted whole after each deletion, and the `Problem` that stands in for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding, summarised
from subcure_spark.design.first_pass import FirstPass
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.scan import Block, Selection, named
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import Model
from subcure_spark.estimators.newton import FreshSummary
from subcure_spark.estimators.shifted import Shifted, ShiftFit
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

SAMPLED = 512
Lines = Callable[[Block], np.ndarray]  # those of `estimators/shifted.py`, for each analysed item of a block


class Refitted(NamedTuple):
    """A fresh fit, and what deleting each item would do from there. Only a kept item's lines count."""

    fit: Fit
    lines: Lines
    start: Any = None  # from which the next fit is quicker


class Optimum(NamedTuple):
    """Each part is a ranking of a block's items, and how many of its best to delete. No fewer than `bound` will do."""

    parts: Sequence[tuple[Callable[[Block], np.ndarray], int]]
    bound: int


@dataclass(frozen=True, eq=False)
class WithLines:
    """An encoding's view."""

    lines: Lines

    def __call__(self, block: Block, rows: Rows) -> Rows:
        return rows.with_columns(working=self.lines(block))


class Analysis(ABC):
    """`items` is the stand-in, whose rows are what is deleted. `first` is the fit of them all."""

    items: Problem
    first: Refitted
    is_total = False  # see `Fit`
    is_linear = False  # whether the items' shifts add up exactly to the move on the target's scale
    may_spare_leaders = False  # whether keeping the items of most shift may help, as when they hold a cap up
    unproven = "no proof covers this analysis"

    @abstractmethod
    def refit(self, gone: Selection, near: Refitted) -> Refitted | None:
        """None if there is then no effect."""

    def stride(self, deleted: int) -> float:
        """The part of the gap that the next deletions should close, before the items are ranked again."""
        return 0.5 if self.items.rows <= LIMITS.stepwise_items else 1.02 if deleted else 0.85

    def optimum(self, most: int) -> Optimum | None:
        """Where counting gives the smallest deletion of at most so many single items."""
        return None

    def encoding_at(self, state: Refitted) -> Encoding:
        return replace(self.items.encoding, view=WithLines(state.lines))

    def stand_in(self, items: Problem, profiling: FirstPass | None = None) -> None:
        """Make `items` from a problem that has their table and encoding, and a profile unless `profiling` reads it."""
        encoding, basis = replace(items.encoding, view=WithLines(self.first.lines)), Basis.of(items.encoding)
        start, model = ShiftFit.of(self.first.fit, basis, items.rows, self.is_total), Model()
        start = replace(start, error=items.goal.tested_error(self.first.fit))
        model.in_outcome_units = items.estimator.model.in_outcome_units
        estimator = Shifted(model, encoding, basis, budget=items.estimator.budget, start=start, whole=np.ones(3))
        summary = FreshSummary(estimator, start)
        kernel = named(
            fresh=summarised(encoding, lambda rows: summary(replace(rows, cluster=None, second_cluster=None))),
            sample=summarised(encoding, _lowest, lambda parts: _lowest(concatenate(parts))),
            profile=profiling,
        )
        found = items.table.scan(kernel, "measuring what each deletion would do")
        items = replace(items, encoding=encoding, sample=found.sample, profile=found.profile or items.profile)
        start = replace(start, count=items.rows, support=found.fresh.support, binned=found.fresh.binned or None)
        estimator = replace(estimator, start=start, whole=found.fresh.sums.counts)
        self.items = replace(
            items, estimator=estimator, before=start, true_fit=self._fit_without, is_approximate=not self.is_linear
        )

    def _fit_without(self, gone: Selection) -> Fit | None:
        found = self.refit(gone, self.first)
        return found and found.fit


def _lowest(rows: Rows) -> Rows:
    cut = np.partition(rows.cell, SAMPLED)[SAMPLED] if len(rows) > SAMPLED else np.iinfo(np.uint64).max
    return rows.where(rows.cell <= cut).with_copies(np.ones(np.count_nonzero(rows.cell <= cut))).collapsed()
