"""The commands, and the groups of options that each one takes."""

from dataclasses import Field, dataclass, fields
from typing import NamedTuple

from subcure_spark.spec.fields import option
from subcure_spark.spec.options import Options, Output
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.requests import ApplyRequest, SampleRequest, input_option
from subcure_spark.spec.target_options import TargetOptions


@dataclass(frozen=True)
class RepairRequest:
    input: str | None = input_option()
    json: bool = option(False, "print result.json instead of the summary")


@dataclass(frozen=True)
class ManyRequest(RepairRequest):
    jointly: bool = option(False, "find one deletion that meets every claim's target at once")


class Command(NamedTuple):
    purpose: str
    examples: dict[str, str]  # what each one does, and its arguments
    common: tuple[str, ...]  # the options that most people need
    groups: dict[str, type]
    function: str = ""  # which takes the groups, and returns what to print

    @property
    def options(self) -> list[Field[object]]:
        return [item for kind in self.groups.values() for item in fields(kind)]


CLAIM_GROUPS: dict[str, type] = {
    "model": Query,
    "target": TargetOptions,
    "estimator and search": Options,
    "output": Output,
    "reading files": ReadOptions,
}
COMMANDS = {
    "repair": Command(
        "find the fewest rows, or the smallest group, whose deletion meets a target",
        {
            "How few rows flip the sign of a regression's effect?": (
                "sales.csv --treatment coupon --outcome spend --confounders age,region --out audit"
            ),
            "How few whole users does its significance rest on?": (
                'sales.csv --formula "spend ~ coupon + age | region" --treatment coupon '
                "--cluster-by user --unit user --goal lose-significance"
            ),
        },
        ("treatment", "outcome", "confounders", "formula", "cluster_by", "goal", "unit", "out"),
        {**CLAIM_GROUPS, "other options": RepairRequest},
    ),
    "repair-many": Command(
        "audit each [claims.NAME] of a config file; any flag is a default for all claims",
        {
            "Audit each claim, and rank them in audits/index.html.": "sales.csv --config claims.toml --out audits",
            "Find one deletion that overturns them all.": "sales.csv --config claims.toml --jointly",
        },
        ("config", "out", "jointly", "fail_below_typical", "history"),
        {**CLAIM_GROUPS, "other options": ManyRequest},
    ),
    "apply": Command(
        "write a table without a saved repair's rows",
        {
            "Write the rows that remain after the repair in audit/.": "audit sales.csv --out kept.parquet",
            "Write them as text, in place of an earlier copy.": "audit sales.csv --out kept.csv --overwrite",
        },
        ("out", "overwrite"),
        {"reading files": ReadOptions, "other options": ApplyRequest},
        "pipeline.applying.apply_repair",
    ),
    "sample": Command(
        "save a sample for the SubCure paper's --method amplified",
        {
            "Sample a tenth of the rows.": "sales.csv --columns coupon,spend,age,region --out sample",
            "Sample half of them.": "sales.csv --columns coupon,spend --sample-share 0.5 --out half",
        },
        ("columns", "out", "id", "sample_share"),
        {"reading files": ReadOptions, "other options": SampleRequest},
        "paper.sample.save_sample",
    ),
}
