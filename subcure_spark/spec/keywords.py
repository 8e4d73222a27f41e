"""The keywords of `repair` and `repair_many`, as editors and type checkers see them."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Literal, TypedDict, TypeVar

from subcure_spark.errors import InputError
from subcure_spark.spec.options import Options, Output, flag, refuse_unknown
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target_options import TargetOptions

F = TypeVar("F", bound=Callable[..., object])
KINDS = (TargetOptions, Options, Output, ReadOptions)
_IN_PLACE_OF = {"json": "Call to_json() on the result.", "config": "Pass its keys as keywords, and its model as Query."}


class Keywords(TypedDict, total=False):
    """A type checker cannot read the fields of `KINDS`, so they are listed again. A test keeps the two alike."""

    goal: Literal["flip-sign", "lose-significance", "reverse"] | None
    alpha: float | None
    at_most: float | str | None
    at_least: float | str | None
    epsilon: float | str | None

    id: str | None
    where: str | None
    estimator: Literal["ols", "ipw", "aipw", "did2s", "callaway-santanna"]
    estimand: Literal["ate", "att", "overlap"]
    trim: float | None
    penalty: float | None
    comparison: Literal["never", "not-yet"] | None

    never_treated: str | float | None
    unit: str | None
    mode: Literal["rows", "pattern"]
    max_removed: int | str | None
    pattern_columns: Sequence[str] | None
    max_predicates: int | None
    max_groups: int
    equality_only: bool
    bound: Literal["auto", "tight", "none"]
    engine: Literal["auto", "local", "spark"]
    seed: int
    time_limit: float | None
    cross_check: bool

    out: str | os.PathLike[str] | None
    overwrite: bool
    hide_rows: bool
    save_columns: Sequence[str] | None
    history: str | os.PathLike[str] | None
    fail_below_typical: str | None
    fail_if_fragile: str | None
    defer_gates: bool

    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    skip_lines: int | None
    missing: Sequence[str | float] | None
    not_missing: Sequence[str] | None
    keep_totals: bool
    drop_totals: bool
    filtered_rows: Literal["keep", "drop"] | None
    spellings: Literal["merge", "keep"] | None
    numeric: Sequence[str] | None
    missing_outcome: Literal["drop", "zero"] | None
    sheet: str | int | None
    stata_codes: bool
    table_version: str | int | None

    method: Literal["auto", "clustered", "amplified", "single-update", "first-order", "exhaustive", "walk"]
    update: Literal["exact", "approx", "refit"]
    sample: str | os.PathLike[str] | None
    sample_share: float
    clusters: int | None
    representatives: int
    draws: int
    refresh: int
    neighbors: int
    walks: int
    fisher_batch: int
    fisher_noise: float


def with_keywords(function: F) -> F:
    """Spell `**options` out in the signature, which is where notebooks and `help` look for keywords."""
    signature = inspect.signature(function)
    defaults = {item.name: item.default for kind in KINDS for item in fields(kind)}
    named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=annotation)
        for name, annotation in Keywords.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*named, *keywords])
    return function


def check_keywords(given: Mapping[str, object]) -> None:
    for name in (item.name for item in fields(Query)):
        if name in given or (name == "cluster_by" and "cluster" in given):
            raise InputError(f"{name} belongs to the model: give it as Query(..., {name}=...).")
    for name, remedy in _IN_PLACE_OF.items():
        if name in given:
            raise InputError(f"{flag(name)} belongs to the command line, and is no keyword. {remedy}")
    refuse_unknown(given, KINDS, "an option of repair()")
