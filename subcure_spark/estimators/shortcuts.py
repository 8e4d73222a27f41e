"""Quicker ways to a fit after a deletion, which a model may offer to the searches."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.spec.target import Goal


class GroupUpdate(Protocol):
    def statistics(self, members: list[np.ndarray]) -> np.ndarray:
        """The goal's statistic without each group of rows. NaN where only a refit can tell."""


class SubsetScreen(Protocol):
    batch: int

    def effects(self, deletions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect after each deletion, and how far rounding may have moved it."""


class Shortcuts:
    """This one offers none. Each takes a fit of the model's own kind."""

    def group_update(self, fit: Any, rows: Rows, whole: bool, goal: Goal) -> GroupUpdate | None:
        return None

    def subset_screen(self, fit: Any, cells: Rows) -> SubsetScreen | None:
        return None

    def part_screen(self, fit: Any, parts: Sequence[Any]) -> SubsetScreen | None:
        """The same for deletions of whole parts of the table, from each part's sums at the fit."""
        return None

    def update_formula(self, fit: Any) -> Literal["woodbury", "fisher"] | None:
        """Which of the SubCure paper's updates holds for this fit. Without one, each fit starts from the last."""
        return None

    def kept_digits(self, fit: Any, anchor: Any) -> bool:
        """Whether a fit from added or subtracted sums is as good as a refit."""
        return False
