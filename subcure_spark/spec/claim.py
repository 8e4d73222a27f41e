"""One audit as it was asked for: the question, and all its options."""

from collections.abc import Mapping
from dataclasses import dataclass

from subcure_spark.spec.fields import build
from subcure_spark.spec.needs import ColumnRoles
from subcure_spark.spec.options import Options, Output
from subcure_spark.spec.query import Query, with_unit
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target
from subcure_spark.spec.target_options import target_of

ALONE = "\0"  # in place of a name, for the only claim of `repair`


@dataclass(frozen=True)
class Claim:
    query: Query
    target: Target
    settings: Options
    output: Output
    reading: ReadOptions
    is_printed: bool = False  # as JSON

    @classmethod
    def of(cls, query: Query, values: Mapping[str, object]) -> "Claim":
        target, settings = target_of(values), build(Options, values)
        return cls(query, target, settings, build(Output, values), build(ReadOptions, values), bool(values.get("json")))

    @property
    def is_recorded(self) -> bool:
        """Whether the run itself needs all that result.json holds."""
        return self.is_printed or self.output.history is not None

    @property
    def needs(self) -> ColumnRoles:
        return ColumnRoles.of(with_unit(self.query, self.settings.unit), self.settings.id)
