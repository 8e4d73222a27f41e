"""One audit as it was asked for, and what a reader must know about the columns that it names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

from subcure_spark.spec.fields import build, flag
from subcure_spark.spec.formula import Formula
from subcure_spark.spec.names import fold, matching_columns, parts_of
from subcure_spark.spec.options import Options, Output
from subcure_spark.spec.query import (
    READINGS,
    FunctionQuery,
    Query,
    Reading,
    cap_of,
    check_formula,
    facts_of,
    fields_in_use,
    names_in,
    roles_of,
    with_unit,
)
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target, needs_error, target_of

STORED = "\0stored "  # begins the name of a column that holds another as the input stores it
EVENT = "\0event "  # begins the name of a column that lists each subject's values in a column of its events
RULES = 3  # the version of the reading rules. docs/formats.md says how they differ
ALONE = "\0alone"  # in place of a name, for the only claim of `repair`


@dataclass(frozen=True)
class ColumnRoles:
    """Names as the user typed them, each with how it is to be read.

    A stored result knows its rows by their values, so it is applied under the `rules` by which it read them.
    To write the rows out again, a reader adds `STORED` columns: a text file's "cells", or their "types" where those
    lose nothing. `where` picks the rows that the question is about.
    """

    typed: tuple[tuple[str, Reading], ...] = ()
    rules: int = RULES
    outcome: str | None = None
    stored: Literal["cells", "types"] | None = None
    where: str | None = None

    @classmethod
    def of(cls, query: Query, id_column: str | None) -> "ColumnRoles":
        pairs = [(typed, role.reading) for name, role in roles_of(query).items() for typed in names_in(query, name)]
        for text in names_in(query, "cluster_by"):  # either it is a column's name, or its parts are
            pairs += [(part.strip(), "group") for part in re.split("[,^]", str(text)) if part.strip()]
        if query.continuous and query.formula is None:  # a dose is read as numbers are
            pairs = [(name, "outcome" if reading == "treatment" else reading) for name, reading in pairs]
        if query.period is not None and not query.fixed_effects:  # a cohort is read as its periods are
            pairs = [(name, "computed" if reading == "treatment" else reading) for name, reading in pairs]
        outcome: str | None = query.outcome
        if query.formula is not None:
            formula = check_formula(query)
            pairs = [*_formula_needs(formula), *pairs[1:]]
            outcome = formula.outcome.expression.column
        return replace(cls.listed([*pairs, (id_column, "id")]), outcome=outcome)

    @classmethod
    def listed(cls, pairs: Iterable[tuple[str | None, Reading]]) -> "ColumnRoles":
        given = [(name, reading) for name, reading in pairs if name is not None]
        given += [
            (part, "group") for name, own in given if own == "group" and "^" in name for part in parts_of(name, "^")
        ]
        return cls(tuple(sorted(given, key=lambda pair: READINGS.index(pair[1]))))

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.typed))

    @property
    def modelled(self) -> list[str]:
        return [name for name, reading in self.typed if reading not in ("categorical", "id")]

    def roles(self, columns: Sequence[str]) -> dict[str, str]:
        """How to read each of these columns that the question names."""
        return {column: reading for name, reading in self.typed for column in matching_columns(name, columns)}

    def found_in(self, columns: Sequence[str]) -> int:
        """How many of the typed names are among these columns."""
        # As `matching_columns` would find, but in one sweep: this runs on each row that may be the header.
        present = {fold(column.replace("_", " ")) for column in columns}
        return sum(name in present for name in self._loose_names)

    @cached_property
    def _loose_names(self) -> list[str]:
        return [fold(name.replace("_", " ")) for name in self.names]


def _formula_needs(formula: Formula) -> Iterator[tuple[str, Reading]]:
    regressors = set(formula.regressors)
    for variable in formula.variables:
        if (name := variable.expression.column) is None:
            yield from ((name, "computed") for name in variable.expression.columns)
        elif variable == formula.outcome:
            yield name, "outcome"
        else:
            yield name, "confounder" if variable in regressors and not variable.is_labelled else "group"


@dataclass(frozen=True)
class Claim:
    query: Query
    target: Target
    settings: Options
    output: Output
    reading: ReadOptions
    is_printed: bool = False  # as JSON
    events: object = None

    @classmethod
    def of(cls, query: Query, values: Mapping[str, object]) -> "Claim":
        target, settings = target_of(values), build(Options, values)
        output, reading = build(Output, values), build(ReadOptions, values)
        return cls(query, target, settings, output, reading, bool(values.get("json")), values.get("events"))

    @property
    def is_refitted_whole(self) -> bool:
        """Whether its fit is no sum over the kept rows, as when a deletion changes other rows' outcomes."""
        return isinstance(self.query, FunctionQuery) or bool(self.refitted_for)

    @property
    def refitted_for(self) -> list[str]:
        """The options that make it so."""
        query = self.query
        given = {
            "--mode edit": self.settings.mode == "edit",
            "--events": self.events is not None,
            "--quantile": query.quantile is not None,
            "--cap": query.cap is not None,
            "--test fisher": query.test == "fisher" and needs_error(self.target),
        }
        return [name for name, is_given in given.items() if is_given]

    @property
    def is_recorded(self) -> bool:
        """Whether the run itself needs all that result.json holds."""
        return self.is_printed or self.output.history is not None

    @property
    def needs(self) -> ColumnRoles:
        query = self.query.guide if isinstance(self.query, FunctionQuery) else self.query
        if query is None:
            return ColumnRoles.listed([(self.settings.id, "id"), (self.settings.unit, "group")])
        return ColumnRoles.of(with_unit(query, self.settings.unit), self.settings.id)

    @property
    def of_its_model(self) -> "Claim | None":
        """Itself, or for a function the claim about its guide, if it has one."""
        if not isinstance(self.query, FunctionQuery):
            return self
        target = self.target if needs_error(self.target) else Target.flip_sign()
        settings = replace(self.settings, max_calls=None)
        guide = self.query.guide
        return None if guide is None else replace(self, query=guide, target=target, settings=settings)


def needs_of_both(query: Query, settings: Options) -> tuple[ColumnRoles, ColumnRoles]:
    """Of the subjects, and of their events. A denominator and a unit may be in either."""
    needs = ColumnRoles.of(with_unit(query, settings.unit), None)
    own = [(name, reading) for name, reading in needs.typed if name != needs.outcome]
    events: list[tuple[str | None, Reading]] = [(needs.outcome, "group" if query.aggregate == "count" else "outcome")]
    events += [(query.denominator, "outcome"), (settings.unit, "group"), (settings.id, "id"), (settings.on, "id")]
    events += [(name, "categorical") for name in query.categorical]
    return ColumnRoles.listed([*own, (settings.on, "id")]), replace(ColumnRoles.listed(events), outcome=needs.outcome)


def function_problems(claim: Claim) -> Iterator[str]:
    options, output = claim.settings, claim.output
    if not isinstance(claim.query, FunctionQuery):
        yield from ["--max-calls has no effect without a function. Leave it out."] * (options.max_calls is not None)
        return
    unusable = ["events", "on", "where", "cross_check", "planned_share", "method", "fail_below_typical"]
    unusable += ["estimator", "estimand", "trim", "penalty"] * (claim.query.guide is None)
    for name in unusable:
        owner = next(each for each in (options, output, claim) if hasattr(each, name))
        if (value := getattr(owner, name)) is not (usual := getattr(type(owner), name)) and (
            name == "events" or value != usual
        ):
            yield f"A function does not go with {flag(name)}. Leave that out, or do it in the function."
    if unseen := set(output.fail_on or ()) - {"not-significant", "none"}:
        yield f"--fail-on {min(unseen)} cannot act, since that check needs a model. Use --fail-if-fragile."
    if options.mode == "edit":
        yield "A function does not go with --mode edit, because it names no outcome. Leave that out."
    if options.mode == "pattern" and not (options.pattern_columns or claim.query.columns or claim.query.guide):
        yield "Name the columns that may describe a group in --pattern-columns, so that the outcome is not among them."
    if claim.target.is_percentage:
        yield "A percentage is a target only for --effect lift. Give this one in the function's own units."
    yield from options.without_effect()


def _beyond_two_arms(claim: Claim, *allowed: str) -> list[str]:
    """The flags that ask for more than a comparison of two arms."""
    query, estimator = claim.query, claim.settings.estimator
    plain = {
        "treatment",
        "outcome",
        "treated",
        "control",
        "categorical",
        "test",
        "effect",
        "aggregate",
        "facts",
        *allowed,
    }
    given = [
        flag(name) for name in fields_in_use(query) if name not in plain and getattr(query, name) not in (None, ())
    ]
    return given + [f"--estimator {estimator}"] * (estimator != "ols")


def metric_problems(claim: Claim) -> Iterator[str]:
    """What is wrong whatever the tables are."""
    query, options, has_events = claim.query, claim.settings, claim.events is not None
    if has_events != (options.on is not None):
        yield "--events and --on go together: --on names the column that joins the two tables."
    if query.aggregate is not None and not has_events:
        yield "--aggregate has no effect without --events. Leave it out."
    if query.test == "fisher":
        given = _beyond_two_arms(claim, "family", "formula") + ["--unit"] * (options.unit is not None)
        yield from (
            f"--test fisher compares two plain arms, so it cannot take {name}. Leave that out." for name in given
        )
    if not claim.refitted_for:
        return
    cap_of(query)
    asked, *others = claim.refitted_for
    is_edit = options.mode == "edit"
    unusable = {
        "--cross-check": options.cross_check,
        f"--method {options.method}": options.method != "auto",
        f"--estimator {options.estimator}": options.estimator in ("did2s", "callaway-santanna"),
        "--unit": is_edit and options.unit is not None,
        **{name: is_edit and name != "--test fisher" for name in others},
    }
    yield from (f"{asked} does not go with {name}. Leave that out." for name, is_given in unusable.items() if is_given)
    if query.formula is not None and check_formula(query).outcome.expression.column is None:
        yield f"{asked} needs an outcome that is one column, and the formula computes it."
    if has_events and facts_of(query):
        yield "A fit knows only the table of sums. With --events, give its model through Query.from_formula."
    if (
        query.cap is not None
        and (query.aggregate == "any" or query.family in ("logit", "probit"))
        and (cap_of(query)[0] or 1) < 1
    ):
        yield "A --cap below 1 would leave no yes in a yes-or-no outcome. Leave it out."
    if query.quantile is not None:
        if isinstance(query.quantile, bool) or not isinstance(query.quantile, Real) or not 0 < query.quantile < 1:
            yield f"--quantile must lie between 0 and 1, such as 0.9, not {query.quantile!r}."
        given = _beyond_two_arms(claim, "cluster_by", "errors", "quantile")
        given += ["--effect coefficient"] * (query.effect == "coefficient")
        yield from (
            f"--quantile compares two arms as they are, so it cannot take {name}. Leave that out." for name in given
        )
