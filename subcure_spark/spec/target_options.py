"""A target as flags, config keys or keywords give it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Literal

from subcure_spark.errors import InputError
from subcure_spark.spec.fields import build, flag, number_or_percentage, option
from subcure_spark.spec.target import Target

TARGET_KEYS = ("target", "at_most", "at_least", "goal")
_value = partial(option, None, type=number_or_percentage)


@dataclass(frozen=True, kw_only=True)
class TargetWords:
    """The options that set a target, apart from `target` itself."""

    goal: Literal["flip-sign", "lose-significance", "reverse"] | None = option(
        None, "what the deletion must do to the effect; flip-sign unless a target is given"
    )
    alpha: float | None = option(None, "the two-sided level of the significance goals; 0.05 unless given")
    at_most: float | str | None = _value("move the effect to this value or below; a lift takes 2% too")
    at_least: float | str | None = _value("move the effect to this value or above")
    epsilon: float | str | None = _value("half the width of the range around --target; it may be 0")


@dataclass(frozen=True, kw_only=True)
class TargetOptions(TargetWords):
    target: float | str | None = _value("move the effect to within --epsilon of this value")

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
