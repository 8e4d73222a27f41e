"""An audit by user beside the same audit by row, as whole processes: python -m benchmarks.units [REPEATS]

Exits 1 if a ratio is above the limit.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks import data, markdown
from benchmarks.processes import audit
from benchmarks.visits import synthetic_visits

LIMIT = 1.5


def measure(table: Path, question: data.Question, engine: str, repeats: int) -> list:
    """The two take turns, so that a busy spell slows both."""
    flags = "--id=id", f"--engine={engine}"
    runs = [[audit(table, question, *flags, *unit) for unit in ([], ["--unit=user"])] for _ in range(repeats)]
    by_row, by_user = (statistics.median(seconds for seconds, _ in side) for side in zip(*runs, strict=True))
    (_, rows), (_, users) = runs[-1]
    return [engine, rows["removed"], users["units"]["removed"], by_row, by_user, by_user / by_row, LIMIT]


def main(repeats: str = "3") -> int:
    with tempfile.TemporaryDirectory() as scratch:
        table = data.write(synthetic_visits(), Path(scratch, "visits.parquet"))
        rows = [measure(table, data.LAUNCH, engine, int(repeats)) for engine in ("local", "spark")]
    header = ["Engine", "Rows removed", "Users removed", "By row, s", "By user, s", "Ratio", "Limit"]
    print(markdown.table(header, rows), f"Medians of {repeats} runs on {markdown.machine()}.", sep="\n\n")
    return int(any(ratio > limit for *_, ratio, limit in rows))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
