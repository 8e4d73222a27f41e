"""One row per run, appended to a table or a Parquet folder, for scheduled audits."""

import json
import uuid
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from subcure_spark.engine.scan import Block, Scan
from subcure_spark.errors import InputError, without_secrets
from subcure_spark.io.local_folder import check_parent, staged
from subcure_spark.io.places import local_path, refuse_overlap, table_name
from subcure_spark.io.read.source import Source
from subcure_spark.io.write.results import open_folder
from subcure_spark.results.reading import ratio
from subcure_spark.results.record import Record, as_stored
from subcure_spark.results.summary import target_words

SCHEMA = pa.schema(
    [
        ("format", pa.int64()),
        ("finished_at", pa.timestamp("us", "UTC")),
        *[(name, pa.string()) for name in ("source", "treatment", "outcome", "estimator", "mode", "target", "status")],
        *[(name, pa.int64()) for name in ("rows", "rows_excluded", "removed", "lower_bound")],
        *[(name, pa.float64()) for name in ("ate_before", "ate_after", "se_before", "se_after", "seconds")],
        *[(name, pa.string()) for name in ("pattern", "out", "result_json")],  # every history has the columns to here
        *[(name, pa.string()) for name in ("claim", "unit")],
        *[(name, pa.int64()) for name in ("units_removed", "typical_removed")],
        ("share_of_typical", pa.float64()),
        *[(name, pa.int64()) for name in ("typical_low", "typical_high")],
        *[(name, pa.string()) for name in ("yardstick", "effect", "denominator", "verdict")],
        ("gate_tripped", pa.bool_()),
    ]
)
FORMAT = 2  # of a row. In format 1, the typical size is for normal residuals
SHOWN_RUNS = 60


class Run(NamedTuple):
    claim: str | None
    record: Record
    out: str | None


def check_history(place: str, source: Source, out: str | None) -> None:
    """Refuse, before the search, a place that holds anything but a history."""
    refuse_overlap(place, source.places())
    if out is not None:
        refuse_overlap(place, [out], "--out")
    _schema_at(place, source)


def _schema_at(place: str, source: Source) -> pa.Schema:
    """A history keeps the columns that it began with."""
    columns = _columns(place, source)
    if columns is None:
        return SCHEMA
    if "result_json" in columns and columns == SCHEMA.names[: len(columns)]:
        return pa.schema(list(SCHEMA)[: len(columns)])
    raise InputError(f"{place} exists and is not a subcure history. Give --history a new place.")


def _columns(place: str, source: Source) -> list[str] | None:
    if (path := local_path(place)) is not None:
        check_parent(path)
        file = path if path.is_file() else next(path.glob("[!._]*"), None)
        if file is None:
            return None
        with suppress(OSError, pa.ArrowException):
            return pq.read_schema(file).names if file != path and file.suffix == ".parquet" else []
        return []
    session = source.session(catalog=True)
    from subcure_spark.io.spark_folder import spark_folder
    from subcure_spark.io.write.tables import existing_output

    if (name := table_name(place)) is not None:
        return session.table(name).columns if existing_output(session, name, source.places()) else None
    folder = spark_folder(session, place)
    folder.check_rights()
    return folder.read_rows("").schema.names if any(name[0] not in "._" for name in folder.entries()) else None


def _values(run: Run) -> dict[str, object]:
    record, named = run.record, {} if run.claim is None else {"claim": run.claim}
    values: dict[str, object] = {**vars(record), **record.query, **record.settings, **named}
    values |= {
        "source": record.input["source"],
        "target": target_words(record),
        "out": run.out and without_secrets(run.out),
    }
    values |= {"units_removed": record.units and record.units["removed"], "share_of_typical": ratio(record)}
    values |= dict(zip(("typical_low", "typical_high"), record.typical_range or (None, None), strict=True))
    return values | {
        "format": FORMAT,
        "yardstick": record.yardstick and record.yardstick["method"],
        "pattern": record.pattern and record.pattern["sql"],
        "result_json": json.dumps(as_stored(record) | named),
    }


def append_history(place: str, source: Source, runs: Sequence[Run]) -> None:
    now = datetime.now(timezone.utc)
    rows = pa.Table.from_pylist([_values(run) | {"finished_at": now} for run in runs], _schema_at(place, source))
    if (path := local_path(place)) is not None:
        file = path / f"{now:%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}.parquet"
        with staged(file, source.places(), "history") as staging:
            pq.write_table(rows, staging.path)
            staging.move()
        return
    from subcure_spark.engine.spark.arrow import frame_from_arrow
    from subcure_spark.io.spark_folder import reaching, spark_folder
    from subcure_spark.io.write.tables import append_rows

    frame = frame_from_arrow(source.session(), rows).coalesce(1)
    with reaching(place):
        if (name := table_name(place)) is None:
            spark_folder(source.session(), place).append(frame, "parquet")
        else:
            append_rows(frame, name)


class PastRun(NamedTuple):
    finished_at: datetime
    effect: float
    error: float
    verdict: str | None


PastRuns = dict[tuple[str, str], list[PastRun]]  # by the claim's name and its outcome


def latest_runs(place: str, source: Source) -> PastRuns:
    """The last few of each claim, in their order. An old history has some columns only in its JSON."""
    if (name := table_name(place)) is None:
        table = open_folder(place, source.session).read_rows("")
    else:
        from subcure_spark.engine.spark.table import SparkTable

        table = SparkTable(source.session(catalog=True).table(name))
    columns = ["finished_at", "outcome", "ate_before", "se_before"]
    columns += ["claim", "verdict"] if "verdict" in table.schema.names else ["result_json"]

    def run_in(row: dict[str, Any]) -> PastRuns:
        row |= json.loads(row.get("result_json", "{}"))
        run = PastRun(row["finished_at"], row["ate_before"], row["se_before"] or 0.0, row.get("verdict"))
        return {(row.get("claim") or "", row["outcome"]): [run]}

    def runs(block: Block) -> PastRuns:
        return latest(list(map(run_in, pa.table({name: block[name] for name in columns}).to_pylist())))

    def latest(parts: list[PastRuns]) -> PastRuns:
        found: PastRuns = {}
        for key, own in (item for part in parts for item in part.items()):
            found.setdefault(key, []).extend(own)
        return {key: sorted(own, key=lambda run: run.finished_at)[-SHOWN_RUNS:] for key, own in found.items()}

    return table.scan(Scan(columns, runs, latest))
