"""One audit as it was asked for: the question, and all its options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

from subcure_spark.errors import InputError
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.options import Options, Output, build, refuse_unknown
from subcure_spark.spec.query import Query, with_unit
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target


@dataclass(frozen=True)
class Claim:
    query: Query
    target: Target
    settings: Options
    output: Output
    reading: ReadOptions

    @classmethod
    def of(cls, query: object, target: object, options: Mapping[str, object]) -> "Claim":
        target = Target.flip_sign() if target is None else target
        if not isinstance(query, Query) or not isinstance(target, Target):
            raise InputError("Call repair(df, Query(...), Target...), such as Target.near(0, epsilon=0.01).")
        check_option_names(options)
        return cls(query, target, build(Options, options), build(Output, options), build(ReadOptions, options))

    @property
    def needs(self) -> Needs:
        return Needs.of(with_unit(self.query, self.settings.unit), self.settings.id)


def check_option_names(options: Mapping[str, object]) -> None:
    for name in (item.name for item in fields(Query)):
        if name in options or (name == "cluster_by" and "cluster" in options):
            raise InputError(f"{name} belongs to the model: give it as Query(..., {name}=...).")
    refuse_unknown(options, [Options, Output, ReadOptions], "an option of repair()")
