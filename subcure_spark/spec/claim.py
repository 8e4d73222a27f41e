"""One audit as it was asked for: the question, and all its options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from subcure_spark.spec.needs import Needs
from subcure_spark.spec.options import Options, Output, build
from subcure_spark.spec.query import Query, with_unit
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target
from subcure_spark.spec.target_options import target_of


@dataclass(frozen=True)
class Claim:
    query: Query
    target: Target
    settings: Options
    output: Output
    reading: ReadOptions
    resumes: Callable[[], bool] = bool  # asked as it is saved: whether its folder is from an unfinished batch

    @classmethod
    def of(cls, query: Query, values: Mapping[str, object]) -> "Claim":
        return cls(query, target_of(values), build(Options, values), build(Output, values), build(ReadOptions, values))

    @property
    def needs(self) -> Needs:
        return Needs.of(with_unit(self.query, self.settings.unit), self.settings.id)
