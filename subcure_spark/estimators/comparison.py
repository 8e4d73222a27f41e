"""From the arms' means to a difference or a lift, of the outcome or of its ratio to a denominator."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.families import UndefinedError
from subcure_spark.estimators.model import Effect
from subcure_spark.spec.query import Query

NEARLY_ZERO = 1e-12  # of the other arm's mean. A mean that is zero but for rounding counts as zero


@dataclass(frozen=True)
class ArmComparison:
    outcome: str
    denominator: str | None
    is_lift: bool
    has_arms: bool

    @classmethod
    def of(cls, query: Query) -> "ArmComparison":
        return cls(query.outcome, query.denominator, query.effect == "lift", not query.continuous)

    def unit(self, sample: Rows) -> float:
        """About what a change in the outcome is divided by."""
        if sample.measured is None or not (self.is_lift or self.denominator):
            return 1.0
        return float(np.abs(sample.measured[0 if self.is_lift else 1]) @ sample.mass / sample.mass.sum()) or 1.0

    def tallies(self, rows: Rows) -> list[np.ndarray]:
        """The rows that are not zero: in the control arm's outcome, and in each arm's denominator."""
        assert rows.measured is not None
        is_given, is_treated = rows.measured != 0, rows.arm > 0
        return [*(is_given > is_treated), *(is_given[1:] & is_treated)]

    def check(self, tallies: np.ndarray) -> None:
        """Confounders would give such an arm a mean that is merely small."""
        for arm, count in zip(("control", "treated"), tallies[1:], strict=False):
            if count < 0.5:
                raise UndefinedError(f"the {arm} arm's values of the denominator {self.denominator!r} add up to zero")
        if self.is_lift and tallies[0] < 0.5:
            raise UndefinedError(
                f"the control arm's mean of {self.outcome!r} is zero, and a lift needs it to be positive"
            )

    def __call__(self, control: float, gain: float, *of_denominator: float) -> Effect:
        """From the control mean and what the treatment adds to it. The gradient is in the same terms."""
        slopes = np.eye(2 + len(of_denominator))[:2]
        if of_denominator:
            base, more = of_denominator
            for arm, mean in (("control", base), ("treated", base + more)):
                _require_positive(
                    f"the {arm} arm's mean of the denominator {self.denominator!r}", mean, more, "a ratio"
                )
            ratio = control / base
            control, gain = ratio, (gain - ratio * more) / (base + more)
            treated = np.array([1, 1, -ratio - gain, -ratio - gain]) / (base + more)
            slopes[0] = np.array([1, 0, -ratio, 0]) / base
            slopes[1] = treated - slopes[0]
        arms = (float(control + gain), float(control)) if self.has_arms else None
        if not self.is_lift:
            return Effect(gain, slopes[1], arms)
        metric = f"ratio of {self.outcome!r} to {self.denominator!r}" if of_denominator else f"mean of {self.outcome!r}"
        _require_positive(f"the control arm's {metric}", control, gain, "a lift")
        return Effect(gain / control, (slopes[1] - gain / control * slopes[0]) / control, arms, slopes[0] / control)


def _require_positive(name: str, mean: float, gain: float, use: str) -> None:
    if mean < -NEARLY_ZERO * abs(gain):
        raise UndefinedError(f"{name} is negative ({mean:.3g}), and {use} needs it to be positive")
    if not mean > NEARLY_ZERO * abs(gain):
        raise UndefinedError(
            f"{name} cannot be told from zero beside the arms' difference of {abs(gain):.3g}, and {use} needs it to "
            "be positive. If the other arm holds a missing-value code, list that in --missing"
        )
