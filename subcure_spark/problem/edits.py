"""Repairs that change outcomes. An edit takes one row's outcome to the end of the range that helps most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.engine.hashing import find, hash_rows
from subcure_spark.engine.identity import KeySelection, shares_gone
from subcure_spark.engine.scan import COPIES, Arrays, Block, Selection, keeping
from subcure_spark.engine.values import as_floats, kind_of, sources_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.fisher import Trial
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.analysis import Lines
from subcure_spark.problem.events import Summed
from subcure_spark.problem.metric import Changed, Metric
from subcure_spark.problem.statement import Problem


class Partial(NamedTuple):
    """One edit that stops short of its end: this `share` of the rows that have the key takes the value."""

    key: int
    share: float
    value: float


@dataclass(frozen=True, eq=False)
class _Moves:
    """What it would do to give a block's rows other outcomes, at one fit."""

    fit: Fit
    aimed: Fit
    encoding: Encoding
    error_factor: float

    def lines(self, block: Block, changes: np.ndarray) -> np.ndarray:
        """Those of `estimators/shifted.py`, for the first rows. Each line of `changes` gives some."""
        rows, size = block.derive(self.encoding), changes.shape[-1]
        slopes = self.fit.reported.outcome_slopes(rows)[0, :size]
        shifts = aimed = slopes * changes
        if self.aimed is not self.fit.reported:
            aimed = self.aimed.outcome_slopes(rows)[0, :size] * changes
        variances = aimed * (aimed + 2 * self.fit.cluster_scores(rows)[:size]) if self.error_factor else 0.0
        return np.array(np.broadcast_arrays(shifts, aimed, variances, slopes, 1e-6 / self.fit.count, -shifts))


@dataclass(frozen=True, eq=False)
class NewValues:
    """A block recipe: each analysed row's outcome, and the end that an edit gives it."""

    moves: _Moves
    ends: tuple[float, float]
    direction: float

    def __call__(self, block: Block) -> np.ndarray:
        moves, ends = self.moves, np.array(self.ends)
        old = as_floats(block[moves.encoding.outcome.name])[moves.encoding.positions(block)]
        _, aimed, variances, *_ = moves.lines(block, changes := ends[:, None] - old)
        error = moves.fit.error
        gains = self.direction * (aimed + moves.error_factor * np.sqrt(np.maximum(error**2 + variances, 0)))
        is_raised = (changes[1] != 0) & ((gains[1] > gains[0]) | (changes[0] == 0))
        return np.array([old, np.where(is_raised, ends[1], ends[0])])


@dataclass(frozen=True, eq=False, kw_only=True)
class Edited(Changed):
    """The view in which the rows that are `gone` have new outcomes. Where only some copies do, those come last."""

    new: NewValues
    partial: Partial | None

    def __call__(self, block: Block) -> Block:
        if self.gone is None:
            return block
        name, places = self.encoding.outcome.name, self.encoding.positions(block)
        shares, values = shares_gone(self.gone, block), as_floats(block[name]).copy()
        if not shares.any():
            return block
        new = values.copy()
        new[places] = block.derive(self.new)[1]
        copies, short = 1 - shares * (shares < 1), np.zeros(0, np.intp)
        if self.partial is not None:
            short = np.flatnonzero(self.gone(block).group == np.uint64(self.partial.key))
            copies[short], shares[short] = 1 - shares[short], shares[short] - self.partial.share
        values[shares == 1], split = new[shares == 1], np.flatnonzero((shares > 0) & (shares < 1))
        if not len(split) + len(short):
            return block.with_columns({name: pa.array(values)})
        last = np.full((2, len(short)), [[self.partial.value], [self.partial.share]] if self.partial else 0)
        longer = block.take(np.r_[: block.size, split, short], sources_of(self.encoding.columns))
        longer.whole = block.whole
        values, copies = np.r_[values, new[split], last[0]], np.r_[copies, shares[split], last[1]]
        return longer.with_columns({name: pa.array(values), COPIES: pa.array(copies)})


@dataclass(frozen=True, eq=False)
class _Lines:
    moves: _Moves
    edited: Edited

    def __call__(self, block: Block) -> np.ndarray:
        old, new = block.derive(self.edited.new)
        return self.moves.lines(block.derive(self.edited), new - old)


class Edit(NamedTuple):
    """The rows that take one new `value`, with the lowest and the highest that they had."""

    selection: KeySelection
    rows: int
    value: float
    low: float
    high: float


class Edits(Metric):
    def __init__(self, model: Problem) -> None:
        super().__init__(model := model.settled(), None, (None, None), None)
        self._note_obstacles("edits")
        self.partial: Partial | None = None
        self.is_total, self.type = True, model.table.schema.field(model.encoding.outcome.name).type
        sampled = as_floats(Block.of(model.profile.sample)[name := model.encoding.outcome.name])
        self.is_whole = not (np.append(sampled, model.profile.extremes[name]) % 1).any()
        self.new = NewValues(self._moves(model.before, model.encoding), self._ends(), model.direction)

    def _ends(self) -> tuple[float, float]:
        family, name = self.model.estimator.model.family, self.model.encoding.outcome.name
        if (given := self.model.options.ends()) is None:
            return self.model.profile.extremes[name]
        low, high = (math.ceil(given[0]), math.floor(given[1])) if self.is_whole else given
        if low > high:
            raise InputError(f"The outcome {name!r} holds whole numbers, and --within has none.")
        is_share = family.is_binary or kind_of(self.type) == "boolean"
        if (low < 0 and (is_share or not family.is_linear)) or (is_share and high > 1):
            raise InputError(f"--within must lie {'between 0 and 1' if is_share else 'at 0 or above'} for {name!r}.")
        try:
            return self.storable(low), self.storable(high)
        except pa.ArrowInvalid:
            raise InputError(f"--within goes beyond the type of {name!r}, which is {self.type}. Widen that.") from None

    def storable(self, value: float) -> float:
        """As the outcome's column would hold it."""
        return float(as_floats(pa.array([float(round(value) if self.is_whole else value)]).cast(self.type))[0])

    def _moves(self, fit: Fit, encoding: Encoding) -> _Moves:
        return _Moves(fit, self._aimed(fit), encoding, self.model.goal.error_factor)

    def _changed(self, subjects: Selection | None) -> Edited:
        return Edited(self.model.encoding.raw, subjects, new=self.new, partial=self.partial)

    def _lines(self, fit: Fit, encoding: Encoding, changed: Changed, summed: Summed | None) -> Lines:
        assert isinstance(changed, Edited)
        return _Lines(self._moves(fit, encoding), changed)

    def _by_counts(self, trial: Trial, most: int) -> tuple[np.ndarray | None, int]:
        if self.new.ends != self.model.profile.extremes[self.model.encoding.outcome.name]:
            raise InputError("Under Fisher's test an outcome takes one of its two values. Leave --within out.")
        return trial.fewest_edits(most)

    def old_and_new(self, keys: np.ndarray) -> np.ndarray:
        """Takes a pass. The keys are sorted."""
        encoding, columns, new = self.new.moves.encoding, self.items.key_columns, self.new

        def values(block: Block) -> Arrays:
            rows, places = find(keys, hash_rows(block, columns)[encoding.positions(block)])
            return places, block.derive(new)[:, rows]

        def distinct(places: np.ndarray, lines: np.ndarray) -> Arrays:
            places, first = np.unique(places, return_index=True)
            return places, lines[:, first]

        return self.model.table.scan(keeping([*encoding.columns, *columns], values, distinct), "listing the edits")[1]

    def listed(self, keys: np.ndarray) -> Sequence[Edit]:
        """`keys` has one entry for each changed row, and the partial one last."""
        distinct, places = np.unique(keys, return_inverse=True)
        old, new = self.old_and_new(distinct)[:, places]
        if self.partial is not None:
            new[-1] = self.partial.value

        def edit(value: float, own: np.ndarray) -> Edit:
            selection = KeySelection(self.items.key_columns, *np.unique(keys[own], return_counts=True))
            return Edit(selection, int(own.sum()), value, float(old[own].min()), float(old[own].max()))

        return [edit(value, new == value) for value in np.unique(new).tolist()]
