"""Time whole processes, start-up included."""

import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import psutil

from benchmarks.data import Question


def timed(*words: Any) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and what it prints."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - started, done.stdout


def regression(library: str, table: Path, question: Question) -> tuple[float, float]:
    """The seconds of one plain fit, and its effect."""
    query, script = question.query, Path(__file__).with_name("baselines.py")
    lists = [[name for name in query.confounders if name not in query.categorical]]
    if library == "pyfixest":  # it absorbs a categorical confounder, which is its quickest way
        lists += [[*query.fixed_effects, *query.categorical], [query.cluster_by or ""]]
    seconds, printed = timed(
        script, library, table, query.family, query.treatment, query.outcome, *map(",".join, lists)
    )
    return seconds, float(printed.split()[-1])


def audit(table: Path, question: Question, *flags: Any) -> tuple[float, dict[str, Any]]:
    """The seconds of one audit with its proof, report and removed rows, and its result.json."""
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = timed("-m", "subcure_spark", "repair", table, *question.flags(), *flags, f"--out={out}")
        return seconds, reached(Path(out))


@dataclass(frozen=True)
class Watched:
    """Memory is the peak resident size: of the driver's Python, and of the largest Python worker."""

    result: dict[str, Any]
    seconds: float
    fit_seconds: float
    driver_mib: float
    task_mib: float


def watched_audit(table: Path, question: Question, *flags: Any) -> Watched:
    """An audit on Spark, looked at as each pass begins and as the summary is printed."""
    with tempfile.TemporaryDirectory() as out:
        words = [sys.executable, "-m", "subcure_spark", "repair", table, *question.flags(), *flags, f"--out={out}"]
        started, said, peaks = time.perf_counter(), [], {}
        with psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as driver:
            for line in driver.stdout:
                said.append((time.perf_counter(), line))
                for process in [driver, *driver.children(recursive=True)]:
                    with suppress(psutil.Error, OSError):
                        peaks[process.pid] = max(peaks.get(process.pid, 0), _python_peak_mib(process))
        if driver.returncode:
            raise SystemExit("".join(line for _, line in said))
        fitting = next(end - start for (start, line), (end, _) in pairwise(said) if "fitting the model" in line)
        seconds = time.perf_counter() - started
        return Watched(reached(Path(out)), seconds, fitting, peaks.pop(driver.pid), max(peaks.values()))


def _python_peak_mib(process: psutil.Process) -> float:
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(peak[1]) / 1024 if peak and "python" in process.name() else 0.0


def reached(out: Path) -> dict[str, Any]:
    result = json.loads((out / "result.json").read_text())
    if result["status"] != "reached":
        raise SystemExit(f"The audit ended as {result['status']}, so its time says nothing.")
    return result
