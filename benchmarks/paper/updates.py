"""The update ablation, and each update's distance from a refit."""

import time

import numpy as np
import pyarrow as pa

from benchmarks import markdown
from benchmarks.paper import page
from benchmarks.paper.studies import Study, german, stack_overflow
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block
from subcure_spark.paper.updates import Estimate, first_estimate
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.options import Options

KINDS = ("exact", "approx", "refit")
NAMES = {"ols": ("Woodbury", "Neumann"), "ipw": ("Warm start", "Fisher")}
SEARCHES = {
    "clustered, OLS": {"method": "clustered"},
    "clustered, IPW": {"method": "clustered", "estimator": "ipw"},
    "pattern walk, OLS": {"mode": "pattern", "method": "walk"},
}


def main() -> None:
    rows = []
    for study in (german(), stack_overflow()):
        for name, options in SEARCHES.items():
            runs = [study.run(update=kind, **options) for kind in KINDS]
            saving = None if "mode" in options else _closed_form_saving(study, options.get("estimator", "ols"))
            rows.append(
                [study.name, name, *(f"{markdown.cell(run.size)} in {run.seconds:.2f} s" for run in runs), saving]
            )
    page.rewrite("ablation", markdown.table(["Table", "Search", *KINDS, "A fit per influence, times slower"], rows))

    rows = [[name, *_errors(e, kind)] for e, names in NAMES.items() for name, kind in zip(names, KINDS, strict=False)]
    page.rewrite(
        "errors", markdown.table(["Update", "One at a time", "1,000 in one step", "The repair in one step"], rows)
    )


def _estimate(study: Study, estimator: str, kind: str) -> tuple[Estimate, np.ndarray]:
    """The estimate on the table's cells, and each row's cell."""
    data, options = pa.Table.from_pandas(study.table), Options(estimator=estimator, update=kind)
    problem = prepare(LocalTable(data), study.query, study.target, options, time.monotonic())
    rows = problem.encoding(Block.of(data))
    estimate = first_estimate(problem.estimator, rows.collapsed(), options)
    assert estimate is not None and len(rows) == len(data)
    return estimate, np.searchsorted(estimate.rows.cell, rows.cell)


def _closed_form_saving(study: Study, estimator: str) -> float:
    """The fits are timed on 30 rows, and scaled up to all."""
    estimate, _ = _estimate(study, estimator, "refit")
    cells = np.arange(len(estimate.rows))
    started = time.perf_counter()
    estimate.shifts(cells)
    middle = time.perf_counter()
    for cell in cells[:30]:
        estimate.without(np.array([cell]))
    return (time.perf_counter() - middle) * len(cells) / 30 / (middle - started)


def _errors(estimator: str, kind: str) -> list[str]:
    study = stack_overflow()
    first, cells = _estimate(study, estimator, kind)

    def error(estimate: Estimate | None) -> float:
        assert estimate is not None and (refit := estimate.refitted()) is not None
        return abs((estimate.effect - refit.effect) / first.effect)

    chosen = np.random.default_rng(0).permutation(cells)[:1_000]
    estimate, worst = first, 0.0
    for done, cell in enumerate(chosen, 1):
        estimate = estimate.without(np.array([cell])) or estimate
        worst = max(worst, error(estimate)) if done % 20 == 0 else worst
    repair = cells[sorted(study.run(estimator=estimator).removed)]
    return [f"{value:.1e}" for value in (worst, error(first.without(chosen)), error(first.without(repair)))]
