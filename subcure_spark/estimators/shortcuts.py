"""Quicker ways to a fit after a deletion, which a model may offer to the searches."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.spec.options import Options
from subcure_spark.spec.target import Goal


class GroupUpdate(Protocol):
    def statistics(self, members: list[np.ndarray]) -> np.ndarray:
        """The goal's statistic without each group of rows. NaN where only a refit can tell."""


class SubsetScreen(Protocol):
    batch: int

    def effects(self, deletions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect after each deletion, and how far rounding may have moved it."""


class Update(Protocol):
    """A model that follows deletions without a fit from nothing, for the paper's searches."""

    @property
    def effect(self) -> float: ...

    @property
    def near(self) -> Any:
        """A fit from which an exact one can start, or None."""

    @property
    def condition(self) -> str:
        """What an approximation needs, in words."""

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "Update | None":
        """None where the update cannot follow, so that a refit is due."""

    def shifts(self, rows: Rows) -> np.ndarray: ...


class Shortcuts:
    """This one offers none. Each takes a fit of the model's own kind."""

    def group_update(self, fit: Any, rows: Rows, whole: bool, goal: Goal) -> GroupUpdate | None:
        return None

    def subset_screen(self, fit: Any, cells: Rows) -> SubsetScreen | None:
        return None

    def part_screen(self, fit: Any, parts: Sequence[Any]) -> SubsetScreen | None:
        """The same for deletions of whole parts of the table, from each part's sums at the fit."""
        return None

    def update(self, estimator: Any, fit: Any, rows: Rows, options: Options) -> Update | None:
        """The update that `options.update` names. Without one, each fit starts from the last."""
        return None

    def kept_digits(self, fit: Any, anchor: Any) -> bool:
        """Whether a fit from added or subtracted sums is as good as a refit."""
        return False
