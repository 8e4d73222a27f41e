"""How the treatment was assigned: to whole units or not, and in arms that are as large as was planned."""

from typing import NamedTuple

import numpy as np

from subcure_spark.design.arms import TwoArms
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Among
from subcure_spark.design.panel_survey import by_key_of
from subcure_spark.engine.by_key import ByKey, Reducing
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.estimators.model import Model
from subcure_spark.spec.query import Query, compares_means


def is_experiment(query: Query, model: Model, among: Among | None) -> bool:
    is_metric = compares_means(query) and model.is_least_squares
    return (is_metric or isinstance(among, TwoArms)) and not query.continuous


class Assignment(NamedTuple):
    units: int
    in_both_arms: int  # or with several doses
    rows: int

    def is_whole(self, may_leak: bool) -> bool:
        """Whether the treatment went to units, and not to rows. In an experiment, a minority may have leaked."""
        return self.units < self.rows and (not self.in_both_arms or (may_leak and 2 * self.in_both_arms < self.units))


def assignment(encoding: Encoding) -> Reducing[Assignment]:
    """A kernel."""

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        arms = as_floats(block[encoding.treatment]) if encoding.dose else encoding.is_treated(block) * 1.0
        return [np.ones(block.size)], [arms, -arms]

    def counted(units: ByKey) -> Assignment:
        return Assignment(len(units.keys), int(np.sum(units.lows[0] != -units.lows[1])), round(units.sums.sum()))

    return by_key_of(str(encoding.unit), encoding.complete, lines, counted)
