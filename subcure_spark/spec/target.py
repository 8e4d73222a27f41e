"""Where the repaired estimate must land: as options give it, as a `Target`, and as an interval of numbers."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from decimal import Decimal
from functools import lru_cache, partial
from numbers import Real
from statistics import NormalDist
from typing import Literal, Protocol

from subcure_spark.errors import InputError
from subcure_spark.spec.fields import build, flag, number_or_percentage, option

BOUNDARY_SLACK = 1e-9  # of the original effect, or of the outcome's typical spread if that is less
ERROR_SLACK = 1e-7  # of the standard error after the deletion
NO_ERROR = 1e-6  # a standard error below this share of the effect is zero but for rounding
_TESTS = ("lose-significance", "reverse")
TARGET_KEYS = ("target", "at_most", "at_least", "goal")
_on_the_scale = partial(option, None, type=number_or_percentage)


@dataclass(frozen=True)
class Target:
    """Where the effect must move. Make one with any of its six methods. For a lift, a value may be a percentage.

    Examples:
        >>> Target.at_most("2%").value
        0.02
    """

    kind: str
    value: float | None = None
    epsilon: float | None = None
    alpha: float | None = None
    is_percentage: bool = field(default=False, repr=False, compare=False)

    @classmethod
    def near(cls, value: float | str, epsilon: float | str) -> "Target":
        """The effect must lie within `epsilon` of `value`. `epsilon` may be 0."""
        if (width := _value("epsilon", epsilon)) < 0:
            raise InputError(f"epsilon must be 0 or more, not {epsilon!r}.")
        return cls("near", _value("target", value), width, None, isinstance(value, str) or isinstance(epsilon, str))

    @classmethod
    def at_most(cls, value: float | str) -> "Target":
        """The effect must be `value` or less."""
        return cls("at-most", _value("at-most", value), is_percentage=isinstance(value, str))

    @classmethod
    def at_least(cls, value: float | str) -> "Target":
        """The effect must be `value` or more."""
        return cls("at-least", _value("at-least", value), is_percentage=isinstance(value, str))

    @classmethod
    def flip_sign(cls) -> "Target":
        """The effect must be zero, or have the opposite sign."""
        return cls("flip-sign")

    @classmethod
    def lose_significance(cls, alpha: float = 0.05) -> "Target":
        """The effect must no longer be significant in its direction, by a two-sided test at the level `alpha`."""
        return cls("lose-significance", alpha=_level(alpha))

    @classmethod
    def reverse(cls, alpha: float = 0.05) -> "Target":
        """The effect must be significant with the opposite sign, by a two-sided test at the level `alpha`."""
        return cls("reverse", alpha=_level(alpha))


def _value(name: str, value: object) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        with suppress(ArithmeticError, ValueError):
            return _number(name, float(Decimal(value.strip()[:-1]) / 100))
    return _number(name, value)


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _level(alpha: float) -> float:
    if not 0 < _number("alpha", alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(alpha)


@lru_cache(maxsize=1024)
def critical_value(alpha: float, freedom: int | None = None) -> float:
    """From the normal distribution, or from t with these degrees of freedom."""
    if freedom is None:
        return -NormalDist().inv_cdf(alpha / 2)
    from scipy.special import stdtrit

    return -float(stdtrit(max(freedom, 1), alpha / 2))


def p_value_of(fit: "Estimated") -> float | None:
    """Two-sided, against no effect."""
    if fit.exact_p is not None or not fit.error > 0:
        return fit.exact_p
    if fit.freedom is None:
        return math.erfc(abs(fit.effect) / fit.error / math.sqrt(2))
    from scipy.special import stdtr

    return 2 * float(stdtr(fit.freedom, -abs(fit.effect) / fit.error))


def needs_error(target: Target) -> bool:
    return target.kind in _TESTS


def first_tolerance(effect: float, spread: float) -> float:
    """How far outside its range a search may stop. `spread` is the outcome's median distance from its median."""
    return max(BOUNDARY_SLACK * min(abs(effect), spread), 1e-14 * spread)


def last_tolerance(error: float, rounding: float) -> float:
    """The most that a fresh fit may lie outside the range. It depends on the kept rows alone."""
    return max(ERROR_SLACK * error, 64 * rounding)


class Estimated(Protocol):
    @property
    def effect(self) -> float: ...

    @property
    def error(self) -> float: ...

    @property
    def freedom(self) -> int | None: ...

    @property
    def exact_p(self) -> float | None: ...


@dataclass(frozen=True)
class Goal:
    """A target made concrete: the statistic effect + error_factor * error must lie in [low, high].

    `evidence` says that the goal is a significant result, which a standard error of zero cannot give.
    `error_factor` holds for the original degrees of `freedom`. It grows when some are lost.
    """

    low: float
    high: float
    error_factor: float = 0.0
    evidence: bool = False
    alpha: float = 0.05
    freedom: int | None = None

    @classmethod
    def of(cls, target: Target, effect: float, tolerance: float = 0.0, freedom: int | None = None) -> "Goal":
        """`effect` is the original estimate. The tolerance widens the range, but narrows that of a reversal."""
        value, epsilon, reverse = target.value or 0.0, target.epsilon or 0.0, target.kind == "reverse"
        if target.kind == "near":
            return cls(value - epsilon - tolerance, value + epsilon + tolerance)
        downward = target.kind == "at-most" or (target.kind != "at-least" and effect > 0)
        alpha = target.alpha or 0.05
        errors = (1 if reverse else -1) * critical_value(alpha, freedom) if target.kind in _TESTS else 0.0
        slack = -max(tolerance, math.ulp(0)) if reverse else tolerance
        if downward:
            return cls(-math.inf, value + slack, errors, reverse, alpha, freedom)
        return cls(value - slack, math.inf, -errors, reverse, alpha, freedom)

    def statistic(self, fit: Estimated) -> float:
        if not self.error_factor:
            return fit.effect
        error = self.tested_error(fit)
        if self.evidence and error <= NO_ERROR * abs(fit.effect):
            return math.copysign(fit.effect, self.error_factor)  # on the wrong side of zero
        return fit.effect + self.factor_at(fit.freedom) * error

    def tested_error(self, fit: Estimated) -> float:
        """For an exact test, the error with which a normal one would have its p-value, and clearly its verdict."""
        if fit.exact_p is None:
            return fit.error
        z, edge = critical_value(min(max(fit.exact_p, 1e-300), 0.9), None), critical_value(self.alpha, None)
        return abs(fit.effect) / (
            max(z, 1.001 * edge) if fit.exact_p < self.alpha * (1 - 1e-7) else min(z, edge / 1.001)
        )

    def factor_at(self, freedom: int | None) -> float:
        if not self.error_factor or self.freedom is None or freedom in (None, self.freedom):
            return self.error_factor
        return math.copysign(critical_value(self.alpha, freedom), self.error_factor)

    def gap(self, statistic: float) -> float:
        """The signed change that would just meet the goal: 0 when it is met."""
        return min(max(statistic, self.low), self.high) - statistic

    def met(self, fit: Estimated) -> bool:
        return self.low <= self.statistic(fit) <= self.high


@dataclass(frozen=True, kw_only=True)
class TargetWords:
    """The options that set a target, apart from `target` itself."""

    goal: Literal["flip-sign", "lose-significance", "reverse"] | None = option(
        None, "what the deletion must do to the effect; flip-sign unless a target is given"
    )
    alpha: float | None = option(None, "the two-sided level of the significance goals; 0.05 unless given")
    at_most: float | str | None = _on_the_scale("move the effect to this value or below; a lift takes 2% too")
    at_least: float | str | None = _on_the_scale("move the effect to this value or above")
    epsilon: float | str | None = _on_the_scale("half the width of the range around --target; it may be 0")


@dataclass(frozen=True, kw_only=True)
class TargetOptions(TargetWords):
    target: float | str | None = _on_the_scale("move the effect to within --epsilon of this value")

    def aim(self) -> Target:
        given = [flag(key) for key in TARGET_KEYS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each set the target. Give only one.")
        if (self.target is None) != (self.epsilon is None):
            raise InputError("--target and --epsilon go together: the range is target ± epsilon, and epsilon may be 0.")
        if self.goal in ("lose-significance", "reverse"):
            make = Target.reverse if self.goal == "reverse" else Target.lose_significance
            return make() if self.alpha is None else make(self.alpha)
        if self.alpha is not None:
            raise InputError("--alpha needs --goal lose-significance or --goal reverse.")
        if self.target is not None and self.epsilon is not None:
            return Target.near(self.target, self.epsilon)
        if self.at_most is not None:
            return Target.at_most(self.at_most)
        return Target.flip_sign() if self.at_least is None else Target.at_least(self.at_least)


def target_of(values: Mapping[str, object]) -> Target:
    """From Python, `target` may also be a whole `Target`."""
    if not isinstance(target := values.get("target"), Target):
        return build(TargetOptions, values).aim()
    others = [item.name for item in fields(TargetOptions) if item.name != "target"]
    if given := [f"{name}=" for name in others if values.get(name) is not None]:
        raise InputError(f"A Target is complete by itself. Give either the Target or {' and '.join(given)}.")
    return target


def override(defaults: Mapping[str, object], given: Mapping[str, object]) -> dict[str, object]:
    """The given values win. A given target replaces the default one, whatever its kind."""
    dropped: set[str] = set()
    if any(key in given for key in TARGET_KEYS):
        dropped = {*TARGET_KEYS, "epsilon", "alpha"}
        dropped -= set() if isinstance(given.get("target"), Target | None) else {"epsilon"}
        dropped -= set() if given.get("goal") in (None, "flip-sign") else {"alpha"}
    return {key: value for key, value in defaults.items() if key not in dropped} | dict(given)
