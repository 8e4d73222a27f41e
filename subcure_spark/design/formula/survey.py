"""The pass before a formula is expanded: the levels that need a column each, and the rows that drop out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import MOST_COLUMNS, Among, Complete, check_key
from subcure_spark.design.formula.binding import BoundFormula
from subcure_spark.design.formula.computing import Product
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Level, as_floats, factorise, is_present
from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import Interaction


@dataclass(frozen=True)
class Surveyed:
    """`levels` and `is_binary` cover the complete rows. `missing` counts by stored column."""

    rows: int
    complete: int
    excluded: Counter[str]
    missing: Counter[str]
    not_finite: Counter[Variable]
    levels: dict[Variable, set[Level]]
    is_binary: bool  # whether the audited term is 0 or 1 throughout


class Survey:
    """A kernel."""

    def __init__(
        self, bound: BoundFormula, listed: Sequence[Variable], audited: Interaction, among: Among | None
    ) -> None:
        self.values, self.listed, self.columns = bound.values, listed, bound.sources
        self.complete = Complete(bound.columns, bound.query.weights, among)
        self.audited = Product(tuple(bound.computed[variable] for variable in audited if not variable.is_labelled))

    def __call__(self, block: Block) -> Surveyed:
        complete = block.derive(self.complete)
        missing, excluded = self.complete.exclusions(block, self.columns)
        not_finite: Counter[Variable] = Counter()
        for variable, name in self.values.items():
            given = block.derive(Complete(variable.expression.columns, None, self.complete.among))
            not_finite[variable] = int((given & ~is_present(block[name])).sum())
            if variable.is_labelled and variable.expression.column is not None:
                check_key(variable.expression.column, block[name].filter(pa.array(complete)))
        levels = {}
        for variable in self.listed:
            codes, values = factorise(block[self.values[variable]])
            levels[variable] = set(values.take(np.unique(codes[complete])[: MOST_COLUMNS + 1]).to_pylist())
        is_binary = bool(np.isin(as_floats(self.audited(block))[complete], (0, 1)).all())
        return self.merge([Surveyed(block.size, int(complete.sum()), excluded, missing, not_finite, levels, is_binary)])

    def merge(self, parts: list[Surveyed]) -> Surveyed:
        levels = {variable: set().union(*(part.levels[variable] for part in parts)) for variable in self.listed}
        for variable, found in levels.items():
            if len(found) > MOST_COLUMNS:
                raise InputError(
                    f"{variable.text!r} has more than {MOST_COLUMNS:,} levels, the limit for encoded columns. "
                    "Take it out of the formula's interactions, and name it as a fixed effect."
                )
        return Surveyed(
            sum(part.rows for part in parts),
            sum(part.complete for part in parts),
            sum((part.excluded for part in parts), Counter()),
            sum((part.missing for part in parts), Counter()),
            sum((part.not_finite for part in parts), Counter()),
            levels,
            all(part.is_binary for part in parts),
        )
