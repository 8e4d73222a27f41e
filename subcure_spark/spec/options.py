"""Every setting of an audit, of `subcure apply` and of `subcure sample`."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from decimal import Decimal, InvalidOperation
from typing import Any, Literal, NamedTuple

from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.fields import Place, Text, flag, like, option
from subcure_spark.spec.names import listing, suggestion


class Listed(NamedTuple):
    title: str  # in a sentence
    model: str  # its class, which is imported on first use, so that --help loads no numerical library
    by_cohort: bool = False  # whether the treatment column holds each unit's first treated period


ESTIMATORS = {
    "ols": Listed("OLS", "subcure_spark.estimators.models.regression.Regression"),
    "ipw": Listed("IPW", "subcure_spark.estimators.models.weighting.Ipw"),
    "aipw": Listed("AIPW", "subcure_spark.estimators.models.weighting.Aipw"),
    "did2s": Listed("two-stage difference in differences", "subcure_spark.estimators.models.staggered.Did2s"),
    "callaway-santanna": Listed(
        "Callaway and Sant'Anna", "subcure_spark.estimators.models.staggered.CallawaySantanna", True
    ),
}
# Each has a function from a `Problem` to an `Answer`, which is imported on first use.
METHODS = {
    "rows": {
        "auto": "search.methods.search_items",
        "clustered": "paper.clustered.search_clusters",
        "amplified": "paper.amplified.search_neighbors",
        "single-update": "paper.ranked.single_update",
        "first-order": "paper.ranked.first_order",
        "exhaustive": "search.methods.search_items",
    },
    "edit": {"auto": ""},  # which is refitted whole
    "pattern": {
        "auto": "search.patterns.groups.search_screened",
        "walk": "paper.walk.search_walks",
        "exhaustive": "search.patterns.groups.search_all_groups",
    },
}
ALL_CLEAR = ("typical", "none")  # the verdicts that stand only alone
# The kinds of finding that may lead a result, in their order.
VERDICTS = (
    *("arms-mismatched", "no-overlap", "weak-instrument", "suspect-values", "unreliable-error"),
    *("driver", "unusual-rows", "not-significant", *ALL_CLEAR),
)
_GLM = ("family", "exposure", "offset")
# The later fields of `Query` that a method honours. Those that are not listed here honour all.
METHOD_ROLES: dict[str, tuple[str, ...]] = {
    "clustered": ("control",),
    "amplified": (),
    "walk": ("control",),
    "first-order": ("weights", "errors", "ssc", "instruments", "continuous", "effect", "denominator", "control", *_GLM),
}


ANY_ANALYSIS = "For any other analysis, pass your own code: see Query.from_function, or --function."
_PATTERN = {"mode": ("pattern",)}
_CLUSTERED = {"method": ("clustered", "amplified")}
_UPDATING = {"method": ("clustered", "amplified", "single-update", "walk")}
_FISHER = {"update": ("approx",), "estimator": ("ipw",)}
_IPW = {"estimator": ("ipw",)}
_COHORTS = {"estimator": ("callaway-santanna",)}


@dataclass(frozen=True, kw_only=True)
class Options:
    id: str | None = option(None, "a column of unique keys; without one, a row is known by all its values")
    where: str | None = option(None, "analyse only the rows that satisfy this Spark SQL condition", placeholder="SQL")
    on: str | None = option(None, "with --events: the column that names the subject in both tables", blank=True)
    estimator: str = option(
        "ols",
        "ols is a regression of any --family; the others are for weighting and staggered adoption",
        choices=ESTIMATORS,
        hint=f" {ANY_ANALYSIS}",
    )
    estimand: Literal["ate", "att", "overlap"] = option(
        "ate",
        "for ipw: the effect on all rows, the treated, or those that could be in either arm",
        only=_IPW,
        blank=True,
    )
    trim: float | None = option(
        None,
        "give no weight to rows whose chance of treatment is this close to 0 or 1",
        least=0,
        below=0.5,
        only={"estimator": ("ipw", "aipw")},
        blank=True,
    )
    penalty: float | None = option(None, "for ipw: a ridge penalty, which is scikit-learn's 1/C", least=0, only=_IPW)
    comparison: Literal["never", "not-yet"] | None = option(
        None, "for callaway-santanna: the control group; never unless given", only=_COHORTS, blank=True
    )
    average: str | None = option(
        None,
        "for callaway-santanna: which average to audit, or the effect K periods after adoption; simple unless given",
        only=_COHORTS,
        blank=True,
        placeholder="simple|cohort|dynamic|event:K",
    )
    never_treated: Text = option(
        None,
        "for callaway-santanna: the cohort that marks never-treated units, or none; 0 unless that is a period",
        only=_COHORTS,
        blank=True,
        placeholder="VALUE|none",
    )
    unit: str | None = option(
        None, "delete whole units, such as users, or combinations as in A^B, and count those", blank=True
    )
    mode: Literal["rows", "pattern", "edit"] = option(
        "rows", "delete any rows or a group that conditions describe, or change outcomes"
    )
    within: Sequence[str | float] | None = option(
        None,
        "the values that a changed outcome may take; its observed range unless given",
        only={"mode": ("edit",)},
        blank=True,
        placeholder="LOW,HIGH",
    )
    max_removed: Text = option(
        None, "the largest deletion to look for; 50% unless given, or 20% for a pattern", placeholder="N|P%"
    )
    pattern_columns: Sequence[str] | None = option(None, "the columns that may describe a pattern or a driver")
    max_predicates: int | None = option(None, "a pattern's most conditions; 4 unless given", least=1, only=_PATTERN)
    max_groups: int = option(1, "a pattern may be the union of up to so many groups", least=1, most=8, only=_PATTERN)
    equality_only: bool = option(False, "describe a pattern with = alone, and not with <= or >=", only=_PATTERN)
    drivers: Literal["auto", "none"] = option("auto", "whether to look for a group that carries the effect")
    planned_share: Text = option(
        None,
        "the treated arm's planned share, or none; a lift or ratio is held to 50% if it lies within five points",
        blank=True,
        placeholder="P|none",
    )
    bound: Literal["auto", "tight", "none"] = option("auto", "the effort to prove that no smaller deletion exists")
    engine: Literal["auto", "local", "spark"] = option("auto", "read the table in memory (local) or on Spark")
    seed: int = option(0, "the same seed gives the same answer, on both engines", least=0, most=2**63 - 1)
    time_limit: float | None = option(
        None, "stop searching after so many seconds, and confirm the best deletion", least=0, placeholder="SECONDS"
    )
    max_calls: int | None = option(None, "for a function: the most calls to make; 1,000 unless given", least=3)
    cross_check: bool = option(False, "also estimate the effect before and after with DoubleML's estimators")
    save_columns: Sequence[str] | None = option(
        None, "save and report only these columns of the removed rows, beside the id and the model's"
    )
    method: str = option(
        "auto",
        "the search; exhaustive tries every deletion, and the rest are the paper's",
        choices=(*METHODS["rows"], "walk"),
    )
    update: Literal["exact", "approx", "refit"] = option("exact", "how the estimate follows a deletion", only=_UPDATING)
    sample: Place = option(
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
    representatives: int = option(2, "representatives per k-means cluster", least=1, only=_CLUSTERED)
    draws: int = option(5, "rows drawn per k-means cluster and step", least=1, only=_CLUSTERED)
    refresh: int = option(10, "steps between influence updates", least=1, only=_CLUSTERED)
    neighbors: int = option(100, "neighbours that go with each chosen row", least=1, only={"method": ("amplified",)})
    walks: int = option(1000, "the most random walks", least=1, only={"method": ("walk",)})
    fisher_batch: int = option(100, "deleted rows per Fisher step", least=1, only=_FISHER)
    fisher_noise: float = option(0.0, "the standard deviation of the Fisher step's noise", least=0, only=_FISHER)

    def __post_init__(self) -> None:
        if self.save_columns is not None and self.id is None:
            raise InputError("--save-columns needs --id, because without one a row is known by all its columns.")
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
        self.most_removed(0), self.planned(), self.ends(), event_of(self.average or "simple")

    def most_removed(self, rows: int) -> int:
        default = "20%" if self.mode == "pattern" else "50%"
        return row_limit("max_removed", default if self.max_removed is None else self.max_removed, rows)

    def planned(self) -> float | None:
        """The treated arm's share, if one was given."""
        if (text := self.planned_share) is None or text == "none":
            return None
        with suppress(ValueError):
            if 0 < (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) < 1:
                return share
        raise InputError(f"--planned-share takes a share between 0 and 1, such as 0.5 or 10%, or none, not {text!r}.")

    def ends(self) -> tuple[float, float] | None:
        if self.within is None:
            return None
        with suppress(ValueError):
            low, high = map(float, self.within)
            if -math.inf < low < high < math.inf:
                return low, high
        raise InputError(f"--within takes two ascending numbers, such as 0,100, not {listing(self.within)}.")

    def without_effect(self) -> list[str]:
        """A complaint about each setting that was given but that the chosen search does not use."""
        idle = [
            f"{flag(item.name)} has no effect with {flag(other)} {getattr(self, other)}. Leave it out, or use "
            f"{flag(other)} {values[0]}.{item.metadata.get('hint', '')}"
            for item in fields(self)
            for other, values in item.metadata.get("only", {}).items()
            if getattr(self, item.name) != item.default and getattr(self, other) not in values
        ]
        if self.sample is not None and self.sample_share != Options.sample_share:
            idle.append("--sample-share has no effect with --sample. Leave one of them out.")
        if self.pattern_columns is not None and self.mode != "pattern" and self.drivers == "none":
            idle.append(f"--pattern-columns has no effect with --mode {self.mode} and --drivers none. Leave it out.")
        return idle


@dataclass(frozen=True, kw_only=True)
class FunctionFlags:
    function: str | None = option(
        None,
        "audit this Python function of a table; a model that is given too only guides the search",
        blank=True,
        placeholder="FILE.py:NAME",
    )
    columns: Sequence[str] | None = option(None, "the columns that the function reads", blank=True)


@dataclass(frozen=True, kw_only=True)
class SecondTable:
    events: object = option(
        None,
        "a table of events, such as orders, which make each subject's outcome and are what is deleted",
        blank=True,
        placeholder="FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Output:
    """What happens to the result."""

    out: Place = option(None, "the folder or URI for result.json, removed/ and report.html", placeholder="DIR")
    overwrite: bool = option(False, "replace output that this tool wrote before")
    hide_rows: bool = option(False, "leave single rows out of the report, so that it can be passed around")
    history: Place = option(None, "append a row for each audit to this table:NAME, folder or URI", placeholder="PLACE")
    fail_on: Sequence[str] | None = option(
        None, "a gate: fail on a finding of these kinds, such as driver", blank=True, placeholder="KIND,KIND"
    )
    fail_if_fragile: str | None = option(
        None, "a gate: fail if removing at most this share of the rows or units meets the target", placeholder="P%"
    )
    fail_below_typical: str | None = option(
        None,
        "a gate: fail if the repair is at most this share of what clean data would need, and below chance",
        blank=True,
        placeholder="P%",
    )
    defer_gates: bool = option(
        False, "only record a tripped gate in the result, in place of exit code 3 or FragileError"
    )

    def __post_init__(self) -> None:
        unknown = (kind for kind in self.fail_on or () if kind not in VERDICTS)
        refuse([f"--fail-on {kind!r} is no kind of finding. {suggestion(kind, VERDICTS)}" for kind in unknown])
        for name in ("fail_if_fragile", "fail_below_typical"):
            if getattr(self, name) is not None:
                row_limit(name, getattr(self, name), 0, counts=False)


def event_of(average: str) -> int | None:
    """The time since adoption, for an average of one."""
    if average in ("simple", "cohort", "dynamic"):
        return None
    if not (found := re.fullmatch(r"event: *([+-]?\d{1,9})", average)):
        raise InputError(f"--average takes simple, cohort, dynamic or event:K, such as event:2, not {average!r}.")
    if int(found[1]) == -1:
        raise InputError("--average event:-1 is zero, because every period is compared with that one. Choose another.")
    return int(found[1])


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


def input_option() -> Any:
    text = "a CSV, Parquet, Excel, Stata, SPSS or SAS file, a folder, a URI that Spark reads, or table:NAME"
    return option(None, text, required=True, positional=True, placeholder="FILE")


@dataclass(frozen=True)
class ApplyRequest:
    result: str | None = option(
        None, "the folder that `subcure repair --out` wrote", required=True, positional=True, placeholder="DIR"
    )
    input: str | None = input_option()
    out: str | None = option(
        None, "a .parquet, .csv or .tsv file, a Parquet folder, a URI or table:NAME", required=True, placeholder="FILE"
    )
    overwrite: bool = like(Output, "overwrite")
    engine: str = like(Options, "engine")
    events: str | None = option(
        None, "for a repair of events: the table to write, if INPUT is that of their subjects", placeholder="FILE"
    )


@dataclass(frozen=True)
class SampleRequest:
    input: str | None = input_option()
    columns: Sequence[str] = option((), "the treatment, outcome and confounders of later queries", required=True)
    out: str | None = option(None, "the folder or URI for the sample", required=True, placeholder="DIR")
    categorical: Sequence[str] = option((), "numeric columns that hold codes")
    id: str | None = like(Options, "id")
    where: str | None = option(None, "sample only the rows that satisfy this Spark SQL condition", placeholder="SQL")
    clusters: int | None = like(Options, "clusters")
    sample_share: float = like(Options, "sample_share")
    seed: int = like(Options, "seed")
    overwrite: bool = like(Output, "overwrite")
    engine: str = like(Options, "engine")
