"""A model: its estimating equations for a block of rows, and its effect. docs/extending.md has an example."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.interface import Caution, Estimator, Fit
from subcure_spark.estimators.shortcuts import Shortcuts
from subcure_spark.spec.query import BASIC_FIELDS

Values = np.ndarray | float  # one for each row, or the same for all


class Equations(NamedTuple):
    """What one copy of each row adds to each equation, before its weight. The solution makes all totals zero.

    There is one equation for each regression, which the solver multiplies by every confounder, and then one for each
    scalar. `slopes[i, j]` is the derivative of `values[i]` in predictor j, and is left out where that is zero. A
    regression's equation may depend on its own predictor and on the scalars, but on no other regression.
    """

    values: Sequence[np.ndarray]
    slopes: Mapping[tuple[int, int], Values]
    outcome_slopes: Mapping[int, Values]  # the derivative of `values[i]` in the outcome
    loss: np.ndarray | None = None  # which the regressions minimise. With it, a step that overshoots is shortened
    curvatures: Mapping[tuple[int, int], Values] = {}  # of a scalar's `slopes[i, i]` in regression k: for long steps
    tallies: Sequence[np.ndarray] = ()  # further sums, for the model's own `is_separated` and `cautions`


class Model:
    """Its parameters are some `regressions` on the confounders, and some `scalars`. All start at zero."""

    regressions: ClassVar[int] = 1
    scalars: ClassVar[int] = 1
    roles: ClassVar[frozenset[str]] = BASIC_FIELDS | {"weights", "cluster_by"}  # other fields of `Query` are refused
    in_outcome_units: ClassVar[bool] = False  # of the effect. Only then is the outcome centred, which keeps digits
    takes_interactions: ClassVar[bool] = False  # whether a formula's treatment may share a column with another term
    takes_penalty: ClassVar[bool] = False
    longest_step: ClassVar[float] = 3.0  # of a linear predictor, as suits log odds and logarithms
    worst_loss: ClassVar[float] = np.inf  # of a typical row. Zero is a better start than one with a higher loss
    subject: ClassVar[str] = "The model"  # of a failure to converge, and what else to try then
    remedies: ClassVar[str] = ""

    # Offers. The defaults are slower, but never wrong.
    solver: ClassVar[type[Estimator] | None] = None  # a closed form, in place of the general solver
    shortcuts: ClassVar[Shortcuts] = Shortcuts()

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        """The predictors are each regression's fitted value for each row, and then the scalars."""
        raise NotImplementedError

    def effect(self, *scalars: float) -> tuple[float, Sequence[float]]:
        """The effect, and its derivative in each scalar."""
        return scalars[0], np.eye(len(scalars))[0]

    def is_separated(self, tallies: np.ndarray) -> bool:
        """Whether the regressions predict every row with certainty. A deletion that leads to this is no repair."""
        return False

    def cautions(self, fit: Fit) -> list[Caution]:
        return []
