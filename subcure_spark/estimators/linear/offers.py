"""What least squares offers to the searches, where its updates are exact."""

from collections.abc import Sequence
from typing import Literal

from subcure_spark.design.conditioning import STRAINED, is_strained
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.group_update import MOST_WIDTH, GramUpdate
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums
from subcure_spark.estimators.linear.subset_screen import MOST_BATCHED_VALUES, BatchOls
from subcure_spark.estimators.shortcuts import Shortcuts
from subcure_spark.spec.target import Goal


class ExactShortcuts(Shortcuts):
    def group_update(self, fit: OlsFit, rows: Rows, whole: bool, goal: Goal) -> GramUpdate | None:
        knows_error = fit.variance.kind == "hc1" and not fit.variance.clustered
        suits = fit.is_ordinary and rows.width <= MOST_WIDTH and (knows_error or not goal.error_factor)
        return GramUpdate(fit, rows, whole, goal) if suits else None

    def subset_screen(self, fit: OlsFit, cells: Rows) -> BatchOls | None:
        suits = fit.is_ordinary and len(cells) * (cells.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_cells(fit.basis(cells)) if suits else None

    def part_screen(self, fit: OlsFit, parts: Sequence[OlsSums]) -> BatchOls | None:
        small = len(parts) * (fit.basis.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_parts(fit, parts) if small and fit.levels is None and fit.instruments is None else None

    def update_formula(self, fit: OlsFit) -> Literal["woodbury"] | None:
        return "woodbury" if fit.is_ordinary else None

    def kept_digits(self, fit: OlsFit, anchor: OlsFit) -> bool:
        inflation = (fit.inverted.matrix_diagonal * fit.gram.diagonal()).max()
        at_a_glance = fit.rank == anchor.rank and inflation * STRAINED < 1 and fit.instruments is None
        return fit.precise and bool(at_a_glance or not is_strained(fit.gram, fit.basis))
