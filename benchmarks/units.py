"""An audit by user beside the same audit by row, as whole processes: python -m benchmarks.units [REPEATS] [ENGINE]

Exits 1 if a ratio is above the limit.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks import data, markdown
from benchmarks.processes import audit
from benchmarks.visits import synthetic_visits, unequal_visits


def measure(table: Path, engine: str, limit: float, repeats: int) -> list:
    """The two take turns, so that a busy spell slows both."""
    flags = "--id=id", f"--engine={engine}"
    runs = [[audit(table, data.LAUNCH, *flags, *unit) for unit in ([], ["--unit=user"])] for _ in range(repeats)]
    by_row, by_user = (statistics.median(seconds for seconds, _ in side) for side in zip(*runs, strict=True))
    (_, rows), (_, users) = runs[-1]
    return [table.stem, engine, rows["removed"], users["units"]["removed"], by_row, by_user, by_user / by_row, limit]


def main(repeats: str = "3", engine: str = "") -> int:
    with tempfile.TemporaryDirectory() as scratch:
        table = data.write(synthetic_visits(), Path(scratch, "visits.parquet"))
        unequal = data.write(unequal_visits(), Path(scratch, "unequal.parquet"))
        works = [(table, "local", 1.5), (table, "spark", 1.5), (unequal, "local", 2), (unequal, "spark", 2)]
        rows = [measure(*work, int(repeats)) for work in works if engine in ("", work[1])]
    header = ["Table", "Engine", "Rows removed", "Users removed", "By row, s", "By user, s", "Ratio", "Limit"]
    print(markdown.table(header, rows), f"Medians of {repeats} runs on {markdown.machine()}.", sep="\n\n")
    return int(any(ratio > limit for *_, ratio, limit in rows))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
