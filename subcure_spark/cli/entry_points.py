"""The `subcure` command, and the entry points for spark-submit and Databricks."""

import gc
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from subcure_spark.cli.arguments import parse
from subcure_spark.cli.claims import claim_makers, claim_of
from subcure_spark.cli.commands import ManyRequest, RepairRequest
from subcure_spark.engine.threads import use_one_blas_thread
from subcure_spark.errors import FragileError, SubcureError
from subcure_spark.spec.options import Output, build
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.requests import ApplyRequest, SampleRequest

QUIET_SECONDS = 3  # shorter runs show no progress


def run() -> None:
    """The console script."""
    use_one_blas_thread()
    status = main(sys.argv[1:])
    gc.freeze()  # so that Python does not search every object for garbage as it ends
    sys.exit(status)


def job(command: str) -> None:
    """A script under spark-submit. It exits only to fail, as Databricks counts any exit as a failure."""
    if status := main([command, *sys.argv[1:]], engine="spark"):
        sys.exit(status)


def databricks() -> None:
    """A Databricks wheel task. It fails by raising, and takes its command first or as --command=NAME."""
    words = sys.argv[1:]
    named = [word for word in words if word.startswith("--command=")]
    execute([*(word.partition("=")[2] for word in named), *(w for w in words if w not in named)], engine="spark")


def main(words: Sequence[str], engine: str = "auto") -> int:
    try:
        execute(words, engine)
    except SubcureError as problem:
        _print(f"subcure: {problem}", sys.stderr)
        return 3 if isinstance(problem, FragileError) else 2
    except KeyboardInterrupt:
        _print("subcure: interrupted.", sys.stderr)
        return 130
    finally:
        _print("", end="")  # flushes what --help wrote
    return 0


def execute(words: Sequence[str], engine: str) -> None:
    command, values = parse(words)
    if values.get("engine", "auto") == "auto":
        values["engine"] = engine
    with _progress():
        {"repair": _repair, "repair-many": _repair_many, "apply": _apply, "sample": _sample}[command](values)


def _repair(values: dict[str, object]) -> None:
    request, claim = build(RepairRequest, values), claim_of(values)  # usage errors come before the slow imports

    from subcure_spark.engine.session import stopping_own_session
    from subcure_spark.pipeline.auditing import audit

    with stopping_own_session():
        result = None
        try:
            result = audit(request.input, claim, time.monotonic())
        except FragileError as fragile:
            result = fragile.result
            raise
        finally:
            if result is not None:
                _print(result.to_json() if request.json else str(result))


def _repair_many(values: dict[str, object]) -> None:
    request, makers = build(ManyRequest, values), claim_makers(values)
    output = build(Output, {key: values.get(key) for key in ("out", "overwrite")})

    from subcure_spark.engine.session import stopping_own_session
    from subcure_spark.io.write.saved import to_json
    from subcure_spark.pipeline.many import audit_many
    from subcure_spark.results.overview import overview

    with stopping_own_session():
        batch = audit_many(request.input, makers, output, request.jointly)
    if request.json:
        _print(to_json({claim.name: claim.record for claim in batch.audited()}))
    elif batch.results:
        _print(overview(batch.audited()))
    batch.results_or_error()


def _apply(values: dict[str, object]) -> None:
    reading, request = build(ReadOptions, values), build(ApplyRequest, values)

    from subcure_spark.engine.session import stopping_own_session
    from subcure_spark.pipeline.applying import apply_repair

    with stopping_own_session():
        _print(apply_repair(request, reading))


def _sample(values: dict[str, object]) -> None:
    reading, request = build(ReadOptions, values), build(SampleRequest, values)

    from subcure_spark.engine.session import stopping_own_session
    from subcure_spark.pipeline.save_sample import save_sample

    with stopping_own_session():
        _print(save_sample(request, reading))


def _print(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """A reader that has gone, as after `| head -1`, changes neither the run nor its exit status."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, end=end, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if (seconds := time.monotonic() - self.started) >= QUIET_SECONDS:
            _print(f"[{seconds:4.0f} s] {record.getMessage()}", sys.stderr)


@contextmanager
def _progress() -> Iterator[None]:
    log, handler = logging.getLogger("subcure_spark"), _Progress()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
