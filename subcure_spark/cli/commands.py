"""The commands, and the groups of options that each one takes."""

from dataclasses import dataclass
from functools import partial

from subcure_spark.errors import InputError
from subcure_spark.spec.options import Options, Output, flag, number_or_percentage, option
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.requests import INPUT_HELP, ApplyRequest, SampleRequest
from subcure_spark.spec.target import Target

TARGET_KEYS = ("target", "at_most", "at_least", "goal")
_value = partial(option, None, type=number_or_percentage)


@dataclass(frozen=True)
class RepairRequest:
    input: str | None = option(None, INPUT_HELP, required=True, positional=True)
    json: bool = option(False, "print result.json instead of the summary")


@dataclass(frozen=True)
class ManyRequest(RepairRequest):
    jointly: bool = option(False, "find one deletion that meets every claim's target at once")


@dataclass(frozen=True)
class TargetFlags:
    target: float | str | None = _value("move the effect to within --epsilon of this value; a lift takes 2% too")
    epsilon: float | str | None = _value("half the width of the range around --target; it may be 0")
    at_most: float | str | None = _value("move the effect to this value or below")
    at_least: float | str | None = _value("move the effect to this value or above")
    goal: str | None = option(
        None, "flip-sign unless a target is given", choices=("flip-sign", "lose-significance", "reverse")
    )
    alpha: float | None = option(None, "the two-sided level of the significance goals; 0.05 unless given")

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


CLAIM_GROUPS: dict[str, type] = {
    "model": Query,
    "target": TargetFlags,
    "search": Options,
    "output": Output,
    "reading files": ReadOptions,
}
COMMANDS: dict[str, tuple[str, dict[str, type]]] = {
    "repair": (
        "find the fewest rows, or the smallest group, whose deletion meets a target",
        {"table": RepairRequest, **CLAIM_GROUPS},
    ),
    "repair-many": (
        "audit each [claims.NAME] of --config in shared passes; the other options are their defaults",
        {"table": ManyRequest, **CLAIM_GROUPS},
    ),
    "sample": (
        "save the paper's offline sample for later queries",
        {"sample": SampleRequest, "reading files": ReadOptions},
    ),
    "apply": (
        "write a table without a saved repair's rows",
        {"apply": ApplyRequest, "reading files": ReadOptions},
    ),
}
