"""Every setting of an audit. Each field is a keyword of `repair`, a flag and a config key."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from decimal import Decimal, InvalidOperation
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.names import listing, suggestion

T = TypeVar("T")
ENGINES = ("auto", "local", "spark")


class Listed(NamedTuple):
    title: str  # in a sentence
    model: str  # its class, which is imported on first use, so that --help loads no numerical library


ESTIMATORS = {
    "ols": Listed("OLS", "subcure_spark.estimators.models.regression.Regression"),
    "ipw": Listed("IPW", "subcure_spark.estimators.models.ipw.Ipw"),
    "aipw": Listed("AIPW", "subcure_spark.estimators.models.aipw.Aipw"),
    "did2s": Listed("two-stage difference in differences", "subcure_spark.estimators.models.did2s.Did2s"),
    "callaway-santanna": Listed("Callaway and Sant'Anna", "subcure_spark.estimators.models.cohorts.CallawaySantanna"),
}
METHODS = {
    "rows": ("auto", "clustered", "amplified", "single-update", "first-order", "exhaustive"),
    "pattern": ("auto", "walk", "exhaustive"),
}

_GLM = ("family", "exposure", "offset")
# The later fields of `Query` that a method honours. Those that are not listed here honour all.
METHOD_ROLES: dict[str, tuple[str, ...]] = {
    "clustered": ("control",),
    "amplified": (),
    "walk": ("control",),
    "first-order": ("weights", "errors", "ssc", "instruments", "continuous", "effect", "denominator", "control", *_GLM),
}


def option(default: object, help: str, **rules: object) -> Any:
    """Rules: `choices`, `aliases`, `least`, `above`, `below`, `most`, and `only`, the settings that give it effect.

    A `hint` follows any complaint about the option. A `blank` one is unset by an empty value, as schedulers pass.
    The `placeholder` stands for the value in --help, where text is otherwise taken to name a column.
    """
    return field(default=default, metadata={"help": help, **rules})


_PATTERN = {"mode": ("pattern",)}
_CLUSTERED = {"method": ("clustered", "amplified")}
_FISHER = {"update": ("approx",), "estimator": ("ipw",)}


@dataclass(frozen=True)
class Options:
    id: str | None = option(None, "a unique key; without it a row is known by its content")
    where: str | None = option(None, "analyse only the rows that satisfy this Spark SQL condition", placeholder="SQL")
    estimator: str = option(
        "ols",
        "ols is a regression of any --family; the others are for weighting and staggered adoption",
        choices=ESTIMATORS,
    )
    penalty: float | None = option(
        None, "for ipw: a ridge penalty, which is scikit-learn's 1/C", least=0, only={"estimator": ("ipw",)}
    )
    mode: str = option("rows", "delete any rows, or a group that conditions describe", choices=tuple(METHODS))
    unit: str | None = option(None, "delete whole units, such as users or countries, and count those", blank=True)
    method: str = option(
        "auto",
        "the search; exhaustive tries every deletion, and the rest are the paper's",
        choices=(*METHODS["rows"], "walk"),
    )
    bound: str = option(
        "auto", "the effort spent on proving that no smaller deletion exists", choices=("auto", "tight", "none")
    )
    max_removed: str | None = option(
        None, "the largest deletion to look for; 50% unless given, or 20% for a pattern", placeholder="N|P%"
    )
    engine: str = option("auto", "read the table in memory (local) or on Spark", choices=ENGINES)
    seed: int = option(0, "the same seed gives the same answer", least=0, most=2**63 - 1)
    time_limit: float | None = option(
        None, "stop searching then, and confirm the best deletion so far", least=0, placeholder="SECONDS"
    )
    cross_check: bool = option(False, "also estimate the effect before and after with other estimators")
    pattern_columns: Sequence[str] | None = option(None, "the columns that a pattern may use", only=_PATTERN)
    max_predicates: int | None = option(
        None, "the most conditions in a pattern; 4 unless given", least=1, only=_PATTERN
    )
    equality_only: bool = option(False, "describe a pattern with = alone, and not with <= or >=", only=_PATTERN)
    walks: int = option(1000, "the most random walks", least=1, only={"method": ("walk",)})
    update: str = option(
        "exact",
        "how the paper's searches update the estimate",
        choices=("exact", "approx", "refit"),
        only={"method": ("clustered", "amplified", "single-update", "walk")},
    )
    sample: str | None = option(
        None, "a folder written by `subcure sample`", only={"method": ("amplified",)}, blank=True, placeholder="DIR"
    )
    sample_share: float = option(
        0.1, "the share of rows sampled", above=0, most=1, only={"method": ("amplified", "walk")}
    )
    clusters: int | None = option(
        None,
        "the number of k-means clusters; the paper's rule unless given",
        least=1,
        only=_CLUSTERED,
        hint=" For clustered standard errors, use --cluster-by.",
    )
    representatives: int = option(2, "representatives per cluster", least=1, only=_CLUSTERED)
    draws: int = option(5, "rows drawn per cluster and step", least=1, only=_CLUSTERED)
    refresh: int = option(10, "steps between influence updates", least=1, only=_CLUSTERED)
    neighbors: int = option(100, "neighbours of each chosen row", least=1, only={"method": ("amplified",)})
    fisher_batch: int = option(100, "deleted rows per Fisher step", least=1, only=_FISHER)
    fisher_noise: float = option(0.0, "the Fisher step's noise, sigma", least=0, only=_FISHER)
    estimand: str = option(
        "ate",
        "for ipw: the effect on all rows, on the treated, or on those that could be in either arm",
        choices=("ate", "att", "overlap"),
        blank=True,
    )
    trim: float | None = option(
        None, "leave rows with a propensity outside [X, 1 - X] out of the means", least=0, below=0.5, blank=True
    )
    comparison: str | None = option(
        None, "for callaway-santanna: the control group; never unless given", choices=("never", "not-yet"), blank=True
    )
    save_columns: Sequence[str] | None = option(
        None, "save and report only these columns of the removed rows, beside the id and the model's"
    )
    max_groups: int = option(1, "a pattern may be the union of up to so many groups", least=1, most=8, only=_PATTERN)

    never_treated: str | None = option(
        None,
        "for callaway-santanna: the cohort that marks the units that are never treated; 0 unless that is a period",
        only={"estimator": ("callaway-santanna",)},
        blank=True,
        placeholder="VALUE|none",
    )

    def __post_init__(self) -> None:
        if self.save_columns is not None and self.id is None:
            raise InputError("--save-columns needs --id, because without one a row is known by all its columns.")
        if self.comparison is not None and self.estimator != "callaway-santanna":
            raise InputError("--comparison needs --estimator callaway-santanna.")
        if self.estimand != "ate" and self.estimator != "ipw":
            raise InputError(f"--estimand {self.estimand} needs --estimator ipw.")
        if self.trim is not None and self.estimator not in ("ipw", "aipw"):
            raise InputError("--trim needs --estimator ipw or --estimator aipw.")
        if self.cross_check and (self.trim or self.estimand != "ate"):
            raise InputError("--cross-check is about all rows, so it does not go with --estimand or --trim.")
        if self.method not in METHODS[self.mode]:
            choices = listing(METHODS[self.mode])
            raise InputError(f"--method {self.method} does not go with --mode {self.mode}. Choose from {choices}.")
        if self.max_groups > 1 and self.mode == "pattern" and self.method != "auto":
            raise InputError(
                f"--method {self.method} finds one group, so it cannot take --max-groups. Use --method auto."
            )
        if self.unit is not None and self.mode == "pattern":
            raise InputError(
                "--mode pattern cannot take --unit, because a group may cut through a unit. Leave --mode out. Or leave "
                "--unit out, and name in --pattern-columns only columns that are constant within a unit."
            )
        if self.unit is not None and self.method not in ("auto", "exhaustive"):
            raise InputError(
                f"--method {self.method} deletes single rows, so it cannot take --unit. Use --method auto."
            )
        self.most_removed(0)

    def most_removed(self, rows: int) -> int:
        default = "20%" if self.mode == "pattern" else "50%"
        return row_limit("max_removed", default if self.max_removed is None else self.max_removed, rows)

    def without_effect(self) -> list[str]:
        """A complaint about each setting that was given but that the chosen search does not use."""
        idle = [
            f"{flag(item.name)} has no effect with {flag(other)} {getattr(self, other)}. Leave it out, or use "
            f"{flag(other)} {values[0]}.{item.metadata.get('hint', '')}"
            for item in fields(self)
            for other, values in item.metadata.get("only", {}).items()
            if getattr(self, item.name) != item.default and getattr(self, other) not in values
        ]
        is_drawn = self.sample is None or self.sample_share == Options.sample_share
        return idle + ["--sample-share has no effect with --sample. Leave one of them out."] * (not is_drawn)


@dataclass(frozen=True)
class Output:
    """What happens to the result."""

    out: str | None = option(None, "the folder or URI for result.json, removed/ and report.html", placeholder="DIR")
    overwrite: bool = option(False, "replace output that this tool wrote before")
    hide_rows: bool = option(False, "leave individual rows out of the report")
    history: str | None = option(
        None, "append the run's summary to this table:NAME, folder or URI", placeholder="PLACE"
    )
    fail_if_fragile: str | None = option(
        None, "exit 3 if removing at most P% of the rows or units meets the target", placeholder="P%"
    )
    fail_below_typical: str | None = option(
        None,
        "exit 3 if the repair is at most P% of the size that is typical of clean data, and below chance",
        blank=True,
        placeholder="P%",
    )
    defer_gates: bool = option(False, "only record a tripped gate in result.json, for a later task to read")

    def __post_init__(self) -> None:
        for name in ("fail_if_fragile", "fail_below_typical"):
            if getattr(self, name) is not None:
                row_limit(name, getattr(self, name), 0, counts=False)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def row_limit(name: str, limit: str, rows: int, counts: bool = True) -> int:
    """How many rows 'N' or 'P%' allows."""
    text = limit.strip()
    try:
        if text.endswith("%") and 0 <= (share := Decimal(text[:-1])) <= 100:
            return int(share * rows / 100)
    except InvalidOperation:
        pass
    if counts and text.isdecimal():
        return int(text)
    forms = "a number of rows, such as 500, or a share" if counts else "a share"
    raise InputError(f"{flag(name)} takes {forms} up to 100%, such as 1.5%, not {limit!r}.")


def number_or_percentage(value: object) -> float | str:
    """The type of a target. A percentage stays text, since only a lift takes one."""
    return value if isinstance(value, str) and value.strip().endswith("%") else _converted(value, float)


def name_or_names(value: object) -> str | tuple[str, ...]:
    """Text stays whole, since a column's own name may hold a comma."""
    return _converted(value, list if isinstance(value, list | tuple) else str)


def value_type(item: Field[object]) -> type:
    """bool, int, float, str, one of the two functions above, or list for a sequence of names."""
    annotation = item.metadata.get("type", item.type)
    inner = next((kind for kind in get_args(annotation) if kind is not type(None)), annotation)
    return list if Sequence in (get_origin(annotation), get_origin(inner)) else inner


def build(kind: type[T], values: Mapping[str, object]) -> T:
    """A dataclass of options from those `values` that are its own, with all faults reported at once."""
    problems, given = [], {}
    for item in fields(kind):  # type: ignore[arg-type]
        if (value := values.get(item.name)) is not None:
            try:
                given[item.name] = _checked(_converted(value, value_type(item)), item.metadata)
            except ValueError as rule:
                problems.append(f"{flag(item.name)} must be {rule}, not {value!r}.{item.metadata.get('hint', '')}")
    refuse(problems)
    return kind(**given)


def _converted(value: Any, kind: Any) -> Any:
    if kind in (number_or_percentage, name_or_names):
        return kind(value)
    if kind is list:
        names = [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value
        if not hasattr(names, "__iter__") or isinstance(names, Mapping):
            raise ValueError("a list of names")
        return tuple(str(name) for name in names)
    if kind is bool:
        if value not in (True, False):
            raise ValueError("true or false")
        return bool(value)
    if kind is str:
        if not isinstance(value, str | os.PathLike | Real):
            raise ValueError("text")
        return str(value)
    try:
        if isinstance(value, bool) or not isinstance(value, str | (Integral if kind is int else Real)):
            raise ValueError
        if math.isfinite(number := kind(value)):
            return number
    except (ValueError, OverflowError):
        pass
    raise ValueError("a whole number" if kind is int else "a finite number")


def _checked(value: Any, rules: Mapping[str, Any]) -> Any:
    value = rules["aliases"].get(value, value) if "aliases" in rules else value
    if "choices" in rules and value not in rules["choices"]:
        raise ValueError(f"one of {listing(rules['choices'])}")
    if "least" in rules and value < rules["least"]:
        raise ValueError(f"at least {rules['least']}")
    if "above" in rules and value <= rules["above"]:
        raise ValueError(f"above {rules['above']}")
    if "below" in rules and value >= rules["below"]:
        raise ValueError(f"below {rules['below']}")
    if "most" in rules and value > rules["most"]:
        raise ValueError(f"at most {rules['most']}")
    return value


def refuse_unknown(values: Mapping[str, object], kinds: Sequence[type], what: str) -> None:
    known = [item.name for kind in kinds for item in fields(kind)]
    refuse([f"{name!r} is not {what}. {suggestion(name, known)}" for name in values if name not in known])
