"""The arguments of `subcure apply` and `subcure sample`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from subcure_spark.spec.fields import like, option
from subcure_spark.spec.options import Options, Output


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
