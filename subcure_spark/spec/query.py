"""The causal question: which column plays which role. Each role is declared once, and all else derives from that."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, replace
from decimal import Decimal
from typing import Any, Literal, get_args

from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.fields import documented, flag, name_or_names, number_or_percentage, option
from subcure_spark.spec.fits import KINDS, FitFacts, read_pyfixest, read_statsmodels
from subcure_spark.spec.formula import Formula, parse_formula
from subcure_spark.spec.keywords import naming_keywords
from subcure_spark.spec.names import find_column, listing

# How a file's reader takes a column. Where a column has two roles, the later one here decides.
# A "computed" column is in a formula's arithmetic, or holds times.
Reading = Literal["group", "computed", "confounder", "treatment", "categorical", "id", "outcome"]
READINGS: tuple[Reading, ...] = get_args(Reading)
SHARED = 10  # rows that must have a value of a column without a role, for it to be shown
ERRORS = ("hc1", "hc0", "classical", "hc2", "hc3")
FAMILIES = ("linear", "logit", "probit", "poisson")
_SAME_FAMILY = {"binomial": "logit", "logistic": "logit", "gaussian": "linear"}
TESTS = ("normal", "t", "fisher")
EFFECTS = ("coefficient", "difference", "lift")
AGGREGATES = ("sum", "count", "any")
OF_THE_METRIC = ("aggregate", "cap", "quantile")  # they make the outcome that a model then takes
IN_A_FORMULA = ("outcome", "confounders", "fixed_effects", "instruments")
_OF_THE_ERROR = ("cluster_by", "errors", "test", "singletons", "ssc")


@dataclass(frozen=True)
class Role:
    """`holds` is the type of its columns: labels, numbers, either one as it is stored, or keys of any number.

    A role that holds nothing only says more about columns that have another role. All others enter the
    fingerprints, and a row that misses a value in one is excluded.
    """

    label: str  # in messages
    holds: Literal["labels", "numbers", "either", "keys"] | None
    reading: Reading
    many: bool = False
    in_patterns: bool = True
    exclusive: bool = True  # its columns have no other exclusive role
    numbers_with: str | None = None  # the switch of `Query` under which it holds numbers


def role(declared: Role, help: str, required: bool = False, **rules: object) -> Any:
    """A field of `Query`, and with it a flag and a config key."""
    default = MISSING if required else () if declared.many else None
    return option(default, help, role=declared, required=required, **rules)


def roles_of(query: Any) -> dict[str, Role]:
    """By field, for `Query` or one of its instances."""
    return {item.name: item.metadata["role"] for item in fields(query) if "role" in item.metadata}


def names_in(query: object, name: str) -> tuple[str, ...]:
    value = getattr(query, name)
    return value if isinstance(value, tuple) else () if value is None else (value,)


def columns_by_role(query: object) -> Iterator[tuple[str, Role]]:
    """The model's columns, in the order of the fields."""
    for name, declared in roles_of(query).items():
        if declared.numbers_with and getattr(query, declared.numbers_with):
            declared = replace(declared, holds="numbers")
        yield from ((column, declared) for column in names_in(query, name) if declared.holds)


@documented
@dataclass(frozen=True)
class Query:
    """The model: the effect of `treatment` on `outcome`, adjusted for `confounders`.

    Examples:
        >>> Query("housing", "credit_risk", ["personal_status", "age"]).confounders
        ('personal_status', 'age')
    """

    treatment: str = role(
        Role("treatment", "labels", "treatment", in_patterns=False, numbers_with="continuous"),
        "the column that holds the treatment, or the formula's term to audit",
        required=True,
    )
    outcome: str = role(
        Role("outcome", "numbers", "outcome", in_patterns=False),
        "the column that holds the outcome",
        unless="formula",
        blank=True,
    )
    confounders: Sequence[str] = role(
        Role("confounder", "either", "confounder", many=True), "the columns to adjust for"
    )
    treated: object = option(
        None, "the treated arm's value; not needed for 0/1, true/false or yes/no", type=str, placeholder="VALUE"
    )
    categorical: Sequence[str] = role(
        Role("categorical column", None, "categorical", many=True), "numeric columns that hold codes for categories"
    )
    weights: str | None = role(
        Role("weight", "numbers", "outcome", in_patterns=False, exclusive=False),
        "sampling or analytic weights",
        blank=True,
    )
    cluster_by: str | Sequence[str] | None = role(
        Role("cluster", "keys", "group", exclusive=False),
        "cluster the standard errors by a column, by two as in A,B, or by their combinations as in A^B",
        blank=True,
        type=name_or_names,
    )
    errors: str | None = option(None, "the kind of standard error; hc1 unless given", choices=ERRORS, blank=True)
    fixed_effects: Sequence[str] = role(
        Role("fixed effect", "keys", "group", many=True), "columns whose levels are absorbed, however many there are"
    )
    instruments: Sequence[str] = role(
        Role("instrument", "either", "confounder", many=True, in_patterns=False),
        "instruments for the treatment, for two-stage least squares",
    )
    continuous: bool = option(False, "the treatment is a number, such as a dose, and the effect is per unit of it")
    formula: str | None = option(
        None, "the model as a formula, in place of --outcome and --confounders", blank=True, placeholder="FORMULA"
    )
    test: str | None = option(
        None,
        "the significance test; t with clusters and normal without, unless given; fisher is exact, for a plain trial",
        choices=TESTS,
        blank=True,
    )
    singletons: str | None = option(
        None,
        "whether rows that are alone in a fixed effect's level count in the standard error; keep unless given",
        choices=("keep", "drop"),
        blank=True,
    )
    family: str = option(
        "linear", "the outcome's model; binomial is logit", choices=FAMILIES, aliases=_SAME_FAMILY, blank=True
    )
    exposure: str | None = role(
        Role("exposure", "numbers", "outcome", in_patterns=False, exclusive=False),
        "for a Poisson model: what the outcome is a rate of, such as days at risk",
        blank=True,
    )
    offset: str | None = role(
        Role("offset", "numbers", "outcome", in_patterns=False, exclusive=False),
        "for a Poisson model: a column that is added to its linear predictor",
        blank=True,
    )
    effect: str | None = option(
        None,
        "the treatment's coefficient, the difference of the arms' mean predictions, or their ratio less 1",
        choices=EFFECTS,
        blank=True,
    )
    denominator: str | None = role(
        Role("denominator", "numbers", "outcome", in_patterns=False, exclusive=False),
        "audit a ratio metric: each arm's mean outcome over its mean of this column",
        blank=True,
    )
    control: object = option(
        None, "compare --treated with this arm alone, and exclude the others", type=str, blank=True, placeholder="VALUE"
    )
    period: str | None = role(
        Role("period", "keys", "computed", exclusive=False), "for staggered adoption: the time of a row", blank=True
    )
    ssc: bool = option(False, "give hc2, hc3 or a likelihood's classical errors the small-sample factor of pyfixest")
    aggregate: str | None = option(
        None, "with --events: how a subject's events make its outcome; sum unless given", choices=AGGREGATES, blank=True
    )
    cap: float | str | None = option(
        None,
        "cap the outcomes at this value, or at a quantile of both arms such as 99.9%",
        type=number_or_percentage,
        blank=True,
        placeholder="X|P%",
    )
    quantile: float | None = option(
        None, "compare this quantile of the arms, such as 0.9, and not their means", above=0, below=1, blank=True
    )

    @classmethod
    def from_formula(cls, formula: str, treatment: str, **fields: Any) -> "Query":
        """A model from its formula.

        Args:
            formula: The model in pyfixest's syntax, such as `"y ~ t*post + C(site) | firm + year"`.
            treatment: The term to audit, such as `"t:post"`.
            **fields: Other attributes of a `Query`, such as `weights` or `cluster_by`.
        """
        query = cls(treatment, formula=formula, **fields)
        with naming_keywords(Query):
            check_formula(query)
        return query

    @staticmethod
    def from_fit(fit: object, treatment: str, **fields: Any) -> "Query":
        """The model that you already fitted, with its family, weights, standard errors and test.

        Args:
            fit: A formula fit from statsmodels, or a fit from pyfixest.
            treatment: The coefficient to audit, as the fit names it.
            **fields: Attributes of a `Query` that the fit does not name, such as the column of its `weights`.
        """
        readers = {"statsmodels": read_statsmodels, "pyfixest": read_pyfixest}
        if (read := readers.get(type(fit).__module__.partition(".")[0])) is None:
            raise InputError(f"{KINDS} This is a {type(fit).__name__}.")
        found, facts = read(fit, treatment, fields)
        if any(fields.get(name, found.get(name)) != found.get(name) for name in _OF_THE_ERROR):
            facts = replace(facts, error=None, has_own_test=False)
        query = FittedQuery(**found | fields, facts=facts)
        with naming_keywords(Query):
            variables = (item for item in check_formula(query).regressors if not item.is_labelled)
        coded = [item.expression.column for item in variables if any(each.level for each in facts.factors_of(item))]
        is_absorbed = query.family == "linear" or not compares_means(query)  # or else a singleton has no part anyway
        singletons = query.singletons if is_absorbed else fields.get("singletons")
        return replace(query, categorical=[*query.categorical, *filter(None, coded)], singletons=singletons)

    @staticmethod
    def from_function(
        function: Callable[[Any], object], columns: Sequence[str] | None = None, guide: "Query | None" = None
    ) -> "Query":
        """Any analysis, as your own code. Every reported figure is one that it returned.

        Args:
            function: It takes a table, and returns an estimate, or an estimate and its standard error.
            columns: Those that it reads. It then gets only these, and the search needs fewer calls.
            guide: An ordinary model that resembles the analysis. Its influences suggest what to delete.
        """
        if not callable(function):
            raise InputError(f"Query.from_function takes a function of a table, not a {type(function).__name__}.")
        if guide is not None and (not isinstance(guide, Query) or isinstance(guide, FunctionQuery)):
            raise InputError("The guide is an ordinary model, such as Query('t', 'y', ['x']).")
        names = None if columns is None else tuple(map(str, [columns] if isinstance(columns, str) else columns))
        return FunctionQuery("", function=function, columns=names, guide=guide)

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", _SAME_FAMILY.get(str(self.family), self.family or "linear"))
        for name, declared in roles_of(self).items():
            if name == "cluster_by" and isinstance(ways := self.cluster_by, list | tuple):
                object.__setattr__(self, name, tuple(ways) if len(ways) > 1 else next(iter(ways), None))
            elif declared.many:
                names = getattr(self, name)
                names = [names] if isinstance(names, str) else [] if names is None else names
                object.__setattr__(self, name, tuple(dict.fromkeys(map(str, names))))
            elif name not in BASIC_FIELDS and isinstance(getattr(self, name), list | tuple):
                raise InputError(f"The {declared.label} is one column, not a list: {name}={getattr(self, name)!r}.")


@dataclass(frozen=True)
class UnitQuery(Query):
    """The column of --unit is no part of the model, but it is matched, read and fingerprinted as a role is."""

    unit: str | None = role(Role("unit", "keys", "group", exclusive=False), "the units that are deleted whole")


@dataclass(frozen=True)
class FittedQuery(Query):
    """It remembers what the user's fit found, to compare the first fit with."""

    facts: FitFacts | None = None


@dataclass(frozen=True)
class FunctionQuery(Query):
    """None of its other fields is used."""

    function: Callable[[Any], object] = float
    columns: tuple[str, ...] | None = None
    guide: Query | None = None


def facts_of(query: Query) -> FitFacts | None:
    return query.facts if isinstance(query, FittedQuery) else None


def with_unit(query: Query, unit: str | None) -> Query:
    """The query as a search takes it: with the unit, and without the facts of a fit."""
    if unit is None and not isinstance(query, FittedQuery):
        return query
    given = {item.name: getattr(query, item.name) for item in fields(Query)}
    return Query(**given) if unit is None else UnitQuery(**given, unit=unit)


def unit_of(query: Query) -> str | None:
    return query.unit if isinstance(query, UnitQuery) else None


# Every record and every estimator has these. A later field counts only where it is set.
BASIC_FIELDS = frozenset({"treatment", "outcome", "confounders", "treated", "categorical"})


def fields_in_use(query: Query) -> list[str]:
    return [
        item.name for item in fields(query) if item.name in BASIC_FIELDS or getattr(query, item.name) != item.default
    ]


def compares_means(query: Query) -> bool:
    """Whether the effect is asked for as a comparison of the arms' means, and not as a coefficient."""
    return query.effect in ("difference", "lift") or query.denominator is not None


def without_metric(query: Query) -> Query:
    """The model that takes the outcomes once they are made."""
    effect = query.effect or "difference" if query.quantile is not None else query.effect
    return replace(query, aggregate=None, cap=None, quantile=None, effect=effect)


def cap_of(query: Query) -> tuple[float | None, float | None]:
    """As a value, or as a quantile."""
    if query.cap is None:
        return None, None
    with suppress(ArithmeticError, TypeError, ValueError):
        text = str(query.cap).strip()
        if not text.endswith("%") and math.isfinite(value := float(text)):
            return value, None
        if 0 < (share := float(Decimal(text[:-1]) / 100)) <= 1:
            return None, share
    raise InputError(f"--cap takes a number, or a percentage above 0 and up to 100, not {query.cap!r}.")


def model_columns(query: Query) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column for column, _ in columns_by_role(query)))


def check_formula(query: Query) -> Formula:
    """The query's formula, unless a field says what the formula does."""
    if not isinstance(query.formula, str):
        raise InputError(f"The formula must be text, not {query.formula!r}.")
    replaced = [flag(name) for name in IN_A_FORMULA if getattr(query, name)]
    refuse([*_contradictions(query), *(f"--formula takes the place of {name}. Leave one out." for name in replaced)])
    return parse_formula(query.formula)


def _contradictions(query: Query) -> Iterator[str]:
    for item in fields(query):
        if (choices := item.metadata.get("choices")) and (value := getattr(query, item.name)) not in (None, *choices):
            yield f"{flag(item.name)} must be one of {listing(choices)}, not {value!r}."
    for name in ("continuous", "ssc"):
        if getattr(query, name) not in (True, False):
            yield f"{flag(name)} must be true or false, not {getattr(query, name)!r}."
    if query.errors in ("classical", "hc2", "hc3") and query.cluster_by is not None:
        yield f"--errors {query.errors} does not go with --cluster-by. Leave one of them out."
    if query.ssc and query.errors not in ("hc2", "hc3") and (query.errors != "classical" or query.family == "linear"):
        yield "--ssc is for --errors hc2 or hc3, or for a likelihood's classical errors. Leave it out."
    for name in ("exposure", "offset"):
        if getattr(query, name) is not None and query.family != "poisson":
            yield f"{flag(name)} needs --family poisson."
    for name in ("treated", "control"):
        if query.continuous and getattr(query, name) is not None:
            yield f"{flag(name)} names an arm, and a --continuous treatment has none. Leave one of them out."
    if query.denominator is not None and query.effect == "coefficient":
        yield "A ratio metric has no coefficient. With --denominator, use --effect difference or --effect lift."


def bind(query: Query, id_column: str | None, columns: Sequence[str]) -> tuple[Query, str | None]:
    """Spell every name as the table does. Unknown names and double roles are reported together."""
    refuse(list(_contradictions(query)))
    problems: list[str] = []
    taken: dict[str, str] = {}

    def find(name: str, label: str, exclusive: bool = True) -> str:
        try:
            column = find_column(str(name), columns, label)
        except InputError as problem:
            problems.append(str(problem))
            return name
        if exclusive and taken.setdefault(column, label) != label:
            problems.append(f"Column {column!r} is both the {taken[column]} and the {label}. Give it one role.")
        return column

    spelled: dict[str, Any] = {}
    for name, declared in roles_of(query).items():
        exclusive = bool(declared.holds) and declared.exclusive
        if found := [find(typed, declared.label, exclusive) for typed in names_in(query, name)]:
            spelled[name] = found if declared.many or len(found) > 1 else found[0]
        elif name in BASIC_FIELDS and not declared.many:
            problems.append(f"The query needs a column as its {declared.label}.")
    bound = replace(query, **spelled)
    problems += [
        f"The {declared.label} {column!r} must be a number. Take it out of --categorical."
        for column, declared in columns_by_role(bound)
        if declared.holds == "numbers" and column in bound.categorical
    ]
    if (ratio := bound.denominator) is not None and taken.get(ratio) in ("treatment", "outcome"):
        problems.append(f"Column {ratio!r} is both the {taken[ratio]} and the denominator. Give it one role.")
    id_column = None if id_column is None else find(id_column, "id")
    refuse(problems)
    return bound, id_column
