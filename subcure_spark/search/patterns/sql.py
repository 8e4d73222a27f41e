"""A pattern in Spark SQL, which holds on the input as that is stored."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa

from subcure_spark.design.arms import TwoArms
from subcure_spark.engine.values import COLLATED
from subcure_spark.io.read.cells.strings import SPACES
from subcure_spark.io.read.typed import missing_numbers
from subcure_spark.problem.statement import Problem
from subcure_spark.results.record import PatternRecord
from subcure_spark.search.patterns.predicates import COMPARISONS, Predicate, Value, family
from subcure_spark.spec.levels import AS_STORED, Stored

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_RESERVED = re.compile(
    "all|and|anti|any|array|as|authorization|between|both|call|case|cast|check|collate|collation|column|constraint|"
    r"create|cross|current_\w+|default|distinct|div|else|end|escape|except|execute|exists|false|fetch|filter|for|"
    "foreign|from|full|grant|group|having|identifier|ilike|in|inner|intersect|interval|into|is|join|lateral|leading|"
    "left|like|minus|natural|not|null|offset|on|only|or|order|outer|overlaps|primary|recursive|references|regexp|"
    "right|rlike|select|semi|session_user|some|sql|table|then|time|to|trailing|true|union|unique|unknown|user|using|"
    "when|where|with",
    re.IGNORECASE,
)


def describe(predicates: Sequence[Predicate], schema: pa.Schema, stored: Mapping[str, Stored]) -> PatternRecord:
    """The group as result.json holds it."""
    terms = (term for each in predicates for term in _Sql(schema, stored, each.column).matching(each))
    return {
        "sql": " AND ".join(dict.fromkeys(terms)),
        "predicates": [{"column": p.column, "op": p.op, "value": p.value} for p in predicates],
    }


def among_analysed(pattern: PatternRecord, problem: Problem) -> PatternRecord:
    """With conditions against the rows that were excluded."""
    encoding, terms = problem.encoding, [] if problem.options.where is None else [f"({problem.options.where})"]
    column = partial(_Sql, problem.table.schema, problem.stored)
    for name in sorted(name for name in problem.table.schema.names if problem.missing[name]):
        terms += column(name).present()
    if problem.profile.excluded["weightless"]:
        terms.append(f"{column(str(problem.query.weights)).value} != 0")
    if isinstance(arms := encoding.among, TwoArms) and arms.column in problem.table.schema.names:
        terms.append(column(arms.column).one_of([arms.treated, arms.control]))
    group = f"({pattern['sql']})" if terms and len(pattern.get("groups", ())) > 1 else pattern["sql"]
    return {**pattern, "sql": " AND ".join([group, *terms])}


class _Sql:
    """Conditions on one column."""

    def __init__(self, schema: pa.Schema, stored: Mapping[str, Stored], name: str) -> None:
        field, self.stored = schema.field(name), stored.get(name, AS_STORED)
        self.type, self.kind = field.type, family(field.type)
        self.column = ".".join(map(sql_name, self.stored.path or [name]))
        self.column += " COLLATE UTF8_BINARY" * (COLLATED in (field.metadata or {}) and not self.stored.collated)
        self.text = _trimmed(self.column) if self.stored.padded else self.column
        is_cast = self.stored.is_text and self.kind != "text"
        self.value = f"try_cast({self.text} AS DOUBLE)" if is_cast else self.text

    def matching(self, predicate: Predicate) -> Iterator[str]:
        if predicate.op == "=":
            yield self.one_of([predicate.value])
            return
        yield f"{self.value} {predicate.op} {sql_value(predicate.value, self.type)}"
        if predicate.op == ">=" and self.kind == "float":
            yield f"NOT isnan({self.value})"  # Spark puts NaN above every number
        if self.kind in ("integer", "float", "decimal"):
            compare, edge = COMPARISONS[predicate.op], float(predicate.value)
            codes = [code for code in self.stored.missing if any(compare(n, edge) for n in missing_numbers([code]))]
            yield from self._none_of(codes)

    def one_of(self, values: Sequence[object]) -> str:
        spellings = [*values, *(other for other, label in self.stored.merged.items() if label in values)]
        first, *more = (sql_value(value, self.type) for value in spellings)  # type: ignore[arg-type]
        return f"{self.value} IN ({', '.join([first, *more])})" if more else f"{self.value} = {first}"

    def present(self) -> Iterator[str]:
        yield f"{self.column} IS NOT NULL"
        if self.kind == "float" and not self.stored.is_text:
            yield f"NOT isnan({self.column})"
        yield from self._none_of(self.stored.missing)

    def _none_of(self, missing: Sequence[str]) -> Iterator[str]:
        tested, texts = self.text, [text.lower() if self.stored.any_case else text for text in missing]
        if self.stored.any_case:
            tested = f"lower({_trimmed(self.column)})"
        if self.stored.is_text:
            texts = [sql_value(text, pa.string()) for text in texts]
        elif self.type == pa.float32():
            texts = [f"{text}F" for text in texts]
        if texts:
            yield f"{tested} NOT IN ({', '.join(texts)})"


def _trimmed(column: str) -> str:
    spaces = "".join(space if space == " " else f"\\u{ord(space):04x}" for space in SPACES)
    return f"btrim({column}, '{spaces}')"


def sql_name(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name) and not _RESERVED.fullmatch(name):
        return name
    quoted = "`" + name.replace("`", "``") + "`"
    return f"IDENTIFIER({_sql_text(quoted)})" if "${" in name else quoted


def sql_value(value: Value, data_type: pa.DataType) -> str:
    kind, text = family(data_type), str(value)
    if kind == "timestamp":
        return f"TIMESTAMP{'' if text.endswith('+00:00') else '_NTZ'} '{text.replace('T', ' ')}'"
    forms = {"boolean": text.upper(), "float": f"{text}D", "decimal": f"{text}BD", "date": f"DATE '{text}'"}
    return _sql_text(text) if kind == "text" else forms.get(kind, text)


def _sql_text(text: str) -> str:
    """Spark replaces ${name} before it parses a statement, even inside quotes."""
    escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{")
    return "'" + re.sub(r"[\x00-\x1f\x7f]", lambda found: f"\\u{ord(found[0]):04x}", escaped) + "'"
