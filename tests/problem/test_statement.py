import time
from dataclasses import FrozenInstanceError

import pyarrow as pa
import pytest
from references import QUERY, ols, study

from subcure_spark import Target
from subcure_spark.engine.local import LocalTable
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.names import imported
from subcure_spark.spec.options import METHODS, Options


def problem_of(frame, **options):
    target = Target.at_most(ols(frame)[0] - 0.03)
    return prepare(LocalTable(pa.Table.from_pandas(frame)), QUERY, target, Options(**options), time.monotonic())


@pytest.mark.parametrize(
    ("mode", "method"), [(mode, method) for mode in ("rows", "pattern") for method in METHODS[mode]]
)
def test_a_search_leaves_the_problem_as_it_was(mode, method):
    problem = problem_of(study(100), mode=mode, method=method, max_predicates=2, walks=20, sample_share=0.5)
    search = imported(f"subcure_spark.{METHODS[mode][method]}")
    first, second = search(problem), search(problem)
    assert (first.removed, first.warnings) == (second.removed, second.warnings) and first.removed.rows
    with pytest.raises(FrozenInstanceError):
        problem.before = first.fit


def test_settling_costs_a_pass_once():
    frame = study(20_000)
    problem = problem_of(frame)
    passes = problem.table.passes
    settled = problem.settled().settled()
    assert problem.table.passes == passes + 1
    assert (settled.before.effect, settled.before.error) == pytest.approx(ols(frame), rel=1e-9)
