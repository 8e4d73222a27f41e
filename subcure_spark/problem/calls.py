"""Call the user's function without some items: here, on the machine's cores, or on Spark's executors."""

import hashlib
import math
import pickle
import sys
import sysconfig
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import cloudpickle
import loky
import numpy as np
import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.results.wording import cause_of

MOST_AT_ONCE = 32  # calls, whatever the cores, so that the answer does not depend on those
WORTH_PROCESSES = 3.0  # seconds that all calls would take here
Outcome = tuple[float, float] | str  # an estimate and its error, which may be NaN, or else why there is none
Runner = Callable[[list[Any]], list[Outcome]]


def figures(returned: Any) -> tuple[float, float]:
    try:
        values = np.array([np.asarray(each, float).item() for each in np.ravel(np.asarray(returned, object))])
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in (1, 2) or isinstance(returned, str | bool | None):
        raise TypeError(f"it returned a {type(returned).__name__}, and not an estimate, or an estimate and its error")
    if not np.isfinite(values).all() or (values[1:] < 0).any():
        raise ArithmeticError(f"it returned {', '.join(map(str, values))}")
    return float(values[0]), float(values[1]) if len(values) > 1 else math.nan


class Job(NamedTuple):
    """`kept` makes a new frame without a deletion, so the function may change it."""

    function: Callable[[Any], object]
    kept: Callable[[Any], Any]

    def __call__(self, deletion: Any) -> Outcome:
        try:
            return figures(self.function(self.kept(deletion)))
        except Exception as failure:
            return f"{type(failure).__name__}: {cause_of(failure)}"


def without_rows(frame: Any, positions: np.ndarray) -> Any:
    """Of a pandas or Polars frame, or an Arrow table."""
    is_kept = np.ones(len(frame), bool)
    is_kept[positions] = False
    return frame.take(np.flatnonzero(is_kept)) if hasattr(frame, "take") else frame.filter(is_kept)


@contextmanager
def by_value(function: Any, pickler: Any) -> Iterator[None]:
    """Another process may not have the user's module, unless that is installed."""
    while isinstance(function, partial):
        function = function.func
    module = sys.modules.get(getattr(function, "__module__", ""))
    file = getattr(module, "__file__", None) or sys.prefix
    with ExitStack() as stack:
        if not file.startswith((sys.prefix, sysconfig.get_path("stdlib"))):
            pickler.register_pickle_by_value(module)
            stack.callback(pickler.unregister_pickle_by_value, module)
        yield


_installed: list[Job] = []  # in a worker process


def _install(content: bytes) -> None:
    _installed.append(cloudpickle.loads(content))


def _call_installed(deletion: Any) -> Outcome:
    return _installed[0](deletion)


def on_cores(job: Job, stack: ExitStack) -> Runner:
    with by_value(job.function, cloudpickle):
        content = cloudpickle.dumps(job)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = loky.ProcessPoolExecutor(
        min(loky.cpu_count(), MOST_AT_ONCE), initializer=_install, initargs=(content,), env=threads
    )
    stack.callback(pool.shutdown, kill_workers=True)
    return lambda deletions: list(pool.map(_call_installed, deletions))


def on_executors(job: Job, session: Any) -> Runner:
    from pyspark import cloudpickle as shipping

    from subcure_spark.engine.spark.errors import computing
    from subcure_spark.engine.spark.shipping import map_tasks

    def run(deletions: list[Any]) -> list[Outcome]:
        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for places in (batch.column(0) for batch in batches):
                outcomes = [pickle.dumps(job(deletions[place])) for place in places.to_pylist()]
                yield pa.record_batch([places, pa.array(outcomes, pa.binary())], ["place", "outcome"])

        with by_value(job.function, shipping), computing(None):
            found = map_tasks(session.range(len(deletions)), task, "place long, outcome binary").collect()
        return [pickle.loads(outcome) for _, outcome in sorted(found)]

    return run


class OutOfCallsError(Exception):
    pass


def _name(keys: np.ndarray) -> bytes:
    return hashlib.blake2b(np.sort(keys).tobytes(), digest_size=16).digest()


class Calls:
    """A deletion is the keys of its items, and `prepared` makes that what the job takes. None is made twice."""

    def __init__(self, job: Job, prepared: Callable[[np.ndarray], Any], most: int, is_late: Callable[[], bool]) -> None:
        self.job, self.prepared, self.most, self.is_late = job, prepared, most, is_late
        self.run: Runner = lambda deletions: [job(each) for each in deletions]
        self.made, self.failures, self.notes = 0, Counter[str](), list[str]()
        self._known: dict[bytes, Outcome] = {}

    @property
    def left(self) -> int:
        return self.most - self.made

    def start(self, stack: ExitStack, session: Any, may_move: bool) -> tuple[float, float]:
        """The figures for the whole table. The second call, made where the others will be, must repeat them."""
        nothing, started = self.prepared(np.zeros(0, np.uint64)), time.monotonic()
        try:
            first = figures(self.job.function(self.job.kept(nothing)))
        except Exception as failure:
            cause = f"{type(failure).__name__}: {cause_of(failure)}"
            raise InputError(f"The function failed on the whole table. {cause}") from failure
        if may_move and session is not None:
            self.run = on_executors(self.job, session)
        second, cores = None, loky.cpu_count()
        if may_move and session is None and (time.monotonic() - started) * self.most > WORTH_PROCESSES and cores > 1:
            try:
                second = (run := on_cores(self.job, stack))([nothing])[0]
                self.run = run
            except Exception as failure:  # it holds a connection, say
                self.notes.append(
                    f"The calls ran one at a time, as no other process could make them: {cause_of(failure)}"
                )
        second, self.made = second or self.run([nothing])[0], 2
        if isinstance(second, str):
            raise InputError(
                f"The function worked once, but failed on its second call, which may be elsewhere. {second}"
            )
        if not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"The function gave {first[0]!r} and then {second[0]!r} for the same table, or two errors. "
                "Fix every seed inside it, such as random_state=0, and keep no state between calls."
            )
        return first

    def known(self, keys: np.ndarray) -> tuple[float, float] | None:
        """What it has returned for this deletion, if anything."""
        return None if isinstance(outcome := self._known.get(_name(keys)), str) else outcome

    def __call__(self, deletions: Sequence[np.ndarray]) -> list[tuple[float, float] | None]:
        """For as many as there are calls left. None where it failed."""
        names = list(map(_name, deletions))
        fresh = list(
            {name: keys for name, keys in zip(names, deletions, strict=True) if name not in self._known}.items()
        )
        if fresh and (not self.left or self.is_late()):
            raise OutOfCallsError
        fresh = fresh[: self.left]
        self.made += len(fresh)
        outcomes = self.run([self.prepared(keys) for _, keys in fresh]) if fresh else []
        self._known |= {name: outcome for (name, _), outcome in zip(fresh, outcomes, strict=True)}
        self.failures.update(outcome for outcome in outcomes if isinstance(outcome, str))
        return [
            None if isinstance(own := self._known[name], str) else own
            for name in takewhile(self._known.__contains__, names)
        ]
