"""The `subcure` command, and the entry points for spark-submit and Databricks."""

import gc
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TextIO

from subcure_spark.cli.arguments import claim_makers, claim_of, parse
from subcure_spark.cli.commands import COMMANDS, Command, ManyRequest
from subcure_spark.engine.session import use_one_blas_thread
from subcure_spark.errors import SubcureError
from subcure_spark.spec.claim import ALONE
from subcure_spark.spec.fields import build
from subcure_spark.spec.names import imported
from subcure_spark.spec.options import Output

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
        return problem._exit_status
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
        if command in ("repair", "repair-many"):
            _repair(command, values)
        else:
            _run(COMMANDS[command], values)


def _repair(command: str, values: dict[str, object]) -> None:
    request, is_alone = build(ManyRequest, values), command == "repair"  # usage errors come before the slow imports
    makers = {ALONE: partial(lambda claim: claim, claim_of(values))} if is_alone else claim_makers(values)
    output = build(Output, {key: values.get(key) for key in ("out", "overwrite")})
    from subcure_spark.engine.session import stopping_own_session
    from subcure_spark.io.write.results import to_json
    from subcure_spark.pipeline.audit import audit

    with stopping_own_session():
        batch = audit(request.input, makers, output, request.jointly)
        if request.json and not is_alone:
            _print(to_json({name: result.to_dict() for name, result in batch.results.items()}))
        elif batch.results:
            shown = batch.results[ALONE] if is_alone else batch.results
            _print(batch.results[ALONE].to_json() if request.json else str(shown))
    batch.only_result() if is_alone else batch.results_or_error()


def _run(command: Command, values: dict[str, object]) -> None:
    given: list[object] = [build(kind, values) for kind in command.groups.values()]
    from subcure_spark.engine.session import stopping_own_session

    with stopping_own_session():
        _print(imported(f"subcure_spark.{command.function}")(*given))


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
